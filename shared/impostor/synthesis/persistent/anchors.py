"""Lasting places: when the vehicle goes home or to work, each impostor goes to its own.

The real walker's `partners` name the cells that it remembers, each plus one. The same slot of an
impostor's holds its partner: where it usually is when the vehicle is in that cell.
"""

import math
from typing import NamedTuple

from impostor.arrays import Ints, Records
from impostor.kernels import lean
from impostor.model.habits.aspects import UNSEEN_STEPS
from impostor.model.habits.geometry import offset, square_distance
from impostor.model.habits.motion import LONG_BREAK, PLACES, SILENCE, weight_of
from impostor.synthesis.persistent import powers, tuning
from impostor.synthesis.persistent.crowd import REAL, Traits, Walker
from impostor.synthesis.persistent.draws import HOMING, own_draw
from impostor.synthesis.persistent.lines import off_line
from impostor.synthesis.persistent.moment import Moment
from impostor.synthesis.persistent.room import Choices, Listing, Room, padded
from impostor.synthesis.persistent.tables import Place, Tables

# The bits of `Walker.facing`.
_SWAPS_AXES, _KEEPS_NORTH, _KEEPS_EAST = 1, 2, 4
FACINGS = 8
_NO_SLOT, _FAR = -1, 1e9


class Anchor(NamedTuple):
    """The vehicle's own place that is nearest to its query."""

    slot: int
    apart: float  # in cells
    habitual: float  # the trait, as it was before this query
    pull: float


@lean
def learn_anchor(places: Records[Place], real: Walker, traits: Traits, moment: Moment) -> Anchor:
    """Find the anchor, and learn how much the vehicle keeps to its own places."""
    slot, apart = _nearest(places, real, moment.cell)
    habitual = traits.habitual
    if moment.lag >= LONG_BREAK or moment.moved:
        rate = tuning.HABIT_RATE_AFTER_HOURS if moment.lag >= LONG_BREAK else tuning.HABIT_RATE
        traits.habitual += rate * ((1.0 if apart == 0 else 0.0) - habitual)
    # A vehicle on a line comes back to its places anyway, and so do its impostors. A commuter
    # may keep to a line too, but its impostors must end up at home.
    commutes = weight_of(real, real.home) > tuning.HOME_SHARE * (real.mass + UNSEEN_STEPS)
    strength = tuning.PULL * (1.0 if commutes else off_line(traits))
    pull = 0.0 if slot == _NO_SLOT else strength * habitual * habitual
    return Anchor(slot, apart, habitual, pull)


@lean
def _nearest(places: Records[Place], real: Walker, cell: int) -> tuple[int, float]:
    anchor, least, apart = -1, _FAR, _FAR
    for i in range(PLACES):
        place = real.places[i]
        steps = real.weights[i] - (real.age if i == 0 else 0)  # before this stay
        usual = tuning.ANCHOR_LIFT * places[place].share * (real.mass + UNSEEN_STEPS)
        if steps >= tuning.ANCHOR_STEPS and steps > usual:
            distance = math.sqrt(square_distance(places, cell, place))
            doubted = distance + tuning.ANCHOR_DOUBT_CELLS / math.sqrt(steps)
            if doubted < least:
                anchor, least, apart = place, doubted, distance
    slot = _NO_SLOT if anchor < 0 else _slot_of(real, anchor)
    return slot, _FAR if slot == _NO_SLOT else apart


@lean
def _slot_of(real: Walker, cell: int) -> int:
    for slot in range(PLACES):
        if real.partners[slot] == cell + 1:
            return slot
    return _NO_SLOT


@lean
def send_home(
    room: Room, walkers: Records[Walker], moment: Moment, anchor: Anchor, draws: Ints
) -> None:
    """After a silence the vehicle is at a place of its own. So are impostors that fell short."""
    if moment.lag >= SILENCE and anchor.apart == 0 and not moment.lockstep:
        for i in range(1, len(walkers)):
            if own_draw(draws, i, HOMING) < tuning.HOMING * anchor.habitual:
                room.choices[i].moving = walkers[i].cell != walkers[i].partners[anchor.slot]


@lean
def goal_of(tables: Tables, real: Walker, walker: Walker, anchor: Anchor, cell: int) -> int:
    """The cell that lies from the walker's partner as `cell` lies from the anchor, turned."""
    rows, cols = offset(tables.places, real.partners[anchor.slot] - 1, cell)
    if walker.facing & _SWAPS_AXES:
        rows, cols = cols, rows
    partner = tables.places[walker.partners[anchor.slot]]
    row = partner.row + (rows if walker.facing & _KEEPS_NORTH else -rows)
    col = partner.col + (cols if walker.facing & _KEEPS_EAST else -cols)
    return max(0, min(row, tables.height - 1)) * tables.width + max(0, min(col, tables.width - 1))


@lean
def pull_towards(listing: Listing, choices: Choices, anchor: Anchor, goal: tuple[int, int]) -> None:
    """Favour the moves that end near the goal, which lies so many rows and columns away."""
    scale = 1 / (1 + tuning.GOAL_WIDENING * anchor.apart)
    for j in range(padded(choices.count)):
        rows, cols = listing.rows[j] - goal[0], listing.cols[j] - goal[1]
        distance = scale * math.sqrt(rows * rows + cols * cols)
        choices.chances[j] *= powers.exp(-anchor.pull * powers.log(1 + distance))


@lean
def pair_up(walkers: Records[Walker]) -> None:
    """After a step: where an impostor is now becomes its partner, unless it knows a better."""
    real = walkers[REAL]
    slot = _slot_of(real, real.cell)
    new = slot == _NO_SLOT
    if new:
        # There are as many slots as remembered places, so one names a forgotten place or none.
        slot = 0
        while slot < PLACES - 1 and weight_of(real, real.partners[slot] - 1):
            slot += 1
        real.partners[slot] = real.cell + 1
    for i in range(1, len(walkers)):
        walker = walkers[i]
        if new or walker.weights[0] > weight_of(walker, walker.partners[slot]):
            walker.partners[slot] = walker.cell


@lean
def first_partners(walker: Walker, is_real: bool) -> None:
    for slot in range(PLACES):
        walker.partners[slot] = 0 if is_real else walker.cell
    if is_real:
        walker.partners[0] = walker.cell + 1
