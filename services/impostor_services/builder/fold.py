"""Adding what is new in each trajectory to the counts, and to the map's regions.

Each vehicle's watermark is stored in one step with the counts that reach up to it, so a fix is
counted once whatever crashes, and however many builders run.
"""

from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from impostor.errors import ImpostorError, ModelError
from impostor.model import container
from impostor.model.counts import Counts, layout_of
from impostor.model.file import loads
from impostor.model.parameters import Parameters
from impostor.model.survey import Region, Survey
from impostor.model.survey_file import pack_survey, unpack_survey
from impostor.redis_client import Client
from impostor.store.models import Catalog, Models, verified
from impostor.store.trajectories import Trajectories
from impostor.territory.regions import EVERYWHERE
from impostor.territory.zones import Pin
from impostor.traces.cleaning import clean_tracks
from impostor.traces.clock import SILENCE_S
from impostor.traces.fixes import Tracks

_VEHICLES_PER_READ = 64
_FIXES_PER_FOLD, _VEHICLES_PER_FOLD = 500_000, 4096
_VEHICLES_PER_COMMIT = 20_000
# A fix further ahead of the feed waits for it, or it would hide its vehicle's next ones.
_AHEAD_S = 600


async def survey_so_far(models: Models, catalog: Catalog, pins: Sequence[Pin]) -> Survey:
    """The builder's own, or else that of the newest model that can be read."""
    parameters = catalog.parameters
    assert parameters is not None
    with suppress(ImpostorError):
        survey = _unpacked(await models.counts(), parameters)
        if survey.overall.layout == layout_of(parameters):
            return survey
    for entry in catalog.models:
        with suppress(ImpostorError):
            model = loads(verified(await models.file(entry.version), entry.version))
            if model.overall.layout == layout_of(parameters):
                return Survey.of(model)
    return Survey.begun(parameters, pins)


def _unpacked(stored: bytes, parameters: Parameters) -> Survey:
    if container.format_of(container.COUNTS, stored) == container.REGIONS:
        return unpack_survey(container.COUNTS, stored)[0]
    counts = Counts.from_bytes(stored)
    return Survey(parameters, (Region(parameters, counts),), Counts(layout=counts.layout))


def _packed(survey: Survey) -> bytes:
    if survey.parameters.area is None:
        return survey.regions[0].counts.to_bytes()
    return pack_survey(container.COUNTS, survey)


class Fold:
    def __init__(
        self, client: Client, models: Models, catalog: Catalog, survey: Survey, now: int
    ) -> None:
        self.catalog, self.survey = catalog, survey
        self.fixes = 0
        self.dropped: Counter[str] = Counter()
        self._parameters = survey.parameters
        self._models = models
        self._trajectories = Trajectories(client, self._parameters.chart)
        self._now = now
        self.known_regions = len(survey.regions)  # those after them are new

    async def grow(self, pins: Sequence[Pin]) -> None:
        """Add and widen regions first, so that the fixes which call for them are counted there."""
        if self._parameters.area == EVERYWHERE:
            census = Counts()
            async for raw, since in self._chunks():
                tracks, _ = clean_tracks(raw, self._parameters.chart)
                census += self.survey.census(tracks.take(tracks.time > since[tracks.vehicle]))
            self.survey = self.survey.grown(census, pins)
            self.known_regions = self.survey.known

    async def run(self) -> None:
        uncommitted: Survey | None = None
        marks: dict[str, int] = {}
        async for raw, since in self._chunks():
            counted = self._count(raw, since, marks)
            uncommitted = uncommitted + counted if uncommitted else counted
            if len(marks) >= _VEHICLES_PER_COMMIT:
                await self._commit(uncommitted, marks)
                uncommitted, marks = None, {}
        if uncommitted:
            await self._commit(uncommitted, marks)

    async def _chunks(self) -> AsyncIterator[tuple[Tracks, NDArray[np.int64]]]:
        """Every trajectory once, with the time that its vehicle is counted up to."""
        parts: list[Tracks] = []
        async for names in self._pseudonyms():
            parts.append(await self._trajectories.read(names))
            vehicles = len(parts) * _VEHICLES_PER_READ
            if sum(map(len, parts)) >= _FIXES_PER_FOLD or vehicles >= _VEHICLES_PER_FOLD:
                yield await self._with_marks(_joined(parts))
                parts = []
        if parts:
            yield await self._with_marks(_joined(parts))

    async def _pseudonyms(self) -> AsyncIterator[list[str]]:
        seen: set[str] = set()
        names: list[str] = []
        async for name in self._trajectories.pseudonyms():
            if name not in seen:
                seen.add(name)
                names.append(name)
            if len(names) == _VEHICLES_PER_READ:
                yield names
                names = []
        if names:
            yield names

    async def _with_marks(self, raw: Tracks) -> tuple[Tracks, NDArray[np.int64]]:
        since = np.array(await self._models.watermarks(raw.names), np.int64)
        # A mark that far ahead dates from another feed, whose clock has since been outvoted.
        since[since > self._now + SILENCE_S] = 0
        return raw.take(raw.time <= self._now + _AHEAD_S), since

    def _count(self, raw: Tracks, since: NDArray[np.int64], marks: dict[str, int]) -> Survey:
        """What the chunk adds. It also moves `marks` on."""
        chart = self._parameters.chart
        tracks, dropped = clean_tracks(raw, chart)
        # Those up to the watermark were counted as dropped by an earlier fold.
        _, dropped_before = clean_tracks(raw.take(raw.time <= since[raw.vehicle]), chart)
        reached = since.copy()
        np.maximum.at(reached, tracks.vehicle, tracks.time)
        marks.update(zip(tracks.names, reached.tolist(), strict=True))
        newly_dropped = dict(Counter(dropped) - Counter(dropped_before))
        return self.survey.counted(tracks, since, self.known_regions, newly_dropped)

    async def _commit(self, counted: Survey, marks: dict[str, int]) -> None:
        # Rare patterns wait for company by the feed's time. By the fixes' own, one wrong clock
        # would end every wait at once.
        now, least = self._now, self._parameters.min_vehicles
        survey = self.survey + counted.each(lambda counts: replace(counts, rare_since=now))
        survey = survey.each(lambda counts: counts.expired(least, now))
        try:
            packed = _packed(survey)
        except ModelError:  # past the size limit; most of that is rare patterns, so they go early
            survey = survey.each(lambda counts: counts.published(least))
            packed = _packed(survey)
        self.catalog = await self._models.store_counts(self.catalog, packed, marks)
        self.fixes += counted.overall.fixes
        self.dropped.update(counted.overall.dropped)
        await self._trajectories.release(marks, now)
        self.survey = survey


def _joined(parts: list[Tracks]) -> Tracks:
    firsts = np.cumsum([0, *(len(part.names) for part in parts)]).tolist()
    vehicle = np.concatenate([part.vehicle + at for part, at in zip(parts, firsts, strict=False)])
    columns = zip(*(part.trajectory(0, len(part)) for part in parts), strict=True)
    names = [name for part in parts for name in part.names]
    return Tracks(names, vehicle, *map(np.concatenate, columns))
