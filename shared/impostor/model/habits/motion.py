"""A track's past, as the short record that its next step depends on.

Real tracks are counted, and impostors are moved, through these same functions, so the two cannot
drift apart. Tracks are stored with each vehicle, and a model's counts are filed under the classes
here, so these numbers belong to the stored formats and cannot be tuned without a new version.
"""

import math
from typing import Annotated

import numpy as np

from impostor.arrays import Ints, Records
from impostor.kernels import lean
from impostor.model.habits.geometry import Position, offset, square_distance

PLACES = 24  # remembered by each track
RECENT_PLACES = 6  # never forgotten to make room, so that a new place gets its chance
_HOME_STEPS = 2  # a place must hold more than this to take over as home
_FADING_STEPS = 500  # past this in one place all weights are halved, so that old habits fade
_REST_STEPS = 10  # a longer stay is a rest: 50 minutes, at a query every five
_TURNED_CELLS = 1.3  # back towards the terminus: more than a bend round one cell
_MOST_STEPS = 1000  # keeps counts of steps within 16 bits

# What each move leaves of a drift. They last about 3, 12 and 100 moves: a trip, an outing, a day.
_FADES = (0.7, 0.92, 0.99)
DRIFTS = len(_FADES)
# A drift is stored unsigned, in parts of a cell above or below `_NO_DRIFT`.
_NO_DRIFT, _DRIFT_PARTS = 32_000, 16

# A move's ring is the class of its length: 1 for next door, up to 7 for more than 15 cells.
_RING_SQUARES = (0, 2, 5, 12, 30, 80, 225)

# The lag is the class of the time between two queries. A vehicle that asks seldom keeps driving in
# between. One that asks often and then falls silent has parked or left the map, so silences are
# classes of their own.
BRISK, MINUTES, QUARTER, HOURS, SILENCE, BREAK, LONG_BREAK, NIGHT = range(8)
LAGS = 8
TYPICAL_LAG_S = (60, 300, 600, 3600, 900, 2700, 10_800, 43_200)
_MINUTES_FROM_S, _LONG_GAP_S, _BREAK_FROM_S = 100, 450, 1350
_LONG_BREAK_FROM_S, _NIGHT_FROM_S = 5400, 21_600
_SELDOM_SHARE = 0.4  # of long gaps, above which they are the vehicle's cadence and not silences
_SELDOM_KEPT, _SELDOM_LEARNT = 0.9, 0.1  # the share follows about ten gaps


class Track:
    """Every field fits in 16 unsigned bits."""

    cell: int
    origin: int  # the different cell before that
    age: int  # steps spent in the cell
    ring: int  # of the last move; 0 before the first
    ring_before: int  # of the step before that move
    awake: int  # steps since the last rest
    home: int  # the heaviest place
    mass: int  # the sum of the places' weights
    drifts: Annotated[Ints, (np.int64, (DRIFTS, 2))]  # fading sums of the moves; see `drift`
    places: Annotated[Ints, (np.int64, PLACES)]  # cells, the most recent first
    weights: Annotated[Ints, (np.int64, PLACES)]  # how many steps were spent in each
    terminus: int  # where it last turned back, or began its shift
    farthest: int  # from there, of the cells since


@lean
def band(value: float, edges: tuple[float, ...]) -> int:
    """How many of the edges lie below `value`."""
    below = 0
    for edge in edges:
        below += 1 if value > edge else 0
    return below


@lean
def lag_of(gap_s: int, seldom: float) -> int:
    """`seldom` is the recent share of long gaps, as kept by `seldom_after`."""
    if gap_s < _MINUTES_FROM_S:
        return BRISK
    if gap_s < _LONG_GAP_S:
        return MINUTES
    if gap_s >= _NIGHT_FROM_S:
        return NIGHT
    if seldom > _SELDOM_SHARE:
        return QUARTER if gap_s < _BREAK_FROM_S else HOURS
    if gap_s < _BREAK_FROM_S:
        return SILENCE
    return BREAK if gap_s < _LONG_BREAK_FROM_S else LONG_BREAK


@lean
def seldom_after(seldom: float, gap_s: int) -> float:
    return _SELDOM_KEPT * seldom + (_SELDOM_LEARNT if gap_s >= _LONG_GAP_S else 0.0)


