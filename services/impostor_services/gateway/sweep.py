"""What is swept, on what timetable, and the reading of its replies. Nothing here makes a call."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from hashlib import blake2b
from itertools import product
from typing import NamedTuple

import msgspec
import numpy as np

from impostor.arrays import Ints
from impostor.errors import InputError, ModelError
from impostor.grid import OFF_MAP
from impostor.redis_client import REDIS_DOWN
from impostor.store.models import Models
from impostor.territory.lattice import Lattice
from impostor.territory.regions import Territory, chart_of
from impostor.wire.codec import UNENCODABLE
from impostor.wire.failures import Failure
from impostor.wire.messages import Location, Reach
from impostor_services.gateway.cache import open_replies, request_namer
from impostor_services.gateway.escaping import BadPayload
from impostor_services.gateway.lbs import Failed, Outcome
from impostor_services.gateway.settings import SERVICE, GatewaySettings
from impostor_services.gateway.template import Call
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context

# A reply is renewed this long before it expires, or this share of its lifetime if that is less.
_EARLY_S, _EARLY_SHARE = 60.0, 0.1
# When a round fails, the one before it still serves.
_LIFETIMES_KEPT = 2
# The longest that a query for a missing reply is told to wait. Failed calls are retried after it.
RETRY_S = 60.0
_FOLLOW_EVERY_S = 5.0


class Place(NamedTuple):
    centre: Location
    reach: Reach


class Sweep:
    """Requests are numbered in the order of their calls: payload by payload, then cell by cell.

    Cells that the map gains are numbered after all those, so no number ever changes its meaning.
    """

    def __init__(self, context: Context, gateway: GatewaySettings, territory: Territory) -> None:
        template = gateway.template()
        assert template is not None
        self.territory = territory
        self.replies = open_replies(context, gateway, "sweep", _LIFETIMES_KEPT * gateway.cache_s)
        self._context, self._template, self._cache_s = context, template, gateway.cache_s
        self._name = request_namer(context, gateway)
        self._reach_of = cache(lambda spread: Reach.around([spread]))
        self.places: dict[int, Place] = self._places(territory.cells[:1])
        self._sample = next(iter(self.places.values()))
        self._numbers: dict[bytes, int] = {}
        self.payloads: list[object] = []
        for payload in gateway.swept_payloads:
            if self.find(payload) is None:
                self._numbers |= dict.fromkeys(self._marks(payload), len(self.payloads))
                self.payloads.append(payload)

        self.gap_s = 1 / gateway.swept_calls_per_s
        self.every_s = gateway.cache_s - min(_EARLY_S, _EARLY_SHARE * gateway.cache_s)
        self.places, self.requests = {}, list[bytes]()
        self._wanted: list[tuple[int, int]] = []  # each request's payload and cell
        self._request_for: dict[tuple[int, int], bytes] = {}
        self.cover(territory)
        telling = self.requests
        if isinstance(territory.chart, Lattice):
            # Replicas that start at different times must agree, though the map grows.
            anywhere = self._places(np.zeros(1, np.int64))[0]
            telling = [self._name(self._call(payload, anywhere)) for payload in self.payloads]
        self.name = blake2b(b"".join(telling), digest_size=8).hexdigest()

    @property
    def round_s(self) -> float:
        return len(self.requests) * self.gap_s

    def cover(self, territory: Territory) -> None:
        """Sweep its cells too. Raises `InputError` if a round would then take too long."""
        new = np.setdiff1d(territory.cells, np.array([*self.places], np.int64))
        calls = len(self.requests) + len(self.payloads) * len(new)
        if (round_s := calls * self.gap_s) > self.every_s:
            least_s = math.ceil(min(round_s + _EARLY_S, round_s / (1 - _EARLY_SHARE)))
            raise InputError(
                f"--cache {self._cache_s:.10g} is too short for one sweep, which makes "
                f"{calls:,} calls at {1 / self.gap_s:g} a "
                f"second; give --cache {least_s} or more, a higher rate, or fewer cells"
            )
        self.territory = territory
        self.places |= self._places(new)
        for wanted in product(range(len(self.payloads)), new.tolist()):
            self._wanted.append(wanted)
            self.requests.append(self._name(self.call(len(self.requests))))
            self._request_for[wanted] = self.requests[-1]

    async def follow(self, context: Context) -> None:
        """Take in the regions that the builder adds or widens."""
        if not (context.client and isinstance(self.territory.chart, Lattice)):
            return
        models, seen = Models(context.redis), ""
        while await context.pause(_FOLLOW_EVERY_S):
            with suppress(*REDIS_DOWN):
                catalog = await models.catalog()
                if not catalog.models or catalog.models[0].version == seen:
                    continue
                try:
                    territory = await models.territory(catalog)
                    if territory and territory.chart.identity == self.territory.chart.identity:
                        self.cover(territory)
                except (InputError, ModelError) as error:
                    logs.warning("the sweep cannot follow the model", detail=str(error))
                seen = catalog.models[0].version

    def cell(self, lat: float, lon: float) -> int:
        """The swept cell that holds a point, or OFF_MAP."""
        return self.territory.serving(self.territory.chart.cell(lat, lon))

    def call(self, request: int) -> Call:
        number, cell = self._wanted[request]
        return self._call(self.payloads[number], self.places[cell])

    def find(self, payload: object) -> int | None:
        """The number of the swept payload that makes the same requests as this one, if any does."""
        numbers = self._numbers
        return next((numbers[mark] for mark in self._marks(payload) if mark in numbers), None)

    async def at_cells(self, number: int, cells: Sequence[int]) -> list[Outcome]:
        """The last good replies for a swept payload."""
        context = self._context
        requests = [self._request_for[number, cell] for cell in cells]
        found = await self.replies.read(requests, context.clock.wall_s(), claim=False)
        missing = Failed(Failure.NOT_SWEPT, retry_s=min(self.round_s, RETRY_S))
        return [held if isinstance(held, bytes) else missing for held in found]

    async def at_centres(self, number: int, locations: Sequence[Location]) -> list[Outcome]:
        """Likewise for a batch. One from another map gets no reply, and still makes no call."""
        self._context.metrics.upstream_queries.labels("sweep").inc()
        cells = [self.cell(place.lat, place.lon) for place in locations]
        if OFF_MAP in cells or [self.places[cell].centre for cell in cells] != [*locations]:
            return [Failed(Failure.NOT_SWEPT)] * len(locations)
        return await self._context.patiently(SERVICE, partial(self.at_cells, number, cells))

    def _places(self, cells: Ints) -> dict[int, Place]:
        chart = self.territory.chart
        centres = map(Location, *(column.tolist() for column in chart.centres(cells)))
        return {
            cell: Place(centre, self._reach_of(chart.spread(cell)))
            for cell, centre in zip(cells.tolist(), centres, strict=True)
        }

    def _call(self, payload: object, place: Place) -> Call:
        return next(self._template.calls([place.centre], 0, payload, place.reach))

    def _marks(self, payload: object) -> Iterator[bytes]:
        """Payloads that render alike share one, even if their keys are in another order."""
        with suppress(BadPayload, *UNENCODABLE):
            yield self._name(self._call(payload, self._sample))
            yield self._name(self._call(msgspec.to_builtins(payload, order="sorted"), self._sample))


async def open_sweep(context: Context, gateway: GatewaySettings) -> Sweep | None:
    """On the map that the services use if Redis names one, and else on that of `--bbox`."""
    if not gateway.swept_payloads:
        return None
    settings = context.settings
    if context.client:
        models = Models(context.redis)
        catalog = await context.patiently(SERVICE, models.catalog)
        if (catalog.models and not catalog.unchosen) or not settings.bbox:
            territory = await context.patiently(SERVICE, partial(models.territory, catalog))
            if territory and territory.grids:
                return Sweep(context, gateway, territory)
    if not settings.bbox:
        raise InputError("--sweep needs a map, and no model names one; give --bbox S,W,N,E")
    return Sweep(context, gateway, Territory.given(chart_of(*settings.map)))
