"""Serves the live map. It shows real positions, so it is the demo's alone and is on loopback."""

import asyncio
import socket
from dataclasses import replace
from typing import Annotated

import aiohttp
import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from impostor.errors import InputError
from impostor.evaluation.report.assembly import assemble
from impostor.traces.fixes import Fixes
from impostor_services.gateway.access import Access, Rejection
from impostor_services.gateway.settings import SERVICE, GatewaySettings
from impostor_services.local.demo import Say, free_port, until
from impostor_services.local.live.fleet import Fleet, Frame
from impostor_services.local.mock_lbs import nearest_place_lbs
from impostor_services.local.up import ModelFile, run_up
from impostor_services.runtime.context import Context
from impostor_services.runtime.loop import serve, together
from impostor_services.runtime.settings import Settings

_HOST = "127.0.0.1"
_FRAME_S = 2.0  # long enough to look at a batch
_MAX_CLICK_BYTES = 1024
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
    "script-src 'unsafe-inline'; connect-src 'self'; frame-ancestors 'none'",
}


class _Click(msgspec.Struct):
    lat: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    lon: Annotated[float, msgspec.Meta(ge=-180, le=180)]


def listening(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InputError(f"cannot listen on --port {port}: {cause}") from None


async def serve_live(
    settings: Settings, model: ModelFile, day: Fixes, listener: socket.socket, say: Say
) -> None:
    """Run the services, a simulated LBS and the map, until SIGINT or SIGTERM."""
    grid, http = model.parameters.grid, f"{_HOST}:{free_port()}"

    async def demo(context: Context) -> None:
        # The proxy stops after the fleet, so that no query is left without an answer.
        proxy = replace(context, stop=asyncio.Event())
        gateway = GatewaySettings(http=http, upstream=lbs.template, rerank="places")
        # Or the proxy would seem ready between loading its model and starting its gateway.
        context.health.has(SERVICE, "port", False)

        async def services(_: Context) -> None:
            try:
                await run_up(proxy, model, gateway)
            finally:
                context.stop.set()

        async def show(_: Context) -> None:
            try:
                if await until(context, lambda: not context.health.unready()):
                    fleet = Fleet(day, grid, session, lbs)
                    await _Map(fleet, await fleet.drive(), page).run(context, listener, say)
            finally:
                proxy.stop.set()

        await together(context, services, show)

    async with (
        nearest_place_lbs(grid.box) as lbs,
        aiohttp.ClientSession(f"http://{http}") as session,
    ):
        city = {"box": grid.box, "cols": grid.cols, "rows": grid.rows}
        page = assemble("impostor_services.local.live", city)
        await serve(settings, demo)


class _Map:
    def __init__(self, fleet: Fleet, frame: Frame, page: str) -> None:
        self._fleet, self._frame, self._page = fleet, frame, page
        self._watched = False

    async def run(self, context: Context, listener: socket.socket, say: Say) -> None:
        app = web.Application(middlewares=[_guard], client_max_size=_MAX_CLICK_BYTES)
        app.router.add_get("/", self._home)
        app.router.add_get("/frame", self._latest)
        app.router.add_post("/ask", self._ask)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            url = f"http://{_HOST}:{listener.getsockname()[1]}/"
            await web.SockSite(runner, listener).start()
            say(f"\nThe live map is at {url}\nOpen it in a browser. Ctrl-C ends the demo.")
            while await context.pause(_FRAME_S):
                # The fleet waits while nobody looks, so a forgotten demo costs next to nothing.
                if self._watched:
                    self._watched = False
                    self._frame = await self._fleet.drive()
        finally:
            await runner.cleanup()

    async def _home(self, _: web.Request) -> web.Response:
        return web.Response(text=self._page, content_type="text/html")

    async def _latest(self, _: web.Request) -> web.Response:
        self._watched = True
        return _json(self._frame)

    async def _ask(self, request: web.Request) -> web.Response:
        try:
            click = msgspec.json.decode(await request.read(), type=_Click)
        except (msgspec.DecodeError, ValueError):
            return web.Response(status=400, text='send {"lat": DEGREES, "lon": DEGREES}')
        return _json(await self._fleet.visit((click.lat, click.lon)))


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    """The gateway's rule without tokens: no other site's page, and no name but loopback's."""
    try:
        Access("").grant(request)
    except Rejection:
        refusal = f"The demo answers only its own page. Type its {_HOST} address into the browser."
        return web.Response(status=403, text=refusal, headers=_HEADERS)
    response = await handler(request)
    response.headers.update(_HEADERS)
    return response


def _json(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")
