"""The aspects of a step that impostors must get right, each as a context and an outcome.

The model counts how often real steps had each outcome in each context. These classes are part of
the model file's format: a tally's key means nothing without them. A class that joins two others is
numbered `first * (how many the second has) + second`.
"""

import math
from typing import NamedTuple

from impostor.arrays import Records
from impostor.kernels import lean
from impostor.model.habits.geometry import Position, offset
from impostor.model.habits.motion import Track, band, drift, ring_of

CONTEXTS = 96  # at most, for one aspect and lag
OUTCOMES = 48


class StayAspects(NamedTuple):
    """Whether a track stays in its cell, given..."""

    pace: int  # how it has been moving
    hour: int  # the time of day
    haunt: int  # how well it knows the cell
    shift: int  # the time since its last rest


class MoveAspects(NamedTuple):
    step: int  # length and turn, given the pace
    trip: int  # direction against each of the three drifts, given how far that has gone
    outing: int
    day: int
    home: int  # direction against the way home, given how far it is and the time since a rest
    hour: int  # the same, given the time of day
    haunt: int  # how well it knows the destination, given how well it knows this cell


STAY_ASPECTS, MOVE_ASPECTS = len(StayAspects._fields), len(MoveAspects._fields)
PACE = StayAspects._fields.index("pace")

# The edges of classes. A step is one query, so at the usual cadence 12 steps are an hour.
_STOOD_STEPS = (1, 2, 4, 8, 16, 36, 72)
_UNMOVED_STEPS = (0, 1, 3, 8, 24, 72)
_TIRED_STEPS = (3, 12, 36, 90, 180)
_SHIFT_STEPS = (12, 90, 180)  # just out, at work, a working day done, long past it
_SETTLED_STEPS = (30, 100, 400)  # how much of the track's life its places stand for
_KNOWN_STEPS = 60  # the same, where two classes must do
_SPAN_CELLS = (0.5, 1.5, 3.0, 6.0, 12.0)
_AWAY_SPANS = (0, 2)  # at home, within three cells, further
_NEAR_RINGS = (1, 3)
_HOURS_A_BAND = 2

_TIREDNESSES, _SHIFT_PARTS = len(_TIRED_STEPS) + 1, len(_SHIFT_STEPS) + 1
_SETTLEDNESSES, _AWAYS, _DAY_BANDS = len(_SETTLED_STEPS) + 1, len(_AWAY_SPANS) + 1, 12

# A pace is one of: the rings of the last two steps, the time stood, the time since the first query.
_PACE_RINGS, _PACE_RINGS_BEFORE = 5, 3
_FIRST_STOOD_PACE = _PACE_RINGS * _PACE_RINGS_BEFORE
_FIRST_UNMOVED_PACE = _FIRST_STOOD_PACE + len(_STOOD_STEPS) + 1

# A gait is a coarse pace, for counts that are split in other ways too.
CREEPING, DRIVING, PAUSED, WAITING, PARKED, NEW = range(6)
GAITS = 6
_WAITING_STEPS, _NEW_STEPS = (1, 4), 9
_STANDINGS = 3  # moving, stopped for a while, parked

# Familiarity goes by the steps spent in a cell, and past those by their share of the track's life.
_FAMILIAR_STEPS, _FAMILIAR_SHARES = (0, 1, 3), (0.04, 0.1, 0.25)
FAMILIARITIES = len(_FAMILIAR_STEPS) + len(_FAMILIAR_SHARES) + 1
UNSEEN_STEPS = 40  # added to a life, so that a young track's few places do not all count as its own

# A turn runs from 0, along a bearing, to 4, against it: eighths of a circle, left or right.
_TURN_COSINES = (-0.92, -0.38, 0.38, 0.92)
EXACTLY = 5  # in place of a turn: onto the very cell before, or the very home
TURNS = 6
_STRIDES = 4  # rings that are told apart beside a direction

WAYS = 9  # eight compass points, and no move
_NO_WAY = 4


class Bearing(NamedTuple):
    north: float  # with `east`, a unit vector
    east: float
    span: int  # the class of its length


class Bearings(NamedTuple):
    """What a track's next move is measured against."""

    last_move: Bearing
    trip: Bearing
    outing: Bearing
    day: Bearing
    way_home: Bearing
    origin: int
    home: int


@lean
def pace_of(track: Track) -> int:
    if track.ring == 0:
        return _FIRST_UNMOVED_PACE + band(track.age, _UNMOVED_STEPS)
    if track.age > 0:
        return _FIRST_STOOD_PACE + band(track.age, _STOOD_STEPS)
    ring, before = min(track.ring, _PACE_RINGS), min(track.ring_before, _PACE_RINGS_BEFORE - 1)
    return (ring - 1) * _PACE_RINGS_BEFORE + before


