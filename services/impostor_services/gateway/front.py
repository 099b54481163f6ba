"""The HTTP routes. Nothing of a request goes on the bus but the fields of its message."""

import math
from collections.abc import Collection

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from impostor.bus.interface import BusUnavailable, Outgoing
from impostor.errors import InputError, Reason
from impostor.redis_client import REDIS_DOWN
from impostor.traces.faults import Drop
from impostor.wire.codec import Unreadable, encoder
from impostor.wire.feeds import FieldMapping, read_vehicle
from impostor.wire.messages import MAX_ID_CHARACTERS, MAX_QUERY_BYTES, Answer, Query
from impostor.wire.queries import Received
from impostor_services.gateway.access import Access, Grant, Rejection
from impostor_services.gateway.bodies import read_body
from impostor_services.gateway.exchange import Exchange, read_query
from impostor_services.gateway.nominatim import reverse_headers, reverse_query
from impostor_services.gateway.openapi import STATUS_OF_ERROR, description
from impostor_services.gateway.outbox import Outbox
from impostor_services.gateway.positions import Upload, read_upload
from impostor_services.gateway.rates import VehicleRates
from impostor_services.gateway.rerank import finish
from impostor_services.gateway.settings import GatewaySettings
from impostor_services.gateway.swept import SweptQueries
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.runtime.metrics import Metrics

# Whose rate an upload counts against if it names no vehicle. No id is empty.
_NOBODY = ""


