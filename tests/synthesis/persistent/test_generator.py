"""What impostors do, as the LBS could see it. Everything is seeded, so no test fails by chance."""

from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from impostor import Grid, Parameters, build_model, load
from impostor.errors import ImpostorError, Reason, Refusal
from impostor.randomness import Keyring
from impostor.synthesis.blender import VehicleState
from impostor.synthesis.generator import Ask
from impostor.synthesis.persistent.crowd import BUSYNESS, Crowd
from impostor.synthesis.persistent.generator import PersistentGenerator
from impostor.synthesis.playback import play
from impostor.synthesis.registry import blender_for
from impostor.traces.files.reading import Traces
from impostor.traces.simulation import SIMULATED_BOX, SIMULATED_START, simulate

KEYRING = Keyring.from_seed(1)
KEY = KEYRING.vehicle_key("cab")
NOON = SIMULATED_START + 12 * 3600
CENTRE = 12 * 24 + 12
STORED_CELLS = [70, 46, 108, 128]
FORMAT_2_CELLS = [71, 58, 120, 140]
FORMAT_3_CELLS = [59, 68, 109, 127]


def tracks_of(generator, queries, key=KEY, state=b"", impostors=10):
    """A column for each walker, the real one's first; and the state afterwards."""
    rows = []
    for time, cell in queries:
        fakes, state = generator.fakes(Ask(key, time, cell, impostors, state, (), None, None))
        rows.append([cell, *fakes])
    return np.array(rows), state


