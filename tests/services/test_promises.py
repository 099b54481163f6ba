"""The eight promises of docs/threat-model.md, as the LBS and a reader of Redis can check them."""

import asyncio
import json
import logging
import pickletools
import re
import struct
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

import pytest
from tests.services.proxy import (
    BBOX,
    GRID,
    HOME,
    MAY_2008,
    NEXT_DOOR,
    REACH,
    centre,
    echo,
    model_file,
    places,
    positions_of,
    query,
    running,
)
from tests.support.servers import RedisServer

import impostor
import impostor_services
from impostor.grid import Grid
from impostor.limits import WINDOW_S
from impostor.model.file import loads
from impostor.model.parameters import Parameters
from impostor.store import keys
from impostor.store.fake_records import FakeRecords
from impostor.store.trajectories import Trajectories
from impostor.traces.simulation import simulate
from impostor_services import cli
from impostor_services.local.forget import forget
from impostor_services.runtime import logs
from impostor_services.runtime.settings import Topics

pytestmark = pytest.mark.usefixtures("quick")

CENTRES = set(zip(GRID.centre_lat.tolist(), GRID.centre_lon.tolist(), strict=True))
both_generators = pytest.mark.parametrize("generator", ["persistent", "paper"])


def fleet_queries(vehicles, hours, start=MAY_2008):
    every_fifth = positions_of(simulate(vehicles, hours, 5, start=start))
    return [
        query(fix["vehicle"], fix["time"], (fix["lat"], fix["lon"]), payload=at)
        for at, fix in enumerate(fix for fix in every_fifth if fix["time"] % 300 < 60)
    ]


@both_generators
async def test_1_a_batch_is_distinct_sorted_cell_centres_and_nothing_marks_the_real_one(
    redis_url, generator
):
    queries = fleet_queries(20, 1)
    async with running(redis_url, model_file(), generator=generator) as proxy:
        batches, errors = await proxy.ask_all(*queries)
    assert not errors
    real_at = Counter()
    for batch, message in zip(batches, proxy.raw_batches, strict=True):
        asked, points = (
            queries[batch["payload"]],
            [(p["lat"], p["lon"]) for p in batch["locations"]],
        )
        assert [*batch] == ["batch", "time", "locations", "payload", "reach"]
        assert batch["reach"] == REACH  # the map's, whichever cell is real
        assert all([*place] == ["lat", "lon"] for place in batch["locations"])
        assert points == sorted(set(points)) and len(points) == 11 and set(points) <= CENTRES
        assert batch["time"] == asked["time"] // 300 * 300
        # The very bytes follow from the sorted centres, so no spelling differs either.
        assert message.value == json.dumps(batch, separators=(",", ":")).encode()
        assert message.key == batch["batch"].encode()
        point = asked["lat"], asked["lon"]
        own = [
            (GRID.centre_lat[c], GRID.centre_lon[c])
            for c in (GRID.cell(*point), *GRID.beside(*point))
        ]
        real_at[points.index(next(place for place in own if place in points))] += 1
    assert len(real_at) >= 9


async def test_2_the_lbs_sees_no_id_and_cannot_work_out_the_batch_id(redis_url):
    asked, seen = query(), []
    # On a map of four cells, three impostors give the same places under any key.
    tiny = model_file(0, Parameters(Grid(GRID.box, 6000)))
    for secret in "one secret of enough length", "another secret of enough length":
        async with running(redis_url, tiny, secret=secret, impostors=3) as proxy:
            batch = await proxy.batch_for(asked)
            twin = await proxy.batch_for(asked | {"id": "another"})
            assert twin["batch"] != batch["batch"] and re.fullmatch("[0-9a-f]{32}", twin["batch"])
            for message in proxy.raw_batches:
                assert not re.search(rb"cab-secret|ask-|another", message.key + message.value)
            seen.append(batch)
            await proxy.redis.flushdb()
    assert places(seen[0]) == places(seen[1]) and seen[0]["batch"] != seen[1]["batch"]


