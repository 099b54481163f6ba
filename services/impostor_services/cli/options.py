"""Flags that several commands share. Each falls back on its IMPOSTOR_* variable."""

from pathlib import Path
from typing import Annotated

import typer

Redis = Annotated[
    str | None,
    typer.Option(
        metavar="URL", help="Redis or Valkey, one server or a cluster: redis://HOST:PORT."
    ),
]
Kafka = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Kafka brokers. Without them the bus is Redis Streams."),
]
MetricsAddress = Annotated[
    str | None,
    typer.Option(
        "--metrics",
        metavar="HOST:PORT",
        help="Where to serve the status page, /metrics, /healthz and /readyz, or off.",
        show_default="127.0.0.1:9464, or a free port if that is taken",
    ),
]
DataDir = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="Where `up` keeps its secret key and its embedded server's data.",
        show_default="impostor-data",
    ),
]
Impostors = Annotated[
    int | None,
    typer.Option(metavar="N", help="Impostors for a query that does not say.", show_default="10"),
]
GeneratorName = Annotated[
    str | None,
    typer.Option(
        "--generator",
        metavar="persistent|paper",
        help="How impostors are made.",
        show_default="persistent",
    ),
]
RebuildEvery = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS", help="Time between rebuilds of the model.", show_default="3600"
    ),
]
Bbox = Annotated[
    list[str] | None,
    typer.Option(
        metavar="S,W,N,E",
        help="With no model yet: a box to learn one on. May be repeated.",
        show_default="wherever the fleet drives",
    ),
]
Timezone = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ZONE",
        help="The time zone of a map that is learned. May be repeated, as for `build`.",
        show_default="UTC",
    ),
]
CellSize = Annotated[
    float | None,
    typer.Option(metavar="METRES", help="With no model yet: a cell's side.", show_default="1000"),
]
Cache = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        help="Share each of --upstream's replies among all vehicles for this long.",
        show_default="off",
    ),
]
Sweep = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PAYLOAD_JSON",
        help="With --cache: ask about every cell for this payload, on a schedule and never for a "
        "query. May be repeated.",
    ),
]
NewMap = Annotated[
    bool,
    typer.Option(
        "--new-map",
        help="Accept a model on another map. Every vehicle then gets new impostors.",
    ),
]
