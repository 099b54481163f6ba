import zlib

import pytest
from tests.services.proxy import (
    BBOX,
    GRID,
    HOME,
    MAY_2008,
    PARAMETERS,
    centre,
    echo,
    model_file,
    positions_of,
    query,
    running,
)
from tests.support.clock import MovedClock

from impostor.errors import InputError, ModelError
from impostor.grid import Grid
from impostor.model import container
from impostor.model.counts import Counts
from impostor.model.file import loads, model_version
from impostor.model.parameters import Parameters
from impostor.store import keys
from impostor.store.feed import FeedState
from impostor.store.models import Catalog, Entry
from impostor.traces.clock import FeedClock
from impostor.traces.simulation import simulate
from impostor_services.builder import rebuild
from impostor_services.builder import service as builder

pytestmark = pytest.mark.usefixtures("quick")


def traffic(hours=1):
    return positions_of(simulate(30, hours, 3, start=MAY_2008))


async def test_started_with_a_box_it_answers_no_model_until_it_has_learned_one(redis_url):
    clock = MovedClock(ticking=True)
    async with running(redis_url, None, clock, bbox=BBOX, rebuild_every_s=86_400) as proxy:
        assert await proxy.error_for(query()) == "no_model"
        assert "worker lacks model" in proxy.context.health.unready()
        fixes = traffic()
        await proxy.drive(fixes[:600])
        assert (await proxy.rebuild()).detail.startswith("too little data: 600 of")
        assert await proxy.error_for(query()) == "no_model"

        await proxy.drive(fixes[600:])
        clock.advance(3600)  # the rest between rebuilds, and far short of the schedule
        await proxy.until(lambda: proxy.metric("model_swaps_total"))
        answer = await proxy.answer_to(echo(await proxy.batch_for(query())))
        assert answer["result"] == centre(*HOME)
        await proxy.until(lambda: proxy.metric("builds_total", outcome="swapped"))
        assert proxy.metric("build_seconds_count") >= 1 and not proxy.context.health.unready()


async def test_a_model_with_too_few_cells_to_hide_in_is_refused(redis_url):
    parked = [fix | {"lat": HOME[0], "lon": HOME[1]} for fix in traffic()]
    async with running(redis_url, None, bbox=BBOX) as proxy:
        await proxy.drive(parked)
        report = await proxy.rebuild()
        assert report.outcome == "refused" and "a batch takes 11 cells" in report.detail
        assert not (await proxy.models.catalog()).models


async def test_a_model_that_fails_its_trial_is_refused_and_its_fixes_stay_counted(
    proxy, monkeypatch
):
    def failing(*_):
        raise ModelError("it cannot blend")

    fixes, served = traffic(), (await proxy.models.catalog()).models
    await proxy.drive(fixes)
    with monkeypatch.context() as patch:
        patch.setattr(rebuild, "warm_blender", failing)
        assert (await proxy.rebuild()).outcome == "refused"
    assert (await proxy.models.catalog()).models == served
    before = loads(model_file().file).counts.fixes
    assert loads(await proxy.rebuilt()).counts.fixes == before + len(fixes)


async def test_redelivered_fixes_are_counted_once(proxy):
    fixes = traffic()
    await proxy.drive(fixes + fixes[:500])
    before = loads(model_file().file).counts.fixes
    assert loads(await proxy.rebuilt()).counts.fixes == before + len(fixes)
    await proxy.drive(fixes)
    assert (await proxy.rebuild()).outcome == "unchanged"


async def test_counts_past_the_size_limit_lose_only_their_rare_patterns(proxy, monkeypatch):
    fixes = traffic(hours=2)
    await proxy.drive(fixes[:1800])
    await proxy.rebuilt()
    size = len(zlib.decompress((await proxy.models.counts())[container._PREFIX.size :]))
    monkeypatch.setattr(container, "MAX_UNPACKED_BYTES", size)
    await proxy.drive(fixes[1800:])
    before = loads(model_file().file).counts.fixes
    assert loads(await proxy.rebuilt()).counts.fixes == before + len(fixes)


