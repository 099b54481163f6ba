"""One, two and four workers in a group: whether their batches agree, and what a query costs."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack
from itertools import count

import msgspec

from impostor.bus.interface import Consumer, Outgoing
from impostor.errors import ImpostorError
from impostor_bench.bus import serving_redis, subject_settings
from impostor_bench.bus_subjects import Subject, own_topics, running
from impostor_bench.bus_traffic import Message, Traffic
from impostor_bench.rows import Point
from impostor_bench.workload import Workload
from impostor_services.runtime.loop import run_loop
from impostor_services.runtime.settings import Settings

_WORKERS = 1, 2, 4
_PARTITIONS = 12
# More than four workers keep copies of, so that each query loads its state, as in a large fleet.
_FLEET = 120_000
_QUERIES = 30_000


def workers(workload: Workload, kafka: str | None, redis: str | None) -> Iterator[Point]:
    """Raises if the batches depend on how many workers there are.

    Only Kafka's partitions keep a vehicle's queries in order, so without it one worker is measured.
    """
    traffic = Traffic(workload.fixes, workload.parameters.grid, workload.scaled(_FLEET))
    # The first round is not counted: it gives vehicles their state.
    sizes = [traffic.vehicles, *[workload.scaled(_QUERIES)] * workload.repeats]
    rounds, first = [*map(traffic.queries, sizes)], None
    with subject_settings(workload, kafka, redis) as settings:
        settings = msgspec.structs.replace(settings, kafka_partitions=_PARTITIONS)
        for many in _WORKERS if kafka else _WORKERS[:1]:
            batches, figures = run_loop(_group(workload, settings, many, rounds))
            if batches != (first := first or batches):
                raise ImpostorError(f"{many} workers gave other batches than one")
            yield Point(many, figures)


async def _group(
    workload: Workload, settings: Settings, many: int, rounds: Sequence[list[Message]]
) -> tuple[set[int], dict[str, list[float]]]:
    """The hashes of the batches, and the figures of each round but the first."""
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(serving_redis(workload, settings))
        context = await stack.enter_async_context(own_topics(settings))
        command = "impostor_services", "worker"
        group = [
            await stack.enter_async_context(running(context, workload.folder, name, *command))
            for name in (f"worker-{number}" for number in range(many))
        ]
        await _formed(group)
        output = await context.bus.consume(context.settings.topic_blended_queries, None)
        stack.push_async_callback(output.close)

        async def used_s() -> tuple[float, float]:
            server = await context.redis.info("cpu")
            return sum(w.cpu_s() for w in group), server["used_cpu_user"] + server["used_cpu_sys"]

        batches: set[int] = set()
        figures: dict[str, list[float]] = {"workers, µs a query": [], "Redis, µs a query": []}
        for queries in rounds:
            with ExitStack() as pauses:
                for worker in group:
                    pauses.enter_context(worker.paused())
                await group[0].send(context.settings.topic_queries, queries)
                before = await used_s()
            await _hear(output, group, batches, len(batches) + len(queries))
            for own, first_s, last_s in zip(figures.values(), before, await used_s(), strict=True):
                own.append(1e6 * (last_s - first_s) / len(queries))
        return batches, {name: own[1:] for name, own in figures.items()}


async def _formed(group: Sequence[Subject]) -> None:
    """Wait until each worker has partitions. Queries with no fix show it, and change no state."""
    context, started, ids = group[0].context, time.monotonic(), count()
    for worker in group:
        await worker.ready()
    while True:
        before = [await worker.metric("messages_total") for worker in group]
        probes = [(b"%d" % at, {"id": next(ids), "vehicle": at}) for at in range(20 * _PARTITIONS)]
        topic = context.settings.topic_queries
        await context.bus.send([Outgoing(topic, k, msgspec.json.encode(v)) for k, v in probes])
        await asyncio.sleep(1)
        after = [await worker.metric("messages_total") for worker in group]
        if all(now > then for now, then in zip(after, before, strict=True)):
            return
        group[0].check(started)


async def _hear(output: Consumer, group: Sequence[Subject], batches: set[int], enough: int) -> None:
    started = time.monotonic()
    while len(batches) < enough:
        batches.update(hash(message.value) for message in await output.poll(10_000, 0.25))
        for worker in group:
            worker.check(started)
