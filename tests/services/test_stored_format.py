"""What earlier code left in Redis must stay readable, or an upgrade changes all impostors.

`make_state1.py` wrote both states: the first with the first release, the second at commit d71c10d.
"""

import json
from pathlib import Path

import pytest
from tests.services.proxy import (
    GRID,
    HOME,
    MAY_2008,
    PARAMETERS,
    REACH,
    centre,
    echo,
    model_file,
    places,
    query,
    running,
)

from impostor.redis_client import connect
from impostor.store import keys
from impostor.store.feed import Feed
from impostor.store.models import Models
from impostor.store.trajectories import Trajectories

pytestmark = pytest.mark.usefixtures("quick")

DATA = Path(__file__).parent / "data"
HEADS = json.loads((DATA / "heads1.json").read_text())


@pytest.fixture(params=["state1.json", "state2.json"])
def state(request):
    return json.loads((DATA / request.param).read_text())


@pytest.fixture
async def restored(redis_url, state):
    async with await connect(redis_url) as client:
        for command in state["commands"]:
            await client.execute_command(*(word.encode("latin-1") for word in command))
        yield client


async def test_the_catalog_the_feed_and_the_trajectories_are_read(restored):
    catalog, feed = await Models(restored).catalog(), await Feed(restored).read()
    assert catalog.parameters == PARAMETERS and catalog.models[-1].origin == "operator"
    assert feed.fixes == 6 and MAY_2008 + 300 <= feed.positions.now < MAY_2008 + 360
    trajectories = Trajectories(restored, GRID)
    names = [name async for name in trajectories.pseudonyms()]
    tracks = await trajectories.read(names)
    assert len(tracks) == 6 and (tracks.cell >= 0).all()
    assert await Models(restored).watermarks(names) == [tracks.time[-1]]
    await trajectories.release({names[0]: int(tracks.time[-1])}, feed.positions.now)
    packed = await trajectories.read(names)
    assert await restored.exists(keys.packed_fixes(names[0]))
    assert (packed.time == tracks.time).all() and (packed.cell == tracks.cell).all()


async def test_waiting_work_is_finished_and_vehicles_keep_their_impostors(
    restored, redis_url, state
):
    await Models(restored).publish(*model_file(1))
    closed, decided, still_open = state["batches"]
    async with running(redis_url, None, generator="persistent") as proxy:
        await proxy.until(lambda: proxy.batches)
        assert proxy.batches[0]["payload"] == "waited"
        assert await proxy.answer_to(echo(closed), echo(decided)) == {"stored": "verdict"}
        answer = await proxy.answer_to(echo(still_open))
        assert answer["result"] == centre(*HOME)
        assert ("accuracy_m" in answer) == ("reach" in still_open)
        for asked, batch in zip(state["queries"], state["batches"], strict=True):
            assert await proxy.batch_for(asked) == batch | {"reach": REACH}
        await proxy.batch_for(query(time=MAY_2008 + 86_700))


async def test_heads_with_runs_and_a_second_head_keep_their_batches_and_impostors(persistent):
    for name, old in HEADS.items():
        pseudonym = persistent.context.keyring.pseudonym(name)
        records = {bytes.fromhex(at): bytes.fromhex(one) for at, one in old["records"].items()}
        await persistent.redis.set(keys.head(pseudonym), bytes.fromhex(old["head"]))
        await persistent.redis.hset(keys.records(pseudonym), mapping=records)
        then, expected = old["next"]
        # New impostors share about one cell in four with these, and the same ones nearly all.
        assert len(places(await persistent.batch_for(then)) & places(expected)) >= 7, name
        for asked, batch in old["asked"]:
            assert await persistent.batch_for(asked) == batch | {"reach": REACH}, name
        await persistent.redis.delete(keys.records(pseudonym))
        for asked, _ in old["asked"]:
            assert await persistent.error_for(asked) == "bad_time", name
