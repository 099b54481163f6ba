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
from impostor.synthesis.persistent.crowd import LENGTH, RANKS, REAL, TURN, Traits, Walker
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
_BRISK_TURNS = np.array(tuning.BRISK_TURNS)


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
        _shun_recorded(real, choices, moment)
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
    pulled = anchor.pull > tuning.LEAST_PULL
    listing, tastes = room.listing, room.tastes
    take_tastes(traits, tastes)
    for i in range(1, len(walkers)):
        walker, choices = walkers[i], room.choices[i]
        choices.count = choices.kept_count = 0
        if not choices.moving:
            continue
        goal = walker.cell
        if pulled:
            goal = goal_of(tables, walkers[REAL], walker, anchor, moment.cell)
        draw = own_draw(draws, i, SAMPLE)
        list_moves(tables, room, choices, walker, moment.lag, moment.hour, goal, draw)
        _shun_recorded(walker, choices, moment)
        if moment.same_shift and traits.fidelity > tuning.LEAST_FIDELITY:
            fit_moves(tables, room, walker, choices)
            keep_to_line(listing, choices, traits.fidelity)
        for j in range(choices.count):
            cell = choices.cells[j]
            vacancy = _vacancy(tables.hourly[moment.hour, cell], room.marks[cell], len(walkers))
            choices.chances[j] *= taste_for(choices, j, tastes) * vacancy
        if moment.lag == BRISK:
            _keep_in_step(room.choices[REAL], choices)
        if pulled:
            pull_towards(listing, choices, anchor, offset(tables.places, walker.cell, goal))


@lean
def _vacancy(hourly: Hourly, mark: Mark, size: int) -> float:
    free = 1 + tuning.CROWDED_MOVE * crowding(hourly, size)
    return tuning.INTO_TAKEN if mark.load >= TAKEN else free


@lean
def _shun_recorded(walker: Walker, choices: Choices, moment: Moment) -> None:
    """Back in a cell of this interval, the vehicle gets that cell's batch again, and no new one.

    So an entry of a new batch that went back to such a cell could only be an impostor.
    """
    for i in range(1, moment.recorded):
        for j in range(choices.count):
            if choices.cells[j] == walker.places[i]:
                choices.chances[j] *= tuning.INTO_RECORDED


@lean
def _keep_in_step(real: Choices, own: Choices) -> None:
    """A brisk impostor has just the vehicle's time, so it goes as far, and as smoothly."""
    length = max(real.ranks[LENGTH, real.made], _DIAGONAL)
    for j in range(own.count):
        apart = abs(max(own.ranks[LENGTH, j], _DIAGONAL) - length)
        own.chances[j] *= _OUT_OF_STEP[apart] * _BRISK_TURNS[own.ranks[TURN, j]]


@lean
def follow_record(tables: Tables, walkers: Records[Walker]) -> None:
    """A record has said where each walker is shown. For those that it moved, that is a step."""
    for i in range(len(walkers)):
        walker = walkers[i]
        if walker.mass and not walker.aside and walker.shown != walker.cell:
            advance(walker, walker.shown, BRISK, tables.places)


@lean
def _remember(tables: Tables, walkers: Records[Walker], moment: Moment) -> None:
    """Add the step to each walker's past."""
    for i in range(len(walkers)):
        walker = walkers[i]
        advance(walker, walker.cell if walker.aside else walker.shown, moment.lag, tables.places)
        note_landmark(tables, walker, not moment.same_shift)
    pair_up(walkers)
