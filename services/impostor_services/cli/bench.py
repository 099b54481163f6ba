"""`impostor bench`."""

from pathlib import Path
from typing import Annotated

import typer

from impostor.errors import ImpostorError, InputError
from impostor.limits import DEFAULT_IMPOSTORS, MAX_IMPOSTORS
from impostor_bench.parts import BUS, GROWTH, OFFLINE, chosen_parts
from impostor_services.cli.extras import need_extra
from impostor_services.cli.output import say
from impostor_services.cli.trace_options import TraceInput, load_traces, takes_traces

_PARTS = (
    f"Run only these, with commas between: offline ({', '.join(OFFLINE)}), "
    f"bus ({', '.join(BUS)}), workers, gateway, growth ({', '.join(GROWTH)}), first-run."
)
_SIMULATED = TraceInput([])


@takes_traces
def command(
    traces: TraceInput = _SIMULATED,
    bbox: Annotated[
        str | None, typer.Option(metavar="S,W,N,E", help="The map, as for `impostor build`.")
    ] = None,
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="The map's zone.")] = "UTC",
    cell_size: Annotated[float, typer.Option(metavar="METRES", help="A cell's side.")] = 1000,
    only: Annotated[str | None, typer.Option(metavar="PARTS", help=_PARTS)] = None,
    repeats: Annotated[
        int, typer.Option(metavar="N", min=1, max=100, help="Times to measure each figure.")
    ] = 3,
    impostors: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_IMPOSTORS, help="Impostors in each batch.")
    ] = DEFAULT_IMPOSTORS,
    kafka: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="A broker to load.", show_default="Redis Streams"),
    ] = None,
    redis: Annotated[
        str | None, typer.Option(metavar="URL", help="A Redis to load.", show_default="embedded")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A short run on little data, to see that it works.")
    ] = False,
    json: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every repeat's figures here.")
    ] = None,
    page: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Renew the tables in a page like docs/performance.md."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the part `maps` as a PNG.")
    ] = None,
) -> None:
    """Measure speed and memory beside baselines, on your traces or on a simulated fleet.

    A whole run takes several minutes, and up to 1 GB of temporary files.

    Example:
        impostor bench --quick --only offline
    """
    need_extra("bench")
    import tempfile

    from impostor.atomic import replacing
    from impostor.grid import Box, Grid
    from impostor.model.parameters import Parameters
    from impostor.traces.files.reading import Traces
    from impostor.traces.simulation import SIMULATED_BOX, simulate
    from impostor_bench import report
    from impostor_bench.run import run
    from impostor_bench.workload import PAPERS_FIXES, Workload

    parts = chosen_parts([] if only is None else only.replace(" ", "").split(","))
    if plot and "maps" not in parts:
        raise InputError("--plot draws the part `maps`, so add it to --only")
    if page:
        report.check_page(_text(page), parts)
    # Made now, so that a bad flag is refused before any reading.
    parameters = Parameters(Grid(Box.parse(bbox) if bbox else SIMULATED_BOX, cell_size), timezone)
    for path in filter(None, (json, page, plot)):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"cannot write {path}: it is not a file in a folder that exists")
        if any(path.resolve() == Path(given).resolve() for given in traces.paths):
            raise InputError(f"{path} is also an input, and would be overwritten")

    if traces:
        recording = load_traces(traces, timezone)
        if not bbox:
            parameters = Parameters(Grid(recording.bulk_box(), cell_size), timezone)
    else:
        say("No traces were given, so the fleet is simulated.")
        vehicles, hours = (100, 3) if quick else (PAPERS_FIXES // (24 * 60) + 1, 24)
        recording = Traces.of(simulate(vehicles, hours, seed=1))
    recording.check_box(parameters.grid.box)

    with tempfile.TemporaryDirectory(prefix="impostor-bench-") as folder:
        workload = Workload(
            recording.all(), parameters, Path(folder), repeats, impostors, quick, _again(traces)
        )
        results = run(workload, parts, kafka, redis, lambda part: say(f"Measuring {part}"))
    if not traces:
        results.setting["traces"] += ", simulated"

    report.show(results)
    if json:
        with replacing(json) as stream:
            stream.write(report.to_json(results))
    if page:
        with replacing(page) as stream:
            stream.write(report.filled_page(_text(page), results).encode())
    if plot and "maps" in results.points.keys() - results.failures.keys():
        from impostor_bench.plot import write_plot

        with replacing(plot) as stream:
            write_plot(stream, results.points["maps"])
    if results.failures:
        causes = (f"{part}: {cause}" for part, cause in results.failures.items())
        raise ImpostorError(f"not everything was measured. {'; '.join(causes)}")


def _text(page: Path) -> str:
    try:
        return page.read_text("utf-8")
    except UnicodeDecodeError:
        raise InputError(f"the page {page} is not text in UTF-8") from None


def _again(traces: TraceInput) -> list[str]:
    """The arguments that read the same traces, unless they came through a pipe."""
    if not traces or not all(Path(p).is_file() or Path(p).is_dir() for p in traces.paths):
        return []
    flags = {"--" + name.replace("_", "-"): value for name, value in traces.flags.items() if value}
    given = [flag if value is True else f"{flag}={value}" for flag, value in flags.items()]
    return [*given, "--", *traces.paths]
