"""`impostor experiments`."""

from dataclasses import replace
from typing import Annotated

import typer

from impostor.errors import InputError
from impostor_services.cli.evaluate import (
    JsonFile,
    MaxBatches,
    Seed,
    Timezone,
    outputs,
    progress,
    write_json,
)
from impostor_services.cli.extras import need_extra
from impostor_services.cli.trace_options import TraceInput, load_traces, takes_traces


@takes_traces
def command(
    traces: TraceInput,
    small_bbox: Annotated[
        str | None,
        typer.Option(metavar="S,W,N,E", help="Default: 12×9 km round the median fix."),
    ] = None,
    large_bbox: Annotated[
        str | None,
        typer.Option(metavar="S,W,N,E", help="Default: 42×35 km round the median fix."),
    ] = None,
    timezone: Timezone = "UTC",
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="small-map, large-map, cell-size, alpha, semantic-intervals or threshold. "
            "May be repeated. Default: all.",
        ),
    ] = None,
    max_batches: MaxBatches = 2400,
    seed: Seed = 0,
    json_file: JsonFile = None,
) -> None:
    """Rerun the paper's experiments and sweeps on your own traces, two-sided as in the paper.

    Example:
        impostor experiments traces.csv --only small-map
    """
    need_extra("evaluate")
    from rich.console import Console

    from impostor.evaluation.evaluate import RESULT_FORMAT
    from impostor.evaluation.experiments import (
        LARGE_MAP_KM,
        SMALL_MAP_KM,
        STRETCH,
        Experiment,
        central_box,
        run_experiments,
    )
    from impostor.evaluation.report.terminal import experiment_tables
    from impostor.evaluation.splits import without_parked
    from impostor.evaluation.trial import Setup
    from impostor.grid import Box, Grid
    from impostor.model.parameters import Parameters

    for name in set(only or ()) - set(Experiment):
        raise InputError(f"unknown experiment {name!r}; choose from {', '.join(Experiment)}")
    chosen = [each for each in Experiment if not only or each in only]
    small, large = (Box.parse(text) if text else None for text in (small_bbox, large_bbox))
    stand_in = Parameters(Grid(small or Box(0, 0, 1, 1)), timezone)
    setup = Setup(stand_in, max_batches=max_batches, seed=seed, two_sided=True, stretch=STRETCH)

    with outputs(traces, json_file) as (json_out,):
        loaded = load_traces(traces, timezone)
        for box in filter(None, (small, large)):
            loaded.check_box(box)
        # The paper's traces are journeys.
        fixes = without_parked(loaded.all())
        small = small or central_box(fixes, SMALL_MAP_KM)
        large = large or central_box(fixes, LARGE_MAP_KM)
        setup = replace(setup, parameters=Parameters(Grid(small), timezone))
        with progress() as announce:
            rows = run_experiments(fixes, setup, large, chosen, announce)
        if json_out:
            result = {"format": RESULT_FORMAT, "setup": setup, "large_map": large, "rows": rows}
            write_json(json_out, result)
    for table in experiment_tables(rows):
        Console().print(table)
