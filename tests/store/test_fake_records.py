"""The store alone, with bytes that mean nothing."""

from random import Random

import pytest
from redis.exceptions import ResponseError
from tests.support.servers import RedisServer

from impostor.redis_client import connect
from impostor.store import keys
from impostor.store.fake_records import Append, FakeRecords, Write


@pytest.fixture
async def client(redis_url):
    async with await connect(redis_url) as client:
        yield client


@pytest.fixture
def store(client):
    return FakeRecords(client, 600, 600)


async def load(store, whole=True):
    return (await store.load(["v"], whole=whole))["v"]


async def write(store, records, keep=None, over=None, head=b"head"):
    """Who was overtaken."""
    over = over or await load(store)
    one = Write("v", over.revision, head, bool(over.entries), records, keep)
    return (await store.store([], [one], 2))[1]


async def append(store, records, over, head):
    return (await store.store([Append("v", over.revision, head, *records.popitem())], [], 2))[1]


async def test_bytes_come_back_as_written_and_in_order_of_interval(store):
    nothing = await load(store)
    assert (nothing.head, nothing.entries) == (None, [])
    for records in {900: b"c", 300: b"x"}, {1200: b"y"}, {600: b"b"}, {1200: b"d", 300: b"a"}:
        assert await write(store, records) == []
    latest, whole = await load(store, whole=False), await load(store)
    assert (latest.head, latest.records()) == (b"head", {1200: b"d"})
    assert [*whole.records().items()] == [(300, b"a"), (600, b"b"), (900, b"c"), (1200, b"d")]
    assert len(whole.entries) == 4


async def test_many_late_records_read_the_list_once_and_land_in_order(store, client):
    """A read for each would let one vehicle hold the server up for seconds."""

    async def reads():
        return (await client.info("commandstats"))["cmdstat_lrange"]["calls"]

    rng, expected = Random(0), {}
    for turn in range(20):
        records = dict.fromkeys(rng.sample(range(1, 100 + 10 * turn), 30), b"%d" % turn)
        over, before = await load(store), await reads()
        assert await write(store, records, over=over) == []
        assert await reads() - before <= 2
        expected |= records
        stored = await load(store)
        assert [*stored.records().items()] == sorted(expected.items())
        assert len(stored.entries) == len(expected)


async def test_a_write_drops_the_older_records_outside_the_span_to_keep(store):
    await write(store, dict.fromkeys(range(1, 60), b"a"))
    await write(store, {70: b"c"}, (40, 41))
    assert (await load(store)).records() == {40: b"a", 41: b"a", 70: b"c"}


@pytest.mark.parametrize("put", [write, append])
async def test_an_overtaken_write_changes_nothing(store, put):
    await write(store, {300: b"a"})
    before = await load(store)
    assert await put(store, {600: b"won"}, over=before, head=b"first") == []
    assert await put(store, {600: b"lost"}, over=before, head=b"second") == ["v"]
    after = await load(store)
    assert (after.head, after.records()) == (b"first", {300: b"a", 600: b"won"})


@pytest.mark.parametrize("put", [write, append])
async def test_a_write_does_not_count_if_the_records_have_expired_meanwhile(store, client, put):
    await write(store, {300: b"a"})
    before = await load(store)
    await client.delete(keys.records("v"))
    assert await put(store, {600: b"b"}, over=before, head=b"second") == ["v"]
    assert (await load(store)).head == b"head"


async def test_an_earlier_releases_hash_becomes_a_list_that_expires_as_it_would_have(store, client):
    records = {start: b"%d" % start for start in (70_000, 300, 256, 900)}
    fields = {start.to_bytes(4, "little"): record for start, record in records.items()}
    await client.hset(keys.records("v"), mapping=fields)
    await client.expire(keys.records("v"), 100)
    assert (await load(store, whole=False)).records() == {70_000: b"70000"}
    assert [*(await load(store)).records().items()] == sorted(records.items())
    assert 0 < await client.ttl(keys.records("v")) <= 100


async def test_a_user_who_may_not_use_lists_is_told_so(tmp_path):
    with RedisServer(tmp_path, "--user", "default", "on", "nopass", "~*", "+@all", "-@list") as own:
        async with await connect(own.url) as client:
            with pytest.raises(ResponseError, match=r"ACL|user executing the script"):
                await load(FakeRecords(client, 600, 600))