@lean
def gait_of(track: Track) -> int:
    if track.ring == 0:
        return NEW if track.age < _NEW_STEPS else PARKED
    if track.age == 0:
        return CREEPING if track.ring == 1 else DRIVING
    return PAUSED + band(track.age, _WAITING_STEPS)


@lean
def way_of(rows: float, cols: float) -> int:
    return _NO_WAY + 3 * _leaning(rows, cols) + _leaning(cols, rows)


@lean
def _leaning(along: float, across: float) -> int:
    """1 or -1 if a move goes along an axis by more than half of what it goes across; else 0."""
    return (1 if 2 * along > abs(across) else 0) - (1 if -2 * along > abs(across) else 0)


@lean
def way_in(track: Track, positions: Records[Position]) -> int:
    rows, cols = offset(positions, track.origin, track.cell)
    return way_of(rows, cols)


@lean
def familiarity(weight: int, mass: int) -> int:
    """From 0, for a cell that the track does not remember, to 6, for a large share of its time."""
    known, share = band(weight, _FAMILIAR_STEPS), weight / (mass + UNSEEN_STEPS)
    return known + (known == len(_FAMILIAR_STEPS)) * band(share, _FAMILIAR_SHARES)


@lean
def _own_familiarity(track: Track) -> int:
    """With the cell that it is in, before this stay."""
    this_stay = track.age + 1
    return familiarity(track.weights[0] - this_stay, track.mass - this_stay)


@lean
def _with_flag(first: int, flag: bool) -> int:
    return 2 * first + (1 if flag else 0)


@lean
def stay_contexts(track: Track, hour: int) -> StayAspects:
    gait, tired = gait_of(track), band(track.awake, _TIRED_STEPS)
    return StayAspects(
        pace=pace_of(track),
        hour=gait * _DAY_BANDS + hour // _HOURS_A_BAND,
        haunt=_with_flag(gait * FAMILIARITIES + _own_familiarity(track), track.mass > _KNOWN_STEPS),
        shift=_with_flag(gait * _TIREDNESSES + tired, track.cell == track.home),
    )


@lean
def bearings_of(track: Track, positions: Records[Position]) -> Bearings:
    north, east = offset(positions, track.origin, track.cell)
    home_north, home_east = offset(positions, track.cell, track.home)
    return Bearings(
        _bearing((float(north), float(east))),
        _bearing(drift(track.drifts[0])),
        _bearing(drift(track.drifts[1])),
        _bearing(drift(track.drifts[2])),
        _bearing((float(home_north), float(home_east))),
        track.origin,
        track.home,
    )


@lean
def _bearing(way: tuple[float, float]) -> Bearing:
    north, east = way
    length = math.sqrt(north * north + east * east)
    span = band(length, _SPAN_CELLS)
    length += 1e-9  # no length gives no direction
    return Bearing(north / length, east / length, span)


@lean
def move_contexts(track: Track, hour: int, bearings: Bearings) -> MoveAspects:
    gait, away = gait_of(track), bearings.way_home.span
    standing, stopped = band(gait, (DRIVING, WAITING)), gait >= PAUSED
    settled, shift = band(track.mass, _SETTLED_STEPS), band(track.awake, _SHIFT_STEPS)
    return MoveAspects(
        step=pace_of(track),
        trip=bearings.trip.span * GAITS + gait,
        outing=bearings.outing.span * _STANDINGS + standing,
        day=_with_flag(bearings.day.span, stopped),
        home=(away * _SETTLEDNESSES + settled) * _SHIFT_PARTS + shift,
        hour=_with_flag(hour // _HOURS_A_BAND * _AWAYS + band(away, _AWAY_SPANS), stopped),
        haunt=(_own_familiarity(track) * _SETTLEDNESSES + settled) * (PAUSED + 1)
        + min(gait, PAUSED),
    )


@lean
def _turn(bearing: Bearing, north: float, east: float) -> int:
    return band(-(bearing.north * north + bearing.east * east), _TURN_COSINES)


@lean
def move_outcomes(
    bearings: Bearings, cell: int, rows: float, cols: float, known: int
) -> MoveAspects:
    """For a move to `cell`, which lies `rows` and `cols` away and has the familiarity `known`."""
    ring = ring_of(rows, cols)
    stride = (min(ring, _STRIDES) - 1) * TURNS
    scale = 1 / math.sqrt(rows * rows + cols * cols)
    north, east = rows * scale, cols * scale
    turn = EXACTLY if cell == bearings.origin else _turn(bearings.last_move, north, east)
    homeward = EXACTLY if cell == bearings.home else _turn(bearings.way_home, north, east)
    return MoveAspects(
        step=ring * TURNS + turn,
        trip=stride + _turn(bearings.trip, north, east),
        outing=stride + _turn(bearings.outing, north, east),
        day=stride + _turn(bearings.day, north, east),
        home=stride + homeward,
        hour=(TURNS if ring > 1 else 0) + homeward,
        haunt=band(ring, _NEAR_RINGS) * FAMILIARITIES + known,
    )
