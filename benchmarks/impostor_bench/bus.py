"""The worker and ingest through a real bus and Redis, beside consumers that keep no state."""

import asyncio
import gc
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from statistics import median

import numpy as np

from impostor.errors import ImpostorError, InputError
from impostor.model.file import dumps
from impostor.randomness import new_id, new_secret
from impostor.redis_client import Client
from impostor.store.models import Models
from impostor_bench.bus_subjects import Subject, started
from impostor_bench.bus_traffic import Traffic, open_loop
from impostor_bench.rows import Row
from impostor_bench.workload import Workload
from impostor_services.local.embedded import EmbeddedServer
from impostor_services.runtime.context import connect_redis
from impostor_services.runtime.loop import run_loop
from impostor_services.runtime.settings import Settings

_FLEET = 10_000
_QUERIES = 30_000
_POSITIONS = 200_000
_OPEN_LOOP_S = 6.0
_QUICK_SHARE = 0.02

_TARGETS = {"worker": 0.5, "ingest": 0.33}
_BASELINES = {
    "worker": ("pass-through", "aiokafka pass-through", "pass-through on our bus"),
    "ingest": ("decode", "aiokafka, decoding only", "our bus, decoding only"),
}


def measure(
    workload: Workload, kafka: str | None, redis: str | None, wanted: Collection[str]
) -> Iterator[Row]:
    """The rows named in `wanted`: worker, ingest and latency. With no Kafka, Redis is the bus."""
    with subject_settings(workload, kafka, redis) as settings:
        if {"worker", "latency"} & set(wanted):
            yield from run_loop(_Run(workload, settings).worker(wanted))
        if "ingest" in wanted:
            yield from run_loop(_Run(workload, settings).ingest())


@contextmanager
def subject_settings(
    workload: Workload, kafka: str | None, redis: str | None
) -> Iterator[Settings]:
    """With no `redis`, an embedded server runs for as long as the block."""
    with ExitStack() as stack:
        home = workload.folder / f"redis-{new_id()[:4]}"
        yield Settings(
            secret=new_secret(),
            redis=redis or stack.enter_context(EmbeddedServer(home)).url,
            kafka=kafka,
            impostors=workload.impostors,
            # A subject is paused while its backlog is sent, and no relay answers its batches.
            session_timeout_s=60,
        )


@asynccontextmanager
async def serving_redis(workload: Workload, settings: Settings) -> AsyncIterator[None]:
    """Redis holds the model and nothing else of a proxy's. Afterwards it holds none of ours."""
    async with await connect_redis(settings) as client:
        async for _ in client.scan_iter("impostor:*", 1000):
            raise InputError("a proxy uses this Redis; the benchmark needs one that none does")
        try:
            await Models(client).publish(dumps(workload.model), workload.parameters)
            yield
        finally:
            await _clear(client)


