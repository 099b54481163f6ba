"""`impostor gateway`."""

from functools import partial
from typing import Annotated

import typer

from impostor_services.cli.options import Cache, CellSize, Kafka, MetricsAddress, Redis, Sweep

Http = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help="Take queries and positions over HTTP here. Beyond loopback it needs IMPOSTOR_TOKENS.",
    ),
]
Upstream = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        help="Call this LBS for each location, as in 'http://HOST/reverse?lat={lat}&lon={lon}'.",
    ),
]


def command(
    http: Http = None,
    upstream: Upstream = None,
    cache: Cache = None,
    sweep: Sweep = None,
    bbox: Annotated[
        list[str] | None,
        typer.Option(
            metavar="S,W,N,E", help="A box to sweep, where Redis has no model. May be repeated."
        ),
    ] = None,
    cell_size: CellSize = None,
    kafka: Kafka = None,
    redis: Redis = None,
    metrics: MetricsAddress = None,
) -> None:
    """Speak HTTP to apps (--http), to the LBS (--upstream), or to both.

    With neither, it takes requests on 127.0.0.1:8080. On Kafka it needs no Redis and no secret key.
    Given both, it keeps its cache in Redis and not in memory.

    Example:
        impostor gateway --kafka 127.0.0.1:9092 --http 127.0.0.1:8080
    """
    from impostor_services.gateway.service import run_gateway
    from impostor_services.gateway.settings import DEFAULT_HTTP, GatewaySettings
    from impostor_services.runtime import loop
    from impostor_services.runtime.settings import Settings

    settings = Settings.load(
        kafka=kafka, redis=redis, metrics=metrics, bbox=bbox, cell_size_m=cell_size
    )
    gateway = GatewaySettings.load(http=http, upstream=upstream, cache_s=cache, sweep=sweep or None)
    if not gateway.enabled:
        gateway = GatewaySettings.load(http=DEFAULT_HTTP)
    shares = bool(gateway.cache_s and settings.redis)
    loop.run(settings, partial(run_gateway, gateway=gateway), state=shares)
