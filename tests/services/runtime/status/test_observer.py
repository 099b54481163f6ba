import asyncio
import re

import msgspec
import pytest
from tests.services.proxy import BBOX, HOME, model_file, positions_of, query, running
from tests.support.clock import MovedClock

from impostor.model.file import loads, model_version
from impostor.redis_client import connect
from impostor.traces.simulation import simulate
from impostor_services.builder.service import Builder
from impostor_services.runtime.clock import Clock
from impostor_services.runtime.health import STUCK_AFTER_S, Health
from impostor_services.runtime.metrics import Metrics
from impostor_services.runtime.status import stored
from impostor_services.runtime.status.observer import Observer
from impostor_services.runtime.status.page import page
from impostor_services.runtime.status.report import Latency
from impostor_services.runtime.status.terminal import text


def observing(proxy):
    return Observer(proxy.context.health, proxy.context.metrics, Clock())


def alone(*services):
    clock, metrics = MovedClock(), Metrics()
    health = Health(metrics, clock)
    for service in services:
        health.has(service, "consumer")
    return Observer(health, metrics, clock), health, metrics, clock


async def test_a_serving_proxy_shows_its_model_and_traffic_but_no_vehicle_or_position(proxy):
    observer, file = observing(proxy), model_file().file
    await proxy.until(lambda: not proxy.context.health.unready())
    fixes = positions_of(simulate(5, 1, 3))
    await proxy.drive([*fixes, fixes[0] | {"lat": 0}])
    await proxy.ask_all(query(), query(at=(48.137154, 11.576124)))
    await proxy.until(lambda: proxy.metric("blended_total"))

    status = await observer.status()
    assert (status.ready, status.problems, status.learning) == (True, [], None)
    assert (status.model.version, status.model.strength) == (
        model_version(file),
        loads(file).strength,
    )
    assert [region.cells for region in status.model.regions] == [144]
    assert (status.fixes_per_minute, status.queries_per_minute) == (len(fixes), 2)
    faults = [(fault.kind, fault.reason, fault.total) for fault in status.faults]
    assert faults == [("query", "off_map", 1), ("fix", "no_fix", 1)]

    body = re.search(r'<div id="status">.*', page(status))[0]
    for shown in msgspec.json.encode(status).decode(), text(status, "", 100), body:
        assert "outside the model" in shown
        assert not re.search(r"cab-secret|sim-taxi|ask-\d|°|bbox|UTC", shown)
        numbers = [float(number) for number in re.findall(r"-?\d+\.\d\d+", shown)]
        for degrees in *HOME, -HOME[1], 48.137, 11.576:
            assert all(abs(number - degrees) > 0.5 for number in numbers)


async def test_with_no_model_it_says_what_has_come_and_what_is_needed(redis_url, quick):
    async with running(redis_url, None, bbox=BBOX) as proxy:
        observer = observing(proxy)
        # Two vehicles give fixes enough, and no cell that three have been in.
        fixes = positions_of(simulate(2, 10, 3))
        await proxy.drive(fixes)
        while (status := await observer.status()).learning.fixes < len(fixes):
            await asyncio.sleep(0.02)
        assert (status.state, status.ready, status.warnings) == ("learning", False, [])
        assert "1,200 have come, and 1,000 on the map are needed" in text(status, "", 200)

        builder = Builder(proxy.context)
        builder._run_child = proxy.rebuild
        await builder._rebuild(await builder._feed.read())
        shown = text(await observer.status(), "", 200)
        assert "11 are needed, each visited by 3 or more" in shown and "last try found 0" in shown

        await proxy.swap_to(model_file(), hold=True)
        status = await observer.status()
        assert (status.state, status.learning) == ("ready", None)
        assert any("impostor model resume" in warning.remedy for warning in status.warnings)


async def test_with_no_builder_it_does_not_claim_to_be_learning(redis_url):
    observer, health, _, _ = alone("worker")
    health.has("worker", "model", False)
    async with await connect(redis_url) as health.facts.client:
        status = await observer.status()
    assert status.state == "unready" and "No builder" in status.warnings[0].what
    assert "tries again" not in text(status, "", 200)


async def test_it_is_ready_just_when_readyz_is_and_gives_each_cause():
    observer, health, _, clock = alone()
    assert [one.what for one in (await observer.status()).problems] == ["The process is starting."]
    health.turn("relay")
    health.has("relay", "redis")
    assert (await observer.status()).ready
    health.has("relay", "redis", False)
    health.has("builder", "redis", False)
    clock.advance(STUCK_AFTER_S + 1)
    status = await observer.status()
    causes = ["The relay is stuck.", "Redis is unavailable to builder, relay."]
    assert (status.state, [one.what for one in status.problems]) == ("unready", causes)
    assert status.fixes_per_minute is None


@pytest.mark.parametrize(
    ("service", "hangs", "ready"),
    [("relay", "catalog", False), ("gateway", "catalog", True), ("relay", "file", True)],
)
async def test_a_silent_redis_makes_unready_a_service_that_needs_it_but_a_slow_file_does_not(
    service, hangs, ready, proxy, monkeypatch
):
    observer, health, _, clock = alone(service)
    health.facts.client = proxy.context.redis

    async def hang(*_):
        clock.advance(60)
        await asyncio.Event().wait()

    monkeypatch.setattr(stored, "Models", type("Hanging", (stored.Models,), {hangs: hang}))
    status = await observer.status()
    assert (status.ready, status.state == "ready") == (ready, ready)
    said, other = (status.problems, status.warnings)[:: -1 if ready else 1]
    assert "Redis" in said[0].what and not other


async def test_figures_are_of_the_last_minute_and_totals_since_the_start():
    observer, _, metrics, clock = alone("ingest", "worker")
    metrics.answer_latency.observe(100_000, [0, 0, 99_999])
    metrics.refusals.labels("no_fix").inc(7)
    assert (await observer.status()).queries_per_minute == 7
    for _ in range(30):
        metrics.fixes.inc(10)
        clock.advance(5)
        observer.meter.note()
    metrics.refusals.labels("no_fix").inc()
    metrics.query_latency.observe(1000, [999] * 98 + [960] * 2)
    status = await observer.status()
    assert (status.fixes_per_minute, status.queries_per_minute) == (120, 1)
    assert [(fault.last_minute, fault.total) for fault in status.faults] == [(1, 8)]
    assert status.latency == [
        Latency("answer", "since_start", 3, None, None),
        Latency("batch", "last_minute", 100, 0.001, 0.05),
    ]


@pytest.mark.parametrize(("service", "queries"), [("relay", 3), ("gateway", 2), ("builder", None)])
async def test_a_single_service_counts_the_queries_that_it_sees(service, queries):
    observer, _, metrics, _ = alone(service)
    metrics.answers.labels("result").inc(3)
    metrics.http_requests.labels("/v1/queries", 200).inc(2)
    metrics.http_requests.labels("/v1/positions", 200).inc(9)
    assert (await observer.status()).queries_per_minute == queries
