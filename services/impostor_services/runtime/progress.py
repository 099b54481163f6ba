"""Tells the bus, the metrics and the health check how far a consumer has got."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from impostor.bus.interface import BusUnavailable, Consumer
from impostor_services.runtime.context import Context

# A commit is a round trip to the bus, so not every batch pays for one.
COMMIT_EVERY_S = 0.5
# Well within any interval at which the metrics are scraped.
_LAG_EVERY_S = 2.0


class Progress:
    """The one place that decides when to commit. `timed` is told each commit's seconds."""

    def __init__(
        self,
        context: Context,
        service: str,
        consumer: Consumer,
        timed: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._context = context
        self._service = service
        self._consumer = consumer
        self._timed = timed
        self._committed_at = self._lag_at = context.clock.monotonic_s()
        self._uncommitted = False

    def finished(self) -> None:
        """The output of some polled messages is acknowledged, so there is something to commit."""
        self._uncommitted = True

    async def turn(self, *, idle: bool = False, but_last: int = 0) -> None:
        """End a turn of the loop. If it was `idle`, a commit delays nothing and is not put off."""
        context, now = self._context, self._context.clock.monotonic_s()
        if idle or now - self._committed_at >= COMMIT_EVERY_S:
            await self.commit(but_last)
        if now - self._lag_at >= _LAG_EVERY_S:
            self._lag_at = now
            with suppress(BusUnavailable):
                context.metrics.lag.labels(self._service).set(await self._consumer.lag())
        context.health.turn(self._service)

    async def commit(self, but_last: int = 0) -> None:
        """Commit now all that was polled, `but_last` so many messages."""
        if self._uncommitted:
            clock = self._context.clock
            started = clock.monotonic_s()
            self._uncommitted = False  # first, as more may be finished meanwhile
            await self._context.patiently(self._service, partial(self._consumer.commit, but_last))
            self._committed_at = clock.monotonic_s()
            self._timed(self._committed_at - started)
