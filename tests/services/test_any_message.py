"""Seeded odd messages, fed to every topic and route of the whole proxy."""

import asyncio
import json
from contextlib import suppress
from random import Random
from urllib.parse import quote

import aiohttp
import msgpack
import pytest
from aiohttp import web
from tests.services.gateway.recording_lbs import RecordingLbs
from tests.services.proxy import HOME, MAY_2008, echo, model_file, query, running
from tests.support.servers import free_port
from yarl import URL

from impostor_services.gateway.service import run_gateway
from impostor_services.gateway.settings import GatewaySettings
from impostor_services.worker.publisher import Publisher

POSITION = {"vehicle": "cab", "time": MAY_2008, "lat": HOME[0], "lon": HOME[1], "occupied": 1}
TRACCAR = {"deviceId": 4, "fixTime": MAY_2008, "latitude": HOME[0], "longitude": HOME[1]}
OWNTRACKS = {"_type": "location", "topic": "a", "tst": MAY_2008, "lat": HOME[0], "lon": HOME[1]}
BATCH = {"batch": "b", "time": 0, "locations": [{"lat": 1, "lon": 2}], "payload": None}
ODD = [
    *(None, True, 0, -1, 7, 1.5, 1e308, -1e18, 2**63, 2**64 - 1, 10**40, 10**400, 10**11),
    *(float("nan"), float("inf"), b"\xff", msgpack.ExtType(5, b""), msgpack.Timestamp(-(10**10))),
    *(
        "",
        " ",
        "7",
        " \0 \0 \0 ",
        " \0 a",
        "\u0958" * 200,
        "\U0001d160" * 256,
        "\ud800",
        "\1" * 256,
    ),
    *(
        "x" * 257,
        "9" * 80,
        "1e999",
        "nan",
        "0002-01-01 00:00",
        "9998-12-31 24:00",
        "2008-05-18 08:00",
    ),
    *([], {}, [None], {1: 2}, {"a": {"b": []}}, [1e9] * 3000, "\1" * 9000),
    *(json.loads("[" * depth + "]" * depth) for depth in (100, 101, 450)),
]


def odd(random, sound):
    """`sound` with some fields changed, in either format, and now and then damaged."""
    while True:
        fields = random.sample([*sound], random.choice((1, 1, 2)))
        message = sound | {field: random.choice(ODD) for field in fields}
        with suppress(TypeError, ValueError, OverflowError):
            value = (
                msgpack.packb(message) if random.random() < 0.5 else json.dumps(message).encode()
            )
            if random.random() < 0.1:
                at = random.randrange(len(value))
                damage = random.choice((random.randbytes(2), b"[" * 5000, b"\x91" * 5000))
                value = value[:at] + damage + value[at + 1 :] * random.randrange(2)
            return value


def odd_position(random):
    return odd(random, random.choice((POSITION, POSITION, TRACCAR, OWNTRACKS)))


def odd_query(random):
    return odd(random, query(f"cab-{random.randrange(20)}", impostors=2, payload=None))


def odd_parameters(random, sound):
    changed = sound | {random.choice([*sound]): str(random.choice(ODD))[:300]}
    return "&".join(f"{k}={quote(str(v), errors='surrogatepass')}" for k, v in changed.items())


@pytest.fixture(params=["json", "msgpack"])
async def proxy(request, redis_url, quick):
    async with running(redis_url, model_file(), wire_format=request.param) as proxy:
        yield proxy


@pytest.fixture
async def http(proxy):
    """A client of the proxy's gateway, whose LBS gives odd replies to some calls."""
    random, port = Random(3), free_port()
    replies = [b"1e999", b"9" * 400, b"9" * 5000, b"[" * 5000, b'"\\ud800"', b"", *[b"[{}]"] * 20]

    async def behave(_):
        return web.Response(body=random.choice(replies))

    with RecordingLbs() as lbs:
        lbs.behave = behave
        settings = GatewaySettings(http=str(port), upstream=lbs.template, rerank=".")
        gateway = asyncio.create_task(run_gateway(proxy.context, settings))
        proxy.tasks.append(gateway)
        await proxy.until(lambda: proxy.metric("ready", service="gateway"))
        async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as session:
            yield session
        proxy.context.stop.set()
        await gateway


async def taken(proxy, service, count):
    await proxy.until(lambda: proxy.metric("messages_total", service=service) >= count)


