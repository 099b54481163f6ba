"""Polling, commits, retries, stage timings and shutdown, written once for every service.

A polled batch is handled, its output is acknowledged, and only then is it committed. Any step may
therefore run twice, and each handler gives the same output when it does.
"""

import asyncio
import gc
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any, TypeAlias, TypeVar

from impostor.bus.interface import Incoming
from impostor.errors import ImpostorError
from impostor.redis_client import REDIS_DOWN
from impostor.store.fingerprint import agree_on_secret
from impostor_services.runtime import logs
from impostor_services.runtime.clock import Clock
from impostor_services.runtime.context import (
    AWAY,
    Context,
    Stopped,
    check_connectable,
    open_context,
)
from impostor_services.runtime.handling import Apology, Handler, Handling
from impostor_services.runtime.health import Health, monitoring
from impostor_services.runtime.metrics import Metrics
from impostor_services.runtime.progress import Progress
from impostor_services.runtime.settings import Settings

T = TypeVar("T")
Service: TypeAlias = Callable[[Context], Awaitable[None]]

_POLL_WAIT_S = 0.25
_UNFINISHED_WAIT_S = 0.02
_SECRET_CHECK_EVERY_S = 5.0
# Servers that start beside us need a moment. Past it, the address is more likely wrong.
_START_PATIENCE_S = 20.0
_START_RETRY_S = 0.5


async def consume(
    context: Context,
    service: str,
    topic: str,
    handle: Handler,
    most: int,
    apology: Apology | None = None,
    *,
    overlap: bool = False,
) -> None:
    """Give `handle` each polled batch, empty ones too, until the stop. Then commit and leave.

    `handle` and `Output.sent` put their own calls to Redis in `patiently`. A message that makes
    `handle` raise gets a dead letter, and the answer that `apology` makes for it. With `overlap`,
    a poll is handled while the output of the one before is on its way.
    """
    patiently = partial(context.patiently, service)
    group = f"{context.settings.group_prefix}-{service}"
    context.health.has(service, "consumer", False)
    with suppress(Stopped):
        consumer = await patiently(partial(context.bus.consume, topic, group))
        try:
            context.health.has(service, "consumer")
            logs.info("consuming", service=service, topic=topic)
            committing = context.metrics.stage.labels(service, "commit")
            progress = Progress(context, service, consumer, committing.observe)
            taken = context.metrics.messages.labels(service)

            async def poll(wait_s: float) -> list[Incoming]:
                return await patiently(partial(consumer.poll, most, wait_s))

            def finished(count: int) -> None:
                taken.inc(count)
                progress.finished()

            handling = Handling(context, service, topic, handle, apology, finished, overlap=overlap)
            try:
                await _turn(context, poll, handling, progress)
            finally:
                await handling.abandon()
        finally:
            context.health.has(service, "consumer", False)
            await consumer.close()


async def _turn(
    context: Context,
    poll: Callable[[float], Awaitable[list[Incoming]]],
    handling: Handling,
    progress: Progress,
) -> None:
    while not context.stop.is_set() or handling.held:
        wait_s = _UNFINISHED_WAIT_S if handling.held else _POLL_WAIT_S
        messages = [] if context.stop.is_set() else await poll(wait_s)
        await handling.take(messages)
        if handling.held:
            continue
        await progress.turn(idle=not messages, but_last=handling.leaving)
        # A poll that is answered from a buffer never yields, and would starve the other tasks.
        await asyncio.sleep(0)
    await handling.flush()
    await progress.commit()


async def together(context: Context, *services: Service) -> None:
    """Run services until all have ended. If one fails, the rest drain and its error is raised."""

    async def guarded(service: Service) -> None:
        try:
            await service(context)
        except Stopped:
            pass
        except BaseException:
            context.stop.set()
            raise

    await all_of([guarded(service) for service in services])


async def all_of(steps: Sequence[Awaitable[T]]) -> list[T]:
    """Run steps side by side. An error is raised only once all have ended."""
    if len(steps) == 1:
        return [await steps[0]]
    results = []
    for outcome in await asyncio.gather(*steps, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results


async def _keep_secret_agreed(context: Context) -> None:
    """A Redis that came back empty may since have been claimed under another key."""
    while context.client and await context.pause(_SECRET_CHECK_EVERY_S):
        with suppress(*REDIS_DOWN):
            await agree_on_secret(context.redis, context.keyring)


async def serve(
    settings: Settings, service: Service, *, state: bool = True, clock: Clock | None = None
) -> None:
    """Be a service's process: wait for Redis and the bus, run, and drain on SIGTERM or SIGINT."""
    check_connectable(settings, state=state)
    stop = asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    metrics, clock = Metrics(), clock or Clock()
    health = Health(metrics, clock)
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(monitoring(settings.metrics, metrics, health))
        complaint, deadline = None, clock.monotonic_s() + _START_PATIENCE_S
        while not stop.is_set():
            try:
                opening = open_context(
                    settings, state=state, metrics=metrics, health=health, clock=clock
                )
                context = await stack.enter_async_context(opening)
            except AWAY as error:
                if clock.monotonic_s() > deadline:
                    raise ImpostorError(str(error)) from None
                if complaint != (complaint := str(error)):
                    logs.warning("waiting to start", cause=complaint)
                await clock.sleep(_START_RETRY_S)
            else:
                context.stop = stop
                await together(context, service, _keep_secret_agreed)
                break
    logs.info("stopped")


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, on the fastest loop that the platform has."""
    if sys.platform == "win32":
        return asyncio.run(main)
    import uvloop

    return uvloop.run(main)


def run(settings: Settings, service: Service, *, state: bool = True) -> None:
    """What a service's command does. See `open_context` for `state`."""
    logs.configure_logs(settings.log_level)
    _tune_the_interpreter()
    run_loop(serve(settings, service, state=state))


def _tune_the_interpreter() -> None:
    # A batch makes thousands of short-lived objects, and each full collection is a pause.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
    # While a thread prepares the next model, the loop gets the interpreter back this quickly.
    sys.setswitchinterval(0.0002)