@lean
def ring_of(rows: float, cols: float) -> int:
    return band(rows * rows + cols * cols, _RING_SQUARES)


@lean
def drift(stored: Ints) -> tuple[float, float]:
    """One of the drifts, in rows and columns."""
    return (stored[0] - _NO_DRIFT) / _DRIFT_PARTS, (stored[1] - _NO_DRIFT) / _DRIFT_PARTS


@lean
def weight_of(track: Track, cell: int) -> int:
    weight = 0
    for i in range(PLACES):
        weight += track.weights[i] if track.places[i] == cell else 0
    return weight


@lean
def begin(track: Track, cell: int) -> None:
    track.age = track.ring = track.ring_before = track.awake = 0
    for which in range(DRIFTS):
        track.drifts[which, 0] = track.drifts[which, 1] = _NO_DRIFT
    for i in range(PLACES):
        track.places[i] = track.weights[i] = 0
    track.cell = track.origin = track.home = track.places[0] = cell
    track.terminus = track.farthest = cell
    track.weights[0] = track.mass = 1


@lean
def advance(track: Track, cell: int, lag: int, positions: Records[Position]) -> None:
    """Record that the track's next query comes from `cell`."""
    track.awake = 0 if track.age > _REST_STEPS else min(track.awake + 1, _MOST_STEPS)
    if cell == track.cell:
        track.age = min(track.age + 1, _MOST_STEPS)
    else:
        rows, cols = offset(positions, track.cell, cell)
        for which in range(DRIFTS):
            track.drifts[which, 0] = _drifted(track.drifts[which, 0], _FADES[which], rows)
            track.drifts[which, 1] = _drifted(track.drifts[which, 1], _FADES[which], cols)
        track.ring_before = track.ring if track.age == 0 else 0
        track.ring, track.age = ring_of(rows, cols), 0
    drive_to(track, cell, lag, positions)
    _remember(track, cell)


@lean
def drive_to(track: Track, cell: int, lag: int, positions: Records[Position]) -> None:
    """The part of `advance` that roads depend on: the cell, the one before, and the terminus.

    Once the track is well on its way back, the farthest cell becomes its terminus.
    """
    if cell != track.cell:
        track.origin, track.cell = track.cell, cell
    now = math.sqrt(square_distance(positions, track.terminus, track.cell))
    most = math.sqrt(square_distance(positions, track.terminus, track.farthest))
    if lag >= LONG_BREAK:
        track.terminus = track.farthest = track.cell
    elif now >= most:
        track.farthest = track.cell
    elif now < most - _TURNED_CELLS:
        track.terminus, track.farthest = track.farthest, track.cell


@lean
def _drifted(stored: int, fade: float, cells: int) -> int:
    faded = int(fade * (stored - _NO_DRIFT) + _NO_DRIFT + 0.5)
    return max(min(faded + _DRIFT_PARTS * cells, 2 * _NO_DRIFT), 0)


@lean
def _remember(track: Track, cell: int) -> None:
    """Bring `cell` to the front of the places, one step heavier."""
    places, weights = track.places, track.weights
    at = 0
    while at < PLACES and places[at] != cell:
        at += 1
    if at == PLACES:
        at = _forget_lightest(track)
    weight = weights[at] + 1
    for i in range(at, 0, -1):
        places[i], weights[i] = places[i - 1], weights[i - 1]
    places[0], weights[0] = cell, weight
    track.mass += 1
    if weight > _HOME_STEPS and cell != track.home:
        heaviest = 0
        for i in range(1, PLACES):
            if weights[i] >= weights[heaviest]:
                heaviest = i
        track.home = places[heaviest]
    if weight > _FADING_STEPS:
        track.mass = 0
        for i in range(PLACES):
            weights[i] = (weights[i] + 1) // 2
            track.mass += weights[i]


@lean
def _forget_lightest(track: Track) -> int:
    """Returns the position that is now free."""
    lightest = PLACES - 1
    for i in range(PLACES - 2, RECENT_PLACES - 1, -1):
        if track.weights[i] < track.weights[lightest]:
            lightest = i
    track.mass -= track.weights[lightest]
    track.weights[lightest] = 0
    return lightest
