"""`impostor up`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from impostor_services.cli import options


def command(
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A model from `impostor build`.")
    ] = None,
    data_dir: options.DataDir = None,
    kafka: options.Kafka = None,
    redis: options.Redis = None,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Take positions and queries over HTTP.")
    ] = None,
    upstream: Annotated[
        str | None,
        typer.Option(metavar="URL", help="An HTTP LBS to call: 'http://…?lat={lat}&lon={lon}'."),
    ] = None,
    cache: options.Cache = None,
    sweep: options.Sweep = None,
    impostors: options.Impostors = None,
    generator: options.GeneratorName = None,
    bbox: options.Bbox = None,
    timezone: options.Timezone = None,
    cell_size: options.CellSize = None,
    rebuild_every: options.RebuildEvery = None,
    new_map: options.NewMap = False,
    metrics: options.MetricsAddress = None,
) -> None:
    """Run all the services in one process, until SIGTERM or Ctrl-C.

    An embedded Valkey server stands in for --redis and --kafka where they are not given. It keeps
    its data in --data-dir, as does the secret key that is made if IMPOSTOR_SECRET is not set.

    It prints one line when it is ready. A script waits for that with `impostor status --wait`.

    Example:
        impostor up --model city.model --http 127.0.0.1:8080
    """
    from impostor_services.local.whereabouts import Whereabouts, posted
    from impostor_services.runtime.settings import Settings

    settings = Settings.load(
        model=model,
        data_dir=data_dir,
        kafka=kafka,
        redis=redis,
        impostors=impostors,
        generator=generator,
        bbox=bbox,
        timezone=timezone,
        cell_size_m=cell_size,
        rebuild_every_s=rebuild_every,
        metrics=metrics,
    )
    # Before the slow imports and checks, so that `status --wait` can tell starting from failed.
    with posted(Path(settings.data_dir), Whereabouts()):
        from impostor_services.builder.service import learning_map
        from impostor_services.gateway.settings import GatewaySettings
        from impostor_services.local.data_dir import provided
        from impostor_services.local.up import ModelFile, run_findably, run_up
        from impostor_services.runtime import loop

        learning_map(settings)
        gateway = GatewaySettings.load(
            http=http, upstream=upstream, cache_s=cache, sweep=sweep or None
        )
        # A thin model still serves queries that ask for few impostors, and refuses the rest.
        file = ModelFile.read(Path(settings.model), impostors=1) if settings.model else None
        with provided(settings) as settings:
            service = partial(run_up, model=file, gateway=gateway, new_map=new_map, greeting=True)
            loop.run(settings, partial(run_findably, service))
