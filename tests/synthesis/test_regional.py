"""Maps of several regions, from traces to batches."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from tests.support.places import EAST, WEST, city, drive, km_from, lorries, together

from impostor.errors import ModelError, Reason, Refusal
from impostor.model.build import build_model
from impostor.model.file import dumps, loads
from impostor.model.parameters import Parameters
from impostor.randomness import Keyring
from impostor.synthesis.blender import VehicleState
from impostor.synthesis.playback import play
from impostor.synthesis.registry import blender_for
from impostor.territory.regions import given_map
from impostor.traces.recording import Traces
from impostor.traces.simulation import SIMULATED_START

KEY, KEYRING, NOON = b"k" * 32, Keyring.from_seed(1), SIMULATED_START + 12 * 3600
DATE_LINE, DESERT = (-16.8, 180.0), (45.0, -110.0)


def model_of(*fleets, cell_size_m=1000):
    grid, area = given_map((), cell_size_m)
    return loads(dumps(build_model(Traces.of(together(*fleets)), Parameters(grid, area=area))))


@pytest.fixture(scope="module")
def model():
    cities = city("w", *WEST, 24), city("e", *EAST, seed=2), city("d", *DATE_LINE, seed=3)
    return model_of(*cities, lorries(), city("pair", *DESERT, 2))


@pytest.fixture(scope="module")
def blender(model):
    return blender_for(model)


def ask(blender, state, time, point, impostors=10):
    chart = blender.chart
    return blender.blend(
        KEY, state, time, chart.cell(*point), impostors, None, chart.beside(*point)
    )


@pytest.mark.parametrize("generator", ["persistent", "paper"])
@pytest.mark.parametrize("middle", [WEST, EAST, DATE_LINE])
def test_each_citys_new_vehicles_are_served_among_impostors_of_that_city(model, generator, middle):
    played = play(
        city("new", *middle, 4, 4, seed=9), blender_for(model, generator), KEYRING, 10, 300
    )
    assert (len(played), played.refused) == (4 * 48, {})
    lat, lon = model.parameters.chart.centres(played.cells)
    assert km_from(middle, lat, lon).max() < 45
    assert np.isin(played.cells, model.territory.cells).all()
    for row, real in enumerate(played.real):
        centres = [*zip(lat[row], lon[row], strict=True)]
        assert centres == sorted(set(centres))
        assert km_from(centres[real], played.lat[row], played.lon[row]) < 0.87


def test_a_city_is_modelled_as_it_would_be_alone(model):
    alone = model_of(city("d", *DATE_LINE, seed=3))
    [joint] = [region for region in model.regions if region.grid.cell(*DATE_LINE) >= 0]
    assert dumps(replace(alone, parts=(joint,))) == dumps(alone)


def test_where_too_few_vehicles_have_been_nothing_is_served_or_stored(model, blender):
    with pytest.raises(Refusal) as refusal:
        ask(blender, VehicleState(), NOON, DESERT)
    assert refusal.value.reason == Reason.OFF_MAP
    blocks = model.overall.tallies["blocks"].key
    assert km_from(DESERT, *model.parameters.chart.centres(blocks)).min() > 500
    assert not len(model.overall.tallies["left_out"])
    with pytest.raises(ModelError, match="too little data"):
        model_of(city("pair", *DESERT, 2))


def test_impostors_go_along_on_a_long_trip_and_the_same_ones_wait_at_home(blender):
    home, state, time = (WEST[0] + 0.03, WEST[1] - 0.03), VehicleState(), NOON
    for _ in range(100):
        before, time = ask(blender, state, time, home), time + 300
    home_region = blender.territory.find(blender.chart.cell(*home))[0]
    for start, end in (home, EAST), (DATE_LINE, DATE_LINE):
        trip = drive("v", start, end).take(slice(0, None, 5))
        # Queries on the way out of town would take the impostors at home along too.
        away = blender.territory.find_all(trip.on(blender.chart).cell)[0] != home_region
        for point in zip(trip.lat[away], trip.lon[away], strict=True):
            batch, time = ask(blender, state, time, point), time + 300
            assert km_from(point, *blender.chart.centres(np.array(batch.cells))).max() < 170
    stranger = ask(blender, VehicleState(), time + 300, home)
    for _ in range(12):
        after, time = ask(blender, state, time, home), time + 300
    assert len({*after.cells} & {*before.cells}) >= 6 > len({*stranger.cells} & {*before.cells})


@pytest.mark.parametrize("generator", ["persistent", "paper"])
def test_another_model_of_the_same_cell_size_keeps_records_and_impostors(generator):
    town = city("w", *WEST)
    suburb = city("s", WEST[0] - 0.12, WEST[1] - 0.15, seed=4)
    models = model_of(town), model_of(city("e", *EAST, 50), town, suburb)
    assert models[0].grid.window != models[1].regions[1].grid.window
    narrow, wide = (blender_for(model, generator) for model in models)
    for old, new in (narrow, wide), (wide, narrow):
        state = VehicleState()
        for step in range(60):
            before = ask(old, state, NOON + 300 * step, WEST, 4)
        assert ask(new, state, NOON + 300 * step, WEST, 4) == before
        more = ask(new, state, NOON + 300 * step, WEST, 10)
        assert {*before.cells} < {*more.cells}
        after = ask(new, state, NOON + 300 * step + 300, WEST, 4)
        assert np.isin(after.cells, new.territory.cells).all()
        kept = np.intersect1d(before.cells, new.territory.cells)
        assert len(np.intersect1d(kept, after.cells)) >= len(kept) - 1


def test_a_record_is_extended_without_its_impostors_where_the_grid_has_a_closed_corner():
    model = model_of(city("w", *WEST), city("s", WEST[0] - 0.12, WEST[1] + 0.15, seed=4))
    assert not model.regions[0].grid.open[0]
    state = VehicleState()
    few = ask(blender_for(model, "paper"), state, NOON, WEST, 4)
    assert {*few.cells} < {*ask(blender_for(model), state, NOON, WEST, 10).cells}


def test_a_query_sent_again_gets_its_batch_though_its_road_has_become_a_city(blender):
    point, state = (40.0, -97.6), VehicleState()
    on_the_road = ask(blender, state, NOON, point)
    rebuilt = blender_for(model_of(city("new", *point)))
    assert ask(rebuilt, state, NOON, point) == on_the_road
    later = ask(rebuilt, state, NOON + 300, point)
    assert later.cells[later.real] == blender.chart.cell(*point)


def test_a_stored_model_and_vehicle_of_several_regions_open():
    samples = Path(__file__).parents[1] / "model" / "data"
    model = loads((samples / "format2.bin").read_bytes())
    assert [region.grid.cell_size_m for region in model.regions] == [1000] * 2 + [4000] * 4
    stored, blender = json.loads((samples / "regions1.json").read_text()), blender_for(model)
    records = {int(start): bytes.fromhex(held) for start, held in stored["records"].items()}
    state = VehicleState(bytes.fromhex(stored["head"]), records, max(records))
    for time, point, cells in stored["asked"]:
        assert ask(blender, state, time, point, 3).cells == cells
    at_home = {*stored["asked"][0][2]}
    assert len(at_home & {*ask(blender, state, time + 300, WEST, 3).cells}) >= 3


def test_a_home_that_was_asked_from_only_twice_outlasts_any_number_of_roads(blender):
    def tour(state, time):
        for start, end in (WEST, EAST), (EAST, (40, -99.3)):
            trip = drive("v", start, end).take(slice(40, None, 5))
            for point in zip(trip.lat, trip.lon, strict=True):
                ask(blender, state, time := time + 300, point)
        return time

    state = VehicleState()
    ask(blender, state, NOON, WEST)
    ask(blender, state, time := NOON + 300, WEST)
    left = state.head[-2000:]
    for _ in range(4):
        time = tour(state, time)
    assert left in state.head
    assert len(state.head) < 5 * len(left)


@pytest.mark.parametrize("generator", ["persistent", "paper"])
def test_a_box_that_nobody_has_driven_in_refuses_its_queries(generator):
    grid, area = given_map(["39.9,-100.1,40.1,-99.9", "44.9,-110.1,45.1,-109.9"], 1000)
    model = build_model(Traces.of(city("w", *WEST, 6, 3)), Parameters(grid, area=area))
    with pytest.raises(Refusal) as refusal:
        ask(blender_for(model, generator), VehicleState(), NOON, DESERT)
    assert refusal.value.reason == Reason.TOO_FEW_CELLS


def test_after_a_rollback_no_impostor_stays_off_the_map_and_the_others_live_on():
    town, suburb = city("w", *WEST), (WEST[0] - 0.12, WEST[1] - 0.15)
    wide, narrow = map(blender_for, (model_of(town, city("s", *suburb, seed=4)), model_of(town)))
    for last in WEST, suburb:
        state = VehicleState()
        for step in range(60):
            before = ask(wide, state, NOON + 300 * step, last)
        after = ask(narrow, state, NOON + 300 * step + 300, WEST)
        assert np.isin(after.cells, narrow.territory.cells).all()
        kept = np.intersect1d(before.cells, narrow.territory.cells)
        assert len(np.intersect1d(kept, after.cells)) >= max(len(kept) - 1, 2)


def test_one_region_by_itself_is_saved_and_loaded(model):
    for region in model.regions[0], model.regions[-1]:
        assert loads(dumps(region)).grid == region.grid
    again = build_model(Traces.of(city("w", *WEST, 6, 3)), Parameters(model.grid))
    assert loads(dumps(again)).grid == model.grid


def test_one_parked_lorry_makes_no_city():
    parked = drive("parked", (40, -97.6), (40, -97.6), minutes=3000)
    sizes = [one.grid.cell_size_m for one in model_of(city("w", *WEST), lorries(), parked).regions]
    assert sizes.count(1000) == 1


def test_a_commuters_impostors_sleep_in_their_old_homes_after_it_has_driven_far_and_back():
    fleet = city("w", *WEST, 40, 72, kind="car"), city("e", *EAST), lorries()
    blender, days = (
        blender_for(model_of(*fleet, cell_size_m=500)),
        SIMULATED_START + 86_400 * np.arange(9),
    )
    commuters, kept = city("new", *WEST, 12, 8 * 24, seed=7, kind="car"), []
    for number, name in enumerate(commuters.names):
        own = commuters.take(commuters.vehicle == number)
        before, after = own.take(own.time < days[4] + 18_000), own.take(own.time > days[6])
        home = before.lat[-1], before.lon[-1]
        away = drive("", home, EAST, days[4] + 18_060), drive("", EAST, home, days[6] - 21_600)
        trip = together(before, *away, after)
        trip = replace(trip, names=[name], vehicle=np.zeros_like(trip.vehicle))
        same, others = (play(trip, blender, Keyring.from_seed(seed), 10, 300) for seed in (1, 2))
        then, now = same.time.searchsorted(days[[4, 7]] + 3 * 3600)
        kept.append([len({*same.cells[then]} & {*one.cells[now]}) - 1 for one in (same, others)])
    of_the_same, by_chance = np.mean(kept, axis=0)
    assert of_the_same > 1.4 * by_chance
