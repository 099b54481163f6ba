"""A survey of several regions as bytes: format 2 of the model file, and of the builder's counts.

A region's tallies go by its number, a slash and their name. Those of the whole map have no number.
"""

from collections.abc import Sequence
from dataclasses import replace

import msgspec

from impostor.errors import InputError
from impostor.limits import MAX_REGIONS
from impostor.model import container
from impostor.model.counts import Counts, Totals
from impostor.model.parameters import Parameters
from impostor.model.survey import Region, Survey
from impostor.territory.patch import Outline, Patch
from impostor.territory.regions import Territory


class _Region(msgspec.Struct):
    timezone: str
    outline: Outline | None  # None for one of the given boxes
    totals: Totals
    classes: list[int]


class _Header(msgspec.Struct):
    parameters: Parameters
    totals: Totals
    regions: list[_Region]


def pack_survey(kind: container.Kind, survey: Survey, classes: Sequence[list[int]] = ()) -> bytes:
    tallies, regions = dict(survey.overall.tallies), []
    for at, (parameters, counts) in enumerate(survey.regions):
        tallies |= {f"{at}/{name}": tally for name, tally in counts.tallies.items()}
        outline = parameters.grid.outline if isinstance(parameters.grid, Patch) else None
        own = classes[at] if classes else []
        regions.append(_Region(parameters.timezone, outline, counts.totals, own))
    header = _Header(survey.parameters.as_stored(), survey.overall.totals, regions)
    return container.pack(kind, header, tallies, container.REGIONS)


def unpack_survey(kind: container.Kind, data: bytes) -> tuple[Survey, list[list[int]]]:
    """With each region's classes. Raises `InputError` or `ModelError` if it is damaged."""
    header, tallies = container.unpack(kind, data, _Header)
    whole, chart = header.parameters, header.parameters.chart
    boxes = Territory.given(chart).grids
    outlines = [region.outline for region in header.regions if region.outline]
    expected = (len(boxes), 0) if boxes else (min(len(outlines), MAX_REGIONS),) * 2
    if whole.area is None or (len(header.regions), len(outlines)) != expected:
        raise InputError("its regions do not fit its map")
    grids = boxes or [Patch.of(whole.grid.cell_size_m, outline) for outline in outlines]

    def counts(number: str, totals: Totals) -> Counts:
        split = ((name.rpartition("/"), tally) for name, tally in tallies.items())
        return Counts.of({name: tally for (at, _, name), tally in split if at == number}, totals)

    regions = tuple(
        Region(
            replace(whole, grid=grid, timezone=region.timezone, area=None),
            counts(str(at), region.totals),
        )
        for at, (grid, region) in enumerate(zip(grids, header.regions, strict=True))
    )
    survey = Survey(whole, regions, counts("", header.totals))
    survey.territory  # noqa: B018 - it checks that no regions overlap
    return survey, [region.classes for region in header.regions]
