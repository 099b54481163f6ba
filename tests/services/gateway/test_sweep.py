"""Promise 9 for the sweep: its calls depend on no query."""

import asyncio

import aiohttp
import msgspec
import pytest
from aiohttp import web
from tests.services.gateway.recording_lbs import echo, until
from tests.services.gateway.test_end_to_end import Serving, point_of
from tests.services.gateway.test_upstream import replying
from tests.services.proxy import BBOX as CITY
from tests.services.proxy import HOME, SECRET, centre, model_file, query
from tests.support.places import EAST, WEST, city, km_from, together
from tests.support.servers import free_port

from impostor.bus.interface import Outgoing
from impostor.errors import InputError
from impostor.grid import Box, Grid
from impostor.model.build import build_model
from impostor.model.file import dumps
from impostor.model.parameters import Parameters
from impostor.randomness import new_id
from impostor.redis_client import connect
from impostor.store.models import Models
from impostor.territory.regions import given_map
from impostor.traces.recording import Traces
from impostor.wire.messages import Location, Reach
from impostor.wire.queries import Received
from impostor_services.gateway import sweep as sweep_module
from impostor_services.gateway import sweeper
from impostor_services.gateway.service import run_gateway
from impostor_services.gateway.settings import GatewaySettings
from impostor_services.gateway.sweep import open_sweep
from impostor_services.gateway.swept import SweptQueries
from impostor_services.local.up import run_up
from impostor_services.runtime.context import open_context
from impostor_services.runtime.settings import Settings, Topics

BBOX = "10,20,10.018,20.018"
GRID = Grid(Box.parse(BBOX))
CENTRES = [*zip(GRID.centre_lat.tolist(), GRID.centre_lon.tolist(), strict=True)]
TOKEN = "a-token-of-the-fleet"


def options(lbs, **more):
    template = lbs.template + "&zoom={payload.zoom|18}"
    return {"upstream": template, "cache_s": 3600, "sweep": ("{}",), **more}


@pytest.fixture
def sweeping(start, lbs):
    return lambda clock=None, **more: start({"bbox": BBOX}, clock=clock, **options(lbs, **more))


def metric(gateway, name, **labels):
    return gateway.context.metrics.registry.get_sample_value(f"impostor_{name}", labels) or 0


def swept(lbs):
    return [seen.point for seen in lbs.seen if seen.query["zoom"] == "18"]


async def ask(gateway, cell, **more):
    lat, lon = CENTRES[cell]
    body = {"id": 1, "lat": lat + 0.001, "lon": lon, **more}
    async with gateway.http.post("/v1/queries", json=body) as response:
        return response.status, await response.json(), response.headers


async def served(gateway, cell):
    async with asyncio.timeout(60):
        while (reply := await ask(gateway, cell))[0] != 200:
            await asyncio.sleep(0.01)
    return reply[1]


def batch(cells, payload):
    locations = [Location(*CENTRES[cell]) for cell in cells]
    return {"batch": "b", "time": 0, "locations": locations, "payload": payload}


