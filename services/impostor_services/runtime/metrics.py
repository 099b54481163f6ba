"""Every metric of every service. A label is a word from a fixed set: never a location or an id."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from impostor.errors import Reason

PREFIX = "impostor_"

BuildOutcome: TypeAlias = Literal["swapped", "unchanged", "refused", "held", "overtaken", "failed"]
_RELAYS_ERRORS = (
    *(Reason.TIMEOUT, Reason.BAD_REPLY, Reason.UPSTREAM_FAILED),
    *(Reason.OVER_CALL_LIMIT, Reason.NOT_SWEPT),
)

LATENCY_BUCKETS_S = (
    *(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5),
    *(1.0, 2.5, 5.0, 10.0, 30.0, 60.0),
)
BUILD_BUCKETS_S = (1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 900.0, 3600.0)


class Waits(Collector):
    """A histogram of how long messages took, fed a whole polled batch at a time.

    `Histogram.observe` takes two locks and a linear search for each message.
    """

    def __init__(self, name: str, documentation: str) -> None:
        self._name = name
        self._documentation = documentation
        self._up_to = [0] * len(LATENCY_BUCKETS_S)
        self._count = 0
        self._sum_s = 0.0

    def observe(self, now_ms: float, sent_ms: Sequence[int]) -> None:
        # A sender's clock may run ahead of ours.
        waits_ms = sorted([now_ms - sent if sent < now_ms else 0.0 for sent in sent_ms])
        for at, bound_s in enumerate(LATENCY_BUCKETS_S):
            self._up_to[at] += bisect_right(waits_ms, bound_s * 1000)
        self._count += len(waits_ms)
        self._sum_s += sum(waits_ms) / 1000

    def collect(self) -> Iterator[HistogramMetricFamily]:
        buckets = [*zip(map(str, LATENCY_BUCKETS_S), self._up_to, strict=True)]
        yield HistogramMetricFamily(
            self._name, self._documentation, [*buckets, ("+Inf", self._count)], self._sum_s
        )


class Metrics:
    """One process's metrics, in a registry of their own."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        counter, gauge, histogram, waits = self._counter, self._gauge, self._histogram, self._waits

        self.ready = gauge("ready", "1 while the service can do its job.", "service")
        self.messages = counter("messages_total", "Messages taken off the bus.", "service")
        self.lag = gauge("consumer_lag", "Messages that wait on the bus.", "service")
        self.stage = histogram(
            "stage_seconds", "Time that one polled batch spent in a stage.", "service", "stage"
        )
        self.retries = counter(
            "retries_total", "Steps repeated because Redis or the bus was away.", "service", "on"
        )
        self.dead_letters = counter(
            "dead_letters_total", "Messages that could not be read or handled.", "service", "reason"
        )

        self.fixes = counter("fixes_total", "Fixes added to trajectories.")
        self.dropped = counter(
            "dropped_fixes_total", "Fixes left out, on arrival or when counted.", "reason"
        )

        self.blended = counter("blended_total", "Queries sent to the LBS in a batch.")
        self.refusals = counter("refusals_total", "Queries that were not blended.", "reason")
        self.query_latency = waits(
            "query_latency_seconds", "From a query's arrival on the bus to its batch's."
        )
        self.conflicts = counter(
            "state_conflicts_total", "Vehicles blended again because another worker wrote first."
        )
        self.widened = counter("widened_total", "Fallbacks to a wider semantic class.")

        self.answers = counter("answers_total", "Answers from the relay or a sweep.", "outcome")
        self.ignored_replies = counter(
            "ignored_replies_total", "LBS replies that gave no answer.", "reason"
        )
        self.answer_latency = waits(
            "answer_latency_seconds", "From a query's arrival on the bus to its answer's."
        )

        self.model = gauge("model_info", "1 for the model that the worker serves.", "version")
        self.model_age = gauge("model_age_seconds", "Time since the served model was published.")
        self.model_strength = gauge(
            "model_strength_ratio", "Share of a held-out vehicle's moves that that model knows."
        )
        self.model_swaps = counter("model_swaps_total", "Models that the worker took into use.")
        self.model_failures = counter(
            "model_load_failures_total", "Stored models that the worker could not use."
        )
        self.builds = counter("builds_total", "Rebuilds of the model.", "outcome")
        self.build_time = histogram(
            "build_seconds", "Time that a rebuild took.", buckets=BUILD_BUCKETS_S
        )

        self.http_requests = counter("http_requests_total", "HTTP requests.", "route", "status")
        self.http_rejections = counter(
            "http_rejections_total", "HTTP requests that were turned away.", "reason"
        )
        self.http_time = histogram("http_request_seconds", "Time to answer over HTTP.", "route")
        self.upstream_calls = counter("upstream_calls_total", "Calls to the LBS.", "outcome")
        self.upstream_time = histogram("upstream_call_seconds", "Time that one LBS call took.")
        self.upstream_queries = counter(
            "upstream_queries_total", "Queries that needed the LBS's reply.", "through"
        )
        self.cache_lookups = counter(
            "cache_lookups_total", "Entries of batches that were looked up in the cache.", "outcome"
        )
        self.cache_evictions = counter(
            "cache_evictions_total", "Live replies dropped for want of room.", "store"
        )
        self.cache_lifetime = gauge("cache_lifetime_seconds", "How long a reply is kept.")
        self.sweep_age = gauge("sweep_age_seconds", "Time since the oldest swept reply came.")
        self.sweep_missing = gauge("sweep_missing", "Swept requests that have had no good reply.")

        # A series that is born at 1 shows no increase, so its first event would raise no alert.
        for reason in Reason:
            (self.answers if reason in _RELAYS_ERRORS else self.refusals).labels(reason.value)
        self.answers.labels("result")
        self.http_rejections.labels("internal")
        for lookup in ("hit", "joined", "miss"):
            self.cache_lookups.labels(lookup)
        for store in ("cache", "sweep"):
            self.cache_evictions.labels(store)
        for outcome in get_args(BuildOutcome):
            self.builds.labels(outcome)

    def _counter(self, name: str, documentation: str, *labels: str) -> Counter:
        return Counter(PREFIX + name, documentation, labels, registry=self.registry)

    def _gauge(self, name: str, documentation: str, *labels: str) -> Gauge:
        return Gauge(PREFIX + name, documentation, labels, registry=self.registry)

    def _histogram(
        self,
        name: str,
        documentation: str,
        *labels: str,
        buckets: Sequence[float] = LATENCY_BUCKETS_S,
    ) -> Histogram:
        return Histogram(
            PREFIX + name, documentation, labels, registry=self.registry, buckets=buckets
        )

    def _waits(self, name: str, documentation: str) -> Waits:
        collector = Waits(PREFIX + name, documentation)
        self.registry.register(collector)
        return collector
