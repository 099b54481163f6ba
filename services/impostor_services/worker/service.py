"""The worker turns each query into a blended batch, and stores the fakes and which entry is real.

Queries cost three round trips to Redis: store the vehicles' histories, open the tickets, settle the
outcomes. Histories that this worker did not write last are loaded first. All that is done before
anything is sent. A large poll is cut into shares that take turns, so that Redis works on one share
while this process works on the next.
"""

import asyncio
import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import TypeAlias

from impostor.bus.interface import Incoming, Outgoing
from impostor.errors import Reason
from impostor.localtime import DAY_S
from impostor.store.outcomes import Outcomes
from impostor.store.tickets import Tickets
from impostor.store.trajectories import Trajectories
from impostor.synthesis.blender import Blender
from impostor.traces.cleaning import clean_tracks
from impostor.traces.fixes import Tracks, Trajectory
from impostor.wire.queries import decode_query
from impostor_services.runtime.context import Context
from impostor_services.runtime.handling import Handler, Output
from impostor_services.runtime.loop import all_of, consume, together
from impostor_services.worker.blending import blend
from impostor_services.worker.histories import Histories, Loaded
from impostor_services.worker.jobs import Job, Jobs, Reader
from impostor_services.worker.publisher import Publisher
from impostor_services.worker.served_model import Served, ServedModel

SERVICE = "worker"
_MOST_PER_POLL = 1000
# Smaller shares pay for more round trips. With larger ones, the worker waits idle for Redis.
_LEAST_PER_SHARE, _MOST_PER_SHARE = 40, 125  # vehicles
_LEAST_SHARES = 3  # so that Redis and the worker overlap in a middling poll too

# The error answers that stand, and the jobs whose batches do.
Settled: TypeAlias = tuple[list[Outgoing], list[Job]]


async def run_worker(
    context: Context,
    model: ServedModel | None = None,
    around: Callable[[Handler], Handler] | None = None,
) -> None:
    """`around` may answer some queries by other means, before they are blended."""
    model = model or ServedModel(context)
    await context.patiently(SERVICE, model.refresh)
    worker = Worker(context, model)
    handle = around(worker.handle) if around else worker.handle
    topic = context.settings.topic_queries
    await together(
        context,
        lambda _: consume(
            context, SERVICE, topic, handle, _MOST_PER_POLL, worker.apology, overlap=True
        ),
        model.follow,
    )


class Worker:
    def __init__(self, context: Context, model: ServedModel) -> None:
        self._context = context
        self._settings = settings = context.settings
        self._metrics = context.metrics
        self._patiently = partial(context.patiently, SERVICE)
        self._model = model
        self._histories = Histories(context.redis, round(settings.keep_impostors_days * DAY_S))
        self._tickets = Tickets(context.redis, context.keyring)
        self._outcomes = Outcomes(context.redis, context.keyring)
        self._turn = asyncio.Lock()
        self._reader = Reader(context)
        self._publisher = Publisher(context)

    async def handle(self, messages: list[Incoming]) -> Output:
        if not messages:
            self._histories.age_copies(int(self._context.clock.wall_s()))
            return Output()
        if self._model.current is None:
            await self._patiently(self._model.refresh)
        served = self._model.current
        jobs, refused, letters = self._reader.read(messages, served)
        shares = [self._serve(share, served) for share in _shares(jobs)] if served else []
        if refused:
            shares.append(self._settle(refused))
        refusals, sent = [], []
        for own_refusals, own_sent in await all_of(shares):
            refusals += own_refusals
            sent += own_sent
        # In order of their ids, or a vehicle's batches would lie side by side on the topic.
        batches = sorted([job.outgoing for job in sent if job.outgoing], key=attrgetter("key"))
        asked_ms = [job.message.sent_ms for job in sent]
        return Output(letters + refusals + batches, partial(self._sent, asked_ms))

    def apology(self, message: Incoming) -> Outgoing:
        return self._publisher.refusal(decode_query(message.value)[0], Reason.INTERNAL)

    async def _serve(self, jobs: Jobs, served: Served) -> Settled:
        """Load, blend, store, publish. A vehicle that another worker wrote meanwhile goes again."""
        pending = jobs
        while pending:
            histories, tracks = await self._load(pending, served.blender)
            await self._blend(served.blender, histories, tracks)
            overtaken = await self._store(served.blender, histories)
            pending = {name: jobs[name] for name in overtaken}
        return await self._publish([*chain.from_iterable(jobs.values())], served)

    async def _load(self, jobs: Jobs, blender: Blender) -> tuple[Loaded, dict[str, Trajectory]]:
        wall_s = self._context.clock.wall_s
        histories = await self._patiently(
            lambda: self._histories.load(blender, jobs, int(wall_s()))
        )
        if not blender.generator.needs_trajectory:
            return histories, {}
        trajectories = Trajectories(self._context.redis, blender.chart)
        raw: Tracks = await self._patiently(partial(trajectories.read, [*jobs]))
        tracks, _ = clean_tracks(raw, blender.chart)
        bounds = tracks.bounds.tolist()
        return histories, {
            name: tracks.trajectory(*bounds[v : v + 2]) for v, name in enumerate(tracks.names)
        }

    async def _blend(
        self, blender: Blender, histories: Loaded, tracks: dict[str, Trajectory]
    ) -> None:
        async with self._turn:
            widened = getattr(blender.generator, "widened", 0)
            await blend(blender, histories, tracks)
            self._metrics.widened.inc(getattr(blender.generator, "widened", 0) - widened)

    async def _store(self, blender: Blender, histories: Loaded) -> list[str]:
        # A write that is repeated after its reply was lost finds itself overtaken, by itself.
        overtaken = await self._patiently(self._histories.writing(blender, histories))
        if overtaken:
            self._metrics.conflicts.inc(len(overtaken))
        return overtaken

    async def _publish(self, jobs: list[Job], served: Served) -> Settled:
        """Open the tickets and settle the outcomes. The poll loop then sends the messages."""
        # In line behind the other shares' blending, so that it covers the wait for their writes.
        async with self._turn:
            tickets = self._publisher.outbound(jobs, served)
        await self._patiently(partial(self._tickets.open, tickets, self._settings.reply_timeout_s))
        return await self._settle(jobs)

    async def _settle(self, jobs: list[Job]) -> Settled:
        """A query that was served once and cannot be now gets nothing: its ticket answers it."""
        offered = [
            (job.message.value, job.message.sent_ms, None if job.outgoing else job.outcome)
            for job in jobs
        ]
        standing = await self._patiently(partial(self._outcomes.settle, offered))  # type: ignore[arg-type]
        refusals, sent, unsent = [], [], []
        for job, reason in zip(jobs, standing, strict=True):
            if reason:
                refusals.append(self._publisher.refusal(job.query, reason))
                if job.outgoing and job.outgoing.key:
                    unsent.append((job.outgoing.key.decode(), job.message.sent_ms))
            elif job.outgoing:
                sent.append(job)
        if unsent:
            await self._patiently(partial(self._tickets.withdraw, unsent))
        return refusals, sent

    async def _sent(self, sent_ms: list[int]) -> None:
        self._metrics.blended.inc(len(sent_ms))
        self._metrics.query_latency.observe(self._context.clock.wall_s() * 1000, sent_ms)


def _shares(jobs: Jobs) -> list[Jobs]:
    named = [*jobs.items()]
    size = min(max(math.ceil(len(named) / _LEAST_SHARES), _LEAST_PER_SHARE), _MOST_PER_SHARE)
    return [dict(named[at : at + size]) for at in range(0, len(named), size)]
