"""Many vehicles' queries in one call, over their states as they are stored."""

import struct

from impostor.arrays import Floats, Ints, Records
from impostor.kernels import kernel, lean
from impostor.model.habits.motion import PLACES
from impostor.synthesis.persistent.crowd import REAL, TIME_AT, TRAITS_AT, WALKER_BYTES, WALKERS_AT
from impostor.synthesis.persistent.draws import OWN_DRAWS, SHARED_DRAWS
from impostor.synthesis.persistent.room import Room
from impostor.synthesis.persistent.spawn import spawn
from impostor.synthesis.persistent.step import step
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
    room: Room,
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
    at = drawn = seats = 0
    for number in range(len(tasks)):
        task = tasks[number]
        state, traits = halves[at:], floats[(at + TRAITS_AT // 2) // 2 :]
        shown[seats] = DAMAGED
        if _opened(tables, room, task, state, traits):
            _move(tables, room, task, _time_of(state), interval_s, draws[drawn:])
            _store(room, task, state, traits, shown[seats:])
        at += WALKERS_AT // 2 + _FIELDS * task.size
        drawn += SHARED_DRAWS + OWN_DRAWS * task.size
        seats += task.size


@lean
def _move(tables: Tables, room: Room, task: Task, last: int, interval_s: int, draws: Ints) -> None:
    if task.steps:
        together = task.time // interval_s == last // interval_s
        # A clock that went back does not say how much time has passed. Take an ordinary step.
        gap_s = task.time - last if task.time >= last else min(last - task.time, interval_s)
        walkers = room.walkers[: task.first]
        step(tables, room, walkers, task.cell, task.hour, gap_s, together, draws)
    room.walkers[REAL].shown = task.cell
    if task.first < task.size or room.walkers[REAL].mass == 0:
        spawn(tables, room, room.walkers[: task.size], task.first, task.hour, draws)


@lean
def _opened(tables: Tables, room: Room, task: Task, state: Ints, traits: Floats) -> bool:
    """Widen the state into the room, and tell whether it is sound.

    Kernels check no index, so every field that serves as one is checked here.
    """
    cells, sound = len(tables.places), True
    for field in range(len(room.trait_fields)):
        room.trait_fields[field] = traits[field]
        sound &= abs(traits[field]) < _MOST_TRAIT
    stored, fields = state[WALKERS_AT // 2 :], room.walker_fields
    for field in range(task.size * _FIELDS):
        fields[field] = stored[field]
    for i in range(task.size):
        walker = room.walkers[i]
        highest = max(walker.cell, walker.origin, walker.home, walker.shown, walker.landmark)
        plus = 1 if i == REAL else 0  # see `anchors`
        for slot in range(PLACES):
            highest = max(highest, walker.places[slot], walker.partners[slot] - plus)
        sound &= highest < cells
    return sound and 0 <= task.cell < cells and not tables.places[task.cell].closed


@lean
def _time_of(state: Ints) -> int:
    time = 0
    for part in range(4):
        time |= state[TIME_AT // 2 + part] << 16 * part
    return time


@lean
def _store(room: Room, task: Task, state: Ints, traits: Floats, shown: Ints) -> None:
    for part in range(4):
        state[TIME_AT // 2 + part] = task.time >> 16 * part
    for field in range(len(room.trait_fields)):
        traits[field] = room.trait_fields[field]
    stored, fields = state[WALKERS_AT // 2 :], room.walker_fields
    for field in range(task.size * _FIELDS):
        stored[field] = fields[field]
    for i in range(task.size):
        shown[i] = room.walkers[i].shown
