"""The simulated fleet as a client of the gateway, and the record of what each query showed the LBS.

Every taxi reports its positions, and one of them asks. Queries go one at a time and there is no
cache, so the calls that the LBS gets meanwhile are exactly that query's batch.
"""

import asyncio
from collections import deque
from typing import Any

import aiohttp
import numpy as np
from msgspec import Struct

from impostor.errors import ImpostorError
from impostor.grid import Grid
from impostor.localtime import DAY_S
from impostor.randomness import new_id
from impostor.traces.fixes import Fixes
from impostor_services.local.mock_lbs import MockLbs

ASKS_EVERY_S = 300
_BATCHES_SHOWN = 3
_TRACK_FIXES = 20

Point = tuple[float, float]  # latitude and longitude


class Asked(Struct):
    """One query, from both sides."""

    time: int
    at: Point  # where the vehicle really is
    calls: list[Point]  # what the LBS was asked about
    answer: dict[str, Any]  # as the gateway gave it


class Frame(Struct):
    queries: list[Asked]  # the followed taxi's latest, oldest first
    track: list[Point]  # its latest fixes
    fleet: list[Point]  # where the other taxis are


class Fleet:
    def __init__(self, day: Fixes, grid: Grid, gateway: aiohttp.ClientSession, lbs: MockLbs):
        """`day` holds 24 hours of fixes in time order. It is driven again each day."""
        self._day, self._grid, self._gateway, self._lbs = day, grid, gateway, lbs
        self._start = self._now = int(day.time[0]) // ASKS_EVERY_S * ASKS_EVERY_S
        self._queries = deque[Asked](maxlen=_BATCHES_SHOWN)
        self._track = deque[Point](maxlen=_TRACK_FIXES)
        self._turn = asyncio.Lock()

    async def drive(self) -> Frame:
        """Report the next five minutes' positions, and let the followed taxi ask."""
        since = self._start + (self._now - self._start) % DAY_S
        fixes = self._day.take(
            slice(*np.searchsorted(self._day.time, [since, since + ASKS_EVERY_S]))
        )
        columns = fixes.vehicle, fixes.time + (self._now - since), fixes.lat, fixes.lon
        positions = [
            {"vehicle": fixes.names[vehicle], "time": time, "lat": lat, "lon": lon}
            for vehicle, time, lat, lon in zip(*(c.tolist() for c in columns), strict=True)
        ]
        receipt = await self._post("/v1/positions", positions)
        if "error" in receipt:
            raise ImpostorError(f"the fleet's positions were refused: {receipt['error']}")
        if since == self._start:
            self._track.clear()
        followed = fixes.names[0]
        own = [position for position in positions if position["vehicle"] == followed]
        self._track.extend((position["lat"], position["lon"]) for position in own)
        self._queries.append(await self._ask(followed, own[-1]["time"], self._track[-1]))
        self._now += ASKS_EVERY_S
        others = {p["vehicle"]: (p["lat"], p["lon"]) for p in positions if p["vehicle"] != followed}
        return Frame([*self._queries], [*self._track], [*others.values()])

    async def visit(self, at: Point) -> Asked:
        """Ask from a point. Each cell has its own visitor, as no vehicle jumps across a city."""
        return await self._ask(f"visitor-{self._grid.cell(*at)}", self._queries[-1].time, at)

    async def _ask(self, vehicle: str, time: int, at: Point) -> Asked:
        query = {"id": new_id(), "vehicle": vehicle, "time": time, "lat": at[0], "lon": at[1]}
        async with self._turn:
            self._lbs.asked.clear()
            answer = await self._post("/v1/queries", query | {"payload": {"find": "fuel"}})
            return Asked(time, at, sorted(self._lbs.asked), answer)

    async def _post(self, route: str, body: object) -> dict[str, Any]:
        async with self._gateway.post(route, json=body) as response:
            return await response.json()
