"""`impostor simulate`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from impostor.errors import InputError
from impostor_services.cli.output import output_file, say

# The fleet is made in memory, at a fix a minute from each taxi.
_MAX_TAXI_HOURS = 200_000


def command(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    vehicles: Annotated[int, typer.Option(metavar="N", min=1, help="Taxis in the fleet.")] = 100,
    hours: Annotated[int, typer.Option(metavar="N", min=1, help="Hours that they drive.")] = 48,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same file.")] = 0,
) -> None:
    """Write the traces of a simulated taxi fleet, to try the other commands on.

    The city is made up. It is 12 km wide and lies in the open Atlantic, on the map
    10,-30,10.108,-29.89 (south, west, north, east), so that nobody takes it for real people's
    movements. Each taxi reports once a minute, from 2024-01-01 00:00 UTC.

    Example:
        impostor simulate --out traces.csv
    """
    from impostor.traces.simulation import SIMULATED_BOX, simulate, stream_csv

    if vehicles * hours > _MAX_TAXI_HOURS:
        raise InputError(f"--vehicles times --hours may be at most {_MAX_TAXI_HOURS:,}")
    with output_file(out) as stream:
        fixes = simulate(vehicles, hours, seed)
        stream_csv(fixes, stream)
    box = SIMULATED_BOX
    say(
        f"Wrote {out}: {len(fixes):,} fixes from {vehicles:,} simulated "
        f"taxi{'s' * (vehicles > 1)}, over {hours:,} hour{'s' * (hours > 1)} from 2024-01-01 UTC.\n"
        f"They drive in a made-up city in the open Atlantic, at latitude {box.south:g} to "
        f"{box.north:g} and longitude {box.west:g} to {box.east:g}.\n"
        f"Next: impostor build {shlex.quote(_as_argument(out))} --out city.model --timezone UTC"
    )


def _as_argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)
