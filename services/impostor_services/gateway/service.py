"""Starts the gateway's two halves, and stops them so that waiting requests are still answered."""

import asyncio
import resource
from contextlib import suppress
from dataclasses import replace
from functools import partial

from aiohttp import web

from impostor.errors import InputError
from impostor_services.gateway.cache import Cache
from impostor_services.gateway.caller import Caller
from impostor_services.gateway.exchange import Exchange
from impostor_services.gateway.front import Front
from impostor_services.gateway.lbs import open_lbs
from impostor_services.gateway.rates import Pace
from impostor_services.gateway.settings import SERVICE, GatewaySettings
from impostor_services.gateway.sweep import Sweep, open_sweep
from impostor_services.gateway.sweeper import Sweeper
from impostor_services.gateway.swept import SweptQueries
from impostor_services.gateway.upstream import open_upstream
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.runtime.loop import together

DRAIN_S = 6.0
_OPEN_FILES = 65_536


async def run_gateway(
    context: Context, gateway: GatewaySettings, sweep: Sweep | None = None
) -> None:
    """Run the front if `http` is set and the caller if `upstream` is, until `context.stop`."""
    _allow_many_sockets()
    # The caller and the reader of answers go on until the last request has had its answer.
    behind = replace(context, stop=asyncio.Event())
    context.health.has(SERVICE, "consumer", not gateway.upstream)
    context.health.has(SERVICE, "port", not gateway.http)
    sweep = sweep or await open_sweep(context, gateway)
    swept = SweptQueries(context, sweep) if sweep else None
    pace = Pace(gateway.batch_calls_per_s)
    calling = gateway, context.settings, context.metrics, context.clock

    async def front(_: Context) -> None:
        try:
            await (_serve(context, behind, gateway, swept) if gateway.http else context.stop.wait())
        finally:
            behind.stop.set()

    async def caller(_: Context) -> None:
        if gateway.upstream:
            cache = Cache(behind, gateway) if gateway.cache_s else None
            async with open_upstream(*calling, cache, sweep, pace) as upstream:
                await Caller(behind, upstream).run()

    async def sweeper(_: Context) -> None:
        if sweep:
            async with open_lbs(*calling) as lbs:
                await Sweeper(context, gateway, sweep, lbs, pace).run()

    await together(context, front, caller, sweeper, *([sweep.follow] if sweep else []))


def _allow_many_sockets() -> None:
    """Each waiting request and each call holds one, and shells start at 256 or 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


async def _serve(
    context: Context, behind: Context, gateway: GatewaySettings, swept: SweptQueries | None
) -> None:
    exchange = Exchange(behind)
    runner = web.AppRunner(
        Front(context, gateway, exchange, swept).application(),
        access_log=None,
        auto_decompress=False,  # see `bodies`
        shutdown_timeout=DRAIN_S + 1,
    )

    async def give_up_later() -> None:
        await context.clock.sleep(DRAIN_S)
        exchange.give_up()

    async def accept(_: Context) -> None:
        await runner.setup()
        try:
            context.health.facts.http = await _listen(runner, gateway)
            context.health.has(SERVICE, "port")
            await context.stop.wait()
        finally:
            context.health.has(SERVICE, "port", False)
            giving_up = asyncio.create_task(give_up_later())
            await runner.cleanup()
            giving_up.cancel()
            behind.stop.set()

    # Joined before the port opens, or the first answer could go by unseen.
    answers = await context.patiently(
        SERVICE, partial(context.bus.consume, context.settings.topic_answers, None)
    )
    try:
        await together(context, accept, lambda _: exchange.listen(answers))
    finally:
        await answers.close()


async def _listen(runner: web.AppRunner, gateway: GatewaySettings) -> tuple[str, int]:
    host, port = gateway.address
    try:
        await web.TCPSite(runner, host, port, backlog=1024).start()
    except OSError as error:
        raise InputError(f"cannot listen on --http {gateway.http}: {error.strerror}") from None
    logs.info("serving http", host=host, port=runner.addresses[0][1])
    return runner.addresses[0][:2]
