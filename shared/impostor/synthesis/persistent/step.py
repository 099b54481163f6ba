"""One step of a crowd: the vehicle has asked from a cell, and its impostors go on with their day.

`step` is the table under "One query" in docs/persistent.md.
"""

import numpy as np

from impostor.arrays import Ints, Records
from impostor.kernels import lean
from impostor.model.habits.geometry import offset
from impostor.model.habits.motion import BRISK, advance
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.anchors import (
    Anchor,
    goal_of,
    learn_anchor,
    pair_up,
    pull_towards,
    send_home,
)
from impostor.synthesis.persistent.choices import list_moves
from impostor.synthesis.persistent.coupling import choose_movers, couple_moves
from impostor.synthesis.persistent.crowd import LENGTH, RANKS, REAL, Traits, Walker
from impostor.synthesis.persistent.draws import SAMPLE, own_draw
from impostor.synthesis.persistent.lines import (
    fit_moves,
    keep_to_line,
    learn_fidelity,
    note_landmark,
)
from impostor.synthesis.persistent.moment import Moment, learn_moment
from impostor.synthesis.persistent.placing import hold_cells, make_way, seat
from impostor.synthesis.persistent.room import TAKEN, Choices, Mark, Room
from impostor.synthesis.persistent.tables import Hourly, Tables, crowding
from impostor.synthesis.persistent.taste import learn_taste, take_tastes, taste_for

_DIAGONAL = 1  # the rank of that length
_OUT_OF_STEP = tuning.OUT_OF_STEP ** np.arange(RANKS)


@lean
def step(
    tables: Tables,
    room: Room,
    walkers: Records[Walker],
    cell: int,
    hour: int,
    gap_s: int,
    same_interval: bool,
    draws: Ints,
) -> None:
    """Move the crowd on to a query from `cell`. Each walker's `shown` is then its cell."""
    real, traits = walkers[REAL], room.traits
    moment = learn_moment(real, traits, cell, hour, gap_s, same_interval)
    if moment.lockstep and not moment.moved:
        return  # as far as the LBS can tell, nothing has happened
    anchor = learn_anchor(tables.places, real, traits, moment)

    choose_movers(tables, room, walkers, moment, draws)
    send_home(room, walkers, moment, anchor, draws)
    displaced = hold_cells(room, walkers, moment)

    _list_own_choices(tables, room, real, traits, moment, draws)
    _list_choices(tables, room, walkers, traits, moment, anchor, draws)
    couple_moves(room, len(walkers), moment, anchor.pull, draws)

    make_way(tables.places, room, walkers, displaced)
    seat(tables.places, room, walkers, draws)
    learn_taste(room, walkers, traits)
    _remember(tables, walkers, moment)


@lean
def _list_own_choices(
    tables: Tables, room: Room, real: Walker, traits: Traits, moment: Moment, draws: Ints
) -> None:
    """What the vehicle might have done, and what it did."""
    choices, draw = room.choices[REAL], own_draw(draws, REAL, SAMPLE)
    choices.count = choices.kept_count = 0
    if moment.moved:
        list_moves(tables, room, choices, real, moment.lag, moment.hour, moment.cell, draw)
        if moment.same_shift:
            fit_moves(tables, room, real, choices)
            if traits.fidelity > tuning.LEAST_FIDELITY:
                keep_to_line(room.listing, choices, traits.fidelity)
            learn_fidelity(room.listing, choices, traits)


@lean
def _list_choices(
    tables: Tables,
    room: Room,
    walkers: Records[Walker],
    traits: Traits,
    moment: Moment,
    anchor: Anchor,
    draws: Ints,
) -> None:
    """Each moving impostor's choices by the population's habits, leaning the vehicle's way."""
    pulled = anchor.pull > tuning.LEAST_PULL and not moment.back
    fidelity = tuning.IMPOSTORS_FIDELITY * traits.fidelity
    listing, tastes = room.listing, room.tastes
    take_tastes(traits, tastes)
    for i in range(1, len(walkers)):
        walker, choices = walkers[i], room.choices[i]
        choices.count = choices.kept_count = 0
        if not choices.moving:
            continue
        goal = walker.origin if moment.back else walker.cell
        if pulled:
            goal = goal_of(tables, walkers[REAL], walker, anchor, moment.cell)
        draw = own_draw(draws, i, SAMPLE)
        list_moves(tables, room, choices, walker, moment.lag, moment.hour, goal, draw)
        if moment.same_shift and fidelity > tuning.LEAST_FIDELITY:
            fit_moves(tables, room, walker, choices)
            keep_to_line(listing, choices, fidelity)
        for j in range(choices.count):
            cell = choices.cells[j]
            vacancy = _vacancy(tables.hourly[moment.hour, cell], room.marks[cell], len(walkers))
            choices.chances[j] *= taste_for(choices, j, tastes) * vacancy
        if moment.lag == BRISK:
            _keep_in_step(room.choices[REAL], choices, walker.origin, moment.back)
        if pulled:
            pull_towards(listing, choices, anchor, offset(tables.places, walker.cell, goal))


@lean
def _vacancy(hourly: Hourly, mark: Mark, size: int) -> float:
    free = 1 + tuning.CROWDED_MOVE * crowding(hourly, size)
    return tuning.INTO_TAKEN if mark.load >= TAKEN else free


@lean
def _keep_in_step(real: Choices, own: Choices, origin: int, back: bool) -> None:
    """A brisk impostor has just the vehicle's time: it goes as far, and turns back only with it."""
    length = max(real.ranks[LENGTH, real.made], _DIAGONAL)
    for j in range(own.count):
        factor = _OUT_OF_STEP[abs(max(own.ranks[LENGTH, j], _DIAGONAL) - length)]
        turns_alike = (own.cells[j] == origin) == back
        own.chances[j] *= factor if turns_alike else factor * tuning.AGAINST_THE_TURN


@lean
def _remember(tables: Tables, walkers: Records[Walker], moment: Moment) -> None:
    """Add the step to each walker's past."""
    for i in range(len(walkers)):
        walker = walkers[i]
        advance(walker, walker.cell if walker.aside else walker.shown, tables.places)
        note_landmark(tables, walker, not moment.same_shift)
    pair_up(walkers)
