"""Many vehicles in one call: each gets what it would alone, whatever the others hold."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from tests.synthesis.persistent.test_generator import CENTRE, KEYRING, NOON, tracks_of

from impostor.errors import ImpostorError, Refusal
from impostor.synthesis.generator import Ask
from impostor.synthesis.persistent.crowd import WALKER_BYTES, WALKERS_AT, Crowd
from impostor.synthesis.persistent.generator import PersistentGenerator, prepared
from impostor.synthesis.persistent.room import own_room

FORMAT_1 = bytes.fromhex((Path(__file__).parent / "data/format1.hex").read_text())


def ask(state, vehicle=0, impostors=10, given=(), cell=CENTRE + 1):
    key = KEYRING.vehicle_key(str(vehicle))
    return Ask(key, NOON + 12_000, cell, impostors, state, given, None, None)


@pytest.fixture(scope="module")
def generator(taxi_blender):
    return taxi_blender.generator


@pytest.fixture(scope="module")
def state(generator):
    return tracks_of(generator, [(NOON + 300 * i, CENTRE + i % 7 * 25) for i in range(40)])[1]


@pytest.fixture(scope="module")
def asks(state):
    kinds = [
        (state, 10),
        (b"", 10),
        (state, 100),
        (state, 3),
        (state, 5, [1, 2, 3]),
        (b"", 4, [1, 2]),
        (FORMAT_1, 3),
    ]
    return [ask(own, vehicle, *rest) for vehicle, (own, *rest) in enumerate(kinds * 20)]


def test_a_vehicle_gets_the_same_in_any_company(generator, asks):
    alone = [generator.fakes(one) for one in asks]
    assert generator.all_fakes(asks) == alone
    assert generator.all_fakes(asks[::-1]) == alone[::-1]
    for one, (fakes, _) in zip(asks, alone, strict=True):
        assert fakes[: len(one.given)] == [*one.given]
        assert len({one.cell, *fakes}) == len(fakes) + 1 > one.impostors
    assert not own_room().only["marks"].view(np.uint8).any()


def test_threads_may_call_one_generator_at_once(generator, asks):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(generator.all_fakes, [asks] * 24))
    assert results == [generator.all_fakes(asks)] * 24


def spoilt(state, part, field, value):
    crowd = Crowd.unpack(state)
    getattr(crowd, part)[field][-1] = value
    return crowd.pack(crowd.time)


def test_a_damaged_state_or_a_bad_ask_fails_alone(generator, state):
    cells = ("cell", "origin", "home", "shown", "landmark", "places", "partners")
    cells += ("terminus", "farthest")
    bad = [ask(spoilt(state, "walkers", field, 24 * 24)) for field in cells]
    bad += [ask(spoilt(state, "traits", "taste", value)) for value in (np.nan, np.inf, -1e30)]
    bad += [ask(state[:cut]) for cut in (1, 12, WALKERS_AT - 1, -1, -2)]
    bad += [ask(state + bytes(WALKER_BYTES * 91)), ask(b"\x07" + state[1:])]
    bad += [ask(state, cell=-1), ask(b"", cell=24 * 24), ask(state, given=[24 * 24])]
    good = ask(state)
    outcomes = generator.all_fakes([one for other in bad for one in (other, good)])
    assert [isinstance(outcome, ImpostorError) for outcome in outcomes[::2]] == [True] * len(bad)
    assert outcomes[1::2] == [generator.fakes(good)] * len(bad)
    with pytest.raises(Refusal):
        generator.fakes(ask(state, impostors=101))


def test_any_numbers_in_a_state_give_cells_of_the_map_or_an_error(generator, state):
    rng, asks = np.random.default_rng(0), []
    for vehicle in range(2000):
        halves = np.frombuffer(state, np.uint16).copy()
        spots = rng.integers(1, len(halves), rng.choice([2, 20, 400]))
        halves[spots] = rng.integers(0, rng.choice([2, 24 * 24, 2**16]), len(spots))
        asks.append(ask(halves.tobytes(), vehicle))
    served = [one[0] for one in generator.all_fakes(asks) if not isinstance(one, ImpostorError)]
    assert 1000 < len(served) < len(asks)
    assert 0 <= np.min(served) <= np.max(served) < 24 * 24
    assert not own_room().only["marks"].view(np.uint8).any()


def test_no_impostor_enters_a_closed_cell_however_busy_or_near(taxi_model):
    grid = replace(taxi_model.grid)
    is_open = vars(grid)["open"] = np.random.default_rng(0).random(grid.size) < 0.3
    model = replace(taxi_model, parameters=replace(taxi_model.parameters, grid=grid))
    generator, cells = PersistentGenerator(model), np.flatnonzero(is_open)
    for vehicle, impostors in enumerate([10, 10, 100]):
        rng, key = np.random.default_rng(vehicle), KEYRING.vehicle_key(str(vehicle))
        times = NOON + rng.choice([30, 300, 900, 30_000], 300).cumsum()
        queries = zip(times.tolist(), rng.choice(cells[60:70], 300).tolist(), strict=True)
        assert is_open[tracks_of(generator, queries, key, impostors=impostors)[0]].all()


def test_tables_that_were_saved_and_mapped_serve_as_fresh_ones_do(
    taxi_model, generator, asks, tmp_path
):
    tables, mapped = prepared(taxi_model), {}
    for name, part in tables._asdict().items():
        if not isinstance(part, int):
            assert part.flags.c_contiguous, name
            np.save(tmp_path / name, part)
            mapped[name] = np.asarray(np.load(tmp_path / f"{name}.npy", mmap_mode="c"))
    ready = PersistentGenerator(taxi_model, tables._replace(**mapped))
    assert ready.all_fakes(asks) == generator.all_fakes(asks)
