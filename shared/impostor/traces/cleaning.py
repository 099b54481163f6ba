"""One set of rules for dirty fixes, in files and in the stream.

No rule depends on the order of arrival. A fix is judged by those before it, so cutting off the end
of a recording leaves the rest as it was. The exceptions look two fixes ahead at most: a vehicle's
very first fix, which has nothing before it, and a stored fix off the map, whose distance is lost.
"""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Floats
from impostor.grid import METRES_PER_DEGREE, OFF_MAP, Chart
from impostor.kernels import kernel, lean
from impostor.traces.faults import Drop
from impostor.traces.fixes import Fixes, Tracks

# A step longer than SLACK_M plus TOP_SPEED_MPS times its duration is a leap.
TOP_SPEED_MPS = 50.0
SLACK_M = 1000.0
# After a leap, this many fixes in a row must agree before the new place is believed.
CONFIRMING_FIXES = 3
# Where this share of about so many recent steps are leaps, several vehicles seem to have one id.
# One of them is followed all the same: the share only names the reason for dropping the others.
SHARED_LEAP_SHARE, SHARED_STEPS = 0.2, 40

_FLASH_S = 1800
_KEPT, _JUMP, _SHARED = range(3)

_Rows = NDArray[np.intp]


def clean_fixes(raw: Fixes) -> tuple[Fixes, dict[str, int]]:
    """Sort whole vehicles' rows, and drop repeats and jumps."""
    dropped: Counter[str] = Counter()
    ties = raw.lat, raw.lon, -raw.occupied, -raw.ignition
    rows = _one_a_second(raw.vehicle, raw.time, ties, dropped)
    fixes = raw if rows is None else raw.take(rows)
    keep = _believable(fixes.vehicle, fixes.time, fixes.lat, fixes.lon, SLACK_M, dropped)
    return fixes if keep.all() else fixes.take(keep), dict(+dropped)


def clean_tracks(tracks: Tracks, chart: Chart) -> tuple[Tracks, dict[str, int]]:
    """`clean_fixes` for what the running proxy holds: cells, in the order of their arrival."""
    dropped: Counter[str] = Counter()
    ties = tracks.cell == OFF_MAP, tracks.cell, -tracks.occupied, -tracks.ignition
    rows = _one_a_second(tracks.vehicle, tracks.time, ties, dropped)
    if rows is not None:
        tracks = tracks.take(rows)
    off = tracks.cell == OFF_MAP
    lat, lon = chart.centres(tracks.cell)
    lat[off] = np.nan
    # A cell's centre stands for any point in it.
    slack_m = SLACK_M + chart.diagonal_m
    keep = _believable(tracks.vehicle, tracks.time, lat, lon, slack_m, dropped)
    if off.any():
        flashes = _flashes_off_map(tracks, chart)
        dropped[Drop.JUMP.value] += int(keep[flashes].sum())
        keep[flashes] = False
    return tracks if keep.all() else tracks.take(keep), dict(+dropped)


def _one_a_second(
    vehicle: NDArray[np.int32],
    time: NDArray[np.int64],
    ties: tuple[NDArray[np.generic], ...],
    dropped: Counter[str],
) -> _Rows | None:
    """The rows in order of (vehicle, time), the least by `ties` of each second. None for all."""
    if (
        (vehicle[1:] > vehicle[:-1]) | ((vehicle[1:] == vehicle[:-1]) & (time[1:] > time[:-1]))
    ).all():
        return None
    key = time - time.min()
    key |= np.left_shift(vehicle, int(key.max()).bit_length(), dtype=np.int64)
    row_bits = len(key).bit_length()
    if int(key.max()).bit_length() + row_bits < 64:
        # Sorting values is several times faster than argsort, so each key carries its row.
        key <<= row_bits
        key |= np.arange(len(key))
        key.sort()
        rows = key & ((1 << row_bits) - 1)
        key >>= row_bits
    else:
        rows = np.argsort(key)
        key = key[rows]
    repeat = np.r_[False, key[1:] == key[:-1]]
    if not repeat.any():
        return rows
    tied = np.flatnonzero(repeat | np.r_[repeat[1:], False])
    rivals = rows[tied]
    rows[tied] = rivals[np.lexsort([*(tie[rivals] for tie in reversed(ties)), key[tied]])]
    dropped[Drop.REPEAT.value] += int(repeat.sum())
    return rows[~repeat]


