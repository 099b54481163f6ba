"""The persistent generator: a vehicle has one crowd, and each query moves it on."""

import struct
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from impostor.arrays import Ints, dtype_of
from impostor.errors import ImpostorError, Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.limits import MAX_IMPOSTORS
from impostor.localtime import day_interval
from impostor.model.habits.counting import HOURS_A_DAY
from impostor.model.model import Model
from impostor.randomness import word_bytes
from impostor.synthesis.generator import Ask, Faked, Generator
from impostor.synthesis.persistent.crowd import (
    FORMAT,
    NO_CROWD,
    SIZE_BY_LENGTH,
    WALKER_BYTES,
    Crowd,
    real_cell_in,
)
from impostor.synthesis.persistent.draws import OWN_DRAWS, SHARED_DRAWS
from impostor.synthesis.persistent.poll import DAMAGED, TASK, Task, move_crowds
from impostor.synthesis.persistent.rehearsal import rehearse
from impostor.synthesis.persistent.room import own_room
from impostor.synthesis.persistent.tables import Tables, tables_from

_LABEL = struct.Struct("<cqq")
_MINUTES_KEPT = 4096


def prepared(model: Model) -> Tables:
    """All that the generator derives from a model. The same model gives the same tables."""
    tables = tables_from(model)
    rehearse(tables, model)
    return tables


class PersistentGenerator(Generator):
    """Any threads may call it at once: it only reads its tables, and each has a room of its own."""

    name = "persistent"
    needs_trajectory = False

    def __init__(self, model: Model, tables: Tables | None = None) -> None:
        """`tables` must be `prepared(model)`: the kernels trust them."""
        timezone, self._interval_s = model.parameters.timezone, model.parameters.interval_s
        self._hour_of = lru_cache(_MINUTES_KEPT)(
            lambda minute: day_interval(60 * minute, timezone, HOURS_A_DAY)
        )
        self._visited = len(model.visited)
        self._tables = prepared(model) if tables is None else tables
        self._moved([], [], [], 0)  # compiles the kernel now, not at the first query

    def all_fakes(self, asks: Sequence[Ask]) -> list[Faked | Exception]:
        """One call of a kernel, which releases the GIL."""
        tasks, states, draws, seats = [], [], [], 0
        ends: list[tuple[int, int] | Exception] = []
        for ask in asks:
            try:
                state, time, cell, steps = ask.state, ask.time, ask.cell, True
                first = size = SIZE_BY_LENGTH.get(len(state), 0)
                if not ask.impostors < size <= self._visited or ask.given or state[0] != FORMAT:
                    state, first, size, steps = self._reshaped(ask)
                task = TASK.pack(time, cell, self._hour_of(time // 60), first, size, steps)
                label = _LABEL.pack(b"q", time, cell)
                draws.append(word_bytes(ask.key, label, SHARED_DRAWS + OWN_DRAWS * size))
            except Exception as error:
                ends.append(error)
                continue
            tasks.append(task)
            states.append(state)
            seats += size
            ends.append((seats, len(state)))

        cells, moved = self._moved(tasks, states, draws, seats)
        outcomes: list[Faked | Exception] = []
        seat = at = 0
        for end in ends:
            if isinstance(end, Exception):
                outcomes.append(end)
                continue
            seats, length = end
            if cells[seat] == DAMAGED:
                outcomes.append(ImpostorError("the impostors' state does not fit the map"))
            else:
                outcomes.append((cells[seat + 1 : seats], moved[at : at + length].tobytes()))
            seat, at = seats, at + length
        return outcomes

    def last_cell(self, state: bytes) -> int:
        return real_cell_in(state) if state else OFF_MAP

    def renumbered(self, state: bytes, numbers: Ints) -> bytes:
        crowd = Crowd.unpack(state)
        return crowd.renumbered(numbers).pack(crowd.time)

    def _reshaped(self, ask: Ask) -> tuple[bytes, int, int, bool]:
        """The state in today's format with room for all, and a `Task`'s last three fields."""
        if ask.impostors >= self._visited:
            raise Refusal(Reason.TOO_FEW_CELLS)
        if max(ask.impostors, len(ask.given)) > MAX_IMPOSTORS:
            raise Refusal(Reason.TOO_MANY_IMPOSTORS)
        state, cells, steps = NO_CROWD + bytes(WALKER_BYTES), [ask.cell, *ask.given], False
        if ask.state or ask.given:
            crowd = Crowd.unpack(ask.state or NO_CROWD)
            if ask.given or not len(crowd.walkers):
                crowd = crowd.seated(cells)
            else:
                steps = True
            state = crowd.pack(crowd.time)
        first = SIZE_BY_LENGTH[len(state)]
        size = max(first, ask.impostors + 1)
        return state + bytes(WALKER_BYTES * (size - first)), first, size, steps

    def _moved(
        self, tasks: list[bytes], states: list[bytes], draws: list[bytes], seats: int
    ) -> tuple[list[int], memoryview]:
        joined, shown = bytearray().join(states), np.empty(seats, np.int64)
        move_crowds(
            self._tables,
            own_room(),
            np.frombuffer(b"".join(tasks), dtype_of(Task)),
            np.frombuffer(joined, "<u2"),
            np.frombuffer(joined, "<f4"),
            np.frombuffer(b"".join(draws), "<u4"),
            self._interval_s,
            shown,
        )
        return shown.tolist(), memoryview(joined)
