"""Gives jobs their outcomes, with one call to the blender for many vehicles."""

import asyncio

from impostor.errors import Reason, Refusal
from impostor.limits import WINDOW_S
from impostor.synthesis.blender import Blender
from impostor.synthesis.history import History
from impostor.traces.fixes import Trajectory
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.worker.histories import Loaded
from impostor_services.worker.jobs import Job, Jobs

# From this many queries on, a call is worth handing to a thread, so that the loop runs meanwhile.
_LEAST_FOR_A_THREAD = 100


class Blending:
    def __init__(self, context: Context) -> None:
        self._widened = context.metrics.widened
        # A blender serves one call at a time.
        self._turn = asyncio.Lock()

    async def blend(
        self,
        jobs: Jobs,
        blender: Blender,
        histories: dict[str, Loaded],
        tracks: dict[str, Trajectory],
    ) -> None:
        """An outcome stands only once its history is stored. Round k has each vehicle's job k."""
        waiting = [(own, histories[name].history, tracks.get(name)) for name, own in jobs.items()]
        done = 0
        while waiting:
            async with self._turn:
                widened = getattr(blender.generator, "widened", 0)
                await self._round(waiting, done, blender)
                self._widened.inc(getattr(blender.generator, "widened", 0) - widened)
            done += 1
            if waiting := [one for one in waiting if len(one[0]) > done]:
                # The bus's heartbeats, and the rest of `up`, must get their turn.
                await asyncio.sleep(0)

    async def _round(
        self, waiting: list[tuple[list[Job], History, Trajectory | None]], at: int, blender: Blender
    ) -> None:
        asked, queries = [], []
        for own, history, track in waiting:
            job = own[at]
            window = None if track is None else _window(track, job.time)
            try:
                query = history.query(
                    job.key, job.time, job.start, job.cell, job.impostors, window, job.beside
                )
            except Refusal as refusal:
                job.outcome = refusal.reason
            else:
                asked.append((job, history))
                queries.append(query)
        if len(queries) >= _LEAST_FOR_A_THREAD:
            outcomes = await asyncio.to_thread(blender.blend_all, queries)
        else:
            outcomes = blender.blend_all(queries)
        for (job, history), outcome in zip(asked, outcomes, strict=True):
            if not isinstance(outcome, Exception):
                job.outcome = outcome
                history.note(job.start)
            elif isinstance(outcome, Refusal):
                job.outcome = outcome.reason
            else:
                # One vehicle's damaged state must not stop the stream, nor be retried for ever.
                logs.failure("cannot blend a query", outcome)
                job.outcome = Reason.INTERNAL


def _window(track: Trajectory, time: int) -> Trajectory:
    rows = slice(*track.time.searchsorted([time - WINDOW_S, time + 1]))
    return Trajectory(*(column[rows] for column in track))  # type: ignore[arg-type]
