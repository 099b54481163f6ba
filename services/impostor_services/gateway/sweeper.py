"""Makes a sweep's calls. They follow from the settings, the clock and their own replies alone.

It shares nothing that a query can use up: it has its own connections, its own bound on calls under
way and its own store. Batches give way to it under the rate limit, never it to them. No call waits
for Redis, and what became of a write does not decide whether a cell is called again.
"""

import asyncio
import math
from contextlib import suppress
from functools import partial

from impostor.localtime import DAY_S
from impostor.redis_client import REDIS_DOWN
from impostor.store.sweep_lead import SweepLead
from impostor_services.gateway.lbs import Failed, Lbs
from impostor_services.gateway.rates import Pace
from impostor_services.gateway.settings import SERVICE, GatewaySettings
from impostor_services.gateway.sweep import RETRY_S, Sweep
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context, Stopped
from impostor_services.runtime.status.report import SweepStatus

# After a crash, another replica takes over within about this long.
_LEASE_S = 10.0
_RENEW_EVERY_S = 1.0
# A busy process starts a call late, and the next ones keep their times. Past this it was frozen,
# and the timetable moves, as catching up would be a burst.
_MOST_LATE_S = 1.0
# The wall clock can jump, so a long wait looks at it this often.
_LONGEST_SLEEP_S = 60.0


