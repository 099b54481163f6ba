"""`impostor replay`."""

import math
import time
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from impostor.errors import ImpostorError, InputError
from impostor.store.models import Models
from impostor.territory.regions import Territory
from impostor.traces import simulation
from impostor.traces.recording import Traces
from impostor_services.cli import options
from impostor_services.cli.trace_options import TraceInput, load_traces, takes_traces
from impostor_services.local.data_dir import attached
from impostor_services.local.replay import Replay, Script, Totals
from impostor_services.runtime.context import open_context
from impostor_services.runtime.logs import configure_logs
from impostor_services.runtime.loop import run_loop
from impostor_services.runtime.settings import Settings

_SIMULATED_HOURS = 48


@takes_traces
def command(
    traces: TraceInput | None = None,
    speed: Annotated[
        float,
        typer.Option(
            min=0, metavar="FACTOR", help="Times real time; 0 is as fast as the proxy answers."
        ),
    ] = 60,
    every: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="SECONDS",
            help="Have each vehicle ask once in each such interval, and count the answers.",
        ),
    ] = None,
    stand_in: Annotated[
        bool,
        typer.Option(
            "--stand-in", help="Play the LBS too, and check that each result is the real cell's."
        ),
    ] = False,
    simulate: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=5000,
            metavar="TAXIS",
            help="In place of TRACES: a simulated fleet for two days from now, on the map "
            "10,-30,10.108,-29.89.",
        ),
    ] = None,
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="For times with no offset.", show_default="the model's"),
    ] = None,
    data_dir: options.DataDir = None,
    kafka: options.Kafka = None,
    redis: options.Redis = None,
) -> None:
    """Feed trace files to a running proxy: the `up` of --data-dir, or one on --kafka or --redis.

    Exits 1 if a query goes unanswered or gets a result that is not its own.

    Example:
        impostor replay traces.csv --speed 600 --every 300 --stand-in
    """
    if bool(traces) == bool(simulate):
        raise InputError("give either TRACES or --simulate")
    if not math.isfinite(speed):
        raise InputError("--speed must be a number")

    async def play(settings: Settings) -> tuple[Totals, Script]:
        async with open_context(settings, state=settings.redis is not None) as context:
            known = (await Models(context.redis).catalog()).parameters if context.client else None
            if traces:
                recording = load_traces(traces, timezone or (known or settings.pins[0]).timezone)
            else:
                start = int(time.time())
                fleet = simulation.simulate(simulate or 0, _SIMULATED_HOURS, 0, start=start)
                recording = Traces.of(fleet)
            if known:
                recording.check_territory(Territory.given(known.chart))
            script = Script(speed, every, stand_in, known.chart if known else None)
            console = Console(stderr=True)
            with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
                task = bar.add_task("Replaying", total=len(recording))
                slices = recording.in_time_order()
                replay = Replay(context, script)
                return await replay.run(slices, lambda done: bar.advance(task, done)), script

    configure_logs("warning")
    given = Settings.load(data_dir=data_dir, kafka=kafka, redis=redis)
    with attached(given, start=False) as settings:
        totals, script = run_loop(play(settings))
    typer.echo("\n".join(totals.lines(checked=stand_in and script.chart is not None)))
    if totals.wrong:
        raise ImpostorError(f"{totals.wrong:,} results are not the real cell's")
    if totals.unanswered:
        raise ImpostorError("some queries got no answer; are the worker and the relay running?")
