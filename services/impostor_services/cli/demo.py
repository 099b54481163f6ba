"""`impostor demo`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import numpy as np
import typer

from impostor.errors import InputError
from impostor.grid import Box, Grid
from impostor.model.build import build_model
from impostor.model.checks import check_model
from impostor.model.file import dumps
from impostor.model.parameters import Parameters
from impostor.traces.fixes import Fixes
from impostor.traces.recording import Traces
from impostor.traces.simulation import SIMULATED_BOX, SIMULATED_START, simulate
from impostor_services.cli.trace_options import TraceInput, load_traces, takes_traces
from impostor_services.local.data_dir import provided
from impostor_services.local.demo import run_demo
from impostor_services.local.live.server import listening, serve_live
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
    serve: Annotated[
        bool,
        typer.Option("--serve", help="Stay up, with a live map of the simulated fleet to open."),
    ] = False,
    port: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=65_535,
            help="The live map's port. It is always on 127.0.0.1.",
            show_default="a free one",
        ),
    ] = None,
) -> None:
    """Watch the real services work, on a simulated fleet or on your own TRACES.

    A model is built from the first three quarters, and what follows is played through the proxy.
    It uses a throwaway server and key, and leaves nothing behind.

    Examples:
        impostor demo
        impostor demo --serve
    """
    if serve and (traces or bbox):
        raise InputError(
            "--serve shows where vehicles really are, so it runs only on the simulated fleet; "
            "leave out TRACES and --bbox"
        )
    if port is not None and not serve:
        raise InputError("--port is for the live map; add --serve")
    if serve:
        _serve(Parameters(Grid(SIMULATED_BOX, cell_size), timezone), port or 0)
        return
    box = Box.parse(bbox) if bbox else None
    if traces:
        recording = load_traces(traces, timezone)
    else:
        recording, box = Traces.of(_simulated(_HOURS)), box or SIMULATED_BOX
    box = box or recording.bulk_box()
    parameters = Parameters(Grid(box, cell_size), timezone)
    recording.check_box(box)
    fixes = recording.all()
    model, later = _split(fixes, float(np.quantile(fixes.time, _SHARE_FOR_MODEL)), parameters)
    with _throwaway(rebuild_every_s=3.0) as settings:
        run_loop(run_demo(settings, model, later, typer.echo))


def _serve(parameters: Parameters, port: int) -> None:
    # Taken first, so that a port in use is reported before the slow steps.
    with listening(port) as listener:
        start = SIMULATED_START + _HOURS * 3600
        model, day = _split(_simulated(_HOURS + 24), start - 1, parameters)
        with _throwaway() as settings:
            run_loop(serve_live(settings, model, day, listener, typer.echo))


def _simulated(hours: int) -> Fixes:
    typer.echo(f"A simulated fleet: {_TAXIS} taxis in a made-up city. No real traces are used.")
    return simulate(_TAXIS, hours, seed=0)


def _split(fixes: Fixes, until: float, parameters: Parameters) -> tuple[ModelFile, Fixes]:
    """A model of the fixes up to a time, and the later ones in time order."""
    early, grid = fixes.time <= until, parameters.grid
    typer.echo(f"Building a model of {grid.cols}×{grid.rows} cells from {early.sum():,} fixes.")
    model = build_model(Traces.of(fixes.take(early)), parameters)
    check_model(model)
    later = fixes.take(~early)
    return ModelFile(dumps(model), parameters), later.take(np.argsort(later.time, kind="stable"))


@contextmanager
def _throwaway(rebuild_every_s: float = 3600.0) -> Iterator[Settings]:
    """Settings that never come from the environment, which may name a real deployment's servers."""
    typer.echo("Starting ingest, worker, builder, relay and gateway on an embedded Valkey server.")
    configure_logs("warning")
    with (
        tempfile.TemporaryDirectory(prefix="impostor-") as home,
        provided(Settings(data_dir=home, metrics="off", rebuild_every_s=rebuild_every_s)) as own,
    ):
        yield own
