"""`impostor model publish`, `rollback`, `resume` and `list`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from impostor.redis_client import Client
from impostor.store.models import Catalog, Models
from impostor_services.cli import options
from impostor_services.cli.help import Command, Group
from impostor_services.cli.stored import with_redis
from impostor_services.local.up import ModelFile
from impostor_services.runtime.settings import Settings

app = typer.Typer(cls=Group)


@app.callback()
def _about() -> None:
    """Publish, list and roll back the models being served.

    Example:
        impostor model list
    """


@app.command(cls=Command)
def publish(
    file: Annotated[Path, typer.Argument(help="A model from `impostor build`.")],
    hold: Annotated[
        bool, typer.Option("--hold", help="Keep the builder from swapping in its own.")
    ] = False,
    new_map: options.NewMap = False,
    data_dir: options.DataDir = None,
    redis: options.Redis = None,
) -> None:
    """Check a model file and serve it. The builder goes on from its counts.

    Example:
        impostor model publish city.model
    """
    model = ModelFile.read(file, Settings.load().impostors)

    async def work(client: Client, _: Settings) -> Catalog:
        return await Models(client).publish(*model, new_map=new_map, hold=hold)

    _show(with_redis(data_dir, redis, work))


@app.command(cls=Command)
def rollback(data_dir: options.DataDir = None, redis: options.Redis = None) -> None:
    """Serve the model before this one, and hold it until `resume`.

    Example:
        impostor model rollback
    """
    _show(with_redis(data_dir, redis, lambda client, _: Models(client).roll_back()))


@app.command(cls=Command)
def resume(data_dir: options.DataDir = None, redis: options.Redis = None) -> None:
    """Let the builder swap models in again.

    Example:
        impostor model resume
    """
    _show(with_redis(data_dir, redis, lambda client, _: Models(client).resume()))


@app.command("list", cls=Command)
def list_models(data_dir: options.DataDir = None, redis: options.Redis = None) -> None:
    """Show the model being served, and those that a rollback can reach.

    Example:
        impostor model list --redis redis://127.0.0.1:6379
    """
    _show(with_redis(data_dir, redis, lambda client, _: Models(client).catalog()))


def _show(catalog: Catalog) -> None:
    if not catalog.models:
        typer.echo("no model" + (": learning one from the positions" if catalog.learning else ""))
    for place, entry in enumerate(catalog.models):
        published = datetime.fromtimestamp(entry.published_at, UTC)
        role = "earlier" if place else "serving"
        typer.echo(
            f"{role}  {entry.version}  {published:%Y-%m-%d %H:%M:%S} UTC  by the {entry.origin}"
        )
    if catalog.held:
        typer.echo("held: the builder swaps nothing in until `impostor model resume`")
