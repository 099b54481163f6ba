"""Steps 1 to 3 of the paper, end to end, for each region of a map."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from impostor.errors import ModelError
from impostor.model.atlas import Atlas
from impostor.model.census import left_out_census
from impostor.model.checks import check_model, check_structure
from impostor.model.counts import Counts, count_chunks, layout_of
from impostor.model.model import Model
from impostor.model.paper.numbering import TIMED, key_ranges
from impostor.model.paper.semantics import Profiles, semantic_classes
from impostor.model.parameters import Parameters
from impostor.model.survey import Region, Survey
from impostor.model.tally import Tally, vehicle_bits
from impostor.territory.zones import Pin
from impostor.traces.fixes import Fixes, Tracks

if TYPE_CHECKING:
    from impostor.traces.recording import Traces

Progress = Callable[[int], object] | None


def model_from_counts(counts: Counts, parameters: Parameters) -> Model:
    """Publish the counts and cluster the cells. `check_model` tells whether it is fit to serve."""
    none = np.empty(0, np.int64)
    empty = {
        name: Tally(none, none, none if name in TIMED else None) for name in key_ranges(parameters)
    }
    counts = counts.published(parameters.min_vehicles) + Counts(layout=layout_of(parameters))
    counts = replace(counts, tallies=empty | counts.tallies)
    classes = semantic_classes(Profiles(parameters, counts.tallies), parameters.threshold)
    model = Model(parameters, counts, classes)
    check_structure(model)
    return model


def model_from_survey(survey: Survey) -> Model:
    """`model_from_counts` for a whole map."""
    parameters = survey.parameters
    if not survey.regions:
        raise ModelError(
            f"too little data: of {survey.overall.fixes:,} fixes, none is where "
            f"{parameters.min_vehicles} or more vehicles have been; add more vehicles or more days"
        )
    parts = tuple(model_from_counts(counts, own) for own, counts in survey.regions)
    if parameters.area is None:
        return parts[0]
    whole = replace(survey.overall.published(parameters.min_vehicles), on_map=survey.on_map)
    return Atlas.of(parameters, parts, whole)


def build_model(
    traces: "Traces", parameters: Parameters, progress: Progress = None, pins: Sequence[Pin] = ()
) -> Model:
    """Build from recorded traces. `progress` is told the number of fixes in each chunk done.

    Raises ModelError if the result could not hide a query even among one impostor.
    """
    return model_of_traces(traces, surveyed(traces, parameters, pins), progress)


def surveyed(traces: "Traces", parameters: Parameters, pins: Sequence[Pin] = ()) -> Survey:
    """The map's regions with nothing counted in them yet, and the census of the traces."""
    pins = pins or [Pin(parameters.timezone, 0, 0)]
    survey, overall = Survey.begun(parameters, pins), Counts(dropped=dict(traces.dropped))
    if parameters.area is not None:
        for fixes in traces.chunks():
            overall += Counts.of_times(fixes.time) + survey.census(fixes.on(parameters.chart))
        survey = survey.grown(overall, pins)
    for fixes in traces.chunks():
        out = fixes.take(np.flatnonzero(~survey.territory.serves(fixes.lat, fixes.lon)))
        if len(out):
            overall += left_out_census(out.lat, out.lon, vehicle_bits(out.names)[out.vehicle])
    return replace(survey, overall=survey.overall + overall)


def model_of_traces(traces: "Traces", survey: Survey, progress: Progress = None) -> Model:
    """Count the traces that were `surveyed`. One region's rare patterns are in memory at a time."""
    parameters, regions = survey.parameters, []
    if parameters.area is None:
        regions.append(
            Region(parameters, _count(traces.chunks(), parameters, progress) + survey.overall)
        )
    else:
        for (own, _), part in zip(survey.regions, traces.by_region(survey.territory), strict=True):
            regions.append(Region(own, _count(part, own, progress).published(own.min_vehicles)))
    model = model_from_survey(replace(survey, regions=tuple(regions)))
    check_model(model, impostors=1)
    return model


def _count(chunks: Iterable[Fixes], parameters: Parameters, progress: Progress) -> Counts:
    def on_the_grid() -> Iterator[tuple[Tracks, Fixes, None]]:
        for fixes in chunks:
            yield fixes.on(parameters.grid), fixes, None
            if progress:
                progress(len(fixes))

    return count_chunks(on_the_grid(), parameters, Counts())
