"""The real services on a throwaway server: a query up close, a cache, a fleet and a model swap."""

import asyncio
import json
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import aiohttp
import numpy as np

from impostor.errors import ImpostorError
from impostor.grid import OFF_MAP, Grid
from impostor.traces.fixes import Fixes
from impostor_services.gateway.service import run_gateway
from impostor_services.gateway.settings import GatewaySettings
from impostor_services.local.mock_lbs import nearest_place_lbs
from impostor_services.local.replay import Replay, Script
from impostor_services.local.up import ModelFile, run_up
from impostor_services.runtime.context import Context, open_context
from impostor_services.runtime.loop import together
from impostor_services.runtime.metrics import PREFIX
from impostor_services.runtime.settings import Settings

# The fleet's traffic is spread over this long, and cut short once the swap has been shown.
_LONGEST_RUN_S = 40.0
_MOST_FIXES = 48_000
_SLICES = 40
_SLICES_AFTER_SWAP = 2
_SWAP_PATIENCE_S = 60.0
_CACHE_S = 3600
_MOST_SHARING = 120

Say = Callable[[str], object]


async def run_demo(settings: Settings, model: ModelFile, later: Fixes, say: Say) -> None:
    """`later` holds fixes that the model has not seen, in time order."""

    async def show(context: Context) -> None:
        try:
            if await until(context, lambda: not context.health.unready()):
                await _over_http(context, model.parameters.grid, later, say)
                await _fleet(context, model.parameters.grid, later.take(slice(_MOST_FIXES)), say)
        finally:
            context.stop.set()

    async with open_context(settings) as context:
        await together(context, partial(run_up, model=model), show)


async def _over_http(context: Context, grid: Grid, later: Fixes, say: Say) -> None:
    on_map = np.flatnonzero(grid.cells(later.lat, later.lon) != OFF_MAP)
    if len(on_map) == 0:
        raise ImpostorError("the last part of the traces has no fix on the map")
    firsts = np.sort(on_map[np.unique(later.vehicle[on_map], return_index=True)[1]])
    query, *others = (
        {
            "id": f"q-{number}",
            "vehicle": later.names[later.vehicle[row]],
            "time": int(later.time[row]),
            "lat": round(float(later.lat[row]), 6),
            "lon": round(float(later.lon[row]), 6),
            "payload": {"find": "fuel"},
        }
        for number, row in enumerate(firsts[:_MOST_SHARING].tolist(), 1)
    )
    http = f"127.0.0.1:{free_port()}"
    front = replace(context, stop=asyncio.Event())
    batches = await context.bus.consume(context.settings.topic_blended_queries, None)

    async def ask(_: Context) -> None:
        try:
            if not await until(front, lambda: not context.health.unready()):
                return
            async with aiohttp.ClientSession(f"http://{http}") as session:
                answer, own_calls = await _ask(session, query), lbs.calls
                shared = await asyncio.gather(*(_ask(session, other) for other in others))
        finally:
            front.stop.set()
        if "result" not in answer:
            raise ImpostorError(f"the first query was answered with {answer.get('error')}")
        batch = json.loads((await batches.poll(1, 5))[0].value)
        locations = batch.pop("locations")
        say(f"\nA vehicle asks over HTTP for the nearest fuel:\n  {json.dumps(query)}")
        say(f"\nThe LBS sees no vehicle, and {len(locations)} cell centres:\n  {json.dumps(batch)}")
        for at in range(0, len(locations), 4):
            say("  " + "   ".join(f"{p['lat']:.6f},{p['lon']:.6f}" for p in locations[at : at + 4]))
        nearest = json.dumps(answer["result"]["places"][0])
        say(f"\nAfter {own_calls} calls to a simulated LBS, the vehicle gets its own:\n  {nearest}")
        if served := sum("result" in each for each in shared):
            calls, uncached = lbs.calls - own_calls, served * len(locations)
            say(
                f"\n{served} more vehicles ask, and share replies through --cache {_CACHE_S}:\n"
                f"  {calls:,} calls in place of {uncached:,}, which saves {uncached - calls:,} "
                f"and leaves {calls / served:.2f} a query"
            )

    async with nearest_place_lbs(grid.box) as lbs:
        gateway = GatewaySettings(
            http=http, upstream=lbs.template, rerank="places", cache_s=_CACHE_S
        )
        await together(front, lambda _: run_gateway(front, gateway), ask)
    await batches.close()


async def _ask(session: aiohttp.ClientSession, query: object) -> dict[str, Any]:
    async with session.post("/v1/queries", json=query) as response:
        return await response.json()


async def _fleet(context: Context, grid: Grid, fixes: Fixes, say: Say) -> None:
    def counted(name: str, **labels: str) -> float:
        return context.metrics.registry.get_sample_value(PREFIX + name, labels) or 0

    def swapped() -> bool:
        return counted("model_swaps_total") > 1

    def no_swap() -> bool:
        return any(
            counted("builds_total", outcome=end) for end in ("unchanged", "refused", "failed")
        )

    left = _SLICES_AFTER_SWAP

    def slices() -> Iterator[Fixes]:
        nonlocal left
        for rows in np.array_split(np.arange(len(fixes)), _SLICES):
            if left == _SLICES_AFTER_SWAP and swapped():
                say(f"  after {replay.totals.queries:,} queries: a rebuilt model is swapped in")
            if (left := left - swapped()) < 0:
                return
            yield fixes.take(rows)

    speed = max(1.0, float(fixes.time[-1] - fixes.time[0]) / _LONGEST_RUN_S)
    vehicles = len(np.unique(fixes.vehicle))
    say(f"\n{vehicles:,} vehicles drive at {speed:,.0f} times real time, asking every 5 minutes.")
    replay = Replay(context, Script(speed, every_s=300, stand_in=True, chart=grid))
    totals = await replay.run(slices())
    if left == _SLICES_AFTER_SWAP:
        with suppress(TimeoutError):
            await asyncio.wait_for(until(context, lambda: swapped() or no_swap()), _SWAP_PATIENCE_S)
        say(f"  after the traffic: {'a' if swapped() else 'no'} rebuilt model is swapped in")
    say("\n" + "\n".join(totals.lines(checked=True)))
    if totals.wrong or totals.unanswered:
        raise ImpostorError("not every vehicle got its own answer")


async def until(context: Context, condition: Callable[[], bool]) -> bool:
    while await context.pause(0.05):
        if condition():
            return True
    return False


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
