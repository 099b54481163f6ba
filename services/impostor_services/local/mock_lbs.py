"""A stand-in LBS on loopback for the demo: it lists the simulated fuel stations near a point."""

import heapq
import math
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from aiohttp import web

from impostor.grid import Box
from impostor.limits import MAX_IMPOSTORS
from impostor.randomness import uniforms

STATIONS = 120
LISTED = 8


@dataclass
class MockLbs:
    template: str = ""
    calls: int = 0
    # The latitude and longitude of the latest calls, as many as one batch can make.
    asked: deque[tuple[float, float]] = field(
        default_factory=lambda: deque(maxlen=MAX_IMPOSTORS + 1)
    )


@asynccontextmanager
async def nearest_place_lbs(box: Box) -> AsyncIterator[MockLbs]:
    """Serve `{"places": [{"name", "lat", "lon"}]}`, nearest first, on a free port."""
    shares = uniforms(b"", b"fuel stations", 2 * STATIONS).reshape(-1, 2).tolist()
    places = [
        (
            f"Fuel station {number}",
            round(box.south + north * (box.north - box.south), 6),
            round(box.west + east * (box.east - box.west), 6),
        )
        for number, (north, east) in enumerate(shares, 1)
    ]
    narrowing = math.cos(math.radians(box.south))
    lbs = MockLbs()

    async def nearest(request: web.Request) -> web.Response:
        lbs.calls += 1
        lat, lon = float(request.query["lat"]), float(request.query["lon"])
        lbs.asked.append((lat, lon))
        near = heapq.nsmallest(
            LISTED, places, key=lambda at: math.hypot(at[1] - lat, (at[2] - lon) * narrowing)
        )
        listed = [dict(zip(("name", "lat", "lon"), place, strict=True)) for place in near]
        return web.json_response({"places": listed})

    app = web.Application()
    app.router.add_get("/nearest", nearest)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        lbs.template = f"http://127.0.0.1:{runner.addresses[0][1]}/nearest?lat={{lat}}&lon={{lon}}"
        yield lbs
    finally:
        await runner.cleanup()
