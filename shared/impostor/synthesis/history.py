"""One vehicle's fake-record history, as a worker holds it between loading and storing.

- An interval whose record may have been dropped is refused: the query may be an old one sent
  again, and a second, different batch would expose its real cell.
- A query that is dated now is not an old one, so a right clock is never refused for what a wrong
  one asked before.
- A record outlives the window by a few seconds of the wall clock at least, since a crash in a fast
  replay redelivers queries that are days old by event time.
"""

import struct

from impostor.errors import ImpostorError, Reason, Refusal
from impostor.limits import MOST_AHEAD_S, WINDOW_S
from impostor.synthesis.blender import VehicleState, last_in
from impostor.synthesis.head import COUNTS, Head, front_layout
from impostor.synthesis.spans import JOINED_WITHIN_S, Span, covers, joined, split

# Old records are swept out this far apart, in event time and by the wall clock.
_SWEEP_EVERY_S = 3600
_SWEEP_REST_S = 5
# How long a store must keep the records of a vehicle that has fallen silent.
RECORDS_LIFETIME_S = WINDOW_S + _SWEEP_EVERY_S
# An interval that starts this near the wall clock is now: it allows for drift and a short queue.
_NOW_WITHIN_S = 900

_NOTHING: Span = (1, 0)


def onward(
    begins: bytes, stored: bytes, start: int, wall_s: int
) -> tuple[bytes, VehicleState] | None:
    """A short cut past `History`, for one query that only lengthens the vehicle's latest span.

    `begins` is the map's `opening`, and the vehicle must have records. It gives the state to blend,
    and what `History.write` would then put before that state's head.
    """
    if not stored.startswith(begins):
        return None
    try:
        layout = front_layout(stored[COUNTS])
        _, swept_until, swept_at, due, counts, *ends = layout.unpack_from(stored)
        last = 2 * counts[0] - 1
        newest, blender = ends[last], stored[layout.size :]
        if not (counts[0] and newest == max(ends) and swept_at and last_in(blender)):
            return None
    except (struct.error, IndexError):
        return None
    if not 0 < start - newest <= JOINED_WITHIN_S or _sweep_is_due(
        start, swept_until, swept_at, wall_s
    ):
        return None
    ends[last], reached = start, wall_s + _NOW_WITHIN_S
    due = start if due < start <= reached else due
    front = layout.pack(begins, swept_until, swept_at, due, counts, *ends)
    return front, VehicleState(blender, {}, newest, reached)


def _sweep_is_due(last: int, swept_until: int, swept_at: int, wall_s: int) -> bool:
    return abs(last - swept_until) >= _SWEEP_EVERY_S and abs(wall_s - swept_at) > _SWEEP_REST_S


class History:
    """`records` are those of the intervals to be asked about, or None if all have expired.

    For each query: `state_for`, then the blender, then `note`. At the end, `write`.
    """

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
        records = records if records and head.blender else {}
        newest = max([last for _, last in head.held], default=0)
        self._state = VehicleState(b"", records, newest, wall_s + _NOW_WITHIN_S)

    def needs_all_records(self, starts: list[int]) -> bool:
        """Whether any of these intervals, asked in this order, has a later one before it."""
        newest = self._state.newest
        return bool(newest) and (
            starts[0] < newest or (len(starts) > 1 and sorted(starts) != starts)
        )

    def needs_no_records(self, starts: list[int]) -> bool:
        """Whether these intervals come in order, after every one that the vehicle has asked in."""
        asked = max([self._state.newest, *[last for _, last in self._head.dropped]])
        return starts[0] > asked and not self.needs_all_records(starts)

    def state_for(self, start: int) -> VehicleState:
        """For the blender. Raises `Refusal` if the interval's record may have been dropped."""
        if self._damaged:
            raise Refusal(Reason.INTERNAL)
        if start not in self._state.records and self._may_be_old(start):
            raise Refusal(Reason.BAD_TIME)
        self._state.head = self._head.blender_for(start)
        return self._state

    def note(self, start: int) -> None:
        """Take in what the blender made of that state, if anything."""
        head, state = self._head, self._state
        if state.head is not head.blender and state.head is not head.spare:
            head.blender, head.spare = state.head, b""
            head.held = joined([*head.held, (start, start)], start)
            if start <= state.reached:
                head.due = max(head.due, start)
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
        return head.pack(self._map_id), keep

    def _to_keep(self, last: int) -> Span | None:
        """The window of this sweep's time and the last one's, as either may be a wrong one."""
        if not _sweep_is_due(last, self._head.swept_until, self._head.swept_at, self._wall_s):
            return None
        earlier, later = sorted([last, self._head.swept_until])
        # In a recording only its record can answer an interval that a wrong clock asked in early.
        ahead_s = WINDOW_S if self._is_now(last) else MOST_AHEAD_S
        return max(earlier - WINDOW_S, 0), later + ahead_s
