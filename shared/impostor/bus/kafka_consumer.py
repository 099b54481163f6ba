"""Reading one Kafka topic.

Offsets come only from `commit`, never from how far the client has fetched. They go to the broker in
the background, and before a rebalance or a close. A crash in between only repeats messages.
"""

import asyncio
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition, errors

from impostor.bus.interface import BusUnavailable, Incoming
from impostor.bus.kafka_failover import METADATA_AGE_MS
from impostor.bus.kafka_failures import abandon, as_fetched, explained
from impostor.errors import ImpostorError, InputError

_PATIENCE_S = 2.0
# After a turn this long, a poll waits for one more fetch, for half of that turn or this at most.
_STALE_AFTER_S, _MOST_FOR_FRESH_S = 0.005, 0.02
# But not one that is this full: in a backlog, fetching is better done while the service works.
_BACKLOG_SHARE = 0.25
# A named tuple's own constructor is a Python function, and takes twice as long.
_new = tuple.__new__

_FETCHING = {
    "value_deserializer": as_fetched,
    "enable_auto_commit": False,
    "isolation_level": "read_committed",
    # One fetch of each partition is held at a time. A larger record still comes, alone.
    "max_partition_fetch_bytes": 256 * 1024,
    "fetch_max_bytes": 4 * 1024 * 1024,
    # A busy partition's next fetch can queue behind a wait on idle ones.
    "fetch_max_wait_ms": 100,
    "metadata_max_age_ms": METADATA_AGE_MS,
}


