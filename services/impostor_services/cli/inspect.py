"""`impostor inspect`."""

import json
from pathlib import Path
from typing import Annotated

import typer


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `impostor build`.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
) -> None:
    """Check a model file and describe it: map, coverage, classes, and the data dropped.

    Example:
        impostor inspect city.model
    """
    from impostor.model.description import describe, to_text
    from impostor.model.file import load_versioned

    facts = describe(*load_versioned(model))
    typer.echo(json.dumps(facts, indent=2) if as_json else to_text(facts))