def internal_faults(proxy):
    lines = proxy.scrape().splitlines()
    counts = [line for line in lines if "_total{" in line and 'reason="internal"' in line]
    return [line for line in counts if not line.endswith(" 0.0")]


async def test_odd_positions_queries_and_replies_stop_no_service(proxy):
    random, topics = Random(1), proxy.topics
    await proxy.drive([odd_position(random) for _ in range(1500)])
    await proxy.put(topics.queries, *(odd_query(random) for _ in range(500)))
    await taken(proxy, "worker", 500)

    def outcomes():
        letters = [each for each in proxy.dead_letters if each["topic"] == topics.queries]
        return len(proxy.raw_batches) + len(proxy.raw_answers) + len(letters)

    await proxy.until(lambda: outcomes() >= 500)
    assert outcomes() == 500
    last = await proxy.batch_for(query("last"))
    replies = []
    for message in proxy.raw_batches[:-1]:
        for result in random.sample(ODD, 4):
            sound = {"batch": message.key.decode(), "results": [result] * 3, "errors": None}
            if not isinstance(result, bytes | msgpack.ExtType | msgpack.Timestamp):
                replies.append(odd(random, sound | {"other": 0, "more": 0}))
    await proxy.put(topics.lbs_replies, *replies, echo(last))
    await proxy.until(lambda: any(answer.key == b"last" for answer in proxy.raw_answers))
    assert sum("result" in answer for answer in proxy.answers) > 20
    assert internal_faults(proxy) == []


async def test_all_that_the_front_accepts_is_accepted_downstream(proxy, http):
    random, accepted, statuses = Random(2), 0, set()
    await proxy.put(proxy.topics.blended_queries, *(odd(random, BATCH) for _ in range(100)))
    answer = {"id": "a", "vehicle": "b", "result": 1, "error": "c"}
    await proxy.put(proxy.topics.answers, *(odd(random, answer) for _ in range(100)))
    osmand = {"id": "cab", "timestamp": MAY_2008, "lat": HOME[0], "lon": HOME[1], "valid": 1}
    reverse = {"vehicle": "cab", "time": MAY_2008, "lat": HOME[0], "lon": HOME[1], "zoom": 3}

    async def send(method, target, data=None):
        nonlocal accepted
        async with http.request(method, URL(target, encoded=True), data=data) as response:
            statuses.add(response.status)
            if target.startswith("/v1/positions") and response.status == 200:
                # OwnTracks is not told what was taken.
                receipt = await response.json()
                accepted += receipt["accepted"] if receipt else 0

    for _ in range(40):
        vehicle = quote(str(random.choice(ODD))[:300] or "a", safe="", errors="surrogatepass")
        await asyncio.gather(
            *(send("POST", "/v1/positions", odd_position(random)) for _ in range(8)),
            *(send("POST", "/v1/queries", odd_query(random)) for _ in range(4)),
            send("POST", "/v1/positions", odd_parameters(random, osmand)),
            send("GET", f"/v1/positions?{odd_parameters(random, osmand)}"),
            send("GET", f"/reverse?{odd_parameters(random, reverse)}"),
            send("GET", f"/vehicles/{vehicle}/reverse?{odd_parameters(random, reverse)}"),
        )
    await taken(proxy, "ingest", accepted)
    await taken(proxy, "gateway", 100)
    assert accepted > 50
    # A query that a later service could not read would end in 504.
    assert {200, 400, 422, 502} <= statuses <= {200, 400, 404, 413, 422, 502}
    assert proxy.dead_letters == internal_faults(proxy) == []


async def test_a_query_that_the_worker_trips_over_is_answered_and_holds_up_no_other(
    proxy, monkeypatch
):
    outbound = Publisher.outbound

    def tripping(publisher, jobs, *rest):
        jobs = [*jobs]
        assert all(job.query.vehicle != "cab-3" for job in jobs)
        return outbound(publisher, jobs, *rest)

    monkeypatch.setattr(Publisher, "outbound", tripping)
    batches, answers = await proxy.ask_all(*(query(f"cab-{number}") for number in range(8)))
    assert len({batch["batch"] for batch in batches}) == len(batches) == 7
    assert [(answer["vehicle"], answer["error"]) for answer in answers] == [("cab-3", "internal")]
