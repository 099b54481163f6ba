"""The last minute's traffic, from readings of the process's own metrics."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import Literal, NamedTuple

from impostor_services.runtime.clock import Clock
from impostor_services.runtime.metrics import PREFIX, Metrics
from impostor_services.runtime.status.remedies import remedy
from impostor_services.runtime.status.report import Fault, Kind, Latency, Wait

_MINUTE_S = 60.0
_READ_EVERY_S = 5.0

# Each counter of faults: what it counts, and the label that holds the reason.
FAULT_COUNTERS: dict[str, tuple[Kind, str]] = {
    "refusals_total": ("query", "reason"),
    "answers_total": ("query", "outcome"),
    "http_rejections_total": ("request", "reason"),
    "upstream_calls_total": ("call", "outcome"),
    "dropped_fixes_total": ("fix", "reason"),
    "dead_letters_total": ("message", "reason"),
    "ignored_replies_total": ("reply", "reason"),
}
_QUERY_ROUTES = "/queries", "/reverse"
_NO_FAULT = "result", "ok"
_HISTOGRAMS: dict[Wait, str] = {
    "http": "http_request_seconds",
    "answer": "answer_latency_seconds",
    "batch": "query_latency_seconds",
    "call": "upstream_call_seconds",
}


class Reading(dict[tuple[str, frozenset[tuple[str, str]]], float]):
    """Each sample's value, by its name and labels."""

    def by(self, metric: str, label: str) -> Counter[str]:
        """Of the HTTP routes, only those for queries count."""
        sums = Counter[str]()
        for (name, labels), value in self.items():
            if name == PREFIX + metric and _is_for_queries(dict(labels).get("route")):
                sums[dict(labels).get(label, "")] += round(value)
        return sums

    def total(self, metric: str) -> int:
        return self.by(metric, "").total()


class Traffic(NamedTuple):
    ever: Reading
    minute: Reading  # what the counters gained in it

    def faults(self) -> Iterator[Fault]:
        for metric, (kind, label) in FAULT_COUNTERS.items():
            recent = self.minute.by(metric, label)
            for reason, total in self.ever.by(metric, label).most_common():
                if total and reason not in _NO_FAULT:
                    yield Fault(kind, reason, recent[reason], total, remedy(kind, reason))

    def latencies(self) -> Iterator[Latency]:
        for of, metric in _HISTOGRAMS.items():
            recent = self.minute.total(f"{metric}_count")
            up_to = (self.minute if recent else self.ever).by(f"{metric}_bucket", "le")
            if count := up_to["+Inf"]:
                period: Literal["last_minute", "since_start"]
                period = "last_minute" if recent else "since_start"
                yield Latency(of, period, count, _quantile(up_to, 0.5), _quantile(up_to, 0.99))

    def queries(self, services: list[str]) -> int | None:
        """Each service sees a query at another stage. The earliest in this process counts."""
        minute = self.minute
        refused, through = (
            minute.total("refusals_total"),
            minute.by("upstream_queries_total", "through"),
        )
        if "worker" in services:
            return minute.total("blended_total") + refused + through["sweep"]
        if "relay" in services:
            return minute.total("answers_total")
        if "gateway" in services:
            return max(minute.total("http_requests_total"), refused + through.total())
        return None

    def calls_per_query(self, swept: int) -> float | None:
        """The `swept` calls would have been made with no query at all."""
        queries = self.ever.total("upstream_queries_total")
        calls = self.ever.total("upstream_call_seconds_count") - swept
        return round(calls / queries, 3) if queries else None


def _is_for_queries(route: str | None) -> bool:
    return route is None or route.endswith(_QUERY_ROUTES)


def _quantile(up_to: Counter[str], share: float) -> float | None:
    bound_s = min(float(bound) for bound, n in up_to.items() if n >= share * up_to["+Inf"])
    return bound_s if math.isfinite(bound_s) else None


class Meter:
    def __init__(self, metrics: Metrics, clock: Clock) -> None:
        self._metrics = metrics
        self._clock = clock
        self._readings = deque([(clock.monotonic_s(), self._read())])

    async def run(self) -> None:
        while True:
            await self._clock.sleep(_READ_EVERY_S)
            self.note()

    def note(self) -> None:
        """Take a reading, and keep only one that is over a minute old."""
        now_s, readings = self._clock.monotonic_s(), self._readings
        readings.append((now_s, self._read()))
        while readings[1][0] <= now_s - _MINUTE_S:
            readings.popleft()

    def traffic(self) -> Traffic:
        """A process under a minute old gives what it has had, and extrapolates nothing."""
        now_s, ever = self._clock.monotonic_s(), self._read()
        _, then = min(self._readings, key=lambda one: abs(now_s - _MINUTE_S - one[0]))
        return Traffic(ever, Reading({key: n - then.get(key, 0) for key, n in ever.items()}))

    def _read(self) -> Reading:
        return Reading(
            ((sample.name, frozenset(sample.labels.items())), sample.value)
            for family in self._metrics.registry.collect()
            for sample in family.samples
            if family.type != "gauge" or family.name == f"{PREFIX}model_info"
        )
