"""`impostor demo`."""

import tempfile
from typing import Annotated

import numpy as np
import typer

from impostor.grid import Box, Grid
from impostor.model.build import build_model
from impostor.model.checks import check_model
from impostor.model.file import dumps
from impostor.model.parameters import Parameters
from impostor.traces.recording import Traces
from impostor.traces.simulation import SIMULATED_BOX, simulate
from impostor_services.cli.trace_options import TraceInput, load_traces, takes_traces
from impostor_services.local.data_dir import provided
from impostor_services.local.demo import run_demo
from impostor_services.local.up import ModelFile
from impostor_services.runtime.logs import configure_logs
from impostor_services.runtime.loop import run_loop
from impostor_services.runtime.settings import Settings

_TAXIS, _HOURS = 120, 32
_SHARE_FOR_MODEL = 0.75


@takes_traces
def command(
    traces: TraceInput | None = None,
    bbox: Annotated[
        str | None,
        typer.Option(metavar="S,W,N,E", help="The map.", show_default="the bulk of the fixes"),
    ] = None,
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="The map's time zone.")] = "UTC",
    cell_size: Annotated[float, typer.Option(metavar="METRES", help="A cell's side.")] = 1000,
) -> None:
    """Watch the real services work, on a simulated fleet or on your own TRACES.

    A model is built from the first three quarters, and what follows is played through the proxy.
    It uses a throwaway server and key, and leaves nothing behind.

    Example:
        impostor demo
    """
    box = Box.parse(bbox) if bbox else None
    if traces:
        recording = load_traces(traces, timezone)
    else:
        typer.echo(f"A simulated fleet: {_TAXIS} taxis in a made-up city. No real traces are used.")
        recording, box = Traces.of(simulate(_TAXIS, _HOURS, seed=0)), box or SIMULATED_BOX
    box = box or recording.bulk_box()
    parameters = Parameters(Grid(box, cell_size), timezone)
    recording.check_box(box)
    fixes = recording.all()
    early = fixes.time <= np.quantile(fixes.time, _SHARE_FOR_MODEL)
    grid = parameters.grid
    typer.echo(f"Building a model of {grid.cols}×{grid.rows} cells from {early.sum():,} fixes.")
    model = build_model(Traces.of(fixes.take(early)), parameters)
    check_model(model)
    later = fixes.take(~early)
    later = later.take(np.argsort(later.time, kind="stable"))

    typer.echo("Starting ingest, worker, builder, relay and gateway on an embedded Valkey server.")
    configure_logs("warning")
    # Not from the environment, which may name a real deployment's servers.
    with (
        tempfile.TemporaryDirectory(prefix="impostor-") as home,
        provided(Settings(data_dir=home, rebuild_every_s=3.0)) as settings,
    ):
        run_loop(run_demo(settings, ModelFile(dumps(model), parameters), later, typer.echo))
