"""The persistent generator: a vehicle has one crowd, and each query moves it on."""

import struct
from collections.abc import Sequence

import numpy as np

from impostor.arrays import Floats, Ints, records
from impostor.errors import Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.limits import MAX_IMPOSTORS
from impostor.localtime import day_interval
from impostor.model.habits.counting import HOURS_A_DAY
from impostor.model.model import Model
from impostor.randomness import uniforms
from impostor.synthesis.generator import Ask, Generator
from impostor.synthesis.persistent.crowd import Crowd, Traits, Walker, real_cell_in
from impostor.synthesis.persistent.draws import draws_needed
from impostor.synthesis.persistent.rehearsal import rehearse
from impostor.synthesis.persistent.room import room_for
from impostor.synthesis.persistent.spawn import spawn
from impostor.synthesis.persistent.step import step
from impostor.synthesis.persistent.tables import tables_from

_LABEL = struct.Struct("<cqq")


class PersistentGenerator(Generator):
    name = "persistent"
    needs_trajectory = False

    def __init__(self, model: Model) -> None:
        self._timezone, self._interval_s = model.parameters.timezone, model.parameters.interval_s
        self._visited = len(model.visited)
        self._tables = tables_from(model)
        rehearse(self._tables, model)
        # Shared by all calls, which is safe because the kernels that use it hold the GIL.
        self._room = room_for(MAX_IMPOSTORS + 1, model.grid.size)
        if model.grid.size > 1:  # compile the kernels now, not at the first query
            ask = Ask(b"", 0, 0, 1, b"", (), None, None)
            self._step(self._started(ask, 0, [0, 1]), ask, 0)

    def fakes(self, ask: Ask) -> tuple[list[int], bytes]:
        if ask.impostors >= self._visited:
            raise Refusal(Reason.TOO_FEW_CELLS)
        hour = day_interval(ask.time, self._timezone, HOURS_A_DAY)
        crowd = Crowd.unpack(ask.state) if ask.state else None
        if crowd is None or len(crowd.walkers) <= len(ask.given):
            crowd = self._started(ask, hour, [ask.cell, *ask.given])
        elif ask.given:
            crowd = _seated(crowd, [ask.cell, *ask.given])
        else:
            self._step(crowd, ask, hour)
        if len(crowd.walkers) <= ask.impostors:
            more = records(Walker, ask.impostors + 1 - len(crowd.walkers))
            first, crowd = len(crowd.walkers), crowd._replace(walkers=np.r_[crowd.walkers, more])
            self._spawn(crowd, first, ask, hour)
        return crowd.shown[1:], crowd.pack(ask.time)

    def last_cell(self, state: bytes) -> int:
        return real_cell_in(state) if state else OFF_MAP

    def renumbered(self, state: bytes, numbers: Ints) -> bytes:
        crowd = Crowd.unpack(state)
        return crowd.renumbered(numbers).pack(crowd.time)

    def _started(self, ask: Ask, hour: int, cells: Sequence[int]) -> Crowd:
        crowd = Crowd(ask.time, records(Traits, 1), records(Walker, len(cells), shown=cells))
        self._spawn(crowd, len(cells), ask, hour)
        return crowd

    def _spawn(self, crowd: Crowd, first: int, ask: Ask, hour: int) -> None:
        spawn(self._tables, self._room, crowd.walkers, first, hour, _draws(b"n", crowd, ask))

    def _step(self, crowd: Crowd, ask: Ask, hour: int) -> None:
        together = ask.time // self._interval_s == crowd.time // self._interval_s
        # A clock that went back does not say how much time has passed. Take an ordinary step.
        gap_s = ask.time - crowd.time
        when = hour, gap_s if gap_s >= 0 else min(-gap_s, self._interval_s), together
        draws = _draws(b"s", crowd, ask)
        step(self._tables, self._room, crowd.walkers, crowd.traits, ask.cell, *when, draws)


def _seated(crowd: Crowd, cells: Sequence[int]) -> Crowd:
    """The crowd in the cells of a fake record, with its past. Any who joined since then leave."""
    walkers, seats = crowd.walkers[: len(cells)], np.array(cells)
    moved = walkers["shown"] != seats
    walkers["origin"][moved] = walkers["cell"][moved]
    walkers["shown"][moved] = walkers["cell"][moved] = seats[moved]
    walkers["aside"][moved] = 0
    return crowd._replace(walkers=walkers)


def _draws(purpose: bytes, crowd: Crowd, ask: Ask) -> Floats:
    count = draws_needed(len(crowd.walkers))
    return uniforms(ask.key, _LABEL.pack(purpose, ask.time, ask.cell), count)