@pytest.mark.parametrize("fleet", [[], [0, 1], [2, 3]], ids=["nobody", "south", "north"])
async def test_any_fleet_gives_the_lbs_the_same_calls_at_the_same_times(
    sweeping, lbs, clock, fleet
):
    """The fleet's other payloads fill the rate limit and the cache, and are throttled."""
    times = []

    async def behave(request):
        if request.query["zoom"] == "18":
            times.append(clock.monotonic_s())
        elif request.query["zoom"] == "102":
            return web.Response(status=429, headers={"Retry-After": "5"})
        return web.json_response("x" * (100 if request.query["zoom"] == "18" else 1500))

    lbs.behave = behave
    limits = {"upstream_calls_per_s": 1, "upstream_concurrency": 1, "cache_mb": 0.002}
    gateway = await sweeping(clock, cache_s=10, **limits)
    timetable = [0, 1, 2, 3, 9, 10, 11, 12]
    for second in range(14):
        due = sum(at <= second for at in timetable)
        await until(lambda due=due: len(times) >= due)
        await served(gateway, min(second, 3))
        if fleet:
            for payload in None, {"zoom": "18"}, {"zoom": 18, "note": second}:
                status, _, _ = await ask(gateway, fleet[0], payload=payload)
                assert status == (200 if fleet[0] <= second else 503)
            others = batch(fleet, {"zoom": 100 + second})
            await gateway.put("blended-queries", batch(fleet, {"zoom": 18}), others)
            await until(
                lambda n=second: metric(gateway, "upstream_queries_total", through="batch") > n
            )
        # No call is under way, so each ends in the second that it began.
        await until(lambda: metric(gateway, "upstream_call_seconds_count") == len(lbs.seen))
        clock.advance(1)
    assert (swept(lbs), times) == (CENTRES * 2, timetable)
    assert (len(lbs.seen) > 8) == bool(fleet)
    assert await gateway.rest("queries") == []
    clock.advance(60)
    gateway.context.stop.set()
    while not gateway.task.done():
        clock.advance(5)
        await asyncio.sleep(0.02)


async def test_a_failed_cell_gets_an_error_then_a_retry_on_time_and_keeps_its_last_good_reply(
    sweeping, lbs, clock
):
    lbs.only_at(CENTRES[0][0], replying(status=500))
    gateway = await sweeping(clock, upstream_calls_per_s=1, cache_s=600)

    async def calls(count):
        while len(lbs.seen) < count:
            await until(lambda: metric(gateway, "upstream_call_seconds_count") == len(lbs.seen))
            clock.advance(0.5)
            await asyncio.sleep(0.02)
        await until(lambda: metric(gateway, "upstream_call_seconds_count") == count)

    await calls(4)
    status, answer, headers = await ask(gateway, 0)
    assert (status, answer["error"], headers["Retry-After"]) == (503, "not_swept", "4")
    assert (metric(gateway, "sweep_missing"), swept(lbs)) == (2, CENTRES)

    lbs.behave = echo
    clock.advance(2)
    await until(lambda: any(wait_s > 20 for wait_s in clock.waits_s))
    clock.advance(60 - clock.monotonic_s())
    await calls(6)
    good = await served(gateway, 0)

    lbs.behave = replying(status=500)
    clock.advance(700)
    await calls(10)
    assert await served(gateway, 0) == good
    assert metric(gateway, "sweep_age_seconds") > 600
    assert swept(lbs) == CENTRES + CENTRES[:2] + CENTRES


async def test_replicas_sweep_once_and_a_restart_goes_on_where_it_stopped(sweeping, lbs):
    lbs.only_at(CENTRES[2][0], lbs.held)
    first = await sweeping(upstream_concurrency=1)
    await until(lambda: len(lbs.seen) == 3)
    second = await sweeping()
    await served(second, 1)
    await first.stop()
    lbs.released.set()
    for cell in 2, 3:
        await served(second, cell)
    await second.stop()
    third = await sweeping()
    await until(lambda: metric(third, "sweep_age_seconds"))
    assert (await ask(third, 0))[0] == 200
    assert sorted(swept(lbs)) == [CENTRES[cell] for cell in (0, 1, 2, 2, 3)]


async def test_a_redis_that_has_lost_its_data_is_filled_again_at_once(sweeping, lbs):
    gateway = await sweeping()
    for cell in range(4):
        await served(gateway, cell)
    redis = gateway.context.redis
    await redis.delete(*await redis.keys("*{sweep}*"))
    for cell in range(4):
        await served(gateway, cell)
    assert sorted(swept(lbs)) == sorted(CENTRES * 2)


