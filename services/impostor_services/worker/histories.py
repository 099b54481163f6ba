"""Vehicles' histories, out of the store and back into it, in as few round trips as can be.

The worker keeps the heads that it wrote. Only a query that is sure to be written, in a new
interval, is served from such a copy, since it is the write that shows whether it was up to date.
"""

import struct
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from msgspec import Struct

from impostor.errors import ImpostorError
from impostor.grid import cell_type
from impostor.redis_client import Client
from impostor.store.fake_records import Append, FakeRecords, Stored, Write
from impostor.synthesis.blender import Blender, Query
from impostor.synthesis.head import compressed, expanded, opening
from impostor.synthesis.history import RECORDS_LIFETIME_S, History, onward
from impostor_services.worker.jobs import Job, Jobs

# Copies are kept in two generations. The older goes when the newer is this full, or this old.
_MOST_PER_GENERATION = 12_500  # some 30 MB
_GENERATION_S = 1800


class Step(Struct, gc=False):
    """A vehicle's only query, which takes the short cut `onward`."""

    pseudonym: str
    revision: bytes
    front: bytes
    job: Job
    query: Query


class Held(NamedTuple):
    revision: bytes
    has_records: bool
    history: History
    jobs: list[Job]


class Loaded(NamedTuple):
    steps: list[Step]
    others: dict[str, Held]


class Histories:
    def __init__(self, client: Client, head_ttl_s: int) -> None:
        self._records = FakeRecords(client, head_ttl_s, RECORDS_LIFETIME_S)
        # By pseudonym, the revision and the head.
        self._newer: dict[str, tuple[bytes, bytes]] = {}
        self._older: dict[str, tuple[bytes, bytes]] = {}
        self._newer_since_s = 0

    async def load(self, blender: Blender, jobs: Jobs, wall_s: int) -> Loaded:
        """What blending needs."""
        self.age_copies(wall_s)
        map_id, begins = blender.map_id, opening(blender.map_id)
        loaded, missing, late = Loaded([], {}), [], []

        def steps(name: str, own: list[Job], revision: bytes, head: bytes) -> bool:
            job = own[0]
            if len(own) > 1 or not (found := onward(begins, head, job.start, wall_s)):
                return False
            query = Query(job.key, found[1], job.time, job.cell, job.impostors, None, job.beside)
            loaded.steps.append(Step(name, revision, found[0], job, query))
            return True

        for name, own in jobs.items():
            copy = self._newer.pop(name, None) or self._older.pop(name, None)
            if not copy:
                missing.append(name)
            elif not steps(name, own, *copy):
                history = History(map_id, copy[1], {}, wall_s)
                if history.needs_no_records([job.start for job in own]):
                    loaded.others[name] = Held(copy[0], True, history, own)
                else:
                    missing.append(name)
        for name, stored in (await self._stored(missing)).items():
            own, newest = jobs[name], stored.newest()
            if 0 < newest < own[0].start and steps(name, own, stored.revision, stored.head or b""):
                continue
            starts = [job.start for job in own]
            loaded.others[name] = held = _held(map_id, stored, min(starts), own, wall_s)
            if held.history.needs_all_records(starts) or min(starts) < newest:
                late.append(name)
        # Only what is stored shows that a query is late, so all its records take a second trip.
        for name, stored in (await self._stored(late, whole=True)).items():
            loaded.others[name] = _held(map_id, stored, 0, jobs[name], wall_s)
        return loaded

    async def _stored(self, names: list[str], *, whole: bool = False) -> dict[str, Stored]:
        found = await self._records.load(names, whole=whole)
        for stored in found.values():
            stored.head = stored.head and expanded(stored.head)
        return found

    def age_copies(self, wall_s: int) -> None:
        """Call it when idle too, or an erased vehicle's cells would stay in memory."""
        age_s = abs(wall_s - self._newer_since_s)
        if age_s >= _GENERATION_S or len(self._newer) >= _MOST_PER_GENERATION:
            self._older = self._newer if age_s < 2 * _GENERATION_S else {}
            self._newer, self._newer_since_s = {}, wall_s

    def writing(self, blender: Blender, loaded: Loaded) -> Callable[[], Awaitable[list[str]]]:
        """The step that writes what changed, which may be repeated until it succeeds.

        It returns the pseudonyms whose state had moved on: load them again.
        """
        appends, writes, heads = [], [], {}
        for step in loaded.steps:
            state, start = step.query.state, step.job.start
            if record := state.records.get(start):
                name = step.pseudonym
                heads[name] = head = step.front + state.head
                appends.append(Append(name, step.revision, compressed(head), start, record))
        for name, (revision, has_records, history, _) in loaded.others.items():
            if history.changed:
                heads[name], keep = history.write()
                head = compressed(heads[name])
                writes.append(Write(name, revision, head, has_records, history.changed, keep))

        async def write() -> list[str]:
            cell_bytes = struct.calcsize("<" + cell_type(blender.chart))
            revision, overtaken = await self._records.store(appends, writes, cell_bytes)
            written: list[Append | Write] = [*appends, *writes]
            # Not a vehicle that another worker wrote last: its next query may well go there too.
            ours = [one.pseudonym for one in written if self._records.is_ours(one.over)]
            self._newer |= {name: (revision, heads[name]) for name in ours}
            for name in overtaken:
                self._newer.pop(name, None)
            return overtaken

        return write


def _held(map_id: bytes, stored: Stored, since: int, jobs: list[Job], wall_s: int) -> Held:
    head = stored.head
    try:
        records = stored.records(since) if stored.entries else None
    except ImpostorError:
        head, records = b"", None  # as damaged as a head that is cut short
    return Held(stored.revision, bool(stored.entries), History(map_id, head, records, wall_s), jobs)
