"""The builder rebuilds the model on a schedule, from what ingest has gathered."""

import asyncio
import os
import sys
from contextlib import suppress
from functools import partial

import msgspec
from msgspec.structs import replace

from impostor.errors import InputError
from impostor.limits import WINDOW_S
from impostor.model.parameters import Parameters
from impostor.model.survey import Survey
from impostor.randomness import new_id
from impostor.redis_client import REDIS_DOWN
from impostor.store.feed import Feed, FeedState
from impostor.store.models import Catalog, Models
from impostor.territory.regions import EVERYWHERE
from impostor.territory.zones import Pin, middle_of
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.runtime.metrics import BuildOutcome
from impostor_services.runtime.settings import Settings
from impostor_services.runtime.status.facts import Rebuild

SERVICE = "builder"
_TICK_S = 0.5
# The least wall time between rebuilds that a fast replay, or the lack of a model, brings forward.
_REST_S = 10.0
# And the least in times the last one's length, so that they take a quarter of a core at most.
_REST_FACTOR = 3
_NICENESS = 10


class Report(msgspec.Struct):
    outcome: BuildOutcome
    detail: str = ""
    fixes: int = 0
    dropped: dict[str, int] = {}
    strength: float | None = None  # of the model, if one was built
    left_out: float | None = None  # likewise: the share of the fixes that it has no region for
    weak: list[str] = []
    on_map: int | None = None  # fixes counted so far
    cells: int | None = None  # of a model that was refused: those visited, in its best region
    added: list[tuple[int, str, str | None]] = []  # regions: number, time zone, and any doubt of it


def learning_map(settings: Settings) -> Parameters:
    """The map that the settings name for a proxy with no model."""
    grid, area = settings.map
    if area is None and grid.size <= settings.impostors:
        raise InputError(
            f"too few cells to hide in: a batch takes {settings.impostors + 1} and the map has "
            f"{grid.size}; give a larger --bbox or a smaller --cell-size"
        )
    return Parameters(grid, settings.pins[0].timezone, area=area)


def zone_pins(
    settings: Settings, parameters: Parameters, survey: Survey | None = None
) -> list[Pin]:
    """For new regions: the settings' zones if they name several. Else the regions' too."""
    if len(settings.pins) > 1:
        return settings.pins
    if not (survey and survey.regions):
        return [Pin(parameters.timezone, 0, 0)]
    own = [Pin(one.timezone, *middle_of(one.grid)) for one, _ in survey.regions]
    # UTC is what a zone is when nobody has named it.
    return [pin for pin in own + settings.pins if pin.timezone != "UTC"] or own


def is_due(
    feed: FeedState, catalog: Catalog, waited_s: float, every_s: float, last_took_s: float
) -> bool:
    """The schedule runs on the wall clock and on event time, whichever is quicker."""
    if feed.fixes == feed.built_fixes or feed.positions.now is None:
        return False
    moved = feed.positions.now - feed.built_until >= min(every_s, WINDOW_S)
    # A model that is being learned is thin at first, so it is renewed whenever the data doubles.
    learning = not catalog.models or bool(catalog.learning and feed.fixes >= 2 * feed.built_fixes)
    rested = waited_s >= max(_REST_S, _REST_FACTOR * last_took_s)
    return waited_s >= every_s or (rested and (moved or learning))


async def run_builder(context: Context) -> None:
    builder = Builder(context)
    await builder.prepare()
    await builder.run(context)


