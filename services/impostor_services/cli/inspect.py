"""`impostor inspect`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from impostor_services.cli.output import output_file, say


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `impostor build`.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
    geojson: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the map as GeoJSON, for QGIS or kepler.gl."),
    ] = None,
) -> None:
    """Check a model file and describe it: map, coverage, classes, and the data dropped.

    --geojson writes a file in place of the text. It has a polygon for each cell, with the cell's
    `region`, semantic `class` and `visits`, and a line round each region. To see the classes,
    colour the cells by `class`.

    Examples:
        impostor inspect city.model
        impostor inspect city.model --geojson city.geojson
    """
    from impostor.model.description import describe, to_text
    from impostor.model.file import load_versioned
    from impostor.model.geojson import write_geojson

    loaded, version = load_versioned(model)
    facts = describe(loaded, version)
    if geojson:
        with output_file(geojson, model, flag="--geojson") as stream:
            write_geojson(loaded, stream)
        cells, regions = facts["coverage"]["cells"], len(facts["regions"])
        say(f"Wrote {geojson}: {cells:,} cells in {regions} region{'s' * (regions > 1)}.")
    if as_json or not geojson:
        typer.echo(json.dumps(facts, indent=2) if as_json else to_text(facts))
