"""Ingest keeps each vehicle's rolling trajectory: cells and times, under a pseudonym.

Faults that show in one fix are dropped here. Repeats, backlogs and jumps need the fixes around
them, so they are cleaned when a trajectory is read, which also makes a redelivery harmless.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any

import numpy as np

from impostor.bus.interface import Incoming, Outgoing
from impostor.errors import InputError
from impostor.grid import Chart
from impostor.limits import WINDOW_S
from impostor.model.parameters import Parameters
from impostor.store.feed import Feed
from impostor.store.models import Models
from impostor.store.trajectories import Trajectories
from impostor.traces.clock import FeedClock
from impostor.traces.faults import Drop, Dropped, point_fault
from impostor.traces.fixes import UNKNOWN, Tracks
from impostor.traces.values import read_vehicle
from impostor.wire.codec import Unreadable, check_size
from impostor.wire.feeds import FieldMapping, Position, decode_position
from impostor.wire.messages import MAX_POSITION_BYTES
from impostor.wire.plain import Plain, decode_plain
from impostor_services.runtime.context import Context
from impostor_services.runtime.handling import Output, dead_letter
from impostor_services.runtime.loop import consume

SERVICE = "ingest"
_MOST_PER_POLL = 10_000
_BACKLOG = 1000
# Messages, with a fix or without: the runtime holds them all until they are finished.
_MOST_GATHERED = 50_000
_SYNC_EVERY_S = 1.0
# Messages that take the short cut together, and how many of them then vote on the feed's time.
_RUN, _VOTERS = 500, 8
_NEAR_S = 3600
_FLAGS: dict[int | None, int] = {0: 0, 1: 1}

# Drops that only the operator can mend, so they are told by a dead letter as well.
_OPERATORS_TO_MEND = frozenset({Drop.SWAPPED, Drop.AMBIGUOUS_TIME, Drop.SKIPPED_TIME})


async def run_ingest(context: Context) -> None:
    feed = await context.patiently(SERVICE, Feed(context.redis).read)
    ingest = Ingest(context, feed.positions)
    topic = context.settings.topic_positions
    await consume(context, SERVICE, topic, ingest.handle, _MOST_PER_POLL)
    await context.patiently(SERVICE, ingest.sync)


class _Gathered:
    """Fixes that have been read and not yet stored."""

    def __init__(self, pseudonym: Callable[[str | int], str]) -> None:
        self._pseudonym = pseudonym
        self.messages = 0
        self._numbers: dict[str | int, int] = {}
        self._pseudonyms: list[str] = []
        self._columns: list[list[Any]] = [[] for _ in range(6)]

    def __len__(self) -> int:
        return len(self._columns[0])

    def meet(self, fixes: Sequence[Position | Plain]) -> None:
        """Number their vehicles. Raises `InputError` for an id that cannot be used."""
        numbers = self._numbers
        for vehicle in {fix.vehicle for fix in fixes if fix.vehicle not in numbers}:
            self._pseudonyms.append(self._pseudonym(vehicle))
            numbers[vehicle] = len(numbers)

    def add(self, fixes: Sequence[Position | Plain]) -> None:
        """Take fixes whose vehicles have been met."""
        numbers, flag = self._numbers, _FLAGS.get
        vehicle, times, lats, lons, occupied, ignition = self._columns
        vehicle += [numbers[fix.vehicle] for fix in fixes]
        times += [fix.time for fix in fixes]
        lats += [fix.lat for fix in fixes]
        lons += [fix.lon for fix in fixes]
        occupied += [flag(fix.occupied, UNKNOWN) for fix in fixes]
        ignition += [flag(fix.ignition, UNKNOWN) for fix in fixes]

    def on(self, chart: Chart) -> Tracks:
        """The fixes as cells, grouped by vehicle. This is where coordinates end."""
        kinds = np.int32, np.float64, np.float64, np.float64, np.int8, np.int8
        columns = [np.array(*column) for column in zip(self._columns, kinds, strict=True)]
        rows = np.argsort(columns[0], kind="stable")
        vehicle, times, lats, lons, occupied, ignition = (column[rows] for column in columns)
        cells = chart.cells(lats, lons)
        return Tracks(self._pseudonyms, vehicle, times.astype(np.int64), cells, occupied, ignition)


class Ingest:
    def __init__(self, context: Context, feed_clock: FeedClock) -> None:
        self._context = context
        self._feed_clock = feed_clock
        mapping = context.settings.position_mapping
        self._mapping = FieldMapping.parse(mapping) if mapping else None
        self._pseudonym = lru_cache(262_144)(
            lambda vehicle: context.keyring.pseudonym(read_vehicle(vehicle))
        )
        self._gathered = _Gathered(self._pseudonym)
        self._feed = Feed(context.redis)
        self._models = Models(context.redis)
        self._parameters: Parameters | None = None
        self._trajectories: Trajectories | None = None
        self._builder_runs = False
        self._synced_at = -math.inf
        self._unnoted = self._earliest = 0

    async def handle(self, messages: list[Incoming]) -> Output:
        unsynced_s = self._context.clock.monotonic_s() - self._synced_at
        if unsynced_s >= _SYNC_EVERY_S or self._parameters is None:
            await self._context.patiently(SERVICE, self.sync)
        out: list[Outgoing] = []
        dropped: Counter[str] = Counter()
        for at in range(0, len(messages), _RUN):
            run = messages[at : at + _RUN]
            self._gathered.add(self._read_plain(run) or self._read(run, dropped, out))
            await asyncio.sleep(0)
        # In a backlog, several polls are stored at once: Redis's work goes by vehicles, not fixes.
        self._gathered.messages += len(messages)
        unfinished = len(messages) >= _BACKLOG and self._gathered.messages < _MOST_GATHERED
        if not unfinished:
            await self._store(dropped)
        for reason, count in (+dropped).items():
            self._context.metrics.dropped.labels(str(reason)).inc(count)
        return Output(out, unfinished=unfinished)

    async def _store(self, dropped: Counter[str]) -> None:
        gathered, self._gathered = self._gathered, _Gathered(self._pseudonym)
        if not len(gathered):
            return
        if self._parameters is None or self._trajectories is None:
            dropped["no_map"] += len(gathered)
            return
        tracks, now = gathered.on(self._parameters.chart), self._feed_clock.now or 0
        step = partial(self._trajectories.append, tracks, now, builder_runs=self._builder_runs)
        dropped["history_full"] += await self._context.patiently(SERVICE, step)
        self._context.metrics.fixes.inc(len(tracks))
        if not self._unnoted:
            self._earliest = int(tracks.time.min(initial=now))
        self._unnoted += len(tracks)

    async def sync(self) -> None:
        """Tell the builder how far the feed has got, and learn which map is in use."""
        if self._unnoted:
            await self._feed.note_fixes(self._feed_clock, self._unnoted, self._earliest)
            self._unnoted = 0
        # A Redis that has lost the catalog leaves the map as it was, like the workers' model.
        parameters = (await self._models.catalog()).parameters
        if parameters and parameters != self._parameters:
            self._parameters = parameters
            self._trajectories = Trajectories(self._context.redis, parameters.chart)
        self._builder_runs = (await self._feed.read()).builder_runs
        self._context.health.has(SERVICE, "map", self._parameters is not None)
        self._synced_at = self._context.clock.monotonic_s()

    def _read_plain(self, messages: list[Incoming]) -> list[Plain] | None:
        """What `_read` would give, at a third of the cost, if no message is in any doubt."""
        now = self._feed_clock.now
        if self._mapping or not self._parameters or now is None or len(messages) <= _VOTERS:
            return None
        fixes = decode_plain([message.value for message in messages], self._parameters.chart)
        if fixes is None:
            return None
        by_time = sorted(fixes, key=attrgetter("time"))
        if not now - WINDOW_S <= by_time[0].time <= by_time[-1].time <= now + _NEAR_S:
            return None
        try:
            self._gathered.meet(fixes)
        except InputError:
            return None
        for fix in by_time[-_VOTERS:]:
            wall_s = messages[-1].sent_ms / 1000
            self._feed_clock.observe(self._pseudonym(fix.vehicle), int(fix.time), wall_s)
        return fixes

    def _read(
        self, messages: list[Incoming], dropped: Counter[str], out: list[Outgoing]
    ) -> list[Position]:
        clock, mapping, pseudonym_of = self._feed_clock, self._mapping, self._pseudonym
        parameters = self._parameters
        timezone = parameters.timezone if parameters else self._context.settings.pins[0].timezone
        chart = parameters.chart if parameters else None
        south, north = chart.latitudes if chart else (-90, 90)
        positions = []
        for message in messages:
            key, value, sent_ms = message
            try:
                check_size(value, MAX_POSITION_BYTES)
                position = decode_position(value, key, mapping, timezone, clock.now)
                # A latitude within the map's rules a swap out, and costs less to see.
                if not south <= position.lat <= north:
                    _check_not_swapped(position, chart)
            except InputError as error:
                dropped[error.reason if isinstance(error, Dropped) else Drop.UNREADABLE] += 1
                if fault := _for_the_operator(error):
                    topic = self._context.settings.topic_positions
                    out.append(dead_letter(self._context, topic, message, fault))
                continue
            pseudonym = pseudonym_of(position.vehicle)
            if drop := clock.observe(pseudonym, position.time, sent_ms / 1000):
                dropped[drop] += 1
            else:
                positions.append(position)
        self._gathered.meet(positions)
        return positions


def _check_not_swapped(position: Position, chart: Chart | None) -> None:
    if fault := point_fault(position.lat, position.lon, chart):
        raise Dropped(fault)


def _for_the_operator(error: InputError) -> Unreadable | None:
    if isinstance(error, Dropped):
        mendable = error.reason in _OPERATORS_TO_MEND
        return Unreadable(error.reason.value, str(error)) if mendable else None
    return error if isinstance(error, Unreadable) else Unreadable("malformed", str(error))
