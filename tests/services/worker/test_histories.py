"""Histories through a real server, with a generator that never gives the same fakes twice."""

from itertools import count
from random import Random

import pytest

from impostor.grid import Box, Grid
from impostor.limits import WINDOW_S
from impostor.model.parameters import Parameters
from impostor.redis_client import connect
from impostor.store import keys
from impostor.store.record_entries import start_of
from impostor.synthesis.blender import Blender
from impostor.synthesis.generator import Generator
from impostor.synthesis.head import compressed, expanded
from impostor_services.worker.blending import blend
from impostor_services.worker.histories import Histories
from impostor_services.worker.jobs import Job

START = 1_211_097_600
HOUR, DAY = 3600, 86_400
REVISION_BYTES = 8
# The head after one query at START.
FORMAT_2 = bytes.fromhex(
    "47dcb10d1eff00000000000000000000000000000000000200e22f4800d2496b0000000000000000"
    "00e22f48010000e22f4800e22f480147dcb10d1effb38900e22f48000000007374617465"
)
FORMAT_3 = bytes.fromhex(
    "47dcb10d1eff000000000000000000000000000000000003342000e22f4800d2496b00110110e22f"
    "48010001060104540147dcb10d1effb38900e22f48000000007374617465"
)


class Forgetful(Generator):
    name, needs_trajectory = "forgetful", False

    def __init__(self):
        self._cells = count(10)

    def fakes(self, ask):
        return [*ask.given, next(self._cells)], b"state"

    def last_cell(self, state):
        return 0


class Vehicle:
    def __init__(self, client):
        self.client, self.wall_s = client, 1_800_000_000
        self.blender = Blender(Parameters(Grid(Box(10, 10, 11, 11))), Forgetful())
        self.histories = Histories(client, 30 * DAY)

    async def blended(self, *times, cell=0):
        """The jobs of one poll, and its histories, which have yet to be stored."""
        jobs = [Job(None, None, b"key", time, time, cell, (), 1) for time in times]
        loaded = await self.histories.load(self.blender, {"v": jobs}, self.wall_s)
        await blend(self.blender, loaded, {})
        return jobs, loaded

    async def store(self, loaded):
        return await self.histories.writing(self.blender, loaded)()

    async def ask(self, *times, cell=0):
        """The cells of each query of one poll, or None where it is refused."""
        jobs, loaded = await self.blended(*times, cell=cell)
        if await self.store(loaded):
            return await self.ask(*times, cell=cell)
        return [getattr(job.outcome, "cells", None) for job in jobs]

    async def head(self):
        return expanded((await self.client.get(keys.head("v")))[REVISION_BYTES:])

    async def put_head(self, head):
        """For a new worker to find."""
        await self.client.set(keys.head("v"), b"r" * REVISION_BYTES + head)
        self.histories = Histories(self.client, DAY)

    async def kept(self):
        return [*map(start_of, await self.client.lrange(keys.records("v"), 0, -1))]


@pytest.fixture
async def vehicle(redis_url):
    async with await connect(redis_url) as client:
        yield Vehicle(client)


@pytest.mark.parametrize("seed", range(8))
async def test_whatever_the_clocks_do_a_place_and_interval_never_get_a_second_batch(vehicle, seed):
    rng, shown, now, served = Random(seed), {}, START, 0
    workers = [vehicle.histories] * 3 + [Histories(vehicle.client, DAY)]
    steps = [0, 300, 300, 300, -600, 2 * HOUR, 14 * HOUR, 16 * HOUR, -16 * HOUR, 9 * DAY, -9 * DAY]
    for _ in range(200):
        times = []
        for _ in range(rng.choice([1, 1, 4])):
            now += rng.choice(steps)
            times.append(rng.choice([*shown])[0] if shown and rng.random() < 0.3 else now)
        cell, vehicle.histories = rng.randrange(2), rng.choice(workers)
        for time, cells in zip(times, await vehicle.ask(*times, cell=cell), strict=True):
            if cells:
                assert shown.setdefault((time, cell), cells) == cells
                served += 1
        vehicle.wall_s += rng.choice([0, 10])
        if rng.random() < 0.03:
            await vehicle.client.delete(keys.records("v"))
        kept = await vehicle.kept()
        assert kept == sorted({*kept})
    assert served > 50


async def test_many_wrong_times_neither_lock_a_vehicle_out_nor_swell_its_state(vehicle):
    for step in range(30):
        vehicle.wall_s += 300
        wrong = [START + (100 + 3 * step + at) * DAY for at in range(3)]
        assert (await vehicle.ask(*wrong, START + 300 * step))[-1]
    assert len(await vehicle.head()) < 202


