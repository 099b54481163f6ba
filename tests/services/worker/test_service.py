import asyncio
import json
import threading
import time
from datetime import UTC, datetime

import msgpack
import pytest
from tests.services.proxy import (
    GRID,
    HOME,
    MAY_2008,
    NEXT_DOOR,
    SECRET,
    centre,
    echo,
    model_file,
    places,
    query,
    running,
    stated,
)

from impostor.bus.interface import Incoming
from impostor.limits import MAX_IMPOSTORS, MAX_RECORDS_PER_INTERVAL
from impostor.model.file import loads
from impostor.randomness import Keyring
from impostor.store import keys
from impostor.store.tickets import Tickets
from impostor.synthesis.blender import VehicleState
from impostor.wire.messages import MAX_QUERY_BYTES
from impostor_services.runtime.settings import Settings
from impostor_services.worker import served_model
from impostor_services.worker.service import Worker

pytestmark = pytest.mark.usefixtures("quick")

DAY = 86_400


def cells(batch):
    return [GRID.cell(place["lat"], place["lon"]) for place in batch["locations"]]


class Uninterrupted:
    """What one vehicle would get from a blender that keeps its state in memory."""

    def __init__(self, vehicle="cab-secret-7"):
        self.key, self.state = Keyring(SECRET.encode()).vehicle_key(vehicle), VehicleState()

    def cells(self, asked, model):
        blender = served_model.warm_blender(loads(model.file), Settings())
        cell, beside = (of(asked["lat"], asked["lon"]) for of in (GRID.cell, GRID.beside))
        return blender.blend(self.key, self.state, asked["time"], cell, 10, None, beside).cells


async def test_impostors_live_on_over_a_swap_a_restart_and_nights_of_silence(redis_url):
    expected = Uninterrupted()

    async def drive(proxy, model, start):
        for step, at in enumerate([HOME, HOME, NEXT_DOOR, HOME]):
            asked = query(time=start + 300 * step, at=at)
            assert cells(await proxy.batch_for(asked)) == expected.cells(asked, model)

    async with running(redis_url, model_file(), generator="persistent") as proxy:
        await drive(proxy, model_file(), MAY_2008)
        await proxy.swap_to(model_file(1))
        await drive(proxy, model_file(1), MAY_2008 + 1200)
    async with running(redis_url, model_file(), generator="persistent") as proxy:
        await drive(proxy, model_file(1), MAY_2008 + 2400)
        for days in 1, 2, 20:
            # As Redis does after 16 hours of the wall clock.
            await proxy.redis.delete(keys.records(proxy.context.keyring.pseudonym("cab-secret-7")))
            await drive(proxy, model_file(1), MAY_2008 + days * DAY)


@pytest.mark.parametrize(
    "wrong",
    [MAY_2008 + 5 * 365 * DAY, MAY_2008 - 400 * DAY, int(time.time())],
    ids=["years-ahead", "a-year-back", "today"],
)
async def test_a_wrong_time_is_served_by_the_same_impostors(persistent, wrong):
    expected = Uninterrupted()
    for step in range(4):
        asked = query(time=MAY_2008 + 300 * step)
        assert cells(await persistent.batch_for(asked)) == expected.cells(asked, model_file())
        stray = query(time=wrong + 300 * step)
        batch = await persistent.batch_for(stray)
        assert cells(batch) == expected.cells(stray, model_file())
        assert await persistent.batch_for(stray) == batch


async def test_vehicles_with_no_history_are_served_in_any_era_side_by_side(persistent):
    now = int(time.time())
    asked = [query(f"new-{at}", when) for at, when in enumerate([now, MAY_2008, now + 60] * 10)]
    batches, errors = await persistent.ask_all(*asked)
    assert not errors and {len(places(batch)) for batch in batches} == {11}


