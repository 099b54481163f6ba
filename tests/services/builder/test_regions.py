"""A proxy that was given no map finds its regions, and follows the fleet into new ones."""

from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest
from tests.services.proxy import (
    MAY_2008,
    PARAMETERS,
    echo,
    model_file,
    places,
    positions_of,
    query,
    running,
)
from tests.support.places import EAST, WEST, city, km_from, lorries, together

from impostor.errors import InputError
from impostor.model.file import loads
from impostor.store import keys, models
from impostor.traces.simulation import SIMULATED_START

pytestmark = pytest.mark.usefixtures("quick")

SUBURB, TOKYO = (WEST[0] - 0.14, WEST[1] - 0.17), (35.7, 139.7)


def traffic(hour, **cities):
    start = MAY_2008 + 3600 * hour
    fleets = [city(name, *at, 15, 2, len(name), start=start) for name, at in cities.items()]
    return positions_of(together(*fleets))


async def test_new_and_wider_regions_keep_centres_counts_and_impostors(redis_url):
    async with running(
        redis_url, None, generator="persistent", timezone="America/Chicago"
    ) as proxy:
        await proxy.drive(first := traffic(0, w=WEST))
        narrow = loads(await proxy.rebuilt())
        await proxy.until(lambda: proxy.metric("model_swaps_total"))
        # The last two are in different intervals, but too close for any impostor to move.
        times = [*range(0, 17_700, 300), 17_990, 18_010]
        parked = [query(time=MAY_2008 + time, at=WEST) for time in times]
        for one in parked[:-1]:
            before = await proxy.batch_for(one)
        assert await proxy.error_for(query("other", at=EAST)) == "off_map"

        await proxy.drive(second := traffic(3, w=WEST, east=EAST, suburb=SUBURB))
        report = await proxy.rebuild()
        assert report.added == [(2, "America/Chicago", None)]
        await proxy.serves(report.detail)
        wide = loads(b"".join(await proxy.models.file(report.detail)))
        assert wide.overall.fixes == wide.overall.on_map == len(first) + len(second)
        assert wide.grid.size > narrow.grid.size
        for name in "visits", "habit_start":
            old, new = (by_centre(model, name) for model in (narrow, wide))
            assert all(new[centre] >= count for centre, count in old.items())

        assert await proxy.batch_for(parked[-2]) == before
        after = await proxy.batch_for(parked[-1])
        assert after["time"] > before["time"] and places(after) == places(before)
        for at in EAST, SUBURB:
            batch = await proxy.batch_for(query(f"new at {at}", at=at))
            assert km_from(at, *np.array([*places(batch)]).T).max() < 60
            answer = await proxy.answer_to(echo(batch))
            assert km_from(at, *answer["result"].values()) * 1000 < answer["accuracy_m"] < 870


def by_centre(model, name):
    tally = model.tallies[name]
    centres = zip(*model.grid.centres(tally.key), strict=True)
    return dict(zip(centres, tally.count, strict=True))


async def test_a_region_that_is_found_late_counts_the_fixes_that_came_before_it(redis_url):
    async with running(redis_url, None, timezone="America/Chicago;Asia/Tokyo") as proxy:
        fixes = traffic(0, w=WEST, tokyo=TOKYO)
        early = [f for f in fixes if f["vehicle"] < "tokyo-002" or f["vehicle"].startswith("w")]
        await proxy.drive(early)
        assert len(loads(await proxy.rebuilt()).regions) == 1
        await proxy.drive([fix for fix in fixes if "tokyo-002" <= fix["vehicle"] < "w"])
        model = loads(await proxy.rebuilt())
        assert [one.parameters.timezone for one in model.regions] == [
            "America/Chicago",
            "Asia/Tokyo",
        ]
        assert model.overall.fixes == model.overall.on_map == len(fixes)

        await proxy.redis.delete(keys.COUNTS)
        await proxy.drive(more := traffic(3, tokyo=TOKYO))
        assert loads(await proxy.rebuilt()).overall.on_map == len(fixes) + len(more)

        await proxy.swap_to(model_file())  # nobody chose the map, so this needs no --new-map


async def test_given_boxes_are_learned_and_nothing_else(redis_url):
    boxes = ";".join(
        f"{lat - 0.06},{lon - 0.08},{lat + 0.06},{lon + 0.08}" for lat, lon in (WEST, EAST)
    )
    async with running(redis_url, None, bbox=boxes) as proxy:
        await proxy.drive(traffic(0, w=WEST, east=EAST, tokyo=TOKYO))
        model = loads(await proxy.rebuilt())
        await proxy.until(lambda: proxy.metric("model_swaps_total"))
        assert [region.counts.on_map for region in model.regions] == [1800, 1800]
        assert await proxy.error_for(query(at=TOKYO)) == "off_map"
        assert (
            km_from(EAST, *np.array([*places(await proxy.batch_for(query(at=EAST)))]).T).max() < 12
        )


async def test_a_city_that_grows_on_a_known_road_gets_fine_cells(redis_url):
    async with running(redis_url, None) as proxy:
        on_the_road = replace(trips := lorries(), time=trips.time - SIMULATED_START + MAY_2008)
        await proxy.drive(
            sorted(traffic(0, w=WEST) + positions_of(on_the_road), key=itemgetter("time"))
        )
        assert size_at(loads(await proxy.rebuilt()), EAST) == 4000
        await proxy.drive(traffic(7, east=EAST))
        model = loads(await proxy.rebuilt())
        assert [size_at(model, at) for at in (EAST, (40, -96.2), WEST)] == [1000, 4000, 1000]
        assert model.territory.serves(trips.lat, trips.lon).all()


def size_at(model, point):
    return next(one.grid.cell_size_m for one in model.regions if one.grid.cell(*point) >= 0)


async def test_a_learned_map_gives_way_to_the_operators_only_on_its_first_day(
    redis_url, monkeypatch
):
    async with running(redis_url, None) as proxy:
        await proxy.drive(traffic(0, w=WEST))
        await proxy.rebuilt()
        with monkeypatch.context() as patch:
            patch.setattr(models, "DAY_S", 0)
            with pytest.raises(InputError, match="--new-map"):
                await proxy.models.publish(*model_file())
            assert (await proxy.models.learn_on(PARAMETERS)).models
        assert (await proxy.models.learn_on(PARAMETERS)).parameters == PARAMETERS
