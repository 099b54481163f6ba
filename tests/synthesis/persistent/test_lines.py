"""A town whose buses run on lines that cross and share streets."""

import numpy as np
import pytest
from tests.synthesis.persistent.test_generator import KEYRING, tracks_of

from impostor import Grid, Parameters
from impostor.model.build import model_from_counts
from impostor.model.counts import count
from impostor.synthesis.persistent.crowd import Crowd
from impostor.synthesis.persistent.generator import PersistentGenerator
from impostor.synthesis.persistent.tuning import LEAST_FIDELITY
from impostor.traces.fixes import Tracks
from impostor.traces.simulation import SIMULATED_BOX, SIMULATED_START, simulate

PARAMETERS = Parameters(Grid(SIMULATED_BOX, 500))
# Each comes from the west along a row, shares some of column 12, and leaves east along another.
ROWS = [(3, 11), (7, 17), (13, 5), (15, 21), (19, 9)]
LINES = [
    [
        *(24 * west + col for col in range(4, 12)),
        *(24 * row + 12 for row in range(west, east, 1 if east > west else -1)),
        *(24 * east + col for col in range(12, 20)),
    ]
    for west, east in ROWS
]
LONE_ROUND = [24 * 23 + col for col in range(20)]


def shift(line, seed, minutes=600):
    """A cell each minute, there and back."""
    rng, lap = np.random.default_rng(seed), np.array(line + line[::-1])
    return lap[
        (rng.integers(len(lap)) + rng.uniform(0, 0.7, minutes).cumsum()).astype(int) % len(lap)
    ]


@pytest.fixture(scope="module")
def model():
    shifts = [shift(line, seed) for line in LINES for seed in range(8)]
    shifts += [shift(LONE_ROUND, seed) for seed in range(2)]
    names, minutes = [f"bus {number}" for number in range(len(shifts))], len(shifts[0])
    vehicle = np.repeat(np.arange(len(names), dtype=np.int32), minutes)
    time = np.tile(SIMULATED_START + 6 * 3600 + 60 * np.arange(minutes), len(names))
    unknown = np.full(len(time), -1, np.int8)
    tracks = Tracks(names, vehicle, time, np.concatenate(shifts).astype(np.int32), unknown, unknown)
    return model_from_counts(count(tracks, PARAMETERS), PARAMETERS)


def test_a_line_of_two_vehicles_stays_out_of_the_model(model):
    pairs = np.divmod(model.tallies["habit_line"].key, model.grid.size)
    assert set(np.concatenate(pairs).tolist()) == set().union(*LINES)


def test_a_bus_s_impostors_each_keep_to_one_line(model):
    generator, kept = PersistentGenerator(model), []
    for bus in range(10):
        cells = shift(LINES[bus % len(LINES)], 100 + bus)[::5].tolist()
        queries = [(SIMULATED_START + 6 * 3600 + 300 * i, cell) for i, cell in enumerate(cells)]
        tracks, _ = tracks_of(generator, queries, KEYRING.vehicle_key(str(bus)), impostors=4)
        kept += [max(np.isin(own, line).mean() for line in LINES) for own in tracks[24:, 1:].T]
    assert np.mean(kept) > 0.85


def test_a_taxi_in_the_same_town_is_taken_to_keep_to_lines_far_less_than_a_bus(model):
    generator, taxis = PersistentGenerator(model), simulate(10, 10, seed=1).on(model.grid)

    def fidelity(cells):
        asked = enumerate(cells[cells >= 0][::5].tolist())
        _, state = tracks_of(generator, [(SIMULATED_START + 300 * i, cell) for i, cell in asked])
        return Crowd.unpack(state).traits["fidelity"][0]

    taxi = np.mean([fidelity(taxis.cell[taxis.vehicle == taxi]) for taxi in range(10)])
    buses = [fidelity(shift(line, 100)) for line in LINES]
    assert taxi < LEAST_FIDELITY < min(buses)
    assert np.mean(buses) > 2 * LEAST_FIDELITY
