"""Recorded traces played as queries, through the same blender that the worker runs."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Ints
from impostor.errors import InputError, Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.limits import MAX_IMPOSTORS, WINDOW_S
from impostor.randomness import Keyring
from impostor.synthesis.blender import Blender, VehicleState
from impostor.traces.fixes import Fixes, Tracks


@dataclass(frozen=True)
class Played:
    """The queries that were served, sorted by (vehicle, time)."""

    vehicle: NDArray[np.int32]  # index into the fixes' `names`
    time: NDArray[np.int64]
    lat: NDArray[np.float64]
    lon: NDArray[np.float64]
    cells: Ints  # one batch a row
    real: NDArray[np.intp]  # index into the batch
    on_map: int  # queries asked on the map, served or not
    refused: dict[str, int]  # by reason; `off_map` counts intervals spent wholly off the map

    def __len__(self) -> int:
        return len(self.time)


def check_playback(impostors: int, every_s: int) -> None:
    if not 1 <= impostors <= MAX_IMPOSTORS:
        raise InputError(f"the number of impostors must be from 1 to {MAX_IMPOSTORS}")
    if not 1 <= every_s < 2**40:
        raise InputError("the time between queries must be from one second to 2^40")


def play(
    fixes: Fixes,
    blender: Blender,
    keyring: Keyring,
    impostors: int,
    every_s: int,
    two_sided: bool = False,
    progress: Callable[[int], object] | None = None,
) -> Played:
    """Each vehicle asks once in each `time // every_s`, at its first fix on the map.

    Vehicles share no state, so playing one after another gives what time order would. The
    generator sees no later fix than the query unless `two_sided`, which is the paper's setting.
    `progress` is told the number of fixes of each vehicle done.
    """
    check_playback(impostors, every_s)
    tracks = fixes.on(blender.chart)
    outside = blender.territory.find_all(tracks.cell)[0] == OFF_MAP
    tracks = replace(tracks, cell=np.where(outside, OFF_MAP, tracks.cell))
    rows = query_rows(tracks, every_s)
    asked = len(_first_in_interval(tracks, np.arange(len(tracks)), every_s))
    refused = Counter({Reason.OFF_MAP.value: asked - len(rows)})

    cells = np.empty((len(rows), impostors + 1), tracks.cell.dtype)
    real = np.full(len(rows), -1, np.intp)
    needs_trajectory = blender.generator.needs_trajectory
    bounds = rows.searchsorted(tracks.bounds)
    for vehicle in np.flatnonzero(np.diff(bounds)).tolist():
        key, state = keyring.vehicle_key(fixes.names[vehicle]), VehicleState()
        queries = range(bounds[vehicle], bounds[vehicle + 1])
        own = rows[queries.start : queries.stop]
        first, stop = tracks.bounds[vehicle : vehicle + 2]
        times, history = tracks.time[own], tracks.time[first:stop]
        starts = first + history.searchsorted(times - WINDOW_S)
        stops = first + history.searchsorted(times + WINDOW_S * two_sided, "right")
        where = tracks.cell[own], fixes.lat[own], fixes.lon[own]
        columns = (column.tolist() for column in (times, *where, starts, stops))
        for query, time, cell, lat, lon, start, end in zip(queries, *columns, strict=True):
            window = tracks.trajectory(start, end) if needs_trajectory else None
            try:
                _, cells[query], real[query] = blender.blend(
                    key, state, time, cell, impostors, window, blender.chart.beside(lat, lon)
                )
            except Refusal as refusal:
                refused[refusal.reason.value] += 1
        if progress:
            progress(len(history))

    served = real >= 0
    chosen = fixes.take(rows[served])
    served_at = chosen.vehicle, chosen.time, chosen.lat, chosen.lon
    return Played(*served_at, cells[served], real[served], len(rows), dict(+refused))


def query_rows(tracks: Tracks, every_s: int) -> NDArray[np.intp]:
    """Each vehicle's first row on the map in each `time // every_s`."""
    return _first_in_interval(tracks, np.flatnonzero(tracks.cell != OFF_MAP), every_s)


def _first_in_interval(tracks: Tracks, rows: NDArray[np.intp], every_s: int) -> NDArray[np.intp]:
    vehicle, interval = tracks.vehicle[rows], tracks.time[rows] // every_s
    first = np.ones(len(rows), np.bool_)
    first[1:] = (vehicle[1:] != vehicle[:-1]) | (interval[1:] != interval[:-1])
    return rows[first]
