"""`impostor build`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from impostor_services.cli.map_options import Boxes, Zones
from impostor_services.cli.output import output_file, progress_bar, say
from impostor_services.cli.trace_options import TraceInput, load_traces, takes_traces


def _parameter(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="The model's parameters")


@takes_traces
def command(
    traces: TraceInput,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write.")],
    bbox: Boxes = None,
    timezone: Zones = None,
    cell_size: Annotated[float, typer.Option(metavar="METRES", help="A cell's side.")] = 1000,
    semantic_intervals: Annotated[int, _parameter("N_S", "Intervals a day for flows.")] = 4,
    mobility_intervals: Annotated[int, _parameter("N_M", "Intervals a day for graphs.")] = 24,
    query_intervals: Annotated[int, _parameter("N_U", "Intervals a day for queries.")] = 288,
    alpha: Annotated[float, _parameter("SHARE", "Flow-in's weight against flow-out.")] = 0.5,
    threshold: Annotated[float, _parameter("SHARE", "The least similarity in a class.")] = 0.75,
    min_vehicles: Annotated[int, _parameter("N", "Leave out what fewer vehicles did.")] = 3,
) -> None:
    """Build a model from traces: population counts, semantic classes and mobility graphs.

    Examples:
        impostor build traces.csv --out city.model --timezone UTC
        impostor build exports/ --out sf.model --timezone America/Los_Angeles --cell-size 500
    """
    from impostor.errors import ModelError
    from impostor.model.build import model_of_traces, surveyed
    from impostor.model.census import places_left_out
    from impostor.model.checks import check_model
    from impostor.model.description import describe, to_text
    from impostor.model.file import dumps, model_version
    from impostor.model.parameters import Parameters
    from impostor.model.region_list import left_out_facts
    from impostor.territory.regions import given_map
    from impostor.territory.zones import pins_of

    grid, area = given_map(bbox or (), cell_size)
    pins = pins_of(timezone or (), area)
    parameters = Parameters(
        grid,
        pins[0].timezone,
        semantic_intervals,
        mobility_intervals,
        query_intervals,
        alpha,
        threshold,
        min_vehicles,
        area,
    )
    with output_file(out, *traces.paths) as stream:
        recording = load_traces(traces, parameters.timezone)
        survey = surveyed(recording, parameters, pins)
        if bbox:
            recording.check_territory(survey.territory)
        with progress_bar("Counting", len(recording)) as advance:
            model = model_of_traces(recording, survey, advance)
        data = dumps(model)
        stream.write(data)

    # The file names only places that several vehicles share. Whoever has the traces may know all.
    places = places_left_out(survey.overall.tallies)
    left_out = left_out_facts(model.overall.fixes, model.overall.on_map, places)
    say(to_text(describe(model, model_version(data)) | {"left_out": left_out}, classes_shown=0))
    if not timezone:
        say("note: with no --timezone, times of day and times with no offset are read as UTC")
    try:
        check_model(model)
    except ModelError as error:
        say(f"warning: the proxy will not serve this model at its default settings: {error}")
    say(f"Wrote {out}.")
