import numpy as np
import pytest
from redis.exceptions import ResponseError

from impostor.errors import ImpostorError
from impostor.grid import OFF_MAP, Box, Grid
from impostor.limits import WINDOW_S
from impostor.redis_client import connect
from impostor.store import keys
from impostor.store.trajectories import MAX_FIXES_PER_VEHICLE, MOST_ROWS, Trajectories
from impostor.territory.lattice import lattice_of
from impostor.traces.fixes import Tracks

GRID = Grid(Box(10, 10, 10.1, 10.1))
START = 1_211_097_600


@pytest.fixture
async def client(redis_url):
    async with await connect(redis_url) as client:
        yield client


async def append(store, times, builder_runs=False):
    zeros = np.zeros(len(times), np.int8)
    tracks = Tracks(
        ["v"], zeros.astype(np.int32), np.array(times), zeros.astype(np.int32), zeros, zeros
    )
    return await store.append(tracks, int(times[-1]), builder_runs=builder_runs)


async def times_in(store):
    return (await store.read(["v"])).time.tolist()


async def test_a_trajectory_is_trimmed_to_the_window_by_event_time(client):
    store, times = Trajectories(client, GRID), range(START, START + 2 * WINDOW_S, 600)
    for time in times:
        await append(store, [time])
    held = await times_in(store)
    assert held == [*times[-len(held) :]] and WINDOW_S <= held[-1] - held[0] <= WINDOW_S + 3600


async def test_while_a_builder_runs_nothing_goes_before_it_is_counted(client):
    store, times = Trajectories(client, GRID), range(START, START + 3 * WINDOW_S, 3600)
    for time in times:
        await append(store, [time], builder_runs=True)
    assert await times_in(store) == [*times]
    await store.release({"v": times[-1]}, times[-1])
    assert (await times_in(store))[0] == times[-1] - WINDOW_S


async def test_past_the_limit_the_oldest_fixes_make_room(client):
    store = Trajectories(client, GRID)
    assert await append(store, [START] * MAX_FIXES_PER_VEHICLE) == 0
    more = MOST_ROWS + 1
    crowded = await append(store, [START + 1] * more)
    held = await times_in(store)
    assert len(held) == MAX_FIXES_PER_VEHICLE + more - crowded < MAX_FIXES_PER_VEHICLE
    assert held[-more:] == [START + 1] * more


async def test_a_trajectory_that_was_erased_begins_again_and_expires(client):
    store = Trajectories(client, GRID)
    await append(store, [START])
    await client.delete(keys.trajectory("v"), keys.packed_fixes("v"))
    await append(store, [START + 60])
    assert await times_in(store) == [START + 60]
    assert 0 < await client.ttl(keys.trajectory("v")) <= WINDOW_S


async def test_cells_of_another_map_are_not_read(client):
    await append(Trajectories(client, GRID), [START])
    other = Trajectories(client, Grid(GRID.box, 500))
    assert await times_in(other) == []
    await append(other, [START + 60])
    assert await times_in(other) == [START + 60]


@pytest.mark.parametrize("chart", [GRID, lattice_of(1000), lattice_of(50)], ids=["2", "4", "8"])
async def test_packing_and_trimming_change_no_fix_that_stays(client, chart):
    rng, store, names = np.random.default_rng(0), Trajectories(client, chart), ["a", "b", "none"]
    sent, clock = {name: [] for name in names}, START
    for _ in range(40):
        count = rng.choice([1, 5, 300])
        times = clock + rng.choice([0, 1, 60, 60, 126, 127, 128, 300, -90], count).cumsum()
        cells = rng.choice([OFF_MAP, 0, 0, 0, 0, chart.size - 1], count)
        flags = rng.choice([0, 0, 0, 0, 1, -1], (2, count)).astype(np.int8)
        vehicles, clock = np.sort(rng.integers(2, size=count, dtype=np.int32)), int(times[-1])
        await store.append(Tracks(names, vehicles, times, cells, *flags), clock, builder_runs=False)
        for vehicle, *fix in zip(vehicles, times, cells, *flags, strict=True):
            sent[names[vehicle]].append(tuple(fix))
        held = await store.read(names)
        for at, name in enumerate(names):
            columns = held.time, held.cell, held.occupied, held.ignition
            own = [*zip(*(column[held.vehicle == at] for column in columns), strict=True)]
            gone = len(sent[name]) - len(own)
            assert own == sent[name][gone:]
            assert all(time < clock - WINDOW_S + 3600 for time, *_ in sent[name][:gone])
    assert len(held) < sum(map(len, sent.values())) / 2


async def test_a_parked_vehicles_window_takes_little_more_than_a_byte_a_fix(client):
    store, times = Trajectories(client, GRID), range(START, START + WINDOW_S, 60)
    await append(store, times)
    sizes = [await client.strlen(key("v")) for key in (keys.trajectory, keys.packed_fixes)]
    assert await times_in(store) == [*times] and sum(sizes) < len(times) + 50


async def test_stored_packed_fixes_are_read(client):
    tag = "69bedb4a"
    packed = f"01{tag} 03000000ff3c81 0400000000e1f505 0800000007000100 080000ff 3de1f505"
    await client.set(keys.trajectory("v"), bytes.fromhex(f"{tag}00000000 ffe1f505 0900 0001"))
    await client.set(keys.packed_fixes("v"), bytes.fromhex(packed))
    held = await Trajectories(client, GRID).read(["v"])
    assert (held.time - 100_000_000).tolist() == [0, 60, 61, 255]
    assert (held.cell.tolist(), held.occupied.tolist()) == ([7, 7, 8, 9], [1, 1, 0, 0])


async def test_whatever_is_wrong_with_packed_fixes_costs_no_other_vehicle(client):
    times, flags = np.arange(6) * 60 + START, np.zeros(6, np.int8)
    vehicles, cells = np.repeat(np.arange(2, dtype=np.int32), 3), np.array([1, 1, 2, 3, 3, 4])
    tracks, key = Tracks(["v", "w"], vehicles, times, cells, flags, flags), keys.packed_fixes("v")
    await (store := Trajectories(client, GRID)).append(tracks, START, builder_runs=False)
    sound = await client.get(key)
    cut = [sound[:at] for at in range(len(sound))]
    changed = [
        front + bytes([byte]) + sound[len(front) + 1 :]
        for front in cut[1:]
        for byte in (0, 3, 127, 128, 255)
    ]
    for damaged in [*cut, *changed, b"something else altogether"]:
        await client.set(key, damaged)
        held = await store.read(["v", "w"])
        assert held.time[held.vehicle == 1].tolist() == times[3:].tolist()
        assert held.cell[held.vehicle == 1].tolist() == [3, 3, 4]
        await store.release({"v": START + 2 * WINDOW_S}, START)
        await client.set(key, damaged)
        await append(Trajectories(client, GRID), [START + 300])
        if damaged in cut:
            assert await times_in(store) == [START + 300]


async def test_a_later_releases_packed_fixes_are_neither_skipped_nor_overwritten(client):
    await append(store := Trajectories(client, GRID), [START])
    await client.setrange(keys.packed_fixes("v"), 0, b"\2")
    with pytest.raises(ImpostorError, match="later release"):
        await store.read(["v"])
    with pytest.raises(ResponseError, match="later release"):
        await store.release({"v": START}, START)
