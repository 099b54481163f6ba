import msgpack
import numpy as np
import pytest
from tests.services.proxy import GRID, HOME, MAY_2008, NEXT_DOOR, SECRET, running

from impostor.bus.interface import Incoming
from impostor.grid import OFF_MAP
from impostor.store.trajectories import Trajectories
from impostor.traces.clock import FeedClock
from impostor.traces.fixes import UNKNOWN
from impostor.wire.messages import MAX_POSITION_BYTES
from impostor_services import ingest
from impostor_services.builder.service import Builder
from impostor_services.runtime.context import open_context
from impostor_services.runtime.settings import Settings

pytestmark = pytest.mark.usefixtures("quick")


def fix(vehicle="cab", time=MAY_2008, at=HOME, **more):
    return {"vehicle": vehicle, "time": time, "lat": at[0], "lon": at[1], **more}


async def held(proxy, vehicle="cab"):
    tracks = await Trajectories(proxy.redis, GRID).read([proxy.context.keyring.pseudonym(vehicle)])
    return np.array(tracks.trajectory(0, len(tracks))).T.tolist()


async def test_fixes_are_kept_as_cells_times_and_flags_by_vehicle(proxy):
    await proxy.drive(
        [
            fix(occupied=True),
            fix(7, at=NEXT_DOOR, ignition=0),
            msgpack.packb(fix(time=MAY_2008 + 60, at=(11.5, -29.9), occupied=0, ignition=True)),
            fix("7", "2008-05-18T08:02:00Z", unknown="field"),
        ]
    )
    home, next_door = GRID.cell(*HOME), GRID.cell(*NEXT_DOOR)
    assert await held(proxy) == [[MAY_2008, home, 1, UNKNOWN], [MAY_2008 + 60, OFF_MAP, 0, 1]]
    assert await held(proxy, "7") == [
        [MAY_2008, next_door, UNKNOWN, 0],
        [MAY_2008 + 120, home, UNKNOWN, UNKNOWN],
    ]
    assert proxy.metric("fixes_total") == 4


async def test_an_unreadable_position_is_a_dead_letter_and_those_round_it_are_kept(proxy):
    bad = [b"", b"nonsense", b"[]", {"vehicle": "cab"}, fix(note="x" * MAX_POSITION_BYTES)]
    await proxy.drive([fix(), *bad, fix(time=MAY_2008 + 60)])
    await proxy.until(lambda: len(proxy.dead_letters) == len(bad))
    assert [letter["reason"] for letter in proxy.dead_letters] == [
        *("empty", "malformed", "malformed", "malformed", "too_large")
    ]
    assert len(await held(proxy)) == 2
    assert proxy.metric("dropped_fixes_total", reason="unreadable") == len(bad)


async def test_a_backlog_with_no_usable_fix_is_committed_as_it_goes(proxy, monkeypatch):
    """What is not finished stays in memory, here and on the bus."""
    monkeypatch.setattr(ingest, "_MOST_GATHERED", 3000)
    handle = ingest.Ingest(proxy.context, FeedClock()).handle
    poll = [Incoming(None, msgpack.packb(fix(at=(0, 0))), 0)] * 1000
    assert [(await handle(poll)).unfinished for _ in range(6)] == [True, True, False] * 2


async def test_with_no_model_and_no_bbox_fixes_are_kept_to_learn_a_map_from(redis_url):
    async with running(redis_url, None) as proxy:
        await proxy.drive([fix()])
        assert proxy.metric("fixes_total") == 1
        assert proxy.context.health.unready() == ["worker lacks model"]


async def test_until_a_builder_names_a_map_ingest_drops_fixes_and_is_not_ready(redis_url):
    settings = Settings(secret=SECRET, redis=redis_url)
    poll = [Incoming(None, msgpack.packb(fix()), 0)]
    async with open_context(settings) as context:
        value = context.metrics.registry.get_sample_value
        handle = ingest.Ingest(context, FeedClock()).handle
        await handle(poll)
        assert value("impostor_dropped_fixes_total", {"reason": "no_map"}) == 1
        assert context.health.unready() == ["ingest lacks map"]
        await Builder(context).prepare()
        await handle(poll)
        assert value("impostor_fixes_total") == 1
        assert context.health.unready() == []
