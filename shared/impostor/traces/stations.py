"""Step 1 of the paper: stations, the places that a trip is for. A section joins two in a row.

Each vehicle gets the first rule that its data allows:

1. OCCUPANCY: a passenger gets in or out.
2. STOP: the vehicle stays put for over 300 s. It takes exact coordinates.
3. DWELL: the vehicle stays in one cell for over 9/v(r,t) hours. It takes only cells and times.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from impostor.grid import METRES_PER_DEGREE, OFF_MAP
from impostor.kernels import kernel, lean
from impostor.localtime import DAY_S, local_time, local_times
from impostor.traces.fixes import UNKNOWN, Fixes, Tracks, Trajectory

# A longer silence breaks a trace: what the vehicle did meanwhile is not guessed.
BREAK_S = 1200
STOP_S = 300
# A parked receiver's fixes wander about this far.
STOP_RADIUS_M = 100.0
# Occupancy that differs for one row, between neighbours this close in time, is a loose switch.
FLIP_S = 300
# The value of `completed` for a stay that has not ended.
OPEN = -1


class Rule(IntEnum):
    OCCUPANCY = 0
    STOP = 1
    DWELL = 2


class Stations(NamedTuple):
    """Stations on the map, in row order."""

    row: NDArray[np.int64]
    leaving: NDArray[np.int64]  # 1 for flow-out, 0 for flow-in
    completed: NDArray[np.int64]  # the row that made the station certain, or OPEN
    rule: NDArray[np.int64]


def find_stations(
    tracks: Tracks, timezone: str, dwell_limit_s: NDArray[np.float32], fixes: Fixes | None = None
) -> Stations:
    """Every vehicle's stations. `dwell_limit_s` is by interval of the day, then cell.

    `fixes` are the same rows with their coordinates, where those are still known.
    """
    if fixes is None:
        local, lat, lon = local_times(tracks.time, timezone), _NO_DEGREES, _NO_DEGREES
    else:
        local, lat, lon = tracks.time, fixes.lat, fixes.lon
    columns = tracks.time, tracks.cell, tracks.occupied, tracks.ignition
    found = _room_for(tracks.time)
    count = _find(tracks.bounds, *columns, lat, lon, local, dwell_limit_s, found)
    return Stations(*found[:count].copy().T)


def station_rows(
    trajectory: Trajectory, timezone: str, dwell_limit_s: NDArray[np.float32]
) -> list[int]:
    """The rows that are stations in one vehicle's window, each once."""
    time = trajectory.time
    if len(time) == 0:
        return []
    # One offset serves the window: across a clock change, some limits come from the next hour.
    last = int(time[-1])
    local = time + (local_time(last, timezone) - last)
    bounds, found = np.array([0, len(time)]), _room_for(time)
    count = _find(bounds, *trajectory, _NO_DEGREES, _NO_DEGREES, local, dwell_limit_s, found)
    return list(dict.fromkeys(found[:count, 0].tolist()))


def _room_for(time: NDArray[np.int64]) -> NDArray[np.int64]:
    """A fix makes at most two stations, one in and one out."""
    return np.empty((2 * len(time), len(Stations._fields)), np.int64)


_NO_DEGREES = np.empty(0)
_OCCUPANCY, _STOP, _DWELL = (int(rule) for rule in Rule)
_IN, _OUT = 0, 1


@lean
def _add(found: NDArray[np.int64], at: int, row: int, leaving: int, done: int, rule: int) -> int:
    found[at, 0], found[at, 1], found[at, 2], found[at, 3] = row, leaving, done, rule
    return at + 1


def _column(dtype: str, dimensions: int = 1) -> str:
    # Read-only and strided arrays fit this type too, so no caller sets off a second compilation.
    return f"Array({dtype}, {dimensions}, 'A', readonly=True)"


_DTYPES = "int64", "int64", "int32", "int8", "int8", "float64", "float64", "int64"
_COLUMNS = ", ".join(map(_column, _DTYPES))


@kernel(nogil=True, signature=f"({_COLUMNS}, {_column('float32', 2)}, int64[:, ::1])")
def _find(
    bounds: NDArray[np.int64],
    time: NDArray[np.int64],
    cell: NDArray[np.int32],
    occupied: NDArray[np.int8],
    ignition: NDArray[np.int8],
    lat: NDArray[np.float64],
    lon: NDArray[np.float64],
    local: NDArray[np.int64],
    dwell_limit_s: NDArray[np.float32],
    found: NDArray[np.int64],
) -> int:
    """Write a row of `found` for each station. Returns how many there are."""
    at = 0
    exact = len(lat) > 0
    for vehicle in range(len(bounds) - 1):
        first, stop = bounds[vehicle], bounds[vehicle + 1]

        # A change of occupancy, at `row`, is judged by the rows before and after it.
        changes, state, before, row = 0, UNKNOWN, -1, -1
        for after in range(first, stop):
            if occupied[after] == UNKNOWN:
                continue
            if row < 0:
                state = occupied[after]
            elif occupied[row] != state and (
                occupied[after] != state or time[after] - time[before] > FLIP_S
            ):
                changes += 1
                state = occupied[row]
                if cell[row] != OFF_MAP and time[row] - time[before] <= BREAK_S:
                    at = _add(found, at, row, state, after, _OCCUPANCY)
            before, row = row, after
        if changes:
            continue

        # Otherwise the rows fall into runs that stay together, and a long run is a stay.
        rule = _STOP if exact else _DWELL
        start, stayed_in = first, OFF_MAP
        while start < stop:
            here, end = cell[start], start + 1
            if exact:
                limit_s = float(STOP_S)
                shrink = math.cos(math.radians(lat[start]))
                while end < stop:
                    north, east = lat[end] - lat[start], (lon[end] - lon[start]) * shrink
                    if north * north + east * east > (STOP_RADIUS_M / METRES_PER_DEGREE) ** 2:
                        break
                    end += 1
            else:
                interval = local[start] % DAY_S * len(dwell_limit_s) // DAY_S
                limit_s = float(dwell_limit_s[interval, max(here, 0)])
                while end < stop and cell[end] == here:
                    if ignition[end - 1] == 0:
                        limit_s = float(STOP_S)
                    end += 1
            last = end - 1
            # A tracker that falls silent has arrived, and one that wakes elsewhere is leaving.
            woke = start > first and time[start] - time[start - 1] > BREAK_S
            sleeps = end < stop and time[end] - time[last] > BREAK_S
            stays = time[last] - time[start] > limit_s
            if here != stayed_in or woke:
                stayed_in = OFF_MAP
            if here != OFF_MAP:
                if stays or sleeps:
                    if here == stayed_in:
                        # Within one visit to a cell, only the first and last stations count.
                        at -= 1
                    elif start > first and not woke:
                        at = _add(found, at, start, _IN, end if end < stop else OPEN, rule)
                    stayed_in = OFF_MAP
                if (stays or woke) and end < stop and not sleeps and cell[last] != OFF_MAP:
                    at = _add(found, at, last, _OUT, end, rule)
                    stayed_in = here
            start = end
    return at
