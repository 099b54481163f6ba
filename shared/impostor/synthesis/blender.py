"""Blending: the promises about a batch, kept in one place for every generator.

- A batch is n+1 distinct cells in cell order, which is the order of (lat, lon).
- A cell and interval that have a fake record are answered from it, whatever the model is now.
- A vehicle has one set of impostors, whatever its clock says. They go on from where they were last
  shown, in the order in which queries arrive. A time only names the record and sizes the step.
- Asking again about another time does not move them, or they would leap back to that batch.
  Within the last interval, they follow a vehicle that comes back to a recorded cell.
- A smaller n takes a prefix of that record, and a larger n extends it.
- A vehicle keeps its cell while it is within the cell's margin. One that is parked on a border
  would else flip between two cells, as no impostor does.
- A refusal leaves the vehicle's state as it was.
"""

import math
import struct
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any, NamedTuple

from msgspec import Struct

from impostor.errors import ImpostorError, Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.limits import MAX_IMPOSTORS, MAX_RECORDS_PER_INTERVAL
from impostor.model.parameters import Parameters
from impostor.synthesis.generator import Ask, Faked, Generator, only_outcome
from impostor.synthesis.records import RecordFormat
from impostor.territory.regions import Territory
from impostor.traces.fixes import Trajectory

STATE_FORMAT = 1

# Format, digest of the map, digest of the generator's name, start of the last interval asked in.
_HEADER = struct.Struct("<B6s2sq")
_LAST_AT, _OWN_AT = _HEADER.size - 8, _HEADER.size
_PARTED = struct.Struct(f"<{_LAST_AT}sq")  # the same, with all that never changes as one part


@dataclass(slots=True)
class VehicleState:
    """A vehicle's fake-record history, packed as it is stored.

    `records` maps the start of an interval to its fake records. A store need load only the
    intervals being asked about, unless one of those is not past `newest`: then it loads all.
    """

    head: bytes = b""
    records: dict[int, bytes] = field(default_factory=dict)
    newest: int = 0  # no record is of a later interval
    reached: float = math.inf  # a later interval's time has not come, by the wall clock


def last_in(head: bytes) -> int:
    """The start of the interval that last moved a head's impostors, or 0 for an empty head."""
    return _HEADER.unpack_from(head)[-1] if head else 0


class Batch(NamedTuple):
    start: int  # of the interval, in Unix seconds
    cells: list[int]
    real: int  # index into `cells`


class Query(Struct, gc=False):
    """`cell` and `beside` are the chart's, for the query's point."""

    key: bytes
    state: VehicleState
    time: int
    cell: int
    impostors: int
    trajectory: Trajectory | None = None
    beside: Sequence[int] = ()


class _Pending(Struct, gc=False):
    """A query that waits for the generator."""

    number: int
    query: Query
    ask: Ask
    start: int
    last: int
    moves_on: bool
    known: dict[int, list[int]]
    records: dict[int, bytes]


