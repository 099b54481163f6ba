"""One vehicle's fake-record history, as a worker holds it between loading and storing.

- An interval whose record may have been dropped is refused: the query may be an old one sent
  again, and a second, different batch would expose its real cell.
- A query that is dated now is not an old one, so a right clock is never refused for what a wrong
  one asked before.
- A record outlives the window by a few seconds of the wall clock at least, since a crash in a fast
  replay redelivers queries that are days old by event time.
"""

import struct
from collections.abc import Sequence

from impostor.errors import ImpostorError, Reason, Refusal
from impostor.limits import MOST_AHEAD_S, WINDOW_S
from impostor.synthesis.blender import Query, VehicleState, last_in
from impostor.synthesis.head import Head
from impostor.synthesis.spans import Span, covers, extended, joined, split
from impostor.traces.fixes import Trajectory

# Old records are swept out this far apart, in event time and by the wall clock.
_SWEEP_EVERY_S = 3600
_SWEEP_REST_S = 5
# How long a store must keep the records of a vehicle that has fallen silent.
RECORDS_LIFETIME_S = WINDOW_S + _SWEEP_EVERY_S
# An interval that starts this near the wall clock is now: it allows for drift and a short queue.
_NOW_WITHIN_S = 900

_NOTHING: Span = (1, 0)


class History:
    """`records` are those of the intervals to be asked about, or None if all have expired.

    For each query: `query`, then the blender, then `note`. After the last, `write` and `stored`.
    """

    __slots__ = "_damaged", "_head", "_latest", "_map_id", "_state", "_wall_s", "changed"

    def __init__(
        self, map_id: bytes, stored: bytes | None, records: dict[int, bytes] | None, wall_s: int
    ) -> None:
        self.changed: dict[int, bytes] = {}
        self._map_id, self._wall_s = map_id, wall_s
        self._damaged = False
        try:
            head = Head.unpack(map_id, stored) if stored is not None else Head()
        except (struct.error, ImpostorError):
            head, self._damaged = Head(), True
        if records is None and head.held:
            head.held, head.dropped = [], joined(head.dropped + head.held, wall_s)
        self._head = head
        self._state = VehicleState(b"", records if records and head.blender else {})
        self._read_spans()

    def _read_spans(self) -> None:
        self._state.newest = _last_of(self._head.held)
        # No later interval has been asked in.
        self._latest = max(self._state.newest, _last_of(self._head.dropped))

    def needs_all_records(self, starts: list[int]) -> bool:
        """Whether any of these intervals, asked in this order, has a later one before it."""
        newest = self._state.newest
        return bool(newest) and (
            starts[0] < newest or (len(starts) > 1 and sorted(starts) != starts)
        )

    def goes_on(self, starts: list[int], wall_s: int) -> bool:
        """Take it up again after `stored`. False if these intervals need any stored record."""
        self._wall_s = wall_s
        return starts[0] > self._latest and (len(starts) == 1 or sorted(starts) == starts)

    def query(
        self,
        key: bytes,
        time: int,
        start: int,
        cell: int,
        impostors: int,
        trajectory: Trajectory | None = None,
        beside: Sequence[int] = (),
    ) -> Query:
        """For the blender. Raises `Refusal` if the record of `start` may have been dropped."""
        if self._damaged:
            raise Refusal(Reason.INTERNAL)
        head, state = self._head, self._state
        if start <= self._latest and start not in state.records and self._may_be_old(start):
            raise Refusal(Reason.BAD_TIME)
        state.head, state.reached = head.blender_for(start), self._wall_s + _NOW_WITHIN_S
        return Query(key, state, time, cell, impostors, trajectory, beside)

    def note(self, start: int) -> None:
        """Take in what the blender made of the last query, if anything."""
        head, state = self._head, self._state
        if state.head is not head.blender and state.head is not head.spare:
            head.blender, head.spare = state.head, b""
            head.held = extended(head.held, start)
            if head.due < start <= state.reached:
                head.due = start
            if start > self._latest:
                self._latest = start
            self.changed[start] = state.records[start]

    def _may_be_old(self, start: int) -> bool:
        head = self._head
        if start > head.due and self._is_now(start):
            return False
        # What is next to be swept out counts too, so that no answer depends on when a sweep ran.
        return covers(head.dropped, start) or any(a <= start < b - WINDOW_S for a, b in head.held)

    def _is_now(self, start: int) -> bool:
        return abs(start - self._wall_s) <= _NOW_WITHIN_S

    def write(self) -> tuple[bytes, Span | None]:
        """The head to store beside `changed`, and if a sweep is due, the records to keep."""
        head, last = self._head, last_in(self._head.blender)
        keep = self._to_keep(last) if head.swept_at else _NOTHING
        if keep:
            if head.swept_at:
                head.held, gone = split(head.held, keep)
                # The store writes these after it has swept.
                head.held = joined([*head.held, *((at, at) for at in self.changed)], last)
                head.dropped = joined(head.dropped + gone, last)
            head.swept_until, head.swept_at = last, self._wall_s
            self._read_spans()
        return head.pack(self._map_id), keep

    def stored(self) -> None:
        """Let go of the records, which the store now has."""
        self.changed, self._state.records = {}, {}

    def _to_keep(self, last: int) -> Span | None:
        """The window of this sweep's time and the last one's, as either may be a wrong one."""
        if abs(last - self._head.swept_until) < _SWEEP_EVERY_S:
            return None
        if abs(self._wall_s - self._head.swept_at) <= _SWEEP_REST_S:
            return None
        earlier, later = sorted([last, self._head.swept_until])
        # In a recording only its record can answer an interval that a wrong clock asked in early.
        ahead_s = WINDOW_S if self._is_now(last) else MOST_AHEAD_S
        return max(earlier - WINDOW_S, 0), later + ahead_s


def _last_of(spans: list[Span]) -> int:
    return max([last for _, last in spans]) if spans else 0
