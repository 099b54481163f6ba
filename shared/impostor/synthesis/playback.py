"""Recorded traces played as queries, through the same blender that the worker runs."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Ints
from impostor.errors import InputError, Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.limits import MAX_IMPOSTORS, WINDOW_S
from impostor.randomness import Keyring
from impostor.synthesis.blender import Blender, Query, VehicleState
from impostor.traces.fixes import Fixes, Tracks

# Vehicles that are played side by side. Their states then stay in the processor's cache.
_VEHICLES_AT_ONCE = 128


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

    Vehicles share no state, so playing a few at a time gives what time order would. The
    generator sees no later fix than the query unless `two_sided`, which is the paper's setting.
    `progress` is told the number of fixes of the vehicles just done.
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
    edges = _window_rows(tracks, rows, two_sided) if blender.generator.needs_trajectory else None
    for first in range(0, len(fixes.names), _VEHICLES_AT_ONCE):
        names = fixes.names[first : first + _VEHICLES_AT_ONCE]
        keys, states = [*map(keyring.vehicle_key, names)], [VehicleState() for _ in names]
        bounds = tracks.bounds[first : first + len(names) + 1]
        for askers, numbers in _rounds(rows.searchsorted(bounds)):
            own = rows[numbers]
            windows = (
                repeat(None)
                if edges is None
                else map(tracks.trajectory, *edges[:, numbers].tolist())
            )
            beside = map(blender.chart.beside, fixes.lat[own].tolist(), fixes.lon[own].tolist())
            columns = askers.tolist(), tracks.time[own].tolist(), tracks.cell[own].tolist()
            queries = [
                Query(keys[who], states[who], time, cell, impostors, window, near)
                for who, time, cell, window, near in zip(*columns, windows, beside, strict=False)
            ]
            for number, batch in zip(numbers.tolist(), blender.blend_all(queries), strict=True):
                if isinstance(batch, Refusal):
                    refused[batch.reason.value] += 1
                elif isinstance(batch, Exception):
                    raise batch
                else:
                    _, cells[number], real[number] = batch
        if progress:
            progress(int(bounds[-1] - bounds[0]))

    served = real >= 0
    chosen = fixes.take(rows[served])
    served_at = chosen.vehicle, chosen.time, chosen.lat, chosen.lon
    return Played(*served_at, cells[served], real[served], len(rows), dict(+refused))


def _rounds(bounds: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Each vehicle's first query, then each one's second, and so on: who asks, and which query."""
    counts = np.diff(bounds)
    for turn in range(counts.max()):
        askers = np.flatnonzero(counts > turn)
        yield askers, bounds[askers] + turn


def _window_rows(tracks: Tracks, rows: Ints, two_sided: bool) -> Ints:
    """The first row of each query's window, and the row after its last."""
    windows, bounds = np.empty((2, len(rows)), np.intp), rows.searchsorted(tracks.bounds)
    for vehicle in np.flatnonzero(np.diff(bounds)).tolist():
        own, (first, stop) = (
            slice(*bounds[vehicle : vehicle + 2]),
            tracks.bounds[vehicle : vehicle + 2],
        )
        times, history = tracks.time[rows[own]], tracks.time[first:stop]
        windows[0, own] = first + history.searchsorted(times - WINDOW_S)
        windows[1, own] = first + history.searchsorted(times + WINDOW_S * two_sided, "right")
    return windows


def query_rows(tracks: Tracks, every_s: int) -> NDArray[np.intp]:
    """Each vehicle's first row on the map in each `time // every_s`."""
    return _first_in_interval(tracks, np.flatnonzero(tracks.cell != OFF_MAP), every_s)


def _first_in_interval(tracks: Tracks, rows: NDArray[np.intp], every_s: int) -> NDArray[np.intp]:
    vehicle, interval = tracks.vehicle[rows], tracks.time[rows] // every_s
    first = np.ones(len(rows), np.bool_)
    first[1:] = (vehicle[1:] != vehicle[:-1]) | (interval[1:] != interval[:-1])
    return rows[first]