class Blender:
    """Turns queries into batches with one generator on one model."""

    def __init__(
        self, parameters: Parameters, generator: Generator, territory: Territory | None = None
    ) -> None:
        self.generator = generator
        self.chart = chart = parameters.chart
        self.territory = territory or Territory(chart, [parameters.grid])
        self.interval_s = parameters.interval_s
        # Equal for two models exactly when stored cells and intervals mean the same in both.
        shape = chart.identity + struct.pack("<q", self.interval_s)
        self.map_id = blake2b(shape, digest_size=6).digest()
        self._generator_id = blake2b(generator.name.encode(), digest_size=2).digest()
        self._own_head = _HEADER.pack(STATE_FORMAT, self.map_id, self._generator_id, 0)[:_LAST_AT]
        self._format, self._most_impostors = RecordFormat(chart), min(MAX_IMPOSTORS, chart.size - 1)

    def blend(
        self,
        key: bytes,
        state: VehicleState,
        time: int,
        cell: int,
        impostors: int,
        trajectory: Trajectory | None = None,
        beside: Sequence[int] = (),
    ) -> Batch:
        """Hide `cell` among impostors and update `state`, which must be stored before sending."""
        query = Query(key, state, time, cell, impostors, trajectory, beside)
        return only_outcome(self.blend_all([query]))

    def blend_all(self, queries: Sequence[Query]) -> list[Batch | Exception]:
        """`blend` for different vehicles. What goes wrong with one is its own outcome."""
        outcomes: list[Any] = [None] * len(queries)  # a record's batch stands, whatever follows
        waiting: list[_Pending] = []
        for number, query in enumerate(queries):
            try:
                self._begin(query, number, outcomes, waiting)
            except Exception as error:
                outcomes[number] = outcomes[number] or error
        made = self.generator.all_fakes([one.ask for one in waiting]) if waiting else []
        for one, faked in zip(waiting, made, strict=True):
            try:
                ended = faked if isinstance(faked, Exception) else self._end(one, faked)
            except Exception as error:
                ended = error
            outcomes[one.number] = outcomes[one.number] or ended
        return outcomes

    def _begin(
        self, query: Query, number: int, outcomes: list[Any], waiting: list[_Pending]
    ) -> None:
        """A record may settle the outcome. A query that moves the impostors joins `waiting`."""
        state, impostors = query.state, query.impostors
        cell = self.territory.serving(query.cell)
        if cell == OFF_MAP or not 1 <= impostors <= self._most_impostors:
            raise Refusal(_why_not(cell, impostors))
        start, head = query.time - query.time % self.interval_s, state.head
        if head.startswith(self._own_head):
            last, own, records = _PARTED.unpack_from(head)[1], head[_OWN_AT:], state.records
        else:
            own, (last, records) = b"", self._left_by_another(state, start)
        known = self._format.unpack(records[start]) if start in records else {}
        if known or query.beside:
            cell = self._held(cell, (query.cell, *query.beside), known, own)
        fakes = known.get(cell, [])
        # A clock that ran ahead made this record. Its time has come: the impostors go on from it.
        caught_up = last < start <= state.reached
        moves_on = not fakes or start == last or caught_up
        if len(fakes) >= impostors and not caught_up:
            outcomes[number] = _batch(start, cell, [cell, *fakes[:impostors]])
            # If the vehicle has come back to this cell, the impostors go back to theirs.
            if start != last or self.generator.last_cell(own) in (cell, OFF_MAP):
                return
        if len(known) >= MAX_RECORDS_PER_INTERVAL and cell not in known:
            raise Refusal(Reason.HISTORY_FULL)
        nearest = None
        if start < state.newest:
            nearest = self._format.nearest(records, start, cell)
            if not fakes and self.generator.last_cell(own) == cell:
                fakes = self._format.way_back(records, last, start, cell)
        wanted = max(impostors, len(fakes)) if fakes else impostors
        ask = Ask(query.key, query.time, cell, wanted, own, fakes, nearest, query.trajectory)
        waiting.append(_Pending(number, query, ask, start, last, moves_on, known, records))

    def _end(self, pending: _Pending, faked: Faked) -> Batch | Refusal:
        (fakes, moved), query, cell = faked, pending.query, pending.ask.cell
        state, start, known = query.state, pending.start, pending.known
        cells, count = [cell, *fakes], len(fakes)
        if count < query.impostors or len(set(cells)) <= count:
            return Refusal(Reason.TOO_FEW_CELLS)
        if known:
            pending.records[start] = self._format.pack(known | {cell: fakes})
        else:
            pending.records[start] = self._format.pack_one(cell, fakes)
        last, own = (start, moved) if pending.moves_on else (pending.last, pending.ask.state)
        state.head = _PARTED.pack(self._own_head, last) + own
        state.records = pending.records
        if start > state.newest:
            state.newest = start
        return _batch(
            start, cell, cells[: query.impostors + 1] if count > query.impostors else cells
        )

    def _held(self, cell: int, near: Sequence[int], known: Collection[int], own: bytes) -> int:
        """The interval's earliest record comes first, so a redelivered query finds the same one.

        It does so even where the model has since changed the size of the cells.
        """
        near = [*near, *map(self.chart.block, near)]
        for earlier in known:
            if earlier in near:
                return earlier
        last = self.generator.last_cell(own)
        return last if last in near and self.territory.find(last)[0] != OFF_MAP else cell

    def _left_by_another(self, state: VehicleState, start: int) -> tuple[int, dict[int, bytes]]:
        """The last interval, and the records that hold on this map. The impostors start afresh."""
        if not state.head:
            return start, {}
        if state.head[0] != STATE_FORMAT:
            raise ImpostorError(f"vehicle state has format {state.head[0]}, from a later release")
        _, map_id, _, last = _HEADER.unpack_from(state.head)
        return (last, state.records) if map_id == self.map_id else (start, {})


def _why_not(cell: int, impostors: int) -> Reason:
    if cell == OFF_MAP:
        return Reason.OFF_MAP
    if impostors < 1:
        return Reason.BAD_QUERY
    return Reason.TOO_MANY_IMPOSTORS if impostors > MAX_IMPOSTORS else Reason.TOO_FEW_CELLS


def _batch(start: int, real: int, cells: list[int]) -> Batch:
    cells.sort()
    return tuple.__new__(Batch, (start, cells, cells.index(real)))  # in half the time of `Batch()`
