"""Puts a process's status together from its health, its metrics and Redis."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from impostor.model.strength import REMEDIES
from impostor_services.runtime.clock import Clock
from impostor_services.runtime.metrics import Metrics
from impostor_services.runtime.status.remedies import FIRST_MODEL, NEEDS
from impostor_services.runtime.status.report import Problem, State, Status
from impostor_services.runtime.status.stored import NO_DETAILS, Stored, StoredReader
from impostor_services.runtime.status.traffic import Meter

if TYPE_CHECKING:
    from impostor_services.runtime.health import Health


class Observer:
    def __init__(self, health: "Health", metrics: Metrics, clock: Clock) -> None:
        self.meter = Meter(metrics, clock)
        self._health = health
        self._clock = clock
        self._stored = StoredReader(health.facts, clock)
        self._started_s = clock.monotonic_s()

    async def status(self) -> Status:
        health, traffic = self._health, self.meter.traffic()
        stored = await self._stored.read(next(iter(traffic.ever.by("model_info", "version")), None))
        services, problems = sorted(health.needs), [*self._problems(stored)]
        state: State = "unready" if problems else "ready"
        learns = stored.learning and stored.learning.builder_runs
        if learns and len(problems) == 1 and health.lacks("worker", "model"):
            state = "learning"
        sweep = health.facts.sweep() if health.facts.sweep else None
        return Status(
            ready=not problems,
            state=state,
            services=services,
            uptime_s=round(self._clock.monotonic_s() - self._started_s, 1),
            problems=problems,
            warnings=[*self._warnings(stored, ready=not problems)],
            model=stored.model,
            learning=stored.learning,
            fixes_per_minute=traffic.minute.total("fixes_total") if "ingest" in services else None,
            queries_per_minute=traffic.queries(services),
            calls_per_query=traffic.calls_per_query(sweep.calls if sweep else 0),
            latency=[*traffic.latencies()],
            sweep=sweep,
            faults=[*traffic.faults()],
        )

    def _problems(self, stored: Stored) -> Iterator[Problem]:
        """The causes that /readyz gives, and a silent Redis that a service has yet to notice."""
        if not self._health.needs:
            remedy = "Wait. If this lasts, check that Redis and Kafka can be reached."
            yield Problem("The process is starting.", remedy)
        for stuck in self._health.stuck():
            yield Problem(f"The {stuck}.", "Restart the process, and keep its log.")
        for need, (what, remedy) in NEEDS.items():
            services = sorted(name for name, lacks in self._health.needs.items() if need in lacks)
            if need == "redis" and stored.silent:
                # A gateway serves without its cache.
                services = sorted({*services} | self._health.needs.keys() - {"gateway"})
            if services and need == "model" and stored.learning:
                yield Problem("There is no model yet, so queries are refused.", FIRST_MODEL)
            elif services:
                yield Problem(what.format(", ".join(services)), remedy)

    def _warnings(self, stored: Stored, *, ready: bool) -> Iterator[Problem]:
        yield from stored.warnings
        if stored.silent and ready:
            yield NO_DETAILS
        if stored.model and stored.model.weak:
            what = "The model is weak: an LBS that knows the roads can often spot the real vehicle."
            yield Problem(what, f"The remedies are {REMEDIES}.")
        if (last := self._health.facts.rebuild) and last.outcome == "failed":
            remedy = "Read the log's last `rebuilt` line. Status -9 means too little memory."
            yield Problem("The last rebuild of the model failed.", remedy)