async def patterns_learned(redis_url, fixes):
    async with running(redis_url, None, bbox=BBOX, rebuild_every_s=86_400) as proxy:
        for at in range(4):
            await proxy.drive(fixes[at * len(fixes) // 4 : (at + 1) * len(fixes) // 4])
            await proxy.rebuild()
        counts = Counts.from_bytes(await proxy.models.counts()).published(PARAMETERS.min_vehicles)
        await proxy.redis.flushdb()
    return sum(len(tally.count) for tally in counts.tallies.values())


async def test_a_tracker_with_a_wrong_clock_costs_the_builder_no_patterns(redis_url):
    fixes = positions_of(simulate(6, 4, 3, start=MAY_2008))
    usual = await patterns_learned(redis_url, fixes)
    for days in 1, 30, -30:
        # It is parked, and is heard first, so that the feed begins at its time.
        wrong = {"vehicle": "wrong", "lat": HOME[0], "lon": HOME[1]}
        mixed = [wrong | {"time": MAY_2008 + days * 86_400 - 20 + at} for at in range(20)]
        for at, fix in enumerate(fixes):
            mixed += [fix, wrong | {"time": fix["time"] + days * 86_400}][: 1 + (at % 6 == 0)]
        assert await patterns_learned(redis_url, mixed) >= usual, days


async def test_a_rollback_holds_until_the_operator_resumes(proxy):
    first = model_version(model_file().file)
    with pytest.raises(InputError, match="no earlier model"):
        await proxy.models.roll_back()
    fixes = traffic(hours=2)
    earlier, later = fixes[:1800], fixes[1800:]
    await proxy.drive(earlier)
    await proxy.serves(model_version(await proxy.rebuilt()))
    await proxy.models.roll_back()
    await proxy.serves(first)

    await proxy.drive(later)
    assert (await proxy.rebuild()).outcome == "held"
    assert (await proxy.models.catalog()).models[0].version == first
    await proxy.models.resume()
    # Without the traffic that led to the model rolled back from.
    before = loads(model_file().file).counts.fixes
    assert loads(await proxy.rebuilt()).counts.fixes == before + len(later)


async def test_a_restart_with_the_same_file_keeps_what_was_learned(redis_url):
    async with running(redis_url, model_file()) as proxy:
        await proxy.drive(traffic())
        learned = model_version(await proxy.rebuilt())
    async with running(redis_url, model_file()) as proxy:
        assert proxy.metric("model_info", version=learned)
    async with running(redis_url, model_file(1)) as proxy:
        assert proxy.metric("model_info", version=model_version(model_file(1).file))


async def test_a_damaged_stored_model_gives_way_to_the_one_before(redis_url):
    first, second = (model_version(model_file(seed).file) for seed in (0, 1))
    async with running(redis_url, model_file()) as proxy:
        await proxy.swap_to(model_file(1))
        await proxy.redis.setrange(keys.model_file(second), 500, b"damage")
    async with running(redis_url, None) as proxy:
        assert proxy.metric("model_info", version=first)
        assert proxy.metric("model_load_failures_total") == 1
        await proxy.batch_for(query())


async def test_another_map_needs_the_operators_word(proxy):
    coarse = Grid(GRID.box, 2000)
    other = model_file(0, Parameters(coarse))
    await proxy.batch_for(query())
    with pytest.raises(InputError, match="--new-map"):
        await proxy.models.publish(*other)
    await proxy.swap_to(other, new_map=True)
    batch = await proxy.batch_for(query())
    assert (await proxy.answer_to(echo(batch)))["result"] == centre(*HOME, coarse)
    assert await proxy.batch_for(query()) | {"batch": batch["batch"]} == batch


SERVING = Catalog((Entry("0", PARAMETERS, 0, "operator"),))
LEARNED = Catalog(SERVING.models, learning=PARAMETERS)


@pytest.mark.parametrize(
    ("catalog", "new_fixes", "moved_s", "waited_s", "took_s", "due"),
    [
        (SERVING, 1, 0, 3600, 0, True),
        (SERVING, 0, 0, 9999, 0, False),
        (SERVING, 500, 3599, 3599, 0, False),
        (SERVING, 1, 3600, 10, 0, True),
        (SERVING, 1, 3600, 9, 0, False),
        (SERVING, 1, 3600, 50, 20, False),
        (Catalog(learning=PARAMETERS), 1, 0, 10, 0, True),
        (LEARNED, 99, 0, 10, 0, False),
        (LEARNED, 100, 0, 10, 0, True),
    ],
)
def test_the_schedule(monkeypatch, catalog, new_fixes, moved_s, waited_s, took_s, due):
    monkeypatch.setattr(builder, "_REST_S", 10)
    clock = FeedClock()
    clock.observe("cab", MAY_2008 + moved_s)
    feed = FeedState(True, clock, 100 + new_fixes, 100, MAY_2008, 0)
    assert builder.is_due(feed, catalog, waited_s, 3600, took_s) == due
