"""The compose file's own commands and settings, watched by a real Prometheus."""

import json
import math
import secrets
import time
from contextlib import suppress
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode
from urllib.request import Request, urlopen

import numpy as np
import pytest
from confluent_kafka import Producer
from tests.operations.files import alerts, dashboard_queries
from tests.operations.stack import Stack
from tests.services.gateway.recording_lbs import RecordingLbs
from tests.support.servers import wait_until

from impostor.territory.regions import chart_of, given_map

pytestmark = pytest.mark.timeout(600)

PROXY = "ingest", "worker", "builder", "relay", "gateway"
TOKEN = secrets.token_hex(16)
PLACE = {"lat": 10.0512, "lon": -29.9433}


@pytest.fixture(scope="module")
def stack(can_run_kafka, installed, tmp_path_factory):
    """`docker compose --profile demo up`, until the workers serve a model learned from it."""
    installed("redis-server", "redis-cli", "prometheus")
    variables = {"IMPOSTOR_SECRET": secrets.token_hex(32), "IMPOSTOR_TOKENS": TOKEN}
    with Stack(tmp_path_factory.mktemp("compose"), variables) as stack:
        stack.up(*PROXY, "prometheus", "demo-traffic")
        stack.await_healthy(*PROXY)
        wait_until(lambda: values(stack, "sum(impostor_ready) == 6"), "a model", 300)
        yield stack


def prometheus(stack, path, **parameters):
    url = f"http://{stack.published('prometheus')}/api/v1/{path}?{urlencode(parameters)}"
    with urlopen(url) as response:
        return json.load(response)["data"]


def values(stack, query):
    """The numbers that a query gives. None while Prometheus is starting."""
    with suppress(URLError):
        found = prometheus(stack, "query", query=query.replace("$__rate_interval", "5m"))["result"]
        return [value for series in found if not math.isnan(value := float(series["value"][1]))]


def post(stack, route, body, token=TOKEN):
    url = f"http://{stack.published('gateway')}/v1/{route}"
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    try:
        with urlopen(Request(url, json.dumps(body).encode(), headers)) as response:
            return response.status, json.load(response)
    except HTTPError as error:
        with error:
            return error.code, json.load(error)


def ask(stack, token=TOKEN, **changes):
    query = {"id": secrets.token_hex(4), "vehicle": "van-7", "time": int(time.time()), **PLACE}
    return post(stack, "queries", query | changes, token)


def test_the_demo_traffic_is_answered_and_both_workers_share_it(stack):
    wait_until(lambda: values(stack, 'impostor_answers_total{outcome="result"} > 0'), "results")
    wait_until(lambda: values(stack, "count(impostor_blended_total > 0) == 2"), "both workers")
    assert values(stack, 'up{job="impostor"}') == [1] * 6


def test_the_gateway_wants_the_token_and_answers_with_the_real_cell(stack):
    assert ask(stack, token="not-the-token-of-this-proxy")[0] == 401
    status, answer = ask(stack)
    assert status == 200, answer
    chart = chart_of(*given_map([], 1000))  # the builder was given no box
    lat, lon = chart.centres(chart.cells(np.array([PLACE["lat"]]), np.array([PLACE["lon"]])))
    assert answer["result"] == {"lat": lat[0], "lon": lon[0]}


def test_every_alert_rule_is_evaluated_without_error(stack):
    def rules():
        [group] = prometheus(stack, "rules")["groups"]
        return {rule["name"]: rule["health"] for rule in group["rules"]}

    wait_until(lambda: "unknown" not in rules().values(), "an evaluation")
    assert rules() == dict.fromkeys(alerts(), "ok")


def test_every_dashboard_query_has_an_answer(stack):
    """Some panels are empty while all is well, so this does a little of all that can go wrong."""
    stack.stop("demo-traffic")
    stack.stop("redis")
    wait_until(lambda: values(stack, "rate(impostor_retries_total[5m])"), "retries")
    stack.up("redis")
    producer = Producer({"bootstrap.servers": stack.published("kafka")})
    with RecordingLbs() as lbs:
        stack.stop("gateway")
        stack.variables["IMPOSTOR_UPSTREAM"] = lbs.template
        stack.up("gateway")
        stack.await_healthy("gateway")

        unanswered, deadline = dashboard_queries(), time.monotonic() + 120
        while unanswered and time.monotonic() < deadline:
            ask(stack)
            post(stack, "positions", {"vehicle": "van-7", "time": time.time(), "lat": 0, "lon": 0})
            producer.produce("queries", b"unreadable")
            producer.produce("lbs-replies", b'{"batch": "unknown", "results": []}')
            assert producer.flush(30) == 0
            time.sleep(0.5)
            unanswered = [query for query in unanswered if not values(stack, query)]
    assert unanswered == []


def test_each_service_logs_json_lines_and_exits_cleanly_on_sigterm(stack):
    processes = [process for (name, _), process in stack.processes.items() if name in PROXY]
    assert [status for name in PROXY for status in stack.stop(name)] == [0] * 6
    for process in processes:
        lines = [json.loads(line) for line in process.output().splitlines()]
        assert all({"time", "level", "event"} <= line.keys() for line in lines)
        assert "stopped" in [line["event"] for line in lines]