class Sweeper:
    """`pace` is that of the batches' calls."""

    def __init__(
        self, context: Context, gateway: GatewaySettings, sweep: Sweep, lbs: Lbs, pace: Pace
    ) -> None:
        self._context = context
        self._clock = context.clock
        self._concurrency = gateway.upstream_concurrency
        self._takes_whole_rate = gateway.upstream_calls_per_s and not gateway.sweep_calls_per_s
        self._sweep = sweep
        self._lbs = lbs
        self._pace = pace
        self._lead = context.client and SweepLead(context.redis, sweep.name, gateway.cache_s)
        self._began_s = 0.0  # the round, by the wall clock; 0 while another replica leads
        self._good_at: list[float | None] = []  # each request's last good reply, likewise
        self._next_start = 0.0  # of a call, by the monotonic clock
        self._paused_until = 0.0
        self._evicted = 0
        self._calls = 0
        context.metrics.sweep_age.set_function(self._age_s)
        context.metrics.sweep_missing.set_function(lambda: self._good_at.count(None))
        context.health.facts.sweep = self._status

    async def run(self) -> None:
        """Sweep whenever this replica has the lead, until the stop."""
        context, sweep = self._context, self._sweep
        logs.info(
            "sweeping",
            cells=len(sweep.places),
            payloads=len(sweep.payloads),
            calls_a_day=round(len(sweep.requests) * DAY_S / sweep.every_s),
            round_s=round(sweep.round_s, 1),
            every_s=round(sweep.every_s, 1),
        )
        if self._takes_whole_rate and sweep.round_s > context.settings.reply_timeout_s / 2:
            logs.warning(
                "other payloads may be refused while a round takes the whole rate limit",
                remedy="set IMPOSTOR_SWEEP_CALLS_PER_S to a part of it",
            )
        while not context.stop.is_set():
            began_s = await context.patiently(SERVICE, self._take_lead)
            if began_s is None:
                await context.pause(_RENEW_EVERY_S)
                continue
            kept_at = partial(sweep.replies.kept_at, sweep.requests)
            self._began_s, self._good_at = began_s, await context.patiently(SERVICE, kept_at)
            await self._while_leading()
            self._began_s, self._good_at = 0.0, []
            self._pace.give_way(0, 0)

    async def _take_lead(self, lease_s: float = _LEASE_S) -> float | None:
        return await self._lead.take(lease_s, self._began_s) if self._lead else 0.0

    async def _while_leading(self) -> None:
        rounds = asyncio.create_task(self._rounds())
        try:
            while not rounds.done() and await self._context.pause(_RENEW_EVERY_S):
                # While Redis is away nobody else can take the lead, so the calls go on.
                with suppress(*REDIS_DOWN):
                    if await self._take_lead() is None:
                        return
        finally:
            rounds.cancel()
            with suppress(asyncio.CancelledError):
                await rounds
        with suppress(*REDIS_DOWN):
            await self._take_lead(lease_s=0)

    async def _rounds(self) -> None:
        """A pass calls for what its round still lacks, so it also resumes and retries."""
        sweep, clock = self._sweep, self._clock
        async with asyncio.TaskGroup() as writing:
            while True:
                now_s, due_s = clock.wall_s(), self._began_s + sweep.every_s
                if not self._began_s - sweep.every_s < now_s < due_s:
                    self._began_s = due_s if 0 <= now_s - due_s < _MOST_LATE_S else now_s
                    self._good_at = [at and min(at, self._began_s - 1e-3) for at in self._good_at]
                known = len(sweep.requests)
                if lacking := self._lacking():
                    await self._pass(lacking, writing)
                    logs.info("swept", calls=len(lacking), failed=len(self._lacking()))
                await self._rest(known)

    def _lacking(self) -> list[int]:
        self._good_at += [None] * (len(self._sweep.requests) - len(self._good_at))
        return [n for n, at in enumerate(self._good_at) if at is None or at < self._began_s]

    async def _rest(self, known: int) -> None:
        """Until the next round, more than `known` requests, or a retry.

        Retries come at doubling times since the round began.
        """
        sweep, clock = self._sweep, self._clock
        after_s, calls = sweep.every_s, len(sweep.requests)
        if failed := len(self._lacking()):
            retry_s = RETRY_S
            while self._began_s + retry_s <= clock.wall_s():
                retry_s *= 2
            if retry_s + failed * sweep.gap_s < sweep.every_s:
                after_s, calls = retry_s, failed
        while 0 < (left_s := self._began_s + after_s - clock.wall_s()) < 2 * sweep.every_s:
            if len(sweep.requests) > known:
                return
            self._reserve(clock.monotonic_s() + left_s, calls)
            await clock.sleep(min(left_s, _LONGEST_SLEEP_S))

    async def _pass(self, requests: list[int], writing: asyncio.TaskGroup) -> None:
        clock, slots = self._clock, asyncio.Semaphore(self._concurrency)

        async def call(request: int) -> None:
            try:
                outcome = await self._lbs.call(self._sweep.call(request), self._lbs.timeout_s)
            finally:
                self._calls += 1
            slots.release()
            if not isinstance(outcome, Failed):
                self._good_at[request] = now_s = clock.wall_s()
                writing.create_task(self._keep(request, outcome, now_s))
            elif outcome.retry_s:
                now = clock.monotonic_s()
                self._paused_until = max(self._paused_until, now + outcome.retry_s)
                self._pace.pause(outcome.retry_s, now)

        start = max(self._next_start, clock.monotonic_s())
        async with asyncio.TaskGroup() as calling:
            for done, request in enumerate(requests):
                self._reserve(start, len(requests) - done)
                await self._until(start)
                held_up = slots.locked()
                await slots.acquire()
                while self._paused_until > clock.monotonic_s():
                    held_up = True
                    self._reserve(self._paused_until, len(requests) - done)
                    await self._until(self._paused_until)
                if held_up or clock.monotonic_s() - start > _MOST_LATE_S:
                    start = clock.monotonic_s()
                calling.create_task(call(request))
                start = self._next_start = start + self._sweep.gap_s
            # The last call's gap is kept clear too.
            await self._until(start)

    async def _until(self, moment: float) -> None:
        await self._clock.sleep(max(0.0, moment - self._clock.monotonic_s()))

    def _reserve(self, start: float, calls: int) -> None:
        """Keep the batches' calls clear of ours, unless the sweep has a rate of its own."""
        if self._takes_whole_rate:
            gap_s = self._sweep.gap_s
            # From one gap before the next call, which is the moment of the last.
            self._pace.give_way(start - gap_s, start + calls * gap_s)

    async def _keep(self, request: int, reply: bytes, now_s: float) -> None:
        keep = partial(self._sweep.replies.keep, self._sweep.requests[request], reply, now_s)
        with suppress(Stopped):
            if evicted := await self._context.patiently(SERVICE, keep):
                self._context.metrics.cache_evictions.labels("sweep").inc(evicted)
                if not self._evicted:
                    logs.warning("the sweep's store is full", remedy="raise IMPOSTOR_CACHE_MB")
                self._evicted += evicted

    def _status(self) -> SweepStatus:
        good_at, requests = [*filter(None, self._good_at)], len(self._sweep.requests)
        next_round_s = self._began_s + self._sweep.every_s - self._clock.wall_s()
        return SweepStatus(
            leads=bool(self._good_at),
            requests=requests,
            renewed=sum(at >= self._began_s for at in good_at),
            missing=requests - len(good_at),
            oldest_s=round(self._age_s(), 1),
            next_round_s=round(max(0.0, next_round_s), 1),
            calls=self._calls,
        )

    def _age_s(self) -> float:
        oldest_s = min(filter(None, self._good_at), default=math.inf)
        return max(0.0, self._clock.wall_s() - oldest_s)
