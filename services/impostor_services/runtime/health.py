"""Liveness and readiness, and the HTTP server that shows them beside the metrics and the status.

A service is live while its loop turns, even if it only waits for Redis: a restart would not help.
It is ready while it can do its job.
"""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, disable_created_metrics, generate_latest

from impostor.errors import InputError
from impostor_services.runtime import logs
from impostor_services.runtime.clock import Clock
from impostor_services.runtime.metrics import Metrics
from impostor_services.runtime.settings import DEFAULT_METRICS, address, status_token
from impostor_services.runtime.status.facts import Facts
from impostor_services.runtime.status.observer import Observer
from impostor_services.runtime.status.routes import status_routes

STUCK_AFTER_S = 120.0


class Health:
    def __init__(self, metrics: Metrics, clock: Clock) -> None:
        self.facts = Facts()
        self.clock = clock
        self._metrics = metrics
        self._turned: dict[str, float] = {}
        self._lacks: dict[str, set[str]] = {}

    @property
    def needs(self) -> Mapping[str, set[str]]:
        """What each service lacks."""
        return self._lacks

    def turn(self, service: str) -> None:
        """The service's loop has made progress."""
        self._turned[service] = self.clock.monotonic_s()

    def has(self, service: str, need: str, met: bool = True) -> None:
        """Say whether the service has something that it needs to be ready."""
        lacks = self._lacks.setdefault(service, set())
        (lacks.discard if met else lacks.add)(need)
        self._metrics.ready.labels(service).set(not lacks)

    def lacks(self, service: str, need: str) -> bool:
        return need in self._lacks.get(service, ())

    def stuck(self) -> list[str]:
        oldest = self.clock.monotonic_s() - STUCK_AFTER_S
        return [f"{name} is stuck" for name, turned in self._turned.items() if turned < oldest]

    def unready(self) -> list[str]:
        lacking = [f"{name} lacks {need}" for name, needs in self._lacks.items() for need in needs]
        return sorted(lacking) if self._lacks else ["starting"]


@asynccontextmanager
async def monitoring(where: str, metrics: Metrics, health: Health) -> AsyncIterator[None]:
    """Serve metrics, health and status. If the default port is taken, any free one will do."""
    if where == "off":
        yield
        return

    async def scrape(_: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=generate_latest(metrics.registry), headers=headers)

    async def live(_: web.Request) -> web.Response:
        return _verdict(health.stuck())

    async def ready(_: web.Request) -> web.Response:
        return _verdict(health.stuck() + health.unready())

    disable_created_metrics()
    app = web.Application()
    app.add_routes(
        [web.get("/metrics", scrape), web.get("/healthz", live), web.get("/readyz", ready)]
    )
    observer = Observer(health, metrics, health.clock)
    app.add_routes(status_routes(observer, status_token()))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    metering = asyncio.create_task(observer.meter.run())
    try:
        host, port = address(where, "--metrics")
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            if where != DEFAULT_METRICS:
                raise InputError(
                    f"cannot serve metrics on {where} ({error.strerror}); "
                    "give another --metrics HOST:PORT, or off"
                ) from None
            await web.TCPSite(runner, host, 0).start()
        logs.info("serving metrics", host=host, port=runner.addresses[0][1])
        health.facts.monitoring = runner.addresses[0][:2]
        yield
    finally:
        metering.cancel()
        await runner.cleanup()


def _verdict(problems: list[str]) -> web.Response:
    return web.Response(status=503 if problems else 200, text="\n".join(problems or ["ok"]) + "\n")
