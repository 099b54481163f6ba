"""The paper's own setting: a recorded trace, known on both sides of each query."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Floats
from impostor.errors import InputError, Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.limits import DEFAULT_IMPOSTORS, MAX_IMPOSTORS, WINDOW_S
from impostor.model.model import Model
from impostor.randomness import Keyring
from impostor.synthesis.paper.generator import PaperGenerator, merge_special
from impostor.synthesis.paper.itinerary import Station
from impostor.traces.fixes import Fixes


class ImpostorTrace(NamedTuple):
    """One impostor's records, from the real start station's time to the real end station's."""

    time: NDArray[np.int64]  # of reaching the cell, in Unix seconds
    cloaked_time: NDArray[np.int64]  # the start of the query interval that holds `time`
    cell: NDArray[np.int64]
    lat: Floats
    lon: Floats


class Synthesis(NamedTuple):
    """What Algorithm 3 gives for one query."""

    time: int
    cell: int  # the real one
    fakes: list[int]  # each impostor's cell at `time`: distinct, and never the real one
    traces: list[ImpostorTrace]


def impostor_traces(
    model: Model,
    fixes: Fixes,
    vehicle: str,
    times: Iterable[int],
    impostors: int = DEFAULT_IMPOSTORS,
    seed: int | None = None,
) -> list[Synthesis]:
    """Whole impostor traces for one vehicle's queries, in the order of `times` (Unix seconds).

    A query is made from the vehicle's last fix at or before its time. It sees 15 hours each way,
    and reuses the fake stations of the queries before it in `times`. Raises `Refusal` for a query
    off the map, with no fix in the 15 hours before it, or with too few cells to hide in.
    """
    if vehicle not in fixes.names:
        raise InputError("the fixes hold no such vehicle")
    if not 1 <= impostors <= MAX_IMPOSTORS:
        raise InputError(f"the number of impostors must be from 1 to {MAX_IMPOSTORS}")
    grid, interval_s = model.grid, model.parameters.interval_s
    tracks = fixes.take(fixes.vehicle == fixes.names.index(vehicle)).on(grid)
    generator, key = PaperGenerator(model), Keyring.from_seed(seed).vehicle_key(vehicle)
    special: list[Station] = []
    results = []
    for time in map(int, times):
        edges = [time - WINDOW_S - 1, time, time + WINDOW_S]
        first, after, stop = tracks.time.searchsorted(edges, "right").tolist()
        if after == first:
            raise Refusal(Reason.NO_FIX)
        target = Station(time, int(tracks.cell[after - 1]))
        if target.cell == OFF_MAP:
            raise Refusal(Reason.OFF_MAP)
        plan = generator.plan(key, target, impostors, special, tracks.trajectory(first, stop))
        special = merge_special(special, plan.new_special())
        traces = [
            ImpostorTrace(at, at - at % interval_s, c, grid.centre_lat[c], grid.centre_lon[c])
            for at, c in generator.traces(key, plan)
        ]
        results.append(Synthesis(time, target.cell, generator.fake_records(key, plan), traces))
    return results
