"""`impostor evaluate`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, BinaryIO

import msgspec
import typer

from impostor.atomic import replacing
from impostor.errors import InputError
from impostor.limits import DEFAULT_IMPOSTORS, DEFAULT_MAX_BATCHES, MAX_CACHE_S
from impostor.synthesis.registry import DEFAULT_GENERATOR, GENERATORS
from impostor_services.cli.extras import need_extra
from impostor_services.cli.map_options import Boxes, Zones
from impostor_services.cli.trace_options import TraceInput, load_traces, takes_traces

Timezone = Annotated[str, typer.Option(metavar="ZONE", help="The city's IANA time zone.")]
Seed = Annotated[int, typer.Option(metavar="N", help="Decides the split and every draw.")]
JsonFile = Annotated[
    Path | None, typer.Option("--json", metavar="FILE", help="Also write the figures as JSON.")
]
MaxBatches = Annotated[
    int,
    typer.Option(
        metavar="N", help="About how many batches to score, and to train on, in a region."
    ),
]


def _model_option(metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="The model, as for build")


@takes_traces
def command(
    traces: TraceInput,
    bbox: Boxes = None,
    timezone: Zones = None,
    cell_size: Annotated[float, typer.Option(metavar="METRES", help="A cell's side.")] = 1000,
    impostors: Annotated[
        int, typer.Option(metavar="N", help="Impostors in each batch.")
    ] = DEFAULT_IMPOSTORS,
    every: Annotated[
        int, typer.Option(metavar="SECONDS", help="Time between a vehicle's queries.")
    ] = 300,
    generator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="|".join(GENERATORS), help=f"May be repeated. Default: {DEFAULT_GENERATOR}."
        ),
    ] = None,
    horizon: Annotated[
        list[str] | None,
        typer.Option(
            metavar="single|hour|all", help="What attackers link. May be repeated. Default: each."
        ),
    ] = None,
    baselines: Annotated[
        bool, typer.Option("--baselines", help="Also score other methods. Takes much longer.")
    ] = False,
    skip_parked: Annotated[
        bool, typer.Option("--skip-parked", help="Leave out vehicles that never move a kilometre.")
    ] = False,
    cache: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Also count the fleet's calls with such a cache."),
    ] = None,
    model_vehicles: Annotated[
        int | None,
        typer.Option(metavar="N", help="Build the model from so few. The attacker gets the rest."),
    ] = None,
    max_batches: MaxBatches = DEFAULT_MAX_BATCHES,
    seed: Seed = 0,
    json_file: JsonFile = None,
    html: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write a report. It shows one real vehicle's day."),
    ] = None,
    semantic_intervals: Annotated[int, _model_option("N_S", "Intervals a day for flows.")] = 4,
    mobility_intervals: Annotated[int, _model_option("N_M", "Intervals a day for graphs.")] = 24,
    query_intervals: Annotated[int, _model_option("N_U", "Intervals a day for queries.")] = 288,
    alpha: Annotated[float, _model_option("SHARE", "Flow-in's weight against flow-out.")] = 0.5,
    threshold: Annotated[float, _model_option("SHARE", "The least similarity in a class.")] = 0.75,
    min_vehicles: Annotated[int, _model_option("N", "Leave out what fewer vehicles did.")] = 3,
) -> None:
    """Measure how often attackers find the real cell, on your own traces.

    Example:
        impostor evaluate traces.csv --max-batches 5000 --html report.html
    """
    need_extra("evaluate")
    from rich.console import Console

    from impostor.evaluation.batches import Horizon
    from impostor.evaluation.evaluate import evaluate
    from impostor.evaluation.regions import evaluate_regions
    from impostor.evaluation.report.page import page
    from impostor.evaluation.report.terminal import summary_tables
    from impostor.evaluation.splits import without_parked
    from impostor.evaluation.trial import Setup
    from impostor.model.build import surveyed
    from impostor.model.parameters import Parameters
    from impostor.territory.regions import given_map
    from impostor.territory.zones import pins_of

    generators = list(dict.fromkeys(generator or [DEFAULT_GENERATOR]))
    for kind, names, known in (
        ("generator", generators, GENERATORS),
        ("horizon", horizon, Horizon),
    ):
        for name in set(names or ()) - set(known):
            raise InputError(f"unknown {kind} {name!r}; choose from {', '.join(known)}")
    if cache is not None and not (cache == 0 or 0.1 <= cache <= MAX_CACHE_S):
        raise InputError(f"--cache must be from 0.1 to {MAX_CACHE_S:,} seconds, or 0 for none")
    horizons = [each for each in Horizon if not horizon or each in horizon]
    grid, area = given_map(bbox or (), cell_size)
    pins = pins_of(timezone or (), area)
    parameters = Parameters(
        grid,
        pins[0].timezone,
        area=area,
        semantic_intervals=semantic_intervals,
        mobility_intervals=mobility_intervals,
        query_intervals=query_intervals,
        alpha=alpha,
        threshold=threshold,
        min_vehicles=min_vehicles,
    )
    setup = Setup(parameters, impostors, every, max_batches, seed, model_vehicles=model_vehicles)

    with outputs(traces, json_file, html) as (json_out, html_out):
        loaded = load_traces(traces, parameters.timezone)
        survey = surveyed(loaded, parameters, pins)
        if bbox:
            loaded.check_territory(survey.territory)
        fixes = without_parked(loaded.all()) if skip_parked else loaded.all()
        with progress() as announce:
            wanted = setup, generators, horizons, baselines, announce, cache
            result = evaluate_regions(fixes, survey, *wanted) if area else evaluate(fixes, *wanted)
        if json_out:
            write_json(json_out, result.summary)
        if html_out:
            html_out.write(page(result).encode())
    for table in summary_tables(result.summary):
        Console().print(table)


@contextmanager
def outputs(traces: TraceInput, *paths: Path | None) -> Iterator[list[BinaryIO | None]]:
    """The files asked for, opened before the long work and kept only if it succeeds."""
    given = [path.resolve() for path in paths if path]
    if len(set(given)) < len(given):
        raise InputError("--json and --html name the same file")
    for path in set(given) & {Path(path).resolve() for path in traces.paths}:
        raise InputError(f"{path} is also an input, and would be overwritten")
    with ExitStack() as files:
        yield [files.enter_context(replacing(path)) if path else None for path in paths]


def write_json(stream: BinaryIO, figures: object) -> None:
    stream.write(msgspec.json.format(msgspec.json.encode(figures)) + b"\n")


@contextmanager
def progress() -> Iterator[Callable[[str], object]]:
    """Shows each step on stderr: beside a spinner on a terminal, and else as a line."""
    from rich.console import Console

    console = Console(stderr=True, highlight=False)
    if not console.is_terminal:
        yield console.print
        return
    with console.status("splitting the traces") as status:
        yield status.update
