"""The promises about a batch, for every generator that may serve."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from impostor import Grid
from impostor.errors import ImpostorError, InputError, Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.limits import MAX_IMPOSTORS, MAX_RECORDS_PER_INTERVAL, WINDOW_S
from impostor.randomness import Keyring
from impostor.synthesis.blender import _OWN_AT, Blender, VehicleState
from impostor.synthesis.generator import Generator
from impostor.synthesis.persistent.crowd import Crowd
from impostor.synthesis.registry import GENERATORS, blender_for
from impostor.traces.fixes import Trajectory
from impostor.traces.simulation import SIMULATED_BOX, SIMULATED_START

KEY = Keyring.from_seed(1).vehicle_key("cab")
NOON = SIMULATED_START + 12 * 3600
CENTRE = 12 * 24 + 12
NO_HISTORY = Trajectory(*(np.empty(0, kind) for kind in (np.int64, np.int32, np.int8, np.int8)))


@pytest.fixture(scope="module", params=GENERATORS)
def blender(request, taxi_model, taxi_blender):
    return taxi_blender if request.param == "persistent" else blender_for(taxi_model, request.param)


def ask(blender, state, time, cell, impostors=10, key=KEY):
    return blender.blend(key, state, time, cell, impostors, NO_HISTORY)


def reason_of(*arguments, **options):
    with pytest.raises(Refusal) as refusal:
        ask(*arguments, **options)
    return refusal.value.reason


QUERIES = st.lists(
    st.tuples(
        st.sampled_from([0, 1, 40, 300, 300, 700, 4000, -20, -300, -900]),
        st.sampled_from([0, 23, CENTRE, CENTRE + 1, CENTRE + 24, CENTRE + 50, 575]),
        st.sampled_from([1, 3, 10, 10, 14, 40]),
    ),
    max_size=25,
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(QUERIES)
def test_no_order_of_queries_learns_more_about_a_cell_and_interval(blender, queries):
    state, time, sent = VehicleState(), NOON, {}
    for wait_s, cell, impostors in queries:
        time += wait_s
        batch = ask(blender, state, time, cell, impostors)
        assert batch.cells == sorted(set(batch.cells))
        assert len(batch.cells) == impostors + 1
        assert 0 <= batch.cells[0] <= batch.cells[-1] < blender.chart.size
        assert (batch.cells[batch.real], batch.start) == (cell, time // 300 * 300)
        for earlier in sent.setdefault((batch.start, cell), []):
            smaller, larger = sorted([earlier, set(batch.cells)], key=len)
            assert smaller <= larger
        sent[batch.start, cell].append(set(batch.cells))


def test_a_repeat_gets_the_same_batch_from_another_model_and_stores_nothing(blender, car_blender):
    state = VehicleState()
    first = [ask(blender, state, NOON + 300 * i, CENTRE + i) for i in range(6)]
    before = deepcopy(state)
    assert [ask(car_blender, state, NOON + 300 * i + 7, CENTRE + i) for i in range(6)] == first
    assert state == before


def test_the_same_state_and_key_give_the_same_batch_and_another_key_does_not(blender):
    other = Keyring.from_seed(2).vehicle_key("cab")
    once, again, rekeyed = (
        ask(blender, VehicleState(), NOON, CENTRE, key=key) for key in (KEY, KEY, other)
    )
    assert once == again != rekeyed


@pytest.mark.parametrize(
    ("time", "cell", "impostors", "reason"),
    [
        (NOON, OFF_MAP, 10, Reason.OFF_MAP),
        (NOON, CENTRE, 0, Reason.BAD_QUERY),
        (NOON, CENTRE, MAX_IMPOSTORS + 1, Reason.TOO_MANY_IMPOSTORS),
    ],
)
def test_a_refusal_leaves_the_state_as_it_was(blender, time, cell, impostors, reason):
    state = VehicleState()
    ask(blender, state, NOON, CENTRE)
    before = deepcopy(state)
    assert reason_of(blender, state, time, cell, impostors) == reason
    assert state == before


def test_a_record_that_is_still_stored_answers_past_the_window(blender):
    state = VehicleState()
    first = ask(blender, state, NOON, CENTRE)
    ask(blender, state, NOON + WINDOW_S + 600, CENTRE)
    assert ask(blender, state, NOON, CENTRE) == first


def test_history_is_bounded_within_an_interval(blender):
    state = VehicleState()
    for cell in range(MAX_RECORDS_PER_INTERVAL):
        ask(blender, state, NOON, cell)
    assert reason_of(blender, state, NOON, CENTRE) == Reason.HISTORY_FULL


@pytest.mark.parametrize("fakes", [[1, 2], [1, 1, 2], [1, 2, CENTRE]])
def test_a_generator_that_gives_too_few_distinct_cells_sends_nothing(taxi_model, fakes):
    class Faulty(Generator):
        name, needs_trajectory = "faulty", False

        def fakes(self, ask):
            return fakes, b""

    blender = Blender(taxi_model.parameters, Faulty())
    assert reason_of(blender, VehicleState(), NOON, CENTRE, 3) == Reason.TOO_FEW_CELLS


def test_state_from_another_map_is_not_used(taxi_model, taxi_blender):
    state = VehicleState()
    finer = replace(taxi_model.parameters, grid=Grid(SIMULATED_BOX, 250))
    ask(Blender(finer, taxi_blender.generator), state, NOON, CENTRE + 5)
    assert ask(taxi_blender, state, NOON, CENTRE) == ask(taxi_blender, VehicleState(), NOON, CENTRE)


def test_state_from_a_later_release_is_not_guessed_at(taxi_blender):
    with pytest.raises(ImpostorError, match="format 9"):
        ask(taxi_blender, VehicleState(b"\x09" + bytes(40)), NOON, CENTRE)


def test_an_unknown_generator_is_named(taxi_model):
    with pytest.raises(InputError, match="'random'; choose from persistent, paper"):
        blender_for(taxi_model, "random")


def parked(blender, state, times, north, east):
    """Queries with 20 m of noise, from so many half cells north and east of a cell's centre."""
    grid, rng = blender.chart, np.random.default_rng(0)
    lat, lon = grid.centre_lat[CENTRE], grid.centre_lon[CENTRE]
    side = np.array([grid.centre_lat[CENTRE + 24] - lat, grid.centre_lon[CENTRE + 1] - lon])
    for time in times:
        point = (lat, lon) + side * (np.array([north, east]) / 2 + rng.normal(0, 0.02, 2))
        cell, beside = grid.cell(*point), grid.beside(*point)
        yield blender.blend(KEY, state, time, cell, 10, NO_HISTORY, beside)


