"""Two lines share a long street. Only where a bus came from tells which way it leaves."""

from dataclasses import replace

import numpy as np
import pytest
from numba import njit
from tests.model.habits.test_counting import fleet
from tests.synthesis.persistent.test_generator import KEYRING, NOON, tracks_of

from impostor import Grid, Parameters
from impostor.arrays import records
from impostor.model.build import model_from_counts
from impostor.model.counts import count
from impostor.model.habits import motion
from impostor.model.habits.counting import shapes
from impostor.model.habits.geometry import Position, positions_on
from impostor.model.tally import Tally
from impostor.synthesis.persistent.crowd import Crowd, Walker
from impostor.synthesis.persistent.generator import PersistentGenerator
from impostor.traces.simulation import SIMULATED_BOX

PARAMETERS = Parameters(Grid(SIMULATED_BOX, 500))
POSITIONS = positions_on(PARAMETERS.grid, Position)
STREET = [24 * 12 + col for col in range(5, 19)]
# One comes from the south and leaves to the north, and the other the other way about.
LINES = [
    [STREET[0] - way * 24 * far for far in (3, 2, 1)]
    + STREET
    + [STREET[-1] + way * 24 * far for far in (1, 2, 3)]
    for way in (1, -1)
]


def model_of(buses_a_line):
    laps = [(line + line[-2:0:-1]) * 6 for line in LINES]
    minutes = range(0, 5 * len(laps[0]), 5)
    first, second = (
        count(fleet([f"{line} {bus}" for bus in range(buses)], minutes, lap), PARAMETERS)
        for line, (buses, lap) in enumerate(zip(buses_a_line, laps, strict=True))
    )
    return model_from_counts(first + second, PARAMETERS)


@pytest.fixture(scope="module")
def model():
    return model_of([8, 8])


@njit(_nrt=False)
def drive(track, cells, lag, positions):
    motion.begin(track, cells[0])
    for cell in cells[1:]:
        motion.advance(track, cell, lag, positions)


def driven(cells, lag=motion.MINUTES):
    track = records(Walker, 1)[0]
    drive(track, np.array(cells), lag, POSITIONS)
    return track


def test_a_terminus_is_where_a_track_turned_back_and_a_bend_is_none():
    line = LINES[0]
    assert driven(line)["terminus"] == line[0]
    assert driven([*line, line[-2]])["terminus"] == line[0]
    assert driven(line + line[-2:8:-1])["terminus"] == line[-1]
    assert driven(line, motion.NIGHT)["terminus"] == line[-1]


def test_impostors_leave_a_shared_street_by_the_line_that_they_came_on(model):
    generator, kept = PersistentGenerator(model), []
    far_away = [(NOON + 300 * i, 24 * 2 + i) for i in range(2)]
    _, state = tracks_of(generator, far_away[:1], impostors=1)
    for line in LINES:
        crowd, track = Crowd.unpack(state), driven(line[:-3])
        track["shown"] = track["landmark"] = track["cell"]
        crowd.walkers[1] = track
        for vehicle in range(50):
            key = KEYRING.vehicle_key(str(vehicle))
            tracks, _ = tracks_of(generator, far_away[1:], key, crowd.pack(crowd.time), 1)
            kept += [tracks[0, 1] == line[-3]] * any(tracks[0, 1] == own[-3] for own in LINES)
    assert len(kept) > 50 and np.mean(kept) > 0.9


def test_the_sequels_of_two_vehicles_stay_out_of_the_model():
    tally = model_of([8, 2]).tallies["habit_sequel"]
    _, left, _, before, reached = np.unravel_index(tally.key, shapes(PARAMETERS)["habit_sequel"])
    assert set(np.r_[left, before, reached].tolist()) == set(LINES[0])


def test_any_counts_of_sequels_give_walkers_that_keep_to_the_map(model):
    rng, sound = np.random.default_rng(0), model.tallies["habit_sequel"]
    key = np.unique(np.r_[sound.key[rng.random(len(sound)) < 0.7], sound.key[:-1] + 1])
    tallies = model.tallies | {"habit_sequel": Tally(key, rng.choice([3, 50, 2**40], len(key)))}
    damaged = replace(model, counts=replace(model.counts, tallies=tallies))
    queries = [(NOON + 300 * i, cell) for i, cell in enumerate(LINES[0])]
    tracks, _ = tracks_of(PersistentGenerator(damaged), queries, KEYRING.vehicle_key("bus"))
    assert 0 <= tracks.min() <= tracks.max() < model.grid.size
    assert all(len(set(batch)) == 11 for batch in tracks.tolist())