async def test_2_the_order_of_batches_does_not_group_a_vehicles(proxy):
    asked = [query(f"cab-{at // 20}", MAY_2008 + at % 20 * 300, payload=at) for at in range(100)]
    batches, _ = await proxy.ask_all(*asked)
    cabs = [batch["payload"] // 20 for batch in batches]
    assert sum(a != b for a, b in pairwise(cabs)) > 50  # 80 expected, 4 grouped


@both_generators
async def test_3_asking_again_reveals_nothing_after_a_swap_and_a_restart(redis_url, generator):
    queries = fleet_queries(5, 1)

    async def check(proxy):
        await proxy.ask_all(*queries)
        assert {message[:2] for message in proxy.raw_batches[-len(queries) :]} == first
        for asked in queries[::12]:
            known = by_payload[asked["payload"]]
            inside = centre(asked["lat"], asked["lon"])
            again = asked | inside | {"id": "new", "time": known["time"] + 299}
            assert (await proxy.batch_for(again))["locations"] == known["locations"]
            fewer = places(await proxy.batch_for(again | {"impostors": 4}))
            assert len(fewer) == 5 and tuple(inside.values()) in fewer and fewer < places(known)

    async with running(redis_url, model_file(), generator=generator) as proxy:
        by_payload = {batch["payload"]: batch for batch in (await proxy.ask_all(*queries))[0]}
        first = {message[:2] for message in proxy.raw_batches}
        await proxy.swap_to(model_file(1))
        await check(proxy)
    async with running(redis_url, None, generator=generator) as proxy:
        await check(proxy)


async def test_3_a_larger_n_keeps_the_impostors_already_shown(proxy):
    shown = [places(await proxy.batch_for(query(impostors=n))) for n in (3, 20, 10, 3)]
    assert shown[0] == shown[3] < shown[2] < shown[1]


async def test_3_fakes_are_stored_before_the_batch_is_published(proxy, monkeypatch):
    store, reached, go = FakeRecords.store, asyncio.Event(), asyncio.Event()

    async def held_up(*arguments):
        reached.set()
        await go.wait()
        return await store(*arguments)

    monkeypatch.setattr(FakeRecords, "store", held_up)
    asking = asyncio.create_task(proxy.batch_for(query()))
    await reached.wait()
    await asyncio.sleep(0.3)
    try:
        assert not proxy.raw_batches
    finally:
        go.set()
    await asking
    assert await proxy.redis.llen(keys.records(proxy.context.keyring.pseudonym("cab-secret-7")))


async def test_3_a_query_whose_record_has_expired_is_refused_not_blended_anew(proxy):
    asked = query()
    await proxy.batch_for(asked)
    await proxy.redis.delete(keys.records(proxy.context.keyring.pseudonym(asked["vehicle"])))
    assert await proxy.error_for(asked) == "bad_time"
    await proxy.batch_for(query(time=MAY_2008 + 300))
    assert await proxy.error_for(asked) == "bad_time"


async def test_4_with_no_model_off_the_map_or_too_few_cells_the_lbs_gets_nothing(redis_url):
    async with running(redis_url, None) as proxy:
        assert await proxy.error_for(query()) == "no_model"
        await proxy.swap_to(model_file(0, Parameters(Grid(GRID.box, 3000))))
        assert await proxy.error_for(query(at=(48.1, 11.5))) == "off_map"
        assert await proxy.error_for(query(impostors=16)) == "too_few_cells"
        assert await proxy.error_for(query(impostors=0)) == "bad_query"
        await proxy.batch_for(query(payload="the only one"))
        assert [batch["payload"] for batch in proxy.batches] == ["the only one"]


async def test_4_with_redis_down_queries_wait_on_the_bus(kafka_bootstrap, tmp_path):
    own = {f"topic_{t}": f"{tmp_path.name}.{time.time_ns()}.{t}" for t in Topics._fields}
    own |= {"kafka": kafka_bootstrap, "kafka_partitions": 1, "group_prefix": own["topic_queries"]}
    with RedisServer(tmp_path) as server:
        async with running(server.url, model_file(), **own) as proxy:
            await proxy.batch_for(query())
            server.kill()
            asking = asyncio.create_task(proxy.batch_for(query(time=MAY_2008 + 300)))
            await proxy.until(
                lambda: proxy.metric("retries_total", service="worker", on="redis") > 2
            )
            assert (len(proxy.batches), proxy.answers) == (1, [])
            assert "worker lacks redis" in proxy.context.health.unready()
            await asyncio.to_thread(server.start)
            assert (await proxy.answer_to(echo(await asking)))["result"] == centre(*HOME)


async def test_5_impostors_follow_from_the_secret_and_from_nothing_else(redis_url):
    queries, runs = fleet_queries(4, 0.5), []
    for secret in "the first secret key", "the first secret key", "the second secret key":
        async with running(redis_url, model_file(), secret=secret, generator="persistent") as proxy:
            batches, _ = await proxy.ask_all(*queries)
            runs.append([places(b) for b in sorted(batches, key=lambda b: b["payload"])])
            await proxy.redis.flushdb()
    assert runs[0] == runs[1]
    assert all(one != other for one, other in zip(runs[0], runs[2], strict=True))


def test_5_one_module_makes_randomness_and_no_service_takes_a_seed(capsys):
    source = re.compile(
        r"^\s*(import|from) (random|secrets|uuid)\b|urandom|\.random\.(?!Generator\b)\w", re.M
    )
    drawing = [
        path.name
        for package in (impostor, impostor_services)
        for path in Path(package.__file__).parent.rglob("*.py")
        if source.search(path.read_text())
    ]
    assert drawing == ["randomness.py"]
    for command in "up", "ingest", "worker", "builder", "relay", "gateway":
        assert cli.run([command, "--seed", "1"]) == 2
        assert "No such option" in capsys.readouterr().err


def spellings(number):
    return [f"{number}".encode(), struct.pack("<d", number), struct.pack(">d", number)]


async def test_6_redis_logs_and_metrics_hold_no_id_and_no_coordinate(proxy, capsys):
    logs.configure_logs("info")
    try:
        fix = {"vehicle": "cab-secret-7", "time": MAY_2008, "lat": HOME[0], "lon": HOME[1]}
        await proxy.drive([fix, fix | {"time": "never"}, fix | {"lat": "cab-secret-7"}])
        answered = await proxy.batch_for(query(payload="secret payload"))
        await proxy.answer_to({"batch": answered["batch"], "results": ["secret result"] * 11})
        await proxy.batch_for(query(at=NEXT_DOOR))
        await proxy.error_for(query(impostors="cab-secret-7"))
        await proxy.put("queries", json.dumps(query()).encode()[:-1], query() | {"id": [HOME]})
        await proxy.until(lambda: len(proxy.dead_letters) == 4)
        await proxy.swap_to(model_file(1))
    finally:
        logging.basicConfig(handlers=[], force=True)
    stored, logged = await proxy.stored(), capsys.readouterr().err
    assert "serving model" in logged
    everything = b" ".join([*stored, *stored.values(), logged.encode(), proxy.scrape().encode()])
    everything += b"".join(message.value for message in proxy.raw_dead_letters)
    for private in b"secret", b"ask-", *spellings(HOME[0]), *spellings(HOME[1]):
        assert private not in everything
    pseudonym = proxy.context.keyring.pseudonym("cab-secret-7")
    assert pseudonym not in logged + proxy.scrape()
    for key in stored:
        assert await proxy.redis.ttl(key) != -1, key
    assert await proxy.redis.ttl(keys.trajectory(pseudonym)) <= WINDOW_S
    assert 0 < await proxy.redis.ttl(keys.packed_fixes(pseudonym)) <= WINDOW_S
    assert await proxy.redis.ttl(keys.records(pseudonym)) <= WINDOW_S + 3600
    assert 29 * 86_400 < await proxy.redis.ttl(keys.head(pseudonym)) <= 30 * 86_400


async def test_6_forget_erases_one_vehicle_and_no_other(proxy):
    context = proxy.context
    await proxy.drive(positions_of(simulate(2, 0.5, 1, start=MAY_2008)))
    await proxy.rebuilt()
    gone, kept = "sim-taxi-0000", "sim-taxi-0001"
    its, others = await proxy.batch_for(query(gone)), await proxy.batch_for(query(kept))
    await proxy.error_for(query(gone, at=(1, 1)))

    async def keys_of(vehicle):
        return [k for k in await proxy.stored() if context.keyring.pseudonym(vehicle).encode() in k]

    assert len(await keys_of(gone)) == 5
    forgotten = await forget(proxy.redis, context.keyring, context.settings, gone)
    assert forgotten.keys == 6 and forgotten.messages >= 2
    assert await keys_of(gone) == [] and len(await keys_of(kept)) == 5
    assert await proxy.redis.xlen("impostor:bus:answers") == 0
    assert await proxy.redis.xlen("impostor:bus:blended-queries") == 1
    assert (await proxy.answer_to(echo(its), echo(others)))["vehicle"] == kept


async def test_7_a_rebuilt_model_holds_no_vehicle_and_no_lone_pattern(redis_url):
    # The crowd stays out of the top row, where one vehicle goes to and fro all day.
    crowd = [fix for fix in positions_of(simulate(30, 3, 1)) if fix["lat"] < 10.085]
    lone = [
        {"vehicle": "loner", "time": crowd[0]["time"] + 60 * at, "lat": 10.104}
        | {"lon": -29.995 + 0.009 * (at // 3 % 3), "occupied": at // 10 % 2}
        for at in range(180)
    ]
    async with running(redis_url, None, bbox=BBOX) as proxy:
        await proxy.drive(sorted(crowd + lone, key=lambda fix: fix["time"]))
        file = await proxy.rebuilt()
        pseudonym = proxy.context.keyring.pseudonym("loner")
    model = loads(file)
    assert model.counts.fixes > 0.95 * len(crowd) + len(lone)
    assert not {GRID.cell(fix["lat"], fix["lon"]) for fix in lone} & set(model.visited.tolist())
    assert all(t.seen is None and (t.count >= 3).all() for t in model.tallies.values())
    assert not any(name in file for name in (b"loner", b"sim-taxi", pseudonym.encode()))
    with pytest.raises(ValueError):
        pickletools.dis(file)


async def test_7_days_that_have_left_the_window_live_on_as_counts(redis_url):
    fixes = positions_of(simulate(12, 48, 1, start=MAY_2008))
    async with running(redis_url, None, bbox=BBOX) as proxy:
        visits = []
        for day in fixes[: len(fixes) // 2], fixes[len(fixes) // 2 :]:
            await proxy.drive(day)
            model = loads(await proxy.rebuilt())
            visits.append(model.tallies["visits"].count.sum())
        trajectories = Trajectories(proxy.redis, GRID)
        held = await trajectories.read([name async for name in trajectories.pseudonyms()])
    assert held.time.min() >= fixes[-1]["time"] - WINDOW_S - 60
    assert (model.counts.fixes, model.counts.first_time) == (len(fixes), fixes[0]["time"])
    assert visits[1] > 1.8 * visits[0]


@pytest.mark.parametrize("start", [MAY_2008, int(time.time()) // 300 * 300 - 20 * 3600])
async def test_8_a_recording_from_2008_is_kept_trimmed_and_served_like_a_live_feed(proxy, start):
    fixes = positions_of(simulate(3, 20, 1, start=start))
    await proxy.drive(fixes)
    await proxy.rebuilt()
    pseudonym = proxy.context.keyring.pseudonym(fixes[-1]["vehicle"])
    held = await Trajectories(proxy.redis, GRID).read([pseudonym])
    assert (held.time[0], held.time[-1]) == (fixes[-1]["time"] - WINDOW_S, fixes[-1]["time"])

    batches, errors = await proxy.ask_all(*(query(time=start + h * 3600) for h in range(20)))
    assert not errors and {b["time"] for b in batches} == {start + h * 3600 for h in range(20)}
    await proxy.batch_for(query(time=start + 5 * 3600 + 300))
    assert await proxy.error_for(query(time=start + 3 * 3600 + 300)) == "bad_time"