async def test_every_spelling_of_a_query_gives_the_same_places(proxy):
    first = await proxy.batch_for(query(7))
    iso = datetime.fromtimestamp(MAY_2008, UTC).isoformat()
    for spelled in (
        msgpack.packb(query("7")),
        b"\xef\xbb\xbf " + json.dumps(query(7, extra="ignored"), indent=2).encode(),
        query(7, MAY_2008 * 1000),
        query(7, MAY_2008 + 0.5, impostors=10.0),
        query(7, iso, at=tuple(map(str, HOME))),
        query(7, iso.removesuffix("+00:00"), impostors=None),
    ):
        batch = await proxy.batch_for(spelled)
        assert (batch["time"], batch["locations"]) == (MAY_2008, first["locations"])


@pytest.mark.parametrize("wire_format", ["json", "msgpack"])
async def test_payload_ids_and_result_pass_unchanged(redis_url, wire_format):
    payload = {"q": 'café "{lat}" 🚕', "deep": [1, 2.5, None, {"big": 2**63}], "": False}
    async with running(redis_url, model_file(), wire_format=wire_format) as proxy:
        batch = await proxy.batch_for(query(" 007", payload=payload) | {"id": 0})
        assert batch["payload"] == payload
        answer = await proxy.answer_to({"batch": batch["batch"], "results": [payload] * 11})
        assert answer == {"id": 0, "vehicle": " 007", "result": payload, **stated(*HOME)}
        for message in proxy.raw_batches + proxy.raw_answers:
            assert message.value.startswith(b"{") == (wire_format == "json")


async def test_a_readable_query_that_cannot_be_served_gets_its_reason(proxy):
    cases = [
        ({"lat": 0, "lon": 0}, "no_fix"),
        ({"lat": None}, "no_fix"),
        ({"lat": HOME[1], "lon": HOME[0]}, "off_map"),
        ({"lat": 10**30}, "off_map"),
        ({"lat": "north"}, "bad_query"),
        ({"lon": [1]}, "bad_query"),
        ({"time": None}, "bad_time"),
        ({"time": "soon"}, "bad_time"),
        ({"time": 315_964_800}, "bad_time"),
        ({"time": -1}, "bad_time"),
        ({"time": int(time.time()) + 400 * DAY}, "bad_time"),
        ({"impostors": -3}, "bad_query"),
        ({"impostors": 2.5}, "bad_query"),
        ({"impostors": True}, "bad_query"),
        ({"impostors": MAX_IMPOSTORS + 1}, "too_many_impostors"),
        ({"impostors": 10**40}, "too_many_impostors"),
    ]
    asked = [query() | change for change, _ in cases]
    batches, answers = await proxy.ask_all(*asked, query(impostors=MAX_IMPOSTORS))
    errors = {answer["id"]: answer["error"] for answer in answers}
    assert [errors[one["id"]] for one in asked] == [reason for _, reason in cases]
    assert [len(places(batch)) for batch in batches] == [MAX_IMPOSTORS + 1]
    assert proxy.metric("refusals_total", reason="bad_time") == 5
    assert not proxy.dead_letters


async def test_an_unreadable_message_is_a_dead_letter_and_the_stream_goes_on(proxy):
    cases = [
        (b"", "empty"),
        (b"\xff\x00 garbage", "malformed"),
        (json.dumps(query()).encode()[:-5], "malformed"),
        (b'{"id":1,"vehicle":1,"payload":' + b"[" * 30_000, "malformed"),
        (b"[1, 2]", "wrong_shape"),
        ({"id": "no vehicle"}, "wrong_shape"),
        (query("v" * 257), "wrong_shape"),
        (query(" "), "wrong_shape"),
        (query(payload="x" * MAX_QUERY_BYTES), "too_large"),
    ]
    await proxy.put("queries", *(message for message, _ in cases))
    batch = await proxy.batch_for(query())
    await proxy.until(lambda: len(proxy.dead_letters) == len(cases))
    assert [letter["reason"] for letter in proxy.dead_letters] == [reason for _, reason in cases]
    assert all(letter["topic"] == "queries" and letter["detail"] for letter in proxy.dead_letters)
    assert proxy.metric("dead_letters_total", service="worker", reason="malformed") == 3
    assert (await proxy.answer_to(echo(batch)))["result"] == centre(*HOME)


