"""`impostor forget`."""

from typing import Annotated

import typer

from impostor.errors import InputError
from impostor.redis_client import Client
from impostor_services.cli import options
from impostor_services.cli.stored import with_redis
from impostor_services.local.forget import Forgotten, forget, forget_everyone
from impostor_services.runtime.context import keyring_of
from impostor_services.runtime.settings import Settings


def command(
    vehicle: Annotated[str | None, typer.Argument(help="The id that it sends.")] = None,
    everyone: Annotated[
        bool,
        typer.Option(
            "--everyone",
            help="Erase every vehicle and the key's fingerprint, and keep the models. "
            "Stop the services first. They may then start with a new secret key.",
        ),
    ] = False,
    data_dir: options.DataDir = None,
    redis: options.Redis = None,
) -> None:
    """Erase a vehicle's trajectory, impostors and waiting messages from Redis.

    Kafka's topics are not touched: they expire by their retention.

    Example:
        impostor forget sim-taxi-0007
    """
    if (vehicle is None) != everyone:
        raise InputError("name one vehicle, or give --everyone")

    async def work(client: Client, settings: Settings) -> Forgotten:
        if vehicle is not None:
            return await forget(client, keyring_of(settings), settings, vehicle)
        return await forget_everyone(client)

    forgotten = with_redis(data_dir, redis, work)
    typer.echo(f"erased {forgotten.keys:,} keys and {forgotten.messages:,} messages")
    if not forgotten.off_disk:
        typer.echo("to clear Redis's append-only files too, run BGREWRITEAOF on each server")