async def test_a_payload_that_makes_any_swept_request_is_swept(redis_url, lbs):
    """A few centimetres more would move the rounded edge in some rows of the map alone."""
    upstream = lbs.template + "&west={west+payload.range|500}"
    gateway = GatewaySettings(**options(lbs, upstream=upstream))
    settings = Settings(secret=SECRET, redis=redis_url, bbox="60,24,60.2,24.02")
    async with open_context(settings) as context:
        sweep = await open_sweep(context, gateway)
    requests = {sweep.call(number) for number in range(len(sweep.places))}
    centres, reaches = zip(*sweep.places.values(), strict=True)
    for centimetres in range(-20, 20):
        payload = {"range": 500 + centimetres / 100}
        made = set(gateway.template().calls(centres, 0, payload, reaches[0]))
        assert made & requests == (set() if sweep.find(payload) is None else made)


async def test_a_store_too_small_for_the_sweep_is_reported_and_causes_no_call(sweeping, lbs):
    lbs.behave = replying(text='"' + "x" * 600 + '"')
    gateway = await sweeping(cache_mb=0.002)
    await until(lambda: metric(gateway, "cache_evictions_total", store="sweep") == 2)
    assert sorted([(await ask(gateway, cell))[0] for cell in range(4)]) == [200, 200, 503, 503]
    assert len(lbs.seen) == 4


async def test_a_swept_batch_gets_its_replies_and_no_call_even_from_another_map(sweeping, lbs):
    gateway = await sweeping(upstream_body="{payload}", sweep=('{"a": 1, "b": 2}',))
    for cell in range(4):
        while (await ask(gateway, cell, payload={"a": 1, "b": 2}))[0] != 200:
            await asyncio.sleep(0.01)
    ours = batch([0, 3], {"b": 2, "a": 1})
    await gateway.put("blended-queries", ours)
    [reply] = await gateway.take("lbs-replies")
    assert [float(result["lat"]) for result in reply["results"]] == [CENTRES[0][0], CENTRES[3][0]]
    await gateway.put("blended-queries", ours | {"locations": [Location(10.001, 20.001)]})
    assert (await gateway.take("lbs-replies"))[0]["errors"] == ["not_swept"]
    assert len(lbs.seen) == 4


async def test_traccar_is_served_with_its_key_and_no_device_id(sweeping, lbs):
    gateway = await sweeping(tokens=TOKEN, vehicle_requests_per_minute=1)
    await until(lambda: len(lbs.seen) == 4)
    call = "/reverse?format=json&lat=10.001000&lon=20.001000&zoom=18&addressdetails=1&key="
    async with asyncio.timeout(60):
        while (await gateway.http.get(call + TOKEN)).status == 503:
            await asyncio.sleep(0.01)
    for _ in range(3):
        response = await gateway.http.get(call + TOKEN + "&accept-language=fi")
        assert (response.status, float((await response.json())["lat"])) == (200, CENTRES[0][0])
        assert response.headers["Impostor-Accuracy-M"] == str(Reach.of(GRID).radius_m)
    for target, status, text in (
        (call + "wrong", 401, "token"),
        (call.replace("zoom=18", "zoom=9") + TOKEN, 400, "--sweep"),
        (call.replace("lat=10", "lat=11") + TOKEN, 422, "off_map"),
        ("/search?q=home&key=" + TOKEN, 422, "use /reverse"),
    ):
        response = await gateway.http.get(target)
        assert (response.status, text in await response.text()) == (status, True)
    assert len(lbs.seen) == 4
    assert TOKEN not in repr(lbs.seen)


async def test_a_tied_token_cannot_ask_in_another_vehicles_name(sweeping):
    gateway = await sweeping(tokens=f"{TOKEN} cab-7")
    body = {"id": 1, "vehicle": "cab-8", "lat": 10.001, "lon": 20.001}
    assert (await gateway.http.post(f"/v1/queries?key={TOKEN}", json=body)).status == 403


async def test_a_tied_token_keeps_its_rate_when_its_query_names_no_vehicle(sweeping):
    gateway = await sweeping(tokens=f"{TOKEN} cab-7", vehicle_requests_per_minute=1)
    gateway.http.headers["Authorization"] = f"Bearer {TOKEN}"
    assert [(await ask(gateway, 0))[0] == 429 for _ in range(2)] == [False, True]