class _Run:
    def __init__(self, workload: Workload, settings: Settings) -> None:
        self._workload, self._settings = workload, settings
        self._share = _QUICK_SHARE if workload.quick else 1.0
        self._traffic = Traffic(workload.fixes, workload.parameters.grid, self._some(_FLEET))
        self._note = f"{'Kafka' if settings.kafka else 'Redis Streams'}, "
        self._note += f"{self._traffic.vehicles:,} vehicles"

    def _some(self, many: float) -> int:
        return max(round(many * self._share), 1)

    @asynccontextmanager
    async def _subjects(self, service: str) -> AsyncIterator[tuple[Subject, dict[str, Subject]]]:
        """The service and its baselines. The first of those is the one that targets refer to."""
        settings, folder = self._settings, self._workload.folder
        job, plain, own = _BASELINES[service]
        clients = {plain: "aiokafka", own: "ours"} if settings.kafka else {own: "ours"}
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(serving_redis(self._workload, settings))
            ours = await stack.enter_async_context(
                started(settings, folder, service, "impostor_services", service)
            )
            baselines = {
                name: await stack.enter_async_context(
                    started(settings, folder, kind, "impostor_bench.bus_baselines", kind, job)
                )
                for name, kind in clients.items()
            }
            for subject in (ours, *baselines.values()):
                await subject.ready()
            # Or a collection in this process would be charged to whoever is being timed.
            gc.disable()
            stack.callback(gc.enable)
            yield ours, baselines

    async def _throughput(
        self, service: str, ours: Subject, others: dict[str, Subject]
    ) -> list[Row]:
        rates: dict[Subject, list[float]] = {subject: [] for subject in (ours, *others.values())}
        is_worker = service == "worker"
        many = self._some(_QUERIES if is_worker else _POSITIONS)
        # The first round is not counted: it gives vehicles their state, and warms the broker.
        for _ in range(1 + self._workload.repeats):
            messages = (self._traffic.queries if is_worker else self._traffic.positions)(many)
            for subject, own in rates.items():
                topic = subject.topics.queries if is_worker else subject.topics.positions
                own.append(await subject.drain(topic, messages))
        done = await ours.metric("blended_total" if is_worker else "fixes_total")
        if done < 0.99 * await ours.metric("messages_total"):
            raise ImpostorError(f"the {service} turned messages away, so its speed means nothing")
        unit = "queries/s" if is_worker else "fixes/s"
        return [
            Row(
                service + ", against its own bus" * (place > 0),
                *(unit, rates[ours][1:], name, rates[other][1:]),
                at_least=None if place else _TARGETS[service],
                note=self._note,
            )
            for place, (name, other) in enumerate(others.items())
        ]

    async def ingest(self) -> list[Row]:
        async with self._subjects("ingest") as subjects:
            return await self._throughput("ingest", *subjects)

    async def worker(self, wanted: Collection[str]) -> list[Row]:
        async with self._subjects("worker") as (ours, baselines):
            rows = await self._throughput("worker", ours, baselines)
            rate = median(rows[0].values) / 2
            rows *= "worker" in wanted
            if "latency" in wanted:
                rows += await self._latency(ours, *next(iter(baselines.items())), rate)
            return rows

    async def _latency(self, ours: Subject, name: str, other: Subject, rate: float) -> list[Row]:
        many = self._some(rate * _OPEN_LOOP_S)
        steady, plain, swapping = [], [], []
        for _ in range(self._workload.repeats):
            queries = self._traffic.queries(many)
            steady.append(await open_loop(ours, queries, rate))
            plain.append(await open_loop(other, queries, rate))
            swapping.append(await self._across_a_swap(ours, many, rate))

        def at(percentile: int, runs: list[np.ndarray]) -> list[float]:
            return [float(np.percentile(run, percentile)) for run in runs]

        note = f"{self._note}, {rate:,.0f} queries/s"
        p50, p99 = ((at(p, steady), name, at(p, plain)) for p in (50, 99))
        swap = at(99, swapping), "no swap", at(99, steady)
        return [
            Row("latency p50 at half load", "ms", *p50, note=note),
            Row("latency p99 at half load", "ms", *p99, at_most=3, note=note),
            Row("latency p99 across a model swap", "ms", *swap, at_most=1.3, note=note),
        ]

    async def _across_a_swap(self, ours: Subject, many: int, rate: float) -> np.ndarray:
        """The load starts before a model is published, and goes on until the worker serves it."""
        model = self._workload.model
        file = dumps(replace(model, counts=replace(model.counts, dropped={new_id(): 1})))
        swaps = await ours.metric("model_swaps_total")

        async def publish() -> None:
            await asyncio.sleep(0.5)
            await Models(ours.context.redis).publish(file, model.parameters)

        queries = self._traffic.queries(many)
        runs = [(await asyncio.gather(open_loop(ours, queries, rate), publish()))[0]]
        while await ours.metric("model_swaps_total") == swaps:
            if await ours.metric("model_load_failures_total"):
                raise ImpostorError("the worker could not load the model")
            runs.append(await open_loop(ours, self._traffic.queries(many), rate))
        return np.concatenate(runs)


async def _clear(client: Client) -> None:
    found = [key async for key in client.scan_iter("impostor:*", 10_000)]
    for at in range(0, len(found), 1000):
        await client.unlink(*found[at : at + 1000])