def _flashes_off_map(tracks: Tracks, chart: Chart) -> _Rows:
    """Fixes off the map that are too few to be believed, from well inside it and soon back."""
    on_map = np.flatnonzero(tracks.cell != OFF_MAP)
    outings = np.flatnonzero((np.diff(on_map) > 1) & (np.diff(on_map) <= CONFIRMING_FIXES))
    left, back = on_map[outings], on_map[outings + 1]
    flash = chart.inner(tracks.cell[left])
    flash &= tracks.time[back] - tracks.time[left] <= _FLASH_S
    flash &= tracks.vehicle[back] == tracks.vehicle[left]
    return np.union1d(left[flash] + 1, back[flash] - 1)


def _believable(
    vehicle: NDArray[np.int32],
    time: NDArray[np.int64],
    lat: Floats,
    lon: Floats,
    slack_m: float,
    dropped: Counter[str],
) -> NDArray[np.bool_]:
    verdicts = np.full(len(time), _KEPT, np.int8)
    _judge(vehicle, time, lat, lon, slack_m, verdicts)
    dropped[Drop.JUMP.value] += int(np.count_nonzero(verdicts == _JUMP))
    dropped[Drop.SHARED_ID.value] += int(np.count_nonzero(verdicts == _SHARED))
    return verdicts == _KEPT


@lean
def _apart(lat_a: float, lon_a: float, lat_b: float, lon_b: float, limit_m: float) -> float:
    """The distance in metres if it is past `limit_m`, else 0. NaN, for off the map, gives 0."""
    north, east = abs(lat_b - lat_a), abs(lon_b - lon_a)
    if not (north + east) * METRES_PER_DEGREE > limit_m:
        return 0.0
    east = min(east, 360 - east) * math.cos(math.radians(lat_a))
    distance_m = math.hypot(north, east) * METRES_PER_DEGREE
    return distance_m if distance_m > limit_m else 0.0


# Read-only and strided arrays fit these types too, so no caller sets off a second compilation.
_COLUMNS = ", ".join(
    f"Array({dtype}, 1, 'A', readonly=True)" for dtype in ("int32", "int64", "float64", "float64")
)


@kernel(nogil=True, signature=f"({_COLUMNS}, float64, int8[::1])")
def _judge(
    vehicle: NDArray[np.int32],
    time: NDArray[np.int64],
    lat: Floats,
    lon: Floats,
    slack_m: float,
    verdicts: NDArray[np.int8],
) -> None:
    """Follow each vehicle from `anchor`, its last believable fix, and drop what is out of reach."""

    def leap_m(a: int, b: int) -> float:
        reach_m = slack_m + TOP_SPEED_MPS * (time[b] - time[a])
        return _apart(lat[a], lon[a], lat[b], lon[b], reach_m)

    first = anchor = before = agreeing = 0
    leap_share = 0.0
    for row in range(len(time)):
        if row == 0 or vehicle[row] != vehicle[row - 1]:
            first = anchor = before = row
            leap_share = 0.0
            continue
        step_m = leap_m(row - 1, row)
        leap_share += ((1.0 if step_m else 0.0) - leap_share) / SHARED_STEPS
        agreeing = 1 if step_m or anchor == row - 1 else agreeing + 1
        away_m = step_m if anchor == row - 1 else leap_m(anchor, row)
        if not away_m or agreeing == CONFIRMING_FIXES:
            before, anchor = anchor, row
        elif row == first + 1:
            # The first fix has only the next two to answer to.
            after = row + 1 if row + 1 < len(time) and vehicle[row + 1] == vehicle[row] else first
            if not _apart(lat[row], lon[row], lat[after], lon[after], away_m / 4):
                verdicts[first] = _JUMP
                before = anchor = row
            else:
                verdicts[row] = _JUMP
        elif not _apart(lat[before], lon[before], lat[row], lon[row], away_m / 4):
            # Back where it was: the anchor was the outlier, let in by a silence.
            anchor = row
        else:
            verdicts[row] = _SHARED if leap_share > SHARED_LEAP_SHARE else _JUMP
