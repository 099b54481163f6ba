"""Giving each walker a cell of its own."""

from impostor.arrays import Ints, Records
from impostor.kernels import lean
from impostor.model.habits.geometry import square_distance
from impostor.model.habits.motion import MINUTES
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.choices import keep_all
from impostor.synthesis.persistent.coupling import loosen
from impostor.synthesis.persistent.crowd import QUALITIES, REAL, UNSEATED, Walker
from impostor.synthesis.persistent.draws import SEAT, own_draw
from impostor.synthesis.persistent.moment import Moment
from impostor.synthesis.persistent.room import NONE, TAKEN, Choices, Mark, Room
from impostor.synthesis.persistent.tables import Place

NOBODY = -1


@lean
def hold_cells(room: Room, walkers: Records[Walker], moment: Moment) -> int:
    """Seat the vehicle and those who stay. Returns the impostor that must make way, or NOBODY."""
    displaced = NOBODY
    walkers[REAL].shown, room.marks[moment.cell].load = moment.cell, TAKEN
    for i in range(1, len(walkers)):
        walker, choices = walkers[i], room.choices[i]
        if walker.aside and not moment.moved:
            # If the vehicle lingers, the impostor settles where it stepped aside to.
            waits = moment.lag == MINUTES and walker.aside < tuning.LONGEST_ASIDE
            choices.moving, walker.aside = False, walker.aside + 1 if waits else 0
        else:
            walker.aside, walker.shown = 0, UNSEATED if choices.moving else walker.cell
        if walker.shown == moment.cell:
            # Over a longer lag it may as well have driven off.
            walker.shown, choices.moving = UNSEATED, moment.lag > MINUTES
            displaced = NOBODY if choices.moving else i
        elif walker.shown != UNSEATED:
            room.marks[walker.shown].load = TAKEN
    return displaced


@lean
def make_way(places: Records[Place], room: Room, walkers: Records[Walker], displaced: int) -> None:
    """The vehicle has entered the cell where an impostor stays.

    Impostors pass round each other, so it must look as if the vehicle did too: the impostor shows
    up where the vehicle might have gone instead. If it was parked it is only aside, and is back in
    its cell when the vehicle drives on. The LBS then sees that cell held throughout.
    """
    if displaced == NOBODY:
        return
    real, own, entered = room.choices[REAL], room.choices[displaced], walkers[REAL].shown
    loosen(real)
    for j in range(real.count):
        cell = own.cells[j] = real.cells[j]
        apart = tuning.WAY_SOFTENING + square_distance(places, entered, cell)
        for quality in range(QUALITIES):
            own.ranks[quality, j] = real.ranks[quality, j]
        own.chances[j] = 0.0 if cell == entered else real.chances[j] / apart
    own.count = real.count
    keep_all(own)
    walkers[displaced].aside = 1 if walkers[displaced].age >= tuning.PARKED_STEPS else 0


@lean
def seat(places: Records[Place], room: Room, walkers: Records[Walker], draws: Ints) -> None:
    """Draw a free cell for each walker that has none, and clear each cell's `load`."""
    marks = room.marks
    for i in range(len(walkers)):
        walker, choices = walkers[i], room.choices[i]
        if walker.shown == UNSEATED:
            if not _draw_move(choices, marks, own_draw(draws, i, SEAT)):
                loosen(choices)
                _draw_move(choices, marks, own_draw(draws, i, SEAT))
            if choices.made == NONE:
                walker.shown = _busiest_nearby(places, marks, walker.cell)
            else:
                walker.shown = choices.cells[choices.made]
            marks[walker.shown].load = TAKEN
        kept, total = choices.kept[: choices.kept_count], 1e-300  # it may have no choices
        for k in range(len(kept)):
            total += choices.chances[kept[k]]
        for k in range(len(kept)):
            marks[choices.cells[kept[k]]].load += choices.chances[kept[k]] / total
    for i in range(len(walkers)):
        choices = room.choices[i]
        marks[walkers[i].shown].load = 0
        for k in range(choices.kept_count):
            marks[choices.cells[choices.kept[k]]].load = 0


@lean
def _draw_move(choices: Choices, marks: Records[Mark], draw: float) -> bool:
    """Set `choices.made`, unless all that are kept are taken.

    A cell that earlier walkers might have taken counts for more when it is free, so that giving way
    does not change where a walker goes on average.
    """
    total = 0.0
    for k in range(choices.kept_count):
        j = choices.kept[k]
        used = marks[choices.cells[j]].load
        if used < TAKEN:
            total += choices.chances[j] / max(1 - used, tuning.LEAST_FREE)
    choices.made, left = NONE, draw * total
    for k in range(choices.kept_count):
        j = choices.kept[k]
        used = marks[choices.cells[j]].load
        if used < TAKEN and left >= 0:
            choices.made = j
            left -= choices.chances[j] / max(1 - used, tuning.LEAST_FREE)
    return choices.made != NONE


@lean
def _busiest_nearby(places: Records[Place], marks: Records[Mark], here: int) -> int:
    best, most = UNSEATED, 0.0
    for cell in range(len(places)):
        worth = places[cell].share / (1 + square_distance(places, here, cell))
        if worth > most and marks[cell].load < TAKEN and not places[cell].closed:
            best, most = cell, worth
    return best
