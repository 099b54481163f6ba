"""Vehicles' histories, out of the store and back into it, in as few round trips as can be.

The worker keeps the histories that it wrote. Only a query that is sure to be written, in a new
interval, is served from such a copy, since it is the write that shows whether it was up to date.
"""

import struct
from collections.abc import Awaitable, Callable, Mapping

from msgspec import Struct

from impostor.errors import ImpostorError
from impostor.grid import cell_type
from impostor.redis_client import Client
from impostor.store.fake_records import FakeRecords, Stored, Version, Write
from impostor.synthesis.blender import Blender
from impostor.synthesis.history import RECORDS_LIFETIME_S, History

# Copies are kept in two generations. The older goes when the newer is this full, or this old.
_MOST_PER_GENERATION = 12_500  # some 35 MB
_GENERATION_S = 1800


class Loaded(Struct, gc=False):
    history: History
    version: Version
    # Not one that another worker wrote last: its next query may well go there too.
    worth_keeping: bool


class Histories:
    def __init__(self, client: Client, head_ttl_s: int) -> None:
        self._records = FakeRecords(client, head_ttl_s, RECORDS_LIFETIME_S)
        self._newer: dict[str, Loaded] = {}
        self._older: dict[str, Loaded] = {}
        self._newer_since_s = 0
        self._map_id = b""

    async def load(
        self, blender: Blender, asked: Mapping[str, list[int]], wall_s: int
    ) -> dict[str, Loaded]:
        """What blending needs, given each pseudonym's intervals in the order of its queries."""
        self._age_copies(blender.map_id, wall_s)
        loaded, missing = {}, []
        for name, starts in asked.items():
            copy = self._newer.pop(name, None) or self._older.pop(name, None)
            if copy and copy.history.goes_on(starts, wall_s):
                loaded[name] = copy
            else:
                missing.append(name)
        # Only what is stored shows that a query is late, so all its records take a second trip.
        late = []
        for name, stored in (await self._records.load(missing)).items():
            starts = asked[name]
            loaded[name] = one = self._opened(blender, stored, min(starts), wall_s)
            if one.history.needs_all_records(starts) or min(starts) < (one.version.newest or 0):
                late.append(name)
        for name, stored in (await self._records.load(late, whole=True)).items():
            loaded[name] = self._opened(blender, stored, 0, wall_s)
        return loaded

    def _opened(self, blender: Blender, stored: Stored, since: int, wall_s: int) -> Loaded:
        head = stored.head
        try:
            records = stored.records(since) if stored.entries else None
        except ImpostorError:
            head, records = b"", None  # as damaged as a head that is cut short
        history = History(blender.map_id, head, records, wall_s)
        return Loaded(history, stored.version, self._records.is_ours(stored.version))

    def _age_copies(self, map_id: bytes, wall_s: int) -> None:
        age_s = abs(wall_s - self._newer_since_s)
        if map_id != self._map_id or age_s >= 2 * _GENERATION_S:
            self._newer, self._map_id, age_s = {}, map_id, _GENERATION_S
        if age_s >= _GENERATION_S or len(self._newer) >= _MOST_PER_GENERATION:
            self._newer, self._older, self._newer_since_s = {}, self._newer, wall_s

    def writing(
        self, blender: Blender, loaded: Mapping[str, Loaded]
    ) -> Callable[[], Awaitable[list[str]]]:
        """The step that writes what changed, which may be repeated until it succeeds.

        It returns the pseudonyms whose state had moved on: load them again.
        """
        writes: list[Write] = []
        for name, one in loaded.items():
            if changed := one.history.changed:
                head, keep = one.history.write()
                writes.append((name, one.version, head, changed, keep))

        async def write() -> list[str]:
            cell_bytes = struct.calcsize("<" + cell_type(blender.chart))
            overtaken = await self._records.store(writes, cell_bytes)
            for name, _, _, _, _ in writes:
                if (one := loaded[name]).worth_keeping:
                    one.history.stored()
                    self._newer[name] = one
            for name in overtaken:
                self._newer.pop(name, None)
            return overtaken

        return write
