"""Plays recorded fixes to a running proxy as its vehicles would, and checks what comes back."""

import asyncio
import time
from array import array
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from impostor.bus.interface import Consumer, Incoming, Outgoing
from impostor.errors import Reason
from impostor.grid import OFF_MAP, Chart
from impostor.randomness import new_id
from impostor.traces.fixes import UNKNOWN, Fixes
from impostor.wire.codec import Decoder, Unreadable, encoder
from impostor.wire.messages import MAX_REPLY_BYTES, Answer, BlendedQuery, LbsReply, Query
from impostor_services.runtime.context import Context
from impostor_services.runtime.loop import together

T = TypeVar("T")

_NAME = "replay"
_FIXES_PER_SEND = 500
_MOST_UNANSWERED = 2000
_PACE_S = 0.025

_decode_answer = Decoder(Answer, MAX_REPLY_BYTES)
_decode_batch = Decoder(BlendedQuery, MAX_REPLY_BYTES)


@dataclass
class Totals:
    positions: int = 0
    queries: int = 0
    results: int = 0
    wrong: int = 0  # results that are not the real cell's; known only with a chart and a stand-in
    errors: Counter[str] = field(default_factory=Counter)
    repeated: int = 0
    latencies_s: "array[float]" = field(default_factory=lambda: array("f"))
    seconds: float = 0.0

    @property
    def unanswered(self) -> int:
        return self.queries - self.results - self.errors.total()

    @property
    def on_map(self) -> int:
        return self.queries - self.errors[Reason.OFF_MAP]

    def lines(self, *, checked: bool) -> list[str]:
        lines = [
            f"{self.positions:,} positions and {self.queries:,} queries in {self.seconds:.1f} s"
        ]
        if not self.queries:
            return lines
        share = f" ({self.results / self.on_map:.2%} of those on the map)" if self.on_map else ""
        right = f", {self.results - self.wrong:,} of them the real cell's" if checked else ""
        lines.append(f"{self.results:,} results{share}{right}")
        lines += [f"{count:,} error answers: {code}" for code, count in self.errors.most_common()]
        lines.append(f"{self.unanswered:,} unanswered, {self.repeated:,} answered again")
        if self.latencies_s:
            p50, p99 = np.percentile(self.latencies_s, [50, 99]) * 1000
            lines.append(f"query to answer: p50 {p50:.1f} ms, p99 {p99:.1f} ms")
        return lines


@dataclass(frozen=True)
class Script:
    speed: float = 0.0  # seconds of the recording a second; 0 is as fast as the proxy answers
    every_s: int | None = None  # each vehicle asks at its first fix in each such interval
    stand_in: bool = False  # reply to each batch with its own locations
    chart: Chart | None = None  # the proxy's, to check the results by