@pytest.mark.parametrize(("wrong_h", "silent_h"), [(2, 0), (2, 20), (40, 0)])
async def test_a_right_clock_is_served_whatever_a_clock_a_day_ahead_asked(
    vehicle, wrong_h, silent_h
):
    for hour in range(-2, wrong_h + 30):
        vehicle.wall_s += HOUR
        if wrong_h <= hour < wrong_h + silent_h:
            await vehicle.client.delete(keys.records("v"))
        else:
            assert (await vehicle.ask(vehicle.wall_s + DAY * (0 <= hour < wrong_h)))[0]
    assert (await vehicle.kept())[-1] == vehicle.wall_s


async def test_a_query_dated_now_is_refused_if_it_was_served_now_and_its_record_is_gone(vehicle):
    await vehicle.ask(vehicle.wall_s)
    await vehicle.client.delete(keys.records("v"))
    assert await vehicle.ask(vehicle.wall_s) == [None]


async def test_records_leave_with_the_window(vehicle):
    for hour in range(48):
        vehicle.wall_s += HOUR
        await vehicle.ask(START + hour * HOUR)
    assert (await vehicle.kept())[0] == START + 46 * HOUR - WINDOW_S


async def test_a_fast_replay_keeps_what_a_crash_could_deliver_again(vehicle):
    times = [START + hour * HOUR for hour in range(72)]
    first = [(await vehicle.ask(time))[0] for time in times]
    assert await vehicle.ask(*times) == first


async def test_a_query_delivered_again_after_a_night_is_the_same(vehicle):
    evening = await vehicle.ask(START)
    vehicle.wall_s += 60
    await vehicle.ask(START + 20 * HOUR)
    assert await vehicle.ask(START) == evening


async def test_of_two_racing_workers_the_second_must_load_again(vehicle):
    for time in START, START + 300:
        ([won], winner), (_, loser) = await vehicle.blended(time), await vehicle.blended(time)
        assert await vehicle.store(winner) == []
        assert await vehicle.store(loser) == ["v"]
        assert await vehicle.ask(time) == [won.outcome.cells]


async def test_a_workers_own_copy_saves_a_load_and_never_outlives_what_redis_holds(vehicle):
    await vehicle.ask(START)
    await vehicle.client.delete(keys.head("v"), keys.records("v"))
    _, stale = await vehicle.blended(START + 300)
    assert stale.steps and await vehicle.store(stale) == ["v"]
    _, fresh = await vehicle.blended(START + 300)
    assert not fresh.others["v"].has_records


async def test_a_worker_lets_go_of_a_copy_within_the_hour(vehicle):
    await vehicle.ask(START)
    await vehicle.client.delete(keys.head("v"), keys.records("v"))
    vehicle.wall_s += HOUR
    _, loaded = await vehicle.blended(START + 300)
    assert not loaded.steps and not loaded.others["v"].has_records


@pytest.mark.parametrize("kept", [23, 46, 50, 54, 62])
async def test_a_head_that_is_cut_short_serves_no_new_interval(vehicle, kept):
    await vehicle.ask(START)
    await vehicle.put_head((await vehicle.head())[:kept])
    assert await vehicle.ask(START + 300) == [None]


async def test_a_damaged_compressed_head_serves_no_new_interval(vehicle):
    await vehicle.ask(START)
    whole = compressed(await vehicle.head())
    four_gigabytes = whole[:24] + b"\xff\xff\xff\xff\x0f" + whole[25:]
    for damaged in [*(whole[:at] for at in range(len(whole))), whole + b"\0", four_gigabytes]:
        await vehicle.put_head(damaged)
        assert await vehicle.ask(START + 300) == [None]


@pytest.mark.parametrize("stored", [FORMAT_2, FORMAT_3], ids=["2", "3"])
async def test_a_stored_head_is_read_and_written_back_compressed(vehicle, stored):
    first = await vehicle.ask(START)
    await vehicle.put_head(stored)
    assert await vehicle.head() == FORMAT_2
    assert await vehicle.ask(START) == first
    _, loaded = await vehicle.blended(START + 300)
    assert loaded.steps and await vehicle.store(loaded) == []
    assert await vehicle.client.strlen(keys.head("v")) < REVISION_BYTES + len(FORMAT_2)


async def test_a_record_of_an_unknown_format_is_not_blended_anew(vehicle):
    await vehicle.ask(START)
    entry = await vehicle.client.lindex(keys.records("v"), 0)
    await vehicle.client.lset(keys.records("v"), 0, entry[:4] + b"\x63" + entry[5:])
    assert await vehicle.ask(START) == [None]
