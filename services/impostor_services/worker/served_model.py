"""The model that a worker serves, swapped for the catalog's without a pause."""

import asyncio
import math
from contextlib import suppress
from typing import NamedTuple

from impostor.redis_client import REDIS_DOWN
from impostor.store.models import Entry, Models, verified
from impostor.synthesis.blender import Blender
from impostor.wire.codec import encoder
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.runtime.warm_up import warm_blender
from impostor_services.worker.centres import Centres
from impostor_services.worker.preparing import Preparing, checked, code_digest

_POLL_EVERY_S = 0.5
_RETRY_BAD_AFTER_S = 60.0
_KEEP_EVERY_S = 3600.0


class Served(NamedTuple):
    entry: Entry
    blender: Blender
    centres: Centres
    strength: float


class ServedModel:
    """`current` is replaced in one assignment, and only by a model that is ready to blend."""

    def __init__(self, context: Context) -> None:
        self.current: Served | None = None
        self._context = context
        self._clock = context.clock
        self._models = Models(context.redis)
        self._lock = asyncio.Lock()
        self._failed_at: dict[Entry, float] = {}
        context.health.has("worker", "model", False)
        context.metrics.model_age.set_function(
            lambda: self._clock.wall_s() - self.current.entry.published_at if self.current else 0.0
        )

    async def follow(self, context: Context) -> None:
        """Poll, since a notification can be missed. With Redis away, serve on."""
        kept_at = -math.inf
        while await context.pause(_POLL_EVERY_S):
            with suppress(*REDIS_DOWN):
                await self.refresh()
                if self._clock.monotonic_s() - kept_at >= _KEEP_EVERY_S:
                    await self._models.keep(await self._models.catalog())
                    kept_at = self._clock.monotonic_s()

    async def refresh(self) -> None:
        """Take up the newest model in the catalog that works."""
        async with self._lock:
            entries = (await self._models.catalog()).models
            retry_before = self._clock.monotonic_s() - _RETRY_BAD_AFTER_S
            self._failed_at = {e: at for e, at in self._failed_at.items() if at > retry_before}
            for entry in entries:
                if self.current and self.current.entry == entry:
                    return
                if entry not in self._failed_at and await self._take_up(entry):
                    return

    async def _take_up(self, entry: Entry) -> bool:
        metrics = self._context.metrics
        pieces = await self._models.file(entry.version)
        preparing = Preparing(self._context.settings.impostors)
        stopping = asyncio.ensure_future(self._context.stop.wait())
        stopping.add_done_callback(lambda _: preparing.stop())
        try:
            self.current = await asyncio.to_thread(self._prepare, entry, pieces, preparing)
        except InterruptedError:
            return True
        except Exception as error:
            self._failed_at[entry] = self._clock.monotonic_s()
            metrics.model_failures.inc()
            logs.failure("cannot use a stored model", error, version=entry.version)
            return False
        finally:
            stopping.cancel()
        metrics.model.clear()
        metrics.model.labels(entry.version).set(1)
        metrics.model_strength.set(self.current.strength)
        metrics.model_swaps.inc()
        self._context.health.has("worker", "model")
        logs.info("serving model", version=entry.version, origin=entry.origin)
        return True

    def _prepare(self, entry: Entry, pieces: list[bytes], preparing: Preparing) -> Served:
        settings, serving = self._context.settings, self.current
        file, has_tables = verified(pieces, entry.version), settings.generator == "persistent"
        if has_tables:
            code_digest()  # at the first model, while the files are those that this process runs
        # With nothing being served there is no latency to spare, and this process is the quicker.
        if serving and has_tables:
            (model, too_thin, weaknesses), tables = preparing.apart(file)
        else:
            (model, too_thin, weaknesses), tables = checked(file, settings.impostors), []
        if too_thin:
            logs.warning("the model is too thin for the default n", detail=too_thin)
        for weak in weaknesses:
            logs.warning("weak model", service="worker", detail=weak)
        blender = warm_blender(model, settings, tables)
        if serving and serving.blender.map_id == blender.map_id:
            return Served(entry, blender, serving.centres, model.strength)
        centres = Centres(blender.chart, encoder(settings.wire_format))
        return Served(entry, blender, centres, model.strength)