class Front:
    def __init__(
        self,
        context: Context,
        gateway: GatewaySettings,
        exchange: Exchange,
        swept: SweptQueries | None,
    ) -> None:
        self._context = context
        self._clock = context.clock
        self._gateway = gateway
        self._exchange = exchange
        self._swept = swept
        self._access = Access(gateway.tokens)
        self._template = gateway.template()
        # Apart, so that a tracker's backlog does not use up the same vehicle's queries.
        self._query_rates = VehicleRates(gateway.vehicle_requests_per_minute)
        self._position_rates = VehicleRates(gateway.vehicle_requests_per_minute)
        self._outbox = Outbox(context.bus)
        self._encode = encoder(context.settings.wire_format)
        mapping = context.settings.position_mapping
        self._mapping = FieldMapping.parse(mapping) if mapping else None

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._around])
        add = app.router.add_route
        add("POST", "/v1/queries", self._queries)
        for method in ("POST", "GET"):
            add(method, "/v1/positions", self._positions)
        add("GET", "/reverse", self._reverse)
        add("GET", "/vehicles/{vehicle}/reverse", self._reverse)
        add("GET", "/search", self._search)
        add("GET", "/vehicles/{vehicle}/search", self._search)
        add("GET", "/openapi.json", self._openapi)
        return app

    async def _queries(self, request: web.Request) -> web.Response:
        grant = self._access.grant(request)
        limit = min(MAX_QUERY_BYTES, self._gateway.max_body_bytes)
        body = await read_body(request, limit, self._clock)
        if self._swept and (asked := self._swept.read(body)):
            answer = await self._look_up(self._swept, asked, grant)
        else:
            answer = await self._ask(read_query(body), grant)
        return _answered(answer, answer)

    async def _reverse(self, request: web.Request) -> web.Response:
        grant = self._access.grant(request)
        vehicle = request.match_info.get("vehicle") or request.query.get("vehicle") or grant.vehicle
        query = reverse_query(request.query, vehicle or "", self._clock.wall_s())
        if self._swept and self._swept.covers(query.payload):
            asked = Received("", query.vehicle, lat=query.lat, lon=query.lon, payload=query.payload)
            answer = await self._look_up(self._swept, asked, grant)
        elif vehicle:
            answer = await self._ask(query, grant)
        else:
            raise InputError(
                "name the vehicle: /vehicles/ID/reverse, or the parameter `vehicle`; "
                "only a call whose parameters match a --sweep payload needs none"
            )
        why = {"error": answer.error, "cause": answer.cause, "detail": answer.detail}
        body = {name: text for name, text in why.items() if text} or answer.result
        response = _answered(body, answer)
        response.headers.update(reverse_headers(answer))
        return response

    async def _search(self, request: web.Request) -> web.Response:
        self._access.grant(request)
        detail = "search is not offered, as impostors cannot hide a place's name; use /reverse"
        raise Rejection(422, "not_supported", detail)

    async def _look_up(self, swept: SweptQueries, asked: Received, grant: Grant) -> Answer:
        """If neither query nor token names a vehicle, no rate applies: it may be a fleet's."""
        if vehicle := grant.vehicle if asked.vehicle == "" else read_vehicle(asked.vehicle):
            grant.check(vehicle)
            _admit(self._query_rates, [vehicle], self._clock.monotonic_s())
        [answer] = await swept.answers([asked])
        if answer.error:
            return answer
        query = Query(asked.id, asked.vehicle, 0, *asked.point(), payload=asked.payload)
        return finish(answer, query, self._gateway.rerank, self._gateway.rerank_limit)

    async def _ask(self, query: Query, grant: Grant) -> Answer:
        vehicle = read_vehicle(query.vehicle)
        grant.check(vehicle)
        _admit(self._query_rates, [vehicle], self._clock.monotonic_s())
        if len(str(query.id)) > MAX_ID_CHARACTERS:
            raise InputError(f"the id is past the limit of {MAX_ID_CHARACTERS} characters")
        if self._template:
            # Found out later, this would look like the LBS's failure and not the caller's.
            self._template.check(query.payload)
        answer = await self._exchange.ask(query, vehicle)
        return finish(answer, query, self._gateway.rerank, self._gateway.rerank_limit)

    async def _positions(self, request: web.Request) -> web.Response:
        upload = await self._admitted_upload(request, self._access.grant(request))
        vehicles = [str(position["vehicle"]) for position in upload.positions]
        for reason, count in upload.dropped.items():
            self._context.metrics.dropped.labels(reason).inc(count)
        if upload.problem and not vehicles and list(upload.dropped) == [Drop.UNREADABLE]:
            raise InputError(upload.problem)
        topic = self._context.settings.topic_positions
        if vehicles:
            await self._outbox.send(
                [
                    Outgoing(topic, vehicle.encode(), self._encode(position))
                    for vehicle, position in zip(vehicles, upload.positions, strict=True)
                ]
            )
        if upload.owntracks:
            return _json([])  # the app reads the reply as a list of messages for it
        receipt = {"accepted": len(vehicles), "dropped": dict(upload.dropped)}
        return _json(receipt | ({"detail": upload.problem} if upload.problem else {}))

    async def _admitted_upload(self, request: web.Request, grant: Grant) -> Upload:
        """Every upload counts against a rate: a tied token's before its body is read."""
        gateway, clock = self._gateway, self._clock
        if grant.vehicle:
            _admit(self._position_rates, [grant.vehicle], clock.monotonic_s())
        try:
            body = await read_body(request, gateway.max_body_bytes, clock)
            upload = await read_upload(
                request, body, grant.vehicle, self._mapping, clock.wall_s(), gateway.max_entries
            )
        except (InputError, Rejection):
            if not grant.vehicle:
                _admit(self._position_rates, [_NOBODY], clock.monotonic_s())
            raise
        vehicles = {str(position["vehicle"]) for position in upload.positions}
        for vehicle in vehicles:
            grant.check(vehicle)
        if not grant.vehicle:
            _admit(
                self._position_rates, vehicles or [upload.sender or _NOBODY], clock.monotonic_s()
            )
        return upload

    async def _openapi(self, _: web.Request) -> web.Response:
        return _json(description())

    @web.middleware
    async def _around(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Errors, metrics and the access log. A route is named by its pattern, never its URL."""
        started = self._clock.monotonic_s()
        resource = request.match_info.route.resource
        route = resource.canonical if resource else "other"
        try:
            response = await handler(request)
        except Exception as error:
            response = _turned_away(error, route, self._context.metrics)
        response.headers["Cache-Control"] = "no-store"
        response.headers["X-Content-Type-Options"] = "nosniff"
        took_s = self._clock.monotonic_s() - started
        self._context.metrics.http_requests.labels(route, response.status).inc()
        self._context.metrics.http_time.labels(route).observe(took_s)
        if self._gateway.access_log:
            logs.info("request", route=route, status=response.status, ms=round(took_s * 1000))
        return response


def _admit(rates: VehicleRates, vehicles: Collection[str], now_s: float) -> None:
    if wait_s := rates.admit(vehicles, now_s):
        raise Rejection(429, "rate_limited", "this vehicle sends too many requests", wait_s)


def _answered(body: object, answer: Answer) -> web.Response:
    status = STATUS_OF_ERROR.get(answer.error, 500) if isinstance(answer.error, str) else 200
    response = _json(body, status)
    if answer.retry_after_s:
        response.headers["Retry-After"] = str(answer.retry_after_s)
    return response


def _json(value: object, status: int = 200) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(value), status=status, content_type="application/json"
    )


def _turned_away(error: Exception, route: str, metrics: Metrics) -> web.Response:
    headers = {}
    match error:
        case Rejection():
            why = error
        case Unreadable(reason="too_large"):
            why = Rejection(413, "too_large", str(error))
        case InputError():
            code = "bad_position" if route == "/v1/positions" else Reason.BAD_QUERY.value
            why = Rejection(400, code, str(error))
        case BusUnavailable():
            why = Rejection(503, "unavailable", "the bus cannot be reached, or is full", retry_s=1)
        case _ if isinstance(error, REDIS_DOWN):
            why = Rejection(503, "unavailable", "Redis cannot be reached", retry_s=1)
        case web.HTTPMethodNotAllowed():
            why = Rejection(405, "wrong_method", "see /openapi.json")
            headers["Allow"] = error.headers["Allow"]
        case web.HTTPNotFound():
            why = Rejection(404, "not_found", "see /openapi.json")
        case _:
            logs.failure("request failed", error, route=route)
            why = Rejection(500, "internal", "the gateway failed")
    metrics.http_rejections.labels(why.error).inc()
    if why.retry_s:
        headers["Retry-After"] = str(math.ceil(why.retry_s))
    if why.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    response = _json({"error": why.error, "detail": why.detail}, why.status)
    response.headers.update(headers)
    return response
