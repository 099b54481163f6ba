"""Counts of the cells that lie on one line: a route that a vehicle drives over and over in a shift.

No line is stored as such. What is counted is each pair of cells that one shift kept coming back to.
Like any pattern, a pair enters a model only once enough vehicles have made it. A cell paired with
itself counts the shifts that had it on their line.

A shift that outlasts the builder's window is seen afresh as the window slides, and so counts as
several. That weighs it more, but never makes one vehicle pass for several.
"""

from itertools import pairwise, starmap

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Ints, Records, records
from impostor.kernels import kernel
from impostor.model.tally import Tally

_SHIFT_BREAK_S = 5400  # a longer silence ends a shift
_LONGEST_LINE = 200  # in cells. A shift that keeps returning to more starts afresh
# A vehicle is on a line while this share of its latest arrivals are returns. Each arrival has this
# weight in the share, so it takes about a dozen returns in a row.
_REGULAR, _LEARNT = 0.8, 0.12
_FIXES_AT_ONCE = 100_000
_PAIRS_A_FIX = 8  # room that is enough for most fleets; one that needs more is gone through twice


class _Visit:
    shift: int  # the latest to come to the cell
    joined: bool  # whether it is on that shift's line


def count_lines(
    vehicle: Ints, time: Ints, cell: Ints, since: Ints, bit: NDArray[np.uint64], cells: int
) -> Tally:
    """The first three have a value for each fix, and the next two for each vehicle."""
    # A shift makes many more pairs than fixes, so they are added up a few vehicles at a time.
    firsts = np.unique(vehicle.searchsorted(vehicle[::_FIXES_AT_ONCE]))
    lines = Tally.of(np.empty(0, np.int64), bit[:0])
    for rows in starmap(slice, pairwise([*firsts, len(vehicle)])):
        found = _all_pairs(vehicle[rows], time[rows], cell[rows], since, cells)
        pair, maker = np.divmod(found, len(bit))
        lines = Tally.sum([lines, Tally.of(pair, bit[maker])])
    return lines


def _all_pairs(vehicle: Ints, time: Ints, cell: Ints, since: Ints, cells: int) -> Ints:
    """Each pair's key, times the number of vehicles, plus its vehicle."""
    line, room = np.empty(_LONGEST_LINE, np.int64), _PAIRS_A_FIX * len(time)
    while True:
        found = np.empty(room, np.int64)
        room = _pairs(vehicle, time, cell, since, records(_Visit, cells), line, found)
        if room <= len(found):
            return found[:room]


@kernel(nogil=True)
def _pairs(
    vehicles: Ints,
    times: Ints,
    cells: Ints,
    since: Ints,
    visits: Records[_Visit],
    line: Ints,
    found: Ints,
) -> int:
    """Returns how many pairs there are, though `found` may hold only the first of them."""
    count, length, shift, returns, last = 0, 0, 0, 0.0, -1
    for row in range(len(times)):
        vehicle, cell = vehicles[row], cells[row]
        if cell < 0:
            continue
        goes_on = last >= 0 and vehicle == vehicles[last] and length < _LONGEST_LINE
        goes_on = goes_on and times[row] - times[last] < _SHIFT_BREAK_S
        arrives, last, visit = not goes_on or cell != cells[last], row, visits[cell]
        if not goes_on:
            shift, returns, length = shift + 1, 0.0, 0
        if not arrives:
            continue
        returns += _LEARNT * ((1.0 if visit.shift == shift else 0.0) - returns)
        if visit.shift != shift:
            visit.shift, visit.joined = shift, False
        elif returns > _REGULAR and not visit.joined:
            visit.joined, line[length], length = True, cell, length + 1
            if times[row] > since[vehicle]:
                for at in range(length):
                    low, high = (cell, line[at]) if cell < line[at] else (line[at], cell)
                    if count < len(found):
                        found[count] = (low * len(visits) + high) * len(since) + vehicle
                    count += 1
    return count
