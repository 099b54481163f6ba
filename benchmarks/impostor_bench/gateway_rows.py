"""A whole query through `impostor up`'s HTTP gateway and a warm cache, beside a bare handler."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from statistics import median

import aiohttp
import msgspec

from impostor.errors import ImpostorError
from impostor_bench.bus import subject_settings
from impostor_bench.bus_subjects import free_port, started
from impostor_bench.bus_traffic import Traffic
from impostor_bench.rows import Row
from impostor_bench.workload import Workload
from impostor_services.local.mock_lbs import nearest_place_lbs
from impostor_services.runtime.loop import run_loop
from impostor_services.runtime.settings import Settings

_FLEET = 10_000
_CONNECTIONS = 64
_QUERIES = 5000
_ONE_BY_ONE = 300
_CACHE_S = 86_400


def gateway(workload: Workload) -> Iterator[Row]:
    """The embedded server holds the state and is the bus, as when `up` is given neither."""
    with subject_settings(workload, None, None) as settings:
        yield from run_loop(_measure(workload, settings))


async def _measure(workload: Workload, settings: Settings) -> list[Row]:
    grid, folder = workload.parameters.grid, workload.folder
    traffic = Traffic(workload.fixes, grid, workload.scaled(_FLEET))
    settings = msgspec.structs.replace(settings, data_dir=str(folder / "up"))
    ours, bare = (f"127.0.0.1:{free_port()}" for _ in range(2))
    async with AsyncExitStack() as stack:
        lbs = await stack.enter_async_context(nearest_place_lbs(grid.box))
        flags = "--model", str(workload.model_path), "--http", ours, "--upstream", lbs.template
        for name, *command in (
            ("proxy", "impostor_services", "up", *flags, "--cache", str(_CACHE_S)),
            ("bare handler", "impostor_bench.gateway_baseline", bare),
        ):
            subject = await stack.enter_async_context(started(settings, folder, name, *command))
            await subject.ready()
        http = await stack.enter_async_context(aiohttp.ClientSession())

        def queries(many: int) -> list[bytes]:
            return [value for _, value in traffic.queries(many)]

        # A query from each cell fills the cache, and a first round gives vehicles their state.
        warming = _from_each_cell(workload) + queries(traffic.vehicles)
        for address in ours, bare:
            await _ask(http, address, warming, _CONNECTIONS)
        calls = lbs.calls
        rates: dict[str, list[float]] = {ours: [], bare: []}
        waits: dict[str, list[float]] = {ours: [], bare: []}
        for _ in range(workload.repeats):
            many, few = (queries(workload.scaled(size)) for size in (_QUERIES, _ONE_BY_ONE))
            for address in ours, bare:
                began = time.perf_counter()
                await _ask(http, address, many, _CONNECTIONS)
                rates[address].append(len(many) / (time.perf_counter() - began))
                waits[address].append(1000 * median(await _ask(http, address, few, 1)))
        if lbs.calls != calls:
            raise ImpostorError("the LBS was called, so the cache was not warm")
    work, baseline = "a query through the gateway, with a warm cache", "bare aiohttp handler"
    note = f"{traffic.vehicles:,} vehicles, {_CONNECTIONS} connections"
    return [
        Row(work, "queries/s", rates[ours], baseline, rates[bare], note=note),
        Row(f"{work}, p50", "ms", waits[ours], baseline, waits[bare], note="one at a time"),
    ]


def _from_each_cell(workload: Workload) -> list[bytes]:
    model, at = workload.model, int(workload.fixes.time.min())
    lat, lon = (own.tolist() for own in model.parameters.chart.centres(model.territory.cells))
    return [
        msgspec.json.encode({"id": 0, "vehicle": f"cell-{n}", "time": at, "lat": y, "lon": x})
        for n, (y, x) in enumerate(zip(lat, lon, strict=True))
    ]


async def _ask(
    http: aiohttp.ClientSession, address: str, queries: Sequence[bytes], connections: int
) -> list[float]:
    """Each connection asks again as soon as it has its answer. Returns each query's seconds."""
    waiting, seconds = iter(queries), []

    async def connection() -> None:
        for query in waiting:
            began = time.perf_counter()
            async with http.post(f"http://{address}/v1/queries", data=query) as response:
                await response.read()
            if response.status != 200:
                raise ImpostorError(f"a query got status {response.status}")
            seconds.append(time.perf_counter() - began)

    await asyncio.gather(*(connection() for _ in range(connections)))
    return seconds