async def test_no_call_waits_for_redis_and_none_is_repeated_for_it(sweeping, lbs):
    lbs.behave = lbs.held
    gateway = await sweeping(upstream_concurrency=1)
    await until(lambda: lbs.busy)
    await gateway.context.redis.client_pause(60_000, all=False)
    try:
        lbs.released.set()
        await until(lambda: len(lbs.seen) == 4)
    finally:
        await gateway.context.redis.client_unpause()
    for cell in range(4):
        await served(gateway, cell)
    assert swept(lbs) == CENTRES


@pytest.mark.parametrize("has_redis", [False, True])
async def test_a_gateway_on_kafka_takes_its_map_from_redis_or_else_from_bbox(
    kafka_bootstrap, redis_url, lbs, tmp_path, has_redis
):
    own = new_id()
    env = {f"IMPOSTOR_TOPIC_{name.upper()}": f"{own}-{name}" for name in Topics._fields}
    env |= {"IMPOSTOR_GROUP_PREFIX": own, "IMPOSTOR_KAFKA_PARTITIONS": "1"}
    words = ["gateway", "--kafka", kafka_bootstrap, "--upstream", options(lbs)["upstream"]]
    words += ["--cache", "3600", "--sweep", "{}"]
    async with await connect(redis_url) as client:
        await Models(client).learn_on(Parameters(GRID))
        env |= {"IMPOSTOR_REDIS": redis_url, "IMPOSTOR_SECRET": SECRET} if has_redis else {}
        words += [] if has_redis else ["--bbox", BBOX]
        with Serving(words, tmp_path / "log", env) as gateway:
            async with asyncio.timeout(60):
                while (reply := await gateway.ask({"id": 1, "lat": 10.017, "lon": 20.017}))[
                    0
                ] == 503:
                    await asyncio.sleep(0.01)
            assert (reply[0], point_of(reply[1]), gateway.stop()) == (200, CENTRES[3], 0)
        assert bool(await client.keys("*{sweep}:replies")) == has_redis
    assert sorted(swept(lbs)) == CENTRES


@pytest.mark.parametrize("has_model", [False, True])
async def test_up_answers_swept_queries_on_the_bus_and_leaves_the_rest_to_impostors(
    redis_url, quick, lbs, has_model
):
    bbox = None if has_model else CITY
    settings = Settings(secret=SECRET, redis=redis_url, bbox=bbox, generator="paper")
    http = f"127.0.0.1:{free_port()}"
    gateway = GatewaySettings(**options(lbs, http=http, sweep_calls_per_s=1000))
    async with open_context(settings) as context, aiohttp.ClientSession(f"http://{http}") as web:
        answers = await context.bus.consume("answers", None)

        async def answer_to(asked):
            await context.bus.send([Outgoing("queries", None, msgspec.json.encode(asked))])
            async with asyncio.timeout(60):
                while not (polled := await answers.poll(1, 0.1)):
                    assert not up.done(), up.result()
            return msgspec.json.decode(polled[0].value)

        up = asyncio.create_task(run_up(context, model_file() if has_model else None, gateway))
        try:
            await until(
                lambda: up.done() or (len(lbs.seen) == 144 and not context.health.unready())
            )
            asked = {"id": "q", "lat": HOME[0], "lon": HOME[1]}
            while "error" in (answer := await answer_to(asked)):
                assert answer["error"] == "not_swept"
            assert answer["centre"] == centre(*HOME)
            assert float(answer["result"]["lat"]) == answer["centre"]["lat"]
            assert answer["accuracy_m"] == Reach.of(Grid(Box.parse(CITY))).radius_m
            assert (await answer_to(query(at=(50, 50))))["error"] == "off_map"
            assert len(lbs.seen) == 144

            lbs.behave = replying(status=403)
            response = await web.post("/v1/queries", json=query(payload={"zoom": 9}))
            other = await response.json()
            if has_model:
                assert (response.status, other["cause"], len(lbs.seen)) == (502, "status", 155)
                assert "HTTP 403" in other["detail"]
            else:
                assert (other["error"], len(lbs.seen)) == ("no_model", 144)
        finally:
            context.stop.set()
            await up


