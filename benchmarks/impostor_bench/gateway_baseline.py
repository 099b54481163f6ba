"""A bare aiohttp handler, run as a process: it reads a query and answers with a fixed result."""

import sys
from functools import partial

import msgspec
from aiohttp import web

from impostor.wire.messages import Answer, Query
from impostor_services.local.mock_lbs import LISTED
from impostor_services.runtime.context import Context
from impostor_services.runtime.loop import run
from impostor_services.runtime.settings import Settings, address

# As large as the mock LBS's.
_RESULT = {"places": [{"name": "Fuel station 100", "lat": 10.123456, "lon": 100.123456}] * LISTED}
_decode = msgspec.json.Decoder(Query).decode


async def _answer(request: web.Request) -> web.Response:
    query = _decode(await request.read())
    body = msgspec.json.encode(Answer(query.id, query.vehicle, _RESULT))
    return web.Response(body=body, content_type="application/json")


async def serve(context: Context, at: str) -> None:
    app = web.Application()
    app.router.add_post("/v1/queries", _answer)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.TCPSite(runner, *address(at, "the address")).start()
        context.health.has("baseline", "port")
        await context.stop.wait()
    finally:
        await runner.cleanup()


if __name__ == "__main__":
    run(Settings.load(), partial(serve, at=sys.argv[1]), state=False)
