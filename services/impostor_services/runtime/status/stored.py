"""The part of the status that Redis holds: the model, or how far the first one has got."""

import asyncio
from typing import NamedTuple

from msgspec.structs import replace

from impostor.errors import ModelError
from impostor.model.file import loads
from impostor.model.parameters import Parameters
from impostor.model.region_list import region_facts
from impostor.model.strength import WEAK_BELOW
from impostor.redis_client import REDIS_DOWN, Client
from impostor.store.feed import Feed
from impostor.store.models import Entry, Models, verified
from impostor_services.runtime.clock import Clock
from impostor_services.runtime.status.facts import Facts
from impostor_services.runtime.status.report import Learning, ModelStatus, Problem, Region

# For a first model. A few vehicles on one road would pass the other checks within minutes.
LEAST_FIXES = 1000
# A Redis that hangs must not hold up the page that would say so.
_PATIENCE_S = 2.0
_NO_ANSWER: tuple[type[Exception], ...] = (TimeoutError, *REDIS_DOWN)
NO_DETAILS = Problem(
    "Redis does not answer, so the model's details may be missing or old.", "Check that Redis runs."
)


class Stored(NamedTuple):
    model: ModelStatus | None
    learning: Learning | None
    warnings: list[Problem]
    silent: bool  # Redis did not answer even a small request


class StoredReader:
    """Redis is asked only when somebody looks, and for each model's file only once."""

    def __init__(self, facts: Facts, clock: Clock) -> None:
        self._facts = facts
        self._clock = clock
        self._lock = asyncio.Lock()
        self._entry: Entry | None = None
        self._model: ModelStatus | None = None

    async def read(self, served: str | None) -> Stored:
        """`served` is the version of this process's worker, if it has one."""
        learning, warnings, silent = None, list[Problem](), False
        if client := self._facts.client:
            try:
                learning = await self._refresh(client, served, warnings)
            except _NO_ANSWER:
                silent = True
        if not (self._entry and self._model):
            return Stored(None, learning, warnings, silent)
        age_s = round(max(0.0, self._clock.wall_s() - self._entry.published_at), 1)
        return Stored(replace(self._model, age_s=age_s), None, warnings, silent)

    async def _refresh(
        self, client: Client, served: str | None, warnings: list[Problem]
    ) -> Learning | None:
        models = Models(client)
        async with self._clock.timeout(_PATIENCE_S):
            catalog, feed = await models.catalog(), await Feed(client).read()
        if catalog.held:
            what = "The model is held, so the builder does not replace it."
            warnings.append(Problem(what, "Run `impostor model resume` to let it."))
        entries = [one for one in catalog.models if one.version == served] or catalog.models
        if entries:
            try:
                async with self._lock:
                    await self._describe(models, entries[0])
            except _NO_ANSWER:
                warnings.append(NO_DETAILS)
                return None
            if self._model is None:
                remedy = "Publish a good one, or finish upgrading the services."
                warnings.append(Problem("The stored model cannot be read.", remedy))
        if entries or served:
            return None
        self._entry = self._model = None
        builder_runs = feed.builder_runs and catalog.parameters is not None
        if not builder_runs:
            what = "No builder is at work, so no model will be learned."
            warnings.append(Problem(what, "Start `impostor builder`, or publish a model."))
        last, least = self._facts.rebuild, (catalog.parameters or Parameters).min_vehicles
        on_map, cells = (last.on_map, last.cells) if last else (None, None)
        needed = self._facts.impostors + 1
        return Learning(feed.fixes, LEAST_FIXES, on_map, cells, needed, least, builder_runs)

    async def _describe(self, models: Models, entry: Entry) -> None:
        if entry != self._entry:
            async with self._clock.timeout(_PATIENCE_S):
                pieces = await models.file(entry.version)
            self._entry, self._model = entry, await asyncio.to_thread(_described, entry, pieces)


def _described(entry: Entry, pieces: list[bytes]) -> ModelStatus | None:
    try:
        model = loads(verified(pieces, entry.version))
    except ModelError:
        return None
    regions = [
        Region(
            number,
            cell_size_m=float(one["cell_size_m"]),
            cells=one["cells"],
            visited=one["visited"],
            share=round(float(one["share"]), 4),
            strength=one["strength"],
            weak=one["strength"] < WEAK_BELOW,
            serves=one["serves"],
        )
        for number, one in enumerate(region_facts(model), 1)
    ]
    strength = float(model.strength)
    return ModelStatus(entry.version, entry.origin, 0, strength, strength < WEAK_BELOW, regions)