def fleet_tracks(blender, fixes, every_s):
    tracks = fixes.on(blender.chart)
    for vehicle, name in enumerate(fixes.names):
        rows = np.flatnonzero((tracks.vehicle == vehicle) & (tracks.cell >= 0))
        time, cell = tracks.time[rows], tracks.cell[rows]
        asks = np.diff(time // every_s, prepend=-1) != 0
        queries = zip(time[asks].tolist(), cell[asks].tolist(), strict=True)
        yield tracks_of(blender.generator, queries, KEYRING.vehicle_key(name))[0]


@pytest.mark.parametrize("every_s", [60, 300, 600, 3600])
def test_impostors_stop_as_often_and_drive_as_far_as_vehicles(taxi_blender, every_s):
    fleet = fleet_tracks(taxi_blender, simulate(30, 6 if every_s == 60 else 24, seed=7), every_s)
    steps = np.concatenate([taxi_blender.chart.distance_m(t[:-1], t[1:]) for t in fleet])
    real, fake = steps[:, 0], steps[:, 1:]
    assert np.mean(fake == 0) == pytest.approx(np.mean(real == 0), abs=0.05)
    assert fake[fake > 0].mean() == pytest.approx(real[real > 0].mean(), rel=0.15)


def test_the_real_cell_is_not_the_most_popular_or_the_least(taxi_blender):
    grid = taxi_blender.chart
    cells = simulate(100, 24, seed=8).on(grid).cell
    popularity = np.bincount(cells[cells >= 0], minlength=grid.size)
    played = play(simulate(40, 24, seed=9), taxi_blender, KEYRING, 10, 300)
    assert len(played) == played.on_map
    for guess in (np.argmax, np.argmin):
        assert np.mean(guess(popularity[played.cells], axis=1) == played.real) < 0.13


def test_irregular_queries_get_steps_that_fit_each_gap(taxi_blender):
    fixes, rng = simulate(40, 24, seed=7), np.random.default_rng(0)
    tracks = fixes.take(rng.random(len(fixes)) < 0.08).on(taxi_blender.chart)
    steps, gaps = [], []
    for vehicle in range(40):
        own = (tracks.vehicle == vehicle) & (tracks.cell >= 0)
        queries = zip(tracks.time[own].tolist(), tracks.cell[own].tolist(), strict=True)
        walked, _ = tracks_of(taxi_blender.generator, queries, KEYRING.vehicle_key(str(vehicle)))
        steps.append(taxi_blender.chart.distance_m(walked[:-1], walked[1:]))
        gaps.append(np.diff(tracks.time[own]))
    steps, kind = np.concatenate(steps), np.searchsorted([100, 450, 1350], np.concatenate(gaps))
    for each in range(4):
        assert steps[kind == each, 1:].mean() == pytest.approx(
            steps[kind == each, 0].mean(), rel=0.25
        )


def test_a_vehicle_parked_all_day_is_not_the_only_cell_that_stays(car_blender):
    for vehicle in range(5):
        day = [(NOON + 300 * i, 5 * 24 + 4) for i in range(288)]
        tracks, _ = tracks_of(car_blender.generator, day, KEYRING.vehicle_key(str(vehicle)))
        assert (tracks[24:] == tracks[24]).all(axis=0).sum() >= 6


def test_a_new_batch_within_an_interval_moves_every_impostor(taxi_blender):
    drive = [(NOON + 20 * i, CENTRE + i) for i in range(10)]
    tracks, _ = tracks_of(taxi_blender.generator, drive)
    assert (tracks[1:] != tracks[:-1]).all()
    assert np.median(taxi_blender.chart.distance_m(tracks[1:], tracks[:-1])) < 1200


def test_a_commuter_s_impostors_have_homes_of_their_own(car_blender):
    homeliness = []
    for tracks in fleet_tracks(car_blender, simulate(12, 24 * 7, seed=5, kind="car"), 300):
        nights = tracks[3 * 12 :: 288]
        homeliness.append([np.bincount(walker).max() / len(nights) for walker in nights.T])
    real, fake = np.array(homeliness)[:, 0], np.array(homeliness)[:, 1:]
    assert real.mean() > 0.8
    assert fake.mean() > 0.75 * real.mean()


def test_impostors_outlive_a_model_swap_and_a_night(taxi_blender, car_blender):
    evening = [(NOON + 300 * i, CENTRE) for i in range(100)]
    before, state = tracks_of(taxi_blender.generator, evening)
    after, state = tracks_of(car_blender.generator, [(NOON + 30_000, CENTRE)], state=state)
    assert np.mean(after[0] == before[-1]) > 0.7
    morning, _ = tracks_of(car_blender.generator, [(NOON + 80_000, CENTRE)], state=state)
    assert np.mean(morning[0] == after[0]) > 0.5  # new impostors would share only the real cell


def test_the_state_does_not_grow_and_its_fields_do_not_overflow(taxi_blender):
    corners = [(NOON + 300 * i, (0, 575, 575, 23)[i % 4] if i < 2000 else 0) for i in range(4000)]
    _, early = tracks_of(taxi_blender.generator, corners[:1])
    tracks, late = tracks_of(taxi_blender.generator, corners)
    assert len(early) == len(late) < 2300
    assert Crowd.unpack(late).shown == tracks[-1].tolist()
    assert (np.diff(np.sort(tracks, axis=1), axis=1) > 0).all()
    assert 0 <= tracks.min() <= tracks.max() < taxi_blender.chart.size


def test_a_late_query_moves_the_one_crowd_on_from_where_it_was_last_shown(taxi_blender):
    state = VehicleState()
    taxi_blender.blend(KEY, state, NOON, CENTRE, 10)
    last = taxi_blender.blend(KEY, state, NOON + 3000, CENTRE + 6, 10)
    for time, cell in (NOON - 300, CENTRE + 7), (NOON + 3300, CENTRE + 8):
        moved = taxi_blender.blend(KEY, state, time, cell, 10)
        apart = taxi_blender.chart.distance_m(np.array(moved.cells)[:, None], last.cells).min(
            axis=1
        )
        assert apart.mean() < 1000
        last = moved


def test_impostors_added_by_a_larger_n_live_on(taxi_blender):
    state = VehicleState()
    taxi_blender.blend(KEY, state, NOON, CENTRE, 4)
    more = taxi_blender.blend(KEY, state, NOON, CENTRE, 12)
    taxi_blender.blend(KEY, state, NOON + 30, CENTRE + 1, 4)
    later = taxi_blender.blend(KEY, state, NOON + 30, CENTRE + 1, 12)
    apart = taxi_blender.chart.distance_m(np.array(later.cells)[:, None], more.cells).min(axis=1)
    assert apart.max() < 2000


def test_a_small_map_can_be_filled_but_not_with_cells_that_nobody_visits():
    model = build_model(Traces.of(simulate(20, 6, seed=1)), Parameters(Grid(SIMULATED_BOX, 3000)))
    blender, state, most = blender_for(model), VehicleState(), len(model.visited) - 1
    for i in range(40):
        batch = blender.blend(KEY, state, NOON + 170 * i, i * 5 % 16, most)
        assert len(set(batch.cells)) == most + 1
    sparse = replace(model.tallies["visits"], key=model.visited[:5])
    counts = replace(model.counts, tallies=model.tallies | {"visits": sparse})
    with pytest.raises(Refusal) as refusal:
        blender_for(replace(model, counts=counts)).blend(KEY, VehicleState(), NOON, 5, 5)
    assert refusal.value.reason == Reason.TOO_FEW_CELLS


def test_a_model_with_no_habits_still_gives_walkers(taxi_model):
    tallies = {name: tally for name, tally in taxi_model.tallies.items() if "habit" not in name}
    bare = replace(taxi_model, counts=replace(taxi_model.counts, tallies=tallies))
    drive = [(NOON + 300 * i, CENTRE + i % 8) for i in range(30)]
    tracks, _ = tracks_of(PersistentGenerator(bare), drive)
    steps = taxi_model.grid.distance_m(tracks[1:, 1:], tracks[:-1, 1:])
    assert 0 < np.median(steps) < 2500


def fields_but(crowd, *lacking):
    """Each walker's fields in a row. Those that a format lacks must name the walker's cell."""
    walkers = crowd.walkers
    assert all((walkers[name] == walkers["cell"]).all() for name in lacking)
    return np.column_stack(
        [
            walkers[name].reshape(len(walkers), -1)
            for name in walkers.dtype.names
            if name not in lacking
        ]
    )


def test_state_stored_in_format_1_goes_on_from_where_it_was():
    """format1.hex stands for what users have in Redis: keep it."""
    tests = Path(__file__).parents[2]
    generator = PersistentGenerator(load(tests / "model/data/format1.bin"))
    state = bytes.fromhex((Path(__file__).parent / "data/format1.hex").read_text())
    crowd = Crowd.unpack(state)
    assert (crowd.time, crowd.shown) == (NOON + 8700, STORED_CELLS)
    again = Crowd.unpack(crowd.pack(crowd.time))
    assert (again.traits == crowd.traits).all() and (again.walkers == crowd.walkers).all()
    stored = np.frombuffer(state, "<u2", offset=56).reshape(len(STORED_CELLS), -1)
    assert (fields_but(crowd, "terminus", "farthest", "landmark") == stored).all()
    traits = crowd.traits[0]
    learnt = [traits["seldom"], traits["brisk"], traits["habitual"], *traits["taste"][BUSYNESS]]
    assert learnt == np.frombuffer(state, "<f4", 11, 12).tolist()
    assert generator.last_cell(state) == STORED_CELLS[0]
    tracks, _ = tracks_of(generator, [(crowd.time + 1, STORED_CELLS[0])], state=state, impostors=3)
    assert tracks[0].tolist() == STORED_CELLS
    with pytest.raises(ImpostorError, match="format 4"):
        Crowd.unpack(b"\x04" + state[1:])


def test_a_brisk_impostor_goes_no_further_than_the_vehicle_has_had_time_to(taxi_blender):
    steps = []
    for vehicle in range(10):
        zigzag = [(NOON + 40 * i, 24 * (2 + i // 2 % 20) + 2 + (i + 1) // 2) for i in range(38)]
        tracks, _ = tracks_of(taxi_blender.generator, zigzag, KEYRING.vehicle_key(str(vehicle)))
        steps.append(taxi_blender.chart.distance_m(tracks[1:], tracks[:-1]))
    assert np.mean(np.array(steps) > 2500) < 0.001


def test_every_impostor_moves_with_a_vehicle_that_comes_home_late_in_a_long_interval(car_blender):
    """The LBS knows that a second batch in one interval is a move, however long the silence."""
    generator, moved = copy(car_blender.generator), []
    generator._interval_s = 3600
    home, work, shop = 5 * 24 + 4, 9 * 24 + 9, 5 * 24 + 6
    week = [
        (SIMULATED_START + 86_400 * day + 300 * i, work if 100 < i < 200 else home)
        for day in range(7)
        for i in (*range(80, 110), *range(190, 230))
    ]
    hour = (week[-1][0] // 3600 + 1) * 3600
    for vehicle in range(10):
        key = KEYRING.vehicle_key(str(vehicle))
        _, state = tracks_of(car_blender.generator, week, key)
        # Impostors that are home already are the ones that would stay.
        crowd = Crowd.unpack(state)
        crowd.walkers["cell"][0] = crowd.walkers["shown"][0] = shop
        tracks, _ = tracks_of(generator, [(hour + 1000, home)], key, crowd.pack(hour))
        moved.append(tracks[0] != crowd.shown)
    assert np.all(moved)


def test_state_stored_in_format_2_goes_on_from_where_it_was():
    """format2.hex stands for what users have in Redis: keep it."""
    state = bytes.fromhex((Path(__file__).parent / "data/format2.hex").read_text())
    crowd = Crowd.unpack(state)
    assert (crowd.time, crowd.shown) == (NOON + 9000, FORMAT_2_CELLS)
    assert fields_but(crowd, "terminus", "farthest").astype("<u2").tobytes() == state[188:]
    assert crowd.traits.view(np.float64).astype("<f4").tobytes() == state[12:188] + bytes(36)


def test_state_stored_in_format_3_goes_on_from_where_it_was():
    """format3.hex stands for what users have in Redis: keep it."""
    state = bytes.fromhex((Path(__file__).parent / "data/format3.hex").read_text())
    crowd = Crowd.unpack(state)
    assert (crowd.time, crowd.shown) == (NOON + 9300, FORMAT_3_CELLS)
    assert crowd.pack(crowd.time) == state
