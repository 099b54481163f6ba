"""`impostor blend`."""

from pathlib import Path
from typing import Annotated

import typer

from impostor.limits import DEFAULT_IMPOSTORS
from impostor.synthesis.registry import DEFAULT_GENERATOR, GENERATORS
from impostor_services.cli.output import output_file, progress_bar, say
from impostor_services.cli.trace_options import TraceInput, load_traces, takes_traces


@takes_traces
def command(
    traces: TraceInput,
    model: Annotated[Path, typer.Option("--model", metavar="MODEL", help="From `impostor build`.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Gets one JSON line a query.")],
    impostors: Annotated[
        int, typer.Option(metavar="N", help="Impostors in each batch.")
    ] = DEFAULT_IMPOSTORS,
    every: Annotated[
        int, typer.Option(metavar="SECONDS", help="Each vehicle asks once in this time.")
    ] = 300,
    generator: Annotated[
        str, typer.Option(metavar="|".join(GENERATORS), help="How impostors are made.")
    ] = DEFAULT_GENERATOR,
    seed: Annotated[
        int | None,
        typer.Option(metavar="N", help="Makes the output repeatable.", show_default="random"),
    ] = None,
) -> None:
    """Play traces as queries, with no look at the future, and write each one's batch.

    The output names the vehicle and the real entry, so it is as private as the traces.

    Example:
        impostor blend traces.csv --model city.model --out batches.jsonl
    """
    from collections import Counter

    from impostor.errors import ModelError
    from impostor.model.checks import check_model
    from impostor.model.file import load
    from impostor.randomness import Keyring
    from impostor.synthesis.playback import check_playback, play
    from impostor.synthesis.registry import blender_for
    from impostor.synthesis.transcript import write_transcript

    check_playback(impostors, every)
    loaded = load(model)
    try:
        check_model(loaded, impostors)
    except ModelError as error:
        if impostors >= loaded.parameters.chart.size:
            raise
        say(f"warning: {error}")

    with output_file(out, model, *traces.paths) as stream:
        blender, keyring = blender_for(loaded, generator), Keyring.from_seed(seed)
        recording = load_traces(traces, loaded.parameters.timezone)
        recording.check_territory(loaded.territory)
        parts = []
        with progress_bar("Blending", len(recording)) as advance:
            for fixes in recording.chunks():
                played = play(fixes, blender, keyring, impostors, every, progress=advance)
                parts.append((fixes.names, played))
        write_transcript(stream, blender.chart, parts)

    served, on_map = (sum(len(p) for _, p in parts), sum(p.on_map for _, p in parts))
    say(f"Wrote {out}: {served:,} of {on_map:,} queries on the map were served.")
    for reason, count in sum((Counter(p.refused) for _, p in parts), Counter[str]()).items():
        say(f"  refused {count:,} {reason}")
