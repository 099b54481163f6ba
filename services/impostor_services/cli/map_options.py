"""The flags that say what a model built from traces covers."""

from typing import Annotated

import typer

Boxes = Annotated[
    list[str] | None,
    typer.Option(
        "--bbox",
        metavar="S,W,N,E",
        help="Cover this box and nothing else. May be repeated.",
        show_default="wherever the fleet drives",
    ),
]
Zones = Annotated[
    list[str] | None,
    typer.Option(
        "--timezone",
        metavar="ZONE",
        help="The map's time zone, also for times with no offset. Repeat it for regions in other "
        "zones: each takes the nearest, and ZONE@LAT,LON says where a zone is.",
        show_default="UTC",
    ),
]