class Builder:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._clock = context.clock
        self._name = new_id()
        self._feed = Feed(context.redis)
        self._models = Models(context.redis)
        self._tried_at = self._clock.wall_s()
        self._took_s = 0.0
        self._working = True
        self._own_map = False  # whether to name it again if Redis forgets

    async def prepare(self) -> None:
        """Before any fix arrives: name the map, and ask ingest to hold fixes until counted."""
        await self._context.patiently(SERVICE, self._name_the_map)
        await self._context.patiently(SERVICE, self._lead)
        self._context.health.has(SERVICE, "redis")

    async def _name_the_map(self) -> None:
        """Only --bbox replaces a map that is being learned."""
        wanted, catalog = learning_map(self._context.settings), await self._models.catalog()
        if wanted.area != EVERYWHERE or catalog.unchosen or not catalog.parameters:
            before, catalog = catalog, await self._models.learn_on(wanted)
            if before.models and before.unchosen and wanted.area != EVERYWHERE:
                remedy = "build a model of that box, and publish it with --new-map"
                detail = f"it is not used; {remedy}" if catalog.models else "it replaces that map"
                logs.warning("--bbox was given, but a map has been learned", detail=detail)
        self._own_map = wanted.area != EVERYWHERE or catalog.unchosen

    async def run(self, context: Context) -> None:
        while await context.pause(_TICK_S):
            context.health.turn(SERVICE)
            if feed := await context.patiently(SERVICE, self._due):
                await self._rebuild(feed)
        with suppress(*REDIS_DOWN):
            await self._feed.lead(self._name, hold_fixes=False, lease_ms=1)

    async def _lead(self) -> bool:
        # While rebuilds fail, fixes are not held past the window for them.
        return await self._feed.lead(self._name, hold_fixes=self._working)

    async def _due(self) -> FeedState | None:
        if not await self._lead():
            return None
        catalog, feed = await self._models.catalog(), await self._feed.read()
        if catalog.models and not catalog.learning and self._context.settings.bbox is None:
            self._own_map = False  # workers serve on with the operator's model
        if catalog.parameters is None and self._own_map:
            await self._name_the_map()
        waited_s = self._clock.wall_s() - max(self._tried_at, feed.built_at)
        every_s = self._context.settings.rebuild_every_s
        return feed if is_due(feed, catalog, waited_s, every_s, self._took_s) else None

    async def _rebuild(self, feed: FeedState) -> None:
        context, started = self._context, self._clock.monotonic_s()
        report = await self._run_child()
        if report is None:
            return
        self._tried_at, self._working = self._clock.wall_s(), report.outcome != "failed"
        seconds = self._took_s = self._clock.monotonic_s() - started
        context.health.facts.rebuild = Rebuild(report.outcome, report.on_map, report.cells)
        context.metrics.builds.labels(report.outcome).inc()
        context.metrics.build_time.observe(seconds)
        for reason, count in report.dropped.items():
            context.metrics.dropped.labels(reason).inc(count)
        log = logs.warning if report.outcome in ("refused", "failed") else logs.info
        log(
            "rebuilt",
            outcome=report.outcome,
            detail=report.detail,
            fixes=report.fixes,
            seconds=round(seconds, 2),
            strength=report.strength,
            left_out=report.left_out,
        )
        for number, timezone, doubt in report.added:
            log = logs.warning if doubt else logs.info
            log("region added", region=number, timezone=timezone, detail=doubt)
        for weak in report.weak:
            logs.warning("weak model", service=SERVICE, detail=weak)
        if report.outcome not in ("failed", "overtaken"):
            await context.patiently(SERVICE, partial(self._feed.note_build, feed, self._tried_at))

    async def _run_child(self) -> Report | None:
        """None if told to stop. Killing a rebuild is safe at any point."""
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "impostor_services.builder.rebuild"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            start_new_session=True,
        )
        assert child.stdin and child.stdout
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, child.pid, _NICENESS)
        # On stdin, as other users can read a command line. It has no use for the secret.
        child.stdin.write(msgspec.json.encode(replace(self._context.settings, secret=None)) + b"\n")
        output = asyncio.ensure_future(child.stdout.read())
        try:
            while not (await asyncio.wait([output], timeout=_TICK_S))[0]:
                if self._context.stop.is_set():
                    return None
                self._context.health.turn(SERVICE)
                with suppress(*REDIS_DOWN):
                    await self._lead()
        finally:
            if not output.done():
                with suppress(ProcessLookupError):
                    child.kill()
            child.stdin.close()
            await asyncio.gather(output, child.wait())
        try:
            return msgspec.json.decode(output.result(), type=Report)
        except msgspec.DecodeError:
            return Report("failed", f"the rebuild ended with status {child.returncode}")