async def test_start_up_refuses_a_sweep_with_no_map_or_too_short_a_lifetime(redis_url, lbs):
    async def opened(bbox, cache_s):
        gateway = GatewaySettings(**options(lbs, cache_s=cache_s, upstream_calls_per_s=0.1))
        async with open_context(Settings(secret=SECRET, redis=redis_url, bbox=bbox)) as context:
            return await open_sweep(context, gateway)

    with pytest.raises(InputError, match="needs a map"):
        await opened(None, 3600)
    with pytest.raises(InputError, match=r"too short.* 4 calls.*--cache 45 or more"):
        await opened(BBOX, 44)
    assert (await opened(BBOX, 45)).round_s == 40


async def test_start_up_says_how_many_calls_a_day_and_sweeps_a_request_once(sweeping, lbs, caplog):
    caplog.set_level("INFO", "impostor")
    await sweeping(cache_s=43_260, sweep='{}\n\n{"zoom": "18"}\n{"zoom": 9}')
    await until(lambda: "swept" in caplog.messages)
    [said] = [record.fields for record in caplog.records if record.msg == "sweeping"]
    assert (said["payloads"], said["calls_a_day"], len(lbs.seen)) == (2, 16, 8)


@pytest.mark.parametrize("own_rate", [None, 0.05])
async def test_start_up_warns_if_a_round_would_shut_other_payloads_out(
    sweeping, lbs, caplog, own_rate
):
    await sweeping(upstream_calls_per_s=0.1, sweep_calls_per_s=own_rate)
    await until(lambda: lbs.seen)
    assert ("other payloads may be refused" in caplog.text) == (own_rate is None)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"cache_s": 0}, "--cache"),
        ({"upstream": None}, "--cache needs --upstream"),
        ({"sweep": ("zoom=3",)}, "payload as JSON"),
        ({"sweep": ("{}", '{"zoom": []}')}, "--sweep 2 does not fit"),
        ({"upstream_body": "[{time}]"}, "holds {time}"),
        ({"upstream_calls_per_s": 2, "sweep_calls_per_s": 2}, "must be less"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(lbs, wrong, cause):
    with pytest.raises(InputError, match=cause):
        GatewaySettings(**options(lbs, **wrong))


async def test_a_sweep_covers_every_region_and_follows_the_builder(redis_url, lbs, monkeypatch):
    monkeypatch.setattr(sweep_module, "_FOLLOW_EVERY_S", 0.05)
    monkeypatch.setattr(sweeper, "_LONGEST_SLEEP_S", 0.05)
    grid, area = given_map((), 2000)
    west, east = city("w", *WEST, 10, 4), city("e", *EAST, 8, 4)
    one, both = (
        build_model(Traces.of(fixes), Parameters(grid, area=area))
        for fixes in (west, together(west, east))
    )
    gateway = GatewaySettings(**options(lbs, upstream_calls_per_s=10_000))
    async with open_context(Settings(secret=SECRET, redis=redis_url)) as context:
        await Models(context.redis).publish(dumps(one), one.parameters)
        sweep = await open_sweep(context, gateway)
        running = asyncio.create_task(run_gateway(context, gateway, sweep))
        try:
            for model in one, both:
                await Models(context.redis).publish(dumps(model), model.parameters)
                cells = model.territory.cells
                await until(lambda cells=cells: len(lbs.seen) >= len(cells))
                assert sorted(swept(lbs)) == [
                    *zip(*model.territory.chart.centres(cells), strict=True)
                ]
            asked = Received(1, "", None, *EAST, None, {})
            while (answer := (await SweptQueries(context, sweep).answers([asked]))[0]).error:
                await asyncio.sleep(0.01)
            assert km_from(EAST, answer.centre.lat, answer.centre.lon) * 1000 < answer.accuracy_m
        finally:
            context.stop.set()
            await running
