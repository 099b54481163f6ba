"""Gives jobs their outcomes, with one call to the blender for many vehicles."""

import asyncio
from collections.abc import Mapping

from impostor.errors import Reason, Refusal
from impostor.limits import WINDOW_S
from impostor.synthesis.blender import Blender, Query
from impostor.traces.fixes import Trajectory
from impostor_services.runtime import logs
from impostor_services.worker.histories import Loaded
from impostor_services.worker.jobs import Job

# Between calls, other shares' writes flow to Redis, and the bus and the rest of `up` get a turn.
_MOST_PER_CALL = 42


async def blend(blender: Blender, loaded: Loaded, tracks: Mapping[str, Trajectory]) -> None:
    """An outcome stands only once its history is stored. A round has one job of each vehicle."""
    jobs, queries = [step.job for step in loaded.steps], [step.query for step in loaded.steps]
    if tracks:
        for step in loaded.steps:
            step.query.trajectory = _window(tracks.get(step.pseudonym), step.job.time)
    waiting, done = [*loaded.others.items()], 0
    while waiting or jobs:
        asked = []
        for name, (_, _, history, own) in waiting:
            job = own[done]
            try:
                state = history.state_for(job.start)
            except Refusal as refusal:
                job.outcome = refusal.reason
                continue
            track = _window(tracks.get(name), job.time)
            queries.append(
                Query(job.key, state, job.time, job.cell, job.impostors, track, job.beside)
            )
            jobs.append(job)
            asked.append((history, job.start))
        for first in range(0, len(jobs), _MOST_PER_CALL):
            if first or done:
                await asyncio.sleep(0)
            part = slice(first, first + _MOST_PER_CALL)
            _call(blender, jobs[part], queries[part])
        for history, start in asked:
            history.note(start)
        jobs, queries, done = [], [], done + 1
        waiting = [(name, held) for name, held in waiting if len(held.jobs) > done]


def _call(blender: Blender, jobs: list[Job], queries: list[Query]) -> None:
    for job, outcome in zip(jobs, blender.blend_all(queries), strict=True):
        if not isinstance(outcome, Exception):
            job.outcome = outcome
        elif isinstance(outcome, Refusal):
            job.outcome = outcome.reason
        else:
            # One vehicle's damaged state must not stop the stream, nor be retried for ever.
            logs.failure("cannot blend a query", outcome)
            job.outcome = Reason.INTERNAL


def _window(track: Trajectory | None, time: int) -> Trajectory | None:
    if track is None:
        return None
    rows = slice(*track.time.searchsorted([time - WINDOW_S, time + 1]))
    return Trajectory(*(column[rows] for column in track))  # type: ignore[arg-type]