async def test_one_vehicle_cannot_fill_an_interval_without_limit(proxy):
    points = [*zip(GRID.centre_lat.tolist(), GRID.centre_lon.tolist(), strict=True)]
    batches, errors = await proxy.ask_all(*(query(at=point) for point in points[:70]))
    assert len(batches) == MAX_RECORDS_PER_INTERVAL
    assert {answer["error"] for answer in errors} == {"history_full"}
    await proxy.batch_for(query(at=points[0]))
    await proxy.batch_for(query(at=points[69], time=MAY_2008 + 300))


@pytest.mark.parametrize("kept", [3, 8, 40])
async def test_damaged_state_fails_closed_for_that_vehicle_alone(proxy, kept):
    await proxy.batch_for(query())
    head = keys.head(proxy.context.keyring.pseudonym("cab-secret-7"))
    await proxy.redis.set(head, (await proxy.redis.get(head))[:kept])
    batches, errors = await proxy.ask_all(query(), query("another"))
    assert len(batches) == 1 and [answer["error"] for answer in errors] == ["internal"]


async def test_no_query_waits_for_a_model_that_is_being_loaded(proxy, monkeypatch):
    loading, go = threading.Event(), threading.Event()
    tried = served_model.warm_blender

    def slowly(*arguments):
        loading.set()
        go.wait()
        return tried(*arguments)

    monkeypatch.setattr(served_model, "warm_blender", slowly)
    try:
        version = (await proxy.models.publish(*model_file(1))).models[0].version
        await proxy.until(loading.is_set)
        await proxy.batch_for(query())
    finally:
        go.set()
    await proxy.serves(version)
    await proxy.batch_for(query(time=MAY_2008 + 300))
    await proxy.until(lambda: proxy.metric("query_latency_seconds_count") == 2)
    assert (proxy.metric("blended_total"), proxy.metric("model_swaps_total")) == (2, 2)
    assert 0 < proxy.metric("model_age_seconds") < 300
    assert 0 < proxy.metric("model_strength_ratio") < 1


async def delivered(proxy, *messages, with_model):
    """What a new worker sends for these messages, each as its error or else its topic."""
    model = served_model.ServedModel(proxy.context)
    if not with_model:
        model.refresh = lambda: asyncio.sleep(0)
    output = await Worker(proxy.context, model).handle([*messages])
    return [json.loads(out.value).get("error", out.topic) for out in output.messages]


async def open_tickets(proxy):
    tickets = Tickets(proxy.redis, proxy.context.keyring)
    return sum([len(page) async for page in tickets.unanswered()])


async def test_a_refused_query_is_refused_again_when_redelivered_but_not_when_sent_again(proxy):
    first = Incoming(None, json.dumps(query()).encode(), 1_800_000_000_000)
    again = first._replace(sent_ms=first.sent_ms + 1)
    assert await delivered(proxy, first, with_model=False) == ["no_model"]
    assert await delivered(proxy, first, with_model=True) == ["no_model"]
    assert await open_tickets(proxy) == 0
    assert await delivered(proxy, first, again, with_model=True) == ["no_model", "blended-queries"]
    assert await delivered(proxy, first, with_model=True) == ["no_model"]
    assert await open_tickets(proxy) == 1


async def test_a_served_query_is_left_to_its_ticket_if_redelivered_with_no_model(proxy):
    served, other = (Incoming(None, json.dumps(query()).encode(), 1) for _ in range(2))
    assert await delivered(proxy, served, with_model=True) == ["blended-queries"]
    assert await delivered(proxy, served, other, with_model=False) == ["no_model"]
    assert await open_tickets(proxy) == 1
    assert await delivered(proxy, served, with_model=True) == ["blended-queries"]


async def test_an_idle_worker_lets_go_of_its_copies_within_the_hour(proxy, monkeypatch):
    worker = Worker(proxy.context, served_model.ServedModel(proxy.context))
    await worker.handle([Incoming(None, json.dumps(query()).encode(), 1)])
    copies, later_s = worker._histories, proxy.context.clock.wall_s() + 3600
    assert copies._newer
    monkeypatch.setattr(proxy.context.clock, "wall_s", lambda: later_s)
    await worker.handle([])
    assert not copies._newer and not copies._older