class KafkaConsumer(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, options: Mapping[str, Any], topic: str, group: str | None, session_timeout_s: float
    ) -> None:
        self._options = options
        self._topic = topic
        self._group = group
        self._session_timeout_s = session_timeout_s
        self._client: AIOKafkaConsumer | None = None
        # Runs of records, in the order that `poll` returned them.
        self._polled: deque[tuple[TopicPartition, list[Any]]] = deque()
        self._done: dict[TopicPartition, int] = {}  # offsets that the broker has yet to hear of
        self._committer: asyncio.Task[None] | None = None
        self._denied: ImpostorError | None = None
        self._probe_client: AIOKafkaConsumer | None = None
        self._prober: asyncio.Task[None] | None = None
        self._ends: dict[TopicPartition, int] = {}
        self._unreachable = False
        # Runs that the next poll returns, so none is lost if one fails or is cancelled halfway.
        self._taken: list[tuple[TopicPartition, list[Any]]] = []
        self._returned_at = time.monotonic()

    async def open(self) -> AIOKafkaConsumer:
        if self._group is None:
            client = await self._started(self._topic, **_FETCHING, auto_offset_reset="latest")
        else:
            client = await self._started(
                **_FETCHING,
                group_id=self._group,
                auto_offset_reset="earliest",
                session_timeout_ms=round(self._session_timeout_s * 1000),
                heartbeat_interval_ms=round(min(self._session_timeout_s / 5, 1) * 1000),
            )
            client.subscribe([self._topic], listener=self)
        self._client = client
        return client

    async def _started(self, *topics: str, **options: Any) -> AIOKafkaConsumer:
        client = AIOKafkaConsumer(*topics, **self._options, **options)
        try:
            async with asyncio.timeout(5 * _PATIENCE_S):
                await client.start()
                for partition in client.assignment():
                    await client.position(partition)  # fixes where "latest" is
        except BaseException as error:
            await abandon(client)
            if isinstance(error, errors.KafkaError | TimeoutError):
                raise explained(error) from None
            raise
        return client

    async def poll(self, most: int, wait_s: float) -> list[Incoming]:
        turn_s = time.monotonic() - self._returned_at
        if turn_s > _STALE_AFTER_S and not self._taken:
            await self._take(most, 0)
        if not (count := sum(len(records) for _, records in self._taken)):
            await self._take(most, wait_s)
        elif count < most * _BACKLOG_SHARE:
            # Those were fetched as the last poll ended. What has come since would wait a turn more.
            await self._take(most - count, min(wait_s, turn_s / 2, _MOST_FOR_FRESH_S))
        taken, self._taken, self._returned_at = self._taken, [], time.monotonic()
        if self._group is not None:
            self._polled.extend(taken)
        return [
            _new(Incoming, (record.key or None, record.value or b"", record.timestamp))
            for _, records in taken
            for record in records
        ]

    async def _take(self, most: int, wait_s: float) -> None:
        if self._denied:
            raise self._denied
        client = self._client or await self.open()
        try:
            # During a rebalance aiokafka waits past its own timeout.
            async with asyncio.timeout(wait_s + 0.05):
                fetched = await client.getmany(timeout_ms=wait_s * 1000, max_records=most)
        except TimeoutError:
            return
        except errors.KafkaError as error:
            # Some errors end the client's background tasks, so the next poll starts afresh.
            await self.close()
            raise explained(error) from None
        self._taken += fetched.items()

    async def commit(self, but_last: int = 0) -> None:
        count = sum(len(records) for _, records in self._polled) - but_last
        while count > 0:
            partition, records = self._polled.popleft()
            if len(records) > count:
                self._polled.appendleft((partition, records[count:]))
                records = records[:count]
            self._done[partition] = records[-1].offset + 1
            count -= len(records)
        if self._done and (self._committer is None or self._committer.done()):
            self._committer = asyncio.create_task(self._keep_committing())

    async def _keep_committing(self) -> None:
        while self._done:
            await self._flush()

    async def _flush(self) -> None:
        owned = self._client.assignment() if self._client else ()
        self._done = {part: offset for part, offset in self._done.items() if part in owned}
        if not (self._client and (sent := dict(self._done))):
            return
        try:
            await self._client.commit(sent)
        except errors.KafkaError as error:
            # Mostly a lost rebalance, and then the partition's new owner repeats the messages.
            if isinstance(failure := explained(error), InputError):
                self._denied = failure
        self._done = {part: at for part, at in self._done.items() if sent.get(part) != at}

    async def on_partitions_revoked(self, revoked: object) -> None:
        """Give the batch in hand a moment to finish, so that the next owner need not repeat it."""
        with suppress(TimeoutError):
            async with asyncio.timeout(min(self._session_timeout_s / 4, 1)):
                while self._polled or self._taken:
                    await asyncio.sleep(0.01)
        await self._flush_briefly()

    async def on_partitions_assigned(self, assigned: object) -> None:
        """aiokafka starts each one from its last commit."""

    async def _flush_briefly(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                await self._flush()

    async def lag(self) -> int:
        """Of this member's partitions. It never waits for the broker, so it may be one call old."""
        if self._prober is None or self._prober.done():
            self._prober = asyncio.create_task(self._probe())
        if self._unreachable:
            raise BusUnavailable("Kafka does not answer")
        if (client := self._client) is None:
            return 0
        lag = 0
        with suppress(TimeoutError, errors.KafkaError):  # a rebalance is under way
            async with asyncio.timeout(0):
                for part in client.assignment():
                    end = max(client.highwater(part) or 0, self._ends.get(part, 0))
                    lag += max(end - await client.position(part), 0)
        return lag

    async def _probe(self) -> None:
        """Fetches tell where a partition ends too, but they stop while the service is stuck."""
        try:
            # A client of its own, since a request on the other would hold up a fetch.
            self._probe_client = self._probe_client or await self._started(
                request_timeout_ms=round(_PATIENCE_S * 1000)
            )
            async with asyncio.timeout(_PATIENCE_S):
                owned = self._client.assignment() if self._client else ()
                self._ends = await self._probe_client.end_offsets(list(owned))
            self._unreachable = False
        except (errors.KafkaError, TimeoutError, ImpostorError):
            self._unreachable = True

    async def close(self) -> None:
        tasks = [task for task in (self._committer, self._prober) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._flush_briefly()
        clients = [client for client in (self._client, self._probe_client) if client]
        self._client = self._probe_client = None
        await asyncio.gather(*map(abandon, clients))
