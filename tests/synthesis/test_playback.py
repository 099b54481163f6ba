import numpy as np
import pytest
from tests.support.worked import HOUR, MIDNIGHT, fleet, square_map

from impostor.errors import InputError
from impostor.grid import Grid
from impostor.limits import WINDOW_S
from impostor.model.build import model_from_counts
from impostor.model.counts import count
from impostor.model.parameters import Parameters
from impostor.randomness import Keyring
from impostor.synthesis import playback
from impostor.synthesis.blender import Blender
from impostor.synthesis.generator import Generator
from impostor.synthesis.playback import play
from impostor.synthesis.registry import GENERATORS, blender_for
from impostor.traces.simulation import SIMULATED_BOX, simulate

ROAD = square_map(6, 1)
KEYRING = Keyring.from_seed(1)


class Spy(Generator):
    name = "spy"
    needs_trajectory = True

    def __init__(self):
        self.windows = []

    def fakes(self, ask):
        self.windows.append((ask.trajectory.time - ask.time).tolist())
        return [5], b""


def test_each_vehicle_asks_once_an_interval_at_its_first_fix_on_the_map():
    one = [(10, -1), (20, 1), (299, 2), (300, 3), (610, -1), (900, 5)]
    fixes = fleet(ROAD.grid, one, [], [(905, 4)])
    played = play(fixes, Blender(ROAD, Spy()), KEYRING, 1, 300)
    assert played.vehicle.tolist() == [0, 0, 2]
    assert (played.time - MIDNIGHT).tolist() == [20, 300, 905]
    assert played.cells.tolist() == [[1, 5], [3, 5], [4, 5]]
    assert played.real.tolist() == [0, 0, 0]
    assert (played.on_map, played.refused) == (4, {"off_map": 1, "too_few_cells": 1})


def test_the_generator_sees_its_own_last_15_hours_and_the_future_only_when_two_sided():
    fixes = fleet(ROAD.grid, [(0, 0)], [(0, 0), (1, 1), (WINDOW_S + 1, 2)])
    for two_sided, expected in (
        (False, [[0], [0], [-WINDOW_S, 0]]),
        (True, [[0], [0, 1], [-WINDOW_S, 0]]),
    ):
        spy = Spy()
        play(fixes, Blender(ROAD, spy), KEYRING, 1, 300, two_sided)
        assert spy.windows == expected


@pytest.mark.parametrize(("impostors", "every_s"), [(0, 300), (101, 300), (1, 0), (1, 2**70)])
def test_senseless_settings_are_input_errors(impostors, every_s):
    with pytest.raises(InputError):
        play(fleet(ROAD.grid, []), Blender(ROAD, Spy()), KEYRING, impostors, every_s)


@pytest.mark.parametrize("name", GENERATORS)
def test_no_batch_depends_on_the_future_or_on_who_is_played_beside_it(name, monkeypatch):
    parameters, fixes = Parameters(Grid(SIMULATED_BOX)), simulate(12, 6, seed=1)
    model = model_from_counts(count(fixes.on(parameters.grid), parameters), parameters)
    blender, cut = blender_for(model, name), fixes.time.min() + 3 * HOUR
    whole = play(fixes, blender, KEYRING, 10, 300)
    monkeypatch.setattr(playback, "_VEHICLES_AT_ONCE", 5)
    early = play(fixes.take(fixes.time <= cut), blender, KEYRING, 10, 300)
    assert len(early) > 100
    assert np.array_equal(whole.cells[whole.time <= cut], early.cells)