@pytest.mark.parametrize("every_s", [30, 300])
@pytest.mark.parametrize("north", [0, 1])
def test_a_vehicle_parked_on_a_border_or_a_corner_keeps_one_cell(taxi_blender, north, every_s):
    batches = parked(taxi_blender, VehicleState(), range(NOON, NOON + 21_600, every_s), north, 1)
    assert len({batch.cells[batch.real] for batch in batches}) == 1


def test_a_vehicle_that_is_clearly_out_of_its_cell_is_answered_for_the_next(taxi_blender):
    state, cells = VehicleState(), []
    for number, east in enumerate([0, 1.05, 1.5]):
        [batch] = parked(taxi_blender, state, [NOON + 300 * number], 0, east)
        cells.append(batch.cells[batch.real])
    assert cells == [CENTRE, CENTRE, CENTRE + 1]


def test_a_query_from_a_margin_gets_the_same_batch_after_the_vehicle_has_crossed(taxi_blender):
    state = VehicleState()
    ask(taxi_blender, state, NOON - 300, CENTRE)
    [first] = parked(taxi_blender, state, [NOON], 0, 1.05)
    ask(taxi_blender, state, NOON + 60, CENTRE + 1)
    assert [*parked(taxi_blender, state, [NOON], 0, 1.05)] == [first]


def crowd_in(state):
    return Crowd.unpack(state.head[_OWN_AT:])


def test_impostors_go_on_from_the_batch_that_a_vehicle_came_back_to(taxi_blender):
    state = VehicleState()
    first = ask(taxi_blender, state, NOON, CENTRE)
    second = ask(taxi_blender, state, NOON + 40, CENTRE + 1)
    assert ask(taxi_blender, state, NOON + 80, CENTRE) == first
    walkers = crowd_in(state).walkers
    assert sorted(walkers["cell"]) == first.cells and sorted(walkers["origin"]) == second.cells


def test_impostors_keep_their_past_when_queries_for_few_and_for_more_are_sent_again(taxi_blender):
    state = VehicleState()
    for step in range(-30, 0):
        ask(taxi_blender, state, NOON + 300 * step, CENTRE + step % 5, 3)
    queries = [(NOON, CENTRE, 3), (NOON + 40, CENTRE + 1, 10)]
    sent = [ask(taxi_blender, state, *query) for query in queries]
    before = crowd_in(state)
    assert [ask(taxi_blender, state, *query) for query in queries] == sent
    after = crowd_in(state)
    assert after.shown == before.shown and after.traits == before.traits
    assert (after.walkers["mass"] >= before.walkers["mass"]).all()


def test_a_record_answers_a_vehicle_that_came_back_even_if_the_generator_fails(taxi_blender):
    state = VehicleState()
    first = ask(taxi_blender, state, NOON, CENTRE)
    ask(taxi_blender, state, NOON + 40, CENTRE + 1)
    state.head = state.head[:-1]
    assert ask(taxi_blender, state, NOON + 80, CENTRE) == first


def test_a_record_answers_even_if_the_impostors_state_is_from_a_later_release(taxi_blender):
    state = VehicleState()
    first = ask(taxi_blender, state, NOON, CENTRE)
    state.head = state.head[:_OWN_AT] + b"\x09" + state.head[_OWN_AT + 1 :]
    assert ask(taxi_blender, state, NOON, CENTRE) == first


def test_a_vehicles_first_batch_counts_among_those_of_its_interval(taxi_blender):
    state, counted = VehicleState(), []
    for step in range(6):
        ask(taxi_blender, state, NOON + 100 * step, CENTRE + step)
        counted += crowd_in(state).traits["batches"].tolist()
    assert counted == [1, 2, 3, 1, 2, 3]


def test_no_entry_of_a_new_batch_returns_to_a_cell_of_its_interval(taxi_blender):
    """The vehicle would have got that cell's record, so such an entry could not be the real one."""
    returns = []
    for vehicle in range(40):
        state, key, rows = VehicleState(), Keyring.from_seed(1).vehicle_key(str(vehicle)), []
        for step in range(5):
            ask(taxi_blender, state, NOON + 50 * step, CENTRE + step, key=key)
            rows.append(crowd_in(state).shown)
        returns += [len(set(track)) < len(track) for track in zip(*rows, strict=True)]
    assert np.mean(returns) < 0.01