class Replay:
    def __init__(self, context: Context, script: Script) -> None:
        self.totals = Totals()
        self._context = context
        self._script = script
        self._patiently = partial(context.patiently, _NAME)
        self._encode = encoder(context.settings.wire_format)
        self._prefix = f"{new_id()[:8]}-"
        self._asked_in: dict[str, int] = {}
        # When each was sent, and the cells that it may be answered for.
        self._waiting: dict[str | int, tuple[float, tuple[int, ...]]] = {}
        self._answered = asyncio.Event()
        self._centres = cache(self._find_centres)

    async def run(
        self, slices: Iterable[Fixes], progress: Callable[[int], object] | None = None
    ) -> Totals:
        """Send `slices`, which are in time order, and wait for the last answer."""
        topics = self._context.settings.topics
        listening = replace(self._context, stop=asyncio.Event())

        async def send(_: Context) -> None:
            try:
                await self._send(slices, progress)
            finally:
                listening.stop.set()

        listeners = []
        if self._script.every_s:
            listeners.append(await self._listener(topics.answers, self._reconcile))
        if self._script.stand_in:
            listeners.append(await self._listener(topics.blended_queries, self._stand_in))
        await together(listening, send, *listeners)
        return self.totals

    async def _send(
        self, slices: Iterable[Fixes], progress: Callable[[int], object] | None
    ) -> None:
        started, first, speed = time.monotonic(), None, self._script.speed
        for fixes in self._steps(slices):
            first = int(fixes.time[0]) if first is None else first
            if speed:
                await asyncio.sleep(
                    started + (int(fixes.time[0]) - first) / speed - time.monotonic()
                )
            if not await self._until_waiting(_MOST_UNANSWERED):
                break
            await self._patiently(partial(self._context.bus.send, [*self._messages(fixes)]))
            if progress:
                progress(len(fixes))
        else:
            await self._until_waiting(0)
        self.totals.seconds = time.monotonic() - started

    def _steps(self, slices: Iterable[Fixes]) -> Iterator[Fixes]:
        span_s = self._script.speed * _PACE_S or np.inf
        for fixes in slices:
            at = 0
            while at < len(fixes):
                times = fixes.time[at : at + _FIXES_PER_SEND]
                size = int(times.searchsorted(times[0] + span_s, "right"))
                yield fixes.take(slice(at, at + size))
                at += size

    async def _until_waiting(self, most: int) -> bool:
        """False if the proxy has gone silent for longer than even a timeout would take."""
        with suppress(TimeoutError):
            while len(self._waiting) > most:
                self._answered.clear()
                async with asyncio.timeout(2 * self._context.settings.reply_timeout_s + 10):
                    await self._answered.wait()
        return len(self._waiting) <= most

    def _messages(self, fixes: Fixes) -> Iterator[Outgoing]:
        topics, totals = self._context.settings.topics, self.totals
        every_s, chart = self._script.every_s, self._script.chart
        columns = fixes.vehicle, fixes.time, fixes.lat, fixes.lon, fixes.occupied, fixes.ignition
        totals.positions += len(fixes)
        now = time.monotonic()
        for number, seconds, lat, lon, *flags in zip(*(c.tolist() for c in columns), strict=True):
            vehicle = fixes.names[number]
            position: dict[str, Any] = {"vehicle": vehicle, "time": seconds, "lat": lat, "lon": lon}
            for name, flag in zip(("occupied", "ignition"), flags, strict=True):
                if flag != UNKNOWN:
                    position[name] = bool(flag)
            yield Outgoing(topics.positions, vehicle.encode(), self._encode(position))
            if every_s and self._asked_in.get(vehicle) != seconds // every_s:
                self._asked_in[vehicle] = seconds // every_s
                query = Query(f"{self._prefix}{totals.queries}", vehicle, seconds, lat, lon)
                cell = chart.cell(lat, lon) if chart else OFF_MAP
                right = (cell, *chart.beside(lat, lon)) if chart and cell != OFF_MAP else ()
                self._waiting[query.id] = now, right
                totals.queries += 1
                yield Outgoing(topics.queries, vehicle.encode(), self._encode(query))

    async def _listener(
        self, topic: str, hear: Callable[[list[Incoming]], Awaitable[None]]
    ) -> Callable[[Context], Awaitable[None]]:
        consumer: Consumer = await self._patiently(partial(self._context.bus.consume, topic, None))

        async def listen(context: Context) -> None:
            try:
                while not context.stop.is_set():
                    await hear(await context.patiently(_NAME, partial(consumer.poll, 1000, 0.1)))
            finally:
                await consumer.close()

        return listen

    async def _reconcile(self, messages: list[Incoming]) -> None:
        totals, now = self.totals, time.monotonic()
        for answer in _readable(_decode_answer, messages):
            if answer.id not in self._waiting:
                totals.repeated += str(answer.id).startswith(self._prefix)
                continue
            sent_at, right = self._waiting.pop(answer.id)
            self._answered.set()
            if isinstance(answer.error, str):
                totals.errors[answer.error] += 1
                continue
            totals.results += 1
            totals.latencies_s.append(now - sent_at)
            if self._script.stand_in and self._script.chart:
                totals.wrong += all(answer.result not in self._centres(cell) for cell in right)

    def _find_centres(self, cell: int) -> list[dict[str, float]]:
        """Its own, and its block's, which answers for it on a road."""
        chart = self._script.chart
        assert chart is not None
        centres = zip(*chart.centres(np.array([cell, chart.block(cell)])), strict=True)
        return [{"lat": lat, "lon": lon} for lat, lon in centres]

    async def _stand_in(self, messages: list[Incoming]) -> None:
        topic = self._context.settings.topic_lbs_replies
        replies = [
            Outgoing(
                topic, asked.batch.encode(), self._encode(LbsReply(asked.batch, asked.locations))
            )
            for asked in _readable(_decode_batch, messages)
        ]
        if replies:
            await self._patiently(partial(self._context.bus.send, replies))


def _readable(decode: Callable[[bytes], T], messages: list[Incoming]) -> Iterator[T]:
    for message in messages:
        with suppress(Unreadable):
            yield decode(message.value)
