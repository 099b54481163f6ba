"""The worker turns each query into a blended batch, and stores the fakes and which entry is real.

Queries cost up to four round trips to Redis: load the vehicles' histories, store them, open the
tickets, settle the outcomes. All are done before anything is sent. A large poll is cut into shares
that take turns to blend, so that Redis works on one share while this process works on the next.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import chain
from operator import attrgetter
from typing import TypeAlias

from impostor.bus.interface import Incoming, Outgoing
from impostor.errors import Reason, Refusal
from impostor.limits import WINDOW_S
from impostor.localtime import DAY_S
from impostor.store.outcomes import Outcome, Outcomes
from impostor.store.tickets import Tickets
from impostor.store.trajectories import Trajectories
from impostor.synthesis.blender import Batch, Blender
from impostor.synthesis.history import History
from impostor.traces.cleaning import clean_tracks
from impostor.traces.fixes import Tracks, Trajectory
from impostor.wire.codec import Unreadable, encoder
from impostor.wire.queries import decode_query
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.runtime.handling import Handler, Output, dead_letter
from impostor_services.runtime.loop import all_of, consume, together
from impostor_services.worker.histories import Histories, Loaded
from impostor_services.worker.jobs import Job, job_for
from impostor_services.worker.publisher import Offer, Publisher
from impostor_services.worker.served_model import Served, ServedModel

SERVICE = "worker"
_MOST_PER_POLL = 1000
_VEHICLES_PER_SHARE = 100
# Other shares' calls, the bus's heartbeats and the rest of `up` run between this many queries.
_YIELD_EVERY = 16
# Keyed hashes are remembered for this many vehicles, as a fleet asks over and over.
_REMEMBERED_VEHICLES = 65_536

Jobs: TypeAlias = dict[str, list[Job]]  # each pseudonym's, in the order of its queries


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
        lambda _: consume(context, SERVICE, topic, handle, _MOST_PER_POLL, worker.apology),
        model.follow,
    )


class Worker:
    def __init__(self, context: Context, model: ServedModel) -> None:
        self._context = context
        self._settings = settings = context.settings
        self._metrics = context.metrics
        self._patiently = partial(context.patiently, SERVICE)
        self._model = model
        self._turn = asyncio.Lock()
        self._histories = Histories(context.redis, round(settings.keep_impostors_days * DAY_S))
        self._tickets = Tickets(context.redis, context.keyring)
        self._outcomes = Outcomes(context.redis, context.keyring)
        self._pseudonym = lru_cache(_REMEMBERED_VEHICLES)(context.keyring.pseudonym)
        self._vehicle_key = lru_cache(_REMEMBERED_VEHICLES)(context.keyring.vehicle_key)
        self._publisher = Publisher(context)
        self._encode = encoder(settings.wire_format)

    async def handle(self, messages: list[Incoming]) -> Output:
        if not messages:
            return Output()
        if self._model.current is None:
            await self._patiently(self._model.refresh)
        served = self._model.current
        jobs, offers, letters = self._read(messages, served)
        if served and jobs:
            offers += chain(*await all_of([self._serve(share, served) for share in _shares(jobs)]))
        refusals, batches, asked_ms = await self._settle(offers)
        # In order of their ids, or a vehicle's batches would lie side by side on the topic.
        batches.sort(key=attrgetter("key"))
        return Output(letters + refusals + batches, partial(self._sent, asked_ms))

    def apology(self, message: Incoming) -> Outgoing:
        return self._publisher.refusal(decode_query(message.value)[0], Reason.INTERNAL)

    def _read(
        self, messages: list[Incoming], served: Served | None
    ) -> tuple[Jobs, list[Offer], list[Outgoing]]:
        """The queries that may be served, those refused, and dead letters for the rest."""
        jobs: Jobs = defaultdict(list)
        refused, letters, impostors = [], [], self._settings.impostors
        for message in messages:
            try:
                query, vehicle = decode_query(message.value)
                job = job_for(query, vehicle, message, served, impostors, self._encode)
            except Unreadable as fault:
                topic = self._settings.topic_queries
                letters.append(dead_letter(self._context, topic, message, fault))
            except Refusal as refusal:
                refused.append(Offer(message, query, refusal.reason))
            else:
                jobs[self._pseudonym(vehicle)].append(job)
        return jobs, refused, letters

    async def _serve(self, jobs: Jobs, served: Served) -> list[Offer]:
        """Load, blend, store, publish. A vehicle that another worker wrote meanwhile goes again."""
        pending = jobs
        while pending:
            histories, tracks = await self._load(pending, served.blender)
            await self._blend(pending, served.blender, histories, tracks)
            overtaken = await self._store(histories)
            pending = {name: jobs[name] for name in overtaken}
        return await self._publish(jobs, served)

    async def _load(
        self, jobs: Jobs, blender: Blender
    ) -> tuple[dict[str, Loaded], dict[str, Trajectory]]:
        asked = {name: [job.start for job in own] for name, own in jobs.items()}
        wall_s = self._context.clock.wall_s
        histories = await self._patiently(
            lambda: self._histories.load(blender.map_id, asked, int(wall_s()))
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
        self,
        jobs: Jobs,
        blender: Blender,
        histories: dict[str, Loaded],
        tracks: dict[str, Trajectory],
    ) -> None:
        """Give every job its outcome, which stands only once its history is stored."""
        work = [(job, name) for name in histories for job in jobs[name]]
        async with self._turn:
            widened = getattr(blender.generator, "widened", 0)
            for done, (job, name) in enumerate(work, 1):
                job.outcome = self._outcome(job, blender, histories[name].history, tracks.get(name))
                if done % _YIELD_EVERY == 0:
                    await asyncio.sleep(0)
            self._metrics.widened.inc(getattr(blender.generator, "widened", 0) - widened)

    def _outcome(
        self, job: Job, blender: Blender, history: History, trajectory: Trajectory | None
    ) -> Batch | Reason:
        if trajectory is not None:
            rows = slice(*trajectory.time.searchsorted([job.time - WINDOW_S, job.time + 1]))
            trajectory = Trajectory(*(column[rows] for column in trajectory))  # type: ignore[arg-type]
        key = self._vehicle_key(job.vehicle)
        try:
            return history.blend(
                blender, key, job.time, job.cell, job.impostors, trajectory, job.beside
            )
        except Refusal as refusal:
            return refusal.reason
        except Exception as error:
            # One vehicle's damaged state must not stop the stream, nor be retried for ever.
            logs.failure("cannot blend a query", error)
            return Reason.INTERNAL

    async def _store(self, histories: dict[str, Loaded]) -> list[str]:
        # A write that is repeated after its reply was lost finds itself overtaken, by itself.
        overtaken = await self._patiently(partial(self._histories.store, histories))
        if overtaken:
            self._metrics.conflicts.inc(len(overtaken))
        return overtaken

    async def _publish(self, jobs: Jobs, served: Served) -> list[Offer]:
        """Open the tickets. The poll loop then sends the messages."""
        outbound = self._publisher.outbound(chain(*jobs.values()), served)
        timeout_s = self._settings.reply_timeout_s
        await self._patiently(partial(self._tickets.open, outbound.tickets, timeout_s))
        return outbound.offers

    async def _settle(
        self, offers: list[Offer]
    ) -> tuple[list[Outgoing], list[Outgoing], list[int]]:
        """The error answers and batches that stand, and when each batch's query was sent.

        A query that was served once and cannot be now gets nothing here: its ticket answers it.
        """
        offered = [
            Outcome(message.value, message.sent_ms, made if isinstance(made, Reason) else None)
            for message, _, made in offers
        ]
        standing = await self._patiently(partial(self._outcomes.settle, offered))
        refusals, batches, asked_ms, unsent = [], [], [], []
        for (message, query, made), reason in zip(offers, standing, strict=True):
            if reason:
                refusals.append(self._publisher.refusal(query, reason))
                if isinstance(made, Outgoing) and made.key:
                    unsent.append((made.key.decode(), message.sent_ms))
            elif isinstance(made, Outgoing):
                batches.append(made)
                asked_ms.append(message.sent_ms)
        if unsent:
            await self._patiently(partial(self._tickets.withdraw, unsent))
        return refusals, batches, asked_ms

    async def _sent(self, sent_ms: list[int]) -> None:
        self._metrics.blended.inc(len(sent_ms))
        self._metrics.query_latency.observe(self._context.clock.wall_s() * 1000, sent_ms)


def _shares(jobs: Jobs) -> list[Jobs]:
    named, size = [*jobs.items()], _VEHICLES_PER_SHARE
    return [dict(named[at : at + size]) for at in range(0, len(named), size)]
