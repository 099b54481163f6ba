"""Giving each walker a cell of its own."""

from impostor.arrays import Floats, Records
from impostor.kernels import lean
from impostor.model.habits.geometry import square_distance
from impostor.model.habits.motion import MINUTES
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.crowd import QUALITIES, REAL, UNSEATED, Walker
from impostor.synthesis.persistent.draws import SEAT, own_draw
from impostor.synthesis.persistent.moment import Moment
from impostor.synthesis.persistent.room import TAKEN, Choices, Room
from impostor.synthesis.persistent.tables import Tables

NOBODY = -1


@lean
def hold_cells(room: Room, walkers: Records[Walker], moment: Moment) -> int:
    """Seat the vehicle and those who stay. Returns the impostor that must make way, or NOBODY."""
    displaced = NOBODY
    walkers[REAL].shown, room.load[moment.cell] = moment.cell, TAKEN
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
            room.load[walker.shown] = TAKEN
    return displaced


@lean
def make_way(tables: Tables, room: Room, walkers: Records[Walker], displaced: int) -> None:
    """The vehicle has entered the cell where an impostor stays.

    Impostors pass round each other, so it must look as if the vehicle did too: the impostor shows
    up where the vehicle might have gone instead. If it was parked it is only aside, and is back in
    its cell when the vehicle drives on. The LBS then sees that cell held throughout.
    """
    if displaced == NOBODY:
        return
    real, own, entered = room.choices[REAL], room.choices[displaced], walkers[REAL].shown
    for j in range(real.count):
        cell = own.cells[j] = real.cells[j]
        apart = tuning.WAY_SOFTENING + square_distance(tables.places, entered, cell)
        for quality in range(QUALITIES):
            own.ranks[j, quality] = real.ranks[j, quality]
        own.chances[j] = 0.0 if cell == entered else real.chances[j] / apart
    own.count = real.count
    walkers[displaced].aside = 1 if walkers[displaced].age >= tuning.PARKED_STEPS else 0


@lean
def seat(tables: Tables, room: Room, walkers: Records[Walker], draws: Floats) -> None:
    """Draw a free cell for each walker that has none, and clear the room's `load`."""
    load = room.load
    for i in range(len(walkers)):
        walker, choices = walkers[i], room.choices[i]
        if walker.shown == UNSEATED:
            cell = _drawn_cell(choices, load, own_draw(draws, i, SEAT))
            walker.shown = _busiest_nearby(tables, load, walker.cell) if cell == UNSEATED else cell
            load[walker.shown] = TAKEN
        total = 1e-300  # it may have no choices
        for j in range(choices.count):
            total += choices.chances[j]
        for j in range(choices.count):
            load[choices.cells[j]] += choices.chances[j] / total
    for i in range(len(walkers)):
        load[walkers[i].shown] = 0
        for j in range(room.choices[i].count):
            load[room.choices[i].cells[j]] = 0


@lean
def _drawn_cell(choices: Choices, load: Floats, draw: float) -> int:
    """UNSEATED if all are taken.

    A cell that earlier walkers might have taken counts for more when it is free, so that giving way
    does not change where a walker goes on average.
    """
    total = 0.0
    for j in range(choices.count):
        used = load[choices.cells[j]]
        if used < TAKEN:
            total += choices.chances[j] / max(1 - used, tuning.LEAST_FREE)
    cell, left = UNSEATED, draw * total
    for j in range(choices.count):
        used = load[choices.cells[j]]
        if used < TAKEN and left >= 0:
            cell = choices.cells[j]
            left -= choices.chances[j] / max(1 - used, tuning.LEAST_FREE)
    return cell


@lean
def _busiest_nearby(tables: Tables, load: Floats, here: int) -> int:
    best, most = UNSEATED, 0.0
    for cell in range(len(tables.places)):
        worth = tables.places[cell].share / (1 + square_distance(tables.places, here, cell))
        if worth > most and load[cell] < TAKEN and not tables.places[cell].closed:
            best, most = cell, worth
    return best
