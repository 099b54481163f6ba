"""Many vehicles' queries in one call, over their states as they are stored."""

import struct

from impostor.arrays import Floats, Ints, Records
from impostor.kernels import kernel, lean
from impostor.model.habits.motion import PLACES
from impostor.synthesis.persistent.crowd import REAL, TIME_AT, TRAITS_AT, WALKER_BYTES, WALKERS_AT
from impostor.synthesis.persistent.draws import OWN_DRAWS, SHARED_DRAWS
from impostor.synthesis.persistent.room import OwnRoom, Room
from impostor.synthesis.persistent.spawn import spawn
from impostor.synthesis.persistent.step import follow_record, step
from impostor.synthesis.persistent.tables import Tables

DAMAGED = -1


class Task:
    """One query. Its state holds `size` walkers, of whom those from `first` on are yet to come."""

    time: int
    cell: int
    hour: int
    first: int
    size: int
    steps: int  # 0 for a crowd that is new, or that a record has seated


TASK = struct.Struct("=6q")

_FIELDS = WALKER_BYTES // 2
_MOST_TRAIT = 10.0  # each is a share, or is kept far below this


@kernel(nogil=True)
def move_crowds(
    tables: Tables,
    own: OwnRoom,
    tasks: Records[Task],
    halves: Ints,
    floats: Floats,
    draws: Ints,
    interval_s: int,
    shown: Ints,
) -> None:
    """Bring each state up to its query, in place, and note its walkers' cells in `shown`.

    States, draws and cells lie end to end. `halves` and `floats` both are the states, as numbers of
    two bytes and of four. In place of the vehicle's cell, a state that is unfit gets DAMAGED.
    """
    room, at, drawn, seats = own.only[0], 0, 0, 0
    for number in range(len(tasks)):
        task, header = tasks[number], halves[at:]
        walkers = header[WALKERS_AT // 2 : WALKERS_AT // 2 + _FIELDS * task.size]
        traits = floats[(2 * at + TRAITS_AT) // 4 : (2 * at + WALKERS_AT) // 4]
        _copy(walkers, own.walker_fields, len(walkers))
        _copy(traits, own.trait_fields, len(traits))
        shown[seats] = DAMAGED
        if _is_sound(tables, room, task, own.trait_fields):
            _move(tables, room, task, _swap_time(header, task.time), interval_s, draws[drawn:])
            _copy(own.walker_fields, walkers, len(walkers))
            _copy(own.trait_fields, traits, len(traits))
            for i in range(task.size):
                shown[seats + i] = room.walkers[i].shown
        at += WALKERS_AT // 2 + len(walkers)
        drawn += SHARED_DRAWS + OWN_DRAWS * task.size
        seats += task.size


@lean
def _copy(source: Ints | Floats, target: Ints | Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@lean
def _is_sound(tables: Tables, room: Room, task: Task, traits: Floats) -> bool:
    """Kernels check no index, so whatever may serve as one is checked here."""
    places = tables.places
    if (
        task.size > tables.open_cells
        or not 0 <= task.cell < len(places)
        or places[task.cell].closed
    ):
        return False
    faults, last = 0, len(places) - 1
    for field in range(len(traits)):
        faults += not abs(traits[field]) < _MOST_TRAIT
    for i in range(task.size):
        walker, last_partner = room.walkers[i], last + (i == REAL)  # see `anchors`
        for cell in walker.cell, walker.origin, walker.home, walker.shown, walker.landmark:
            faults += cell > last
        faults += (walker.terminus > last) | (walker.farthest > last)
        for slot in range(PLACES):
            faults += (walker.places[slot] > last) | (walker.partners[slot] > last_partner)
    for i in range(1, task.first if faults == 0 else 0):
        faults += places[room.walkers[i].cell].closed | places[room.walkers[i].shown].closed
    return faults == 0


@lean
def _swap_time(header: Ints, time: int) -> int:
    """Store the time of this step, and return that of the last."""
    last = 0
    for part in range(4):
        last |= header[TIME_AT // 2 + part] << 16 * part
        header[TIME_AT // 2 + part] = time >> 16 * part
    return last


@lean
def _move(tables: Tables, room: Room, task: Task, last: int, interval_s: int, draws: Ints) -> None:
    together = task.time // interval_s == last // interval_s
    if task.steps:
        # A clock that went back does not say how much time has passed. Take an ordinary step.
        gap_s = task.time - last if task.time >= last else min(last - task.time, interval_s)
        walkers = room.walkers[: task.first]
        step(tables, room, walkers, task.cell, task.hour, gap_s, together, draws)
    else:
        follow_record(tables, room.walkers[: task.first])
        if not together:
            room.traits.batches = 1
    room.walkers[REAL].shown = task.cell
    if room.walkers[REAL].mass == 0 or room.walkers[task.size - 1].mass == 0:  # some are new
        spawn(tables, room, room.walkers[: task.size], task.first, task.hour, draws)
