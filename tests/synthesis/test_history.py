"""Wrong clocks, judged as the LBS would: by each batch against the one that came before it."""

from itertools import pairwise
from random import Random

import numpy as np
import pytest

from impostor.errors import Refusal
from impostor.randomness import Keyring
from impostor.synthesis.head import opening
from impostor.synthesis.history import History, onward
from impostor.synthesis.registry import blender_for
from impostor.traces.simulation import SIMULATED_START

HOUR, DAY, STEP_S = 3600, 86_400, 300
YEAR_2000 = 946_684_800
SIDE, MIDDLE = 24, 12
SOME_OTHER_DAY = 1_900_000_000
VEHICLES = 8


class Vehicle:
    """It asks every five minutes. Its state is stored and swept between queries, as by a worker."""

    def __init__(self, blender, seed, *, live, moving):
        self.blender, self.key = blender, Keyring.from_seed(seed).vehicle_key("cab")
        self.rng, self.live, self.moving = Random(seed), live, moving
        self.head, self.records, self.place = None, {}, (MIDDLE, MIDDLE)
        self.short_cuts = 0
        self.wall_s = SIMULATED_START if live else SOME_OTHER_DAY

    def ask(self, time, cell, impostors=10):
        history = History(self.blender.map_id, self.head, dict(self.records), self.wall_s)
        start = time - time % STEP_S
        batch = self.blender.blend(self.key, history.state_for(start), time, cell, impostors)
        history.note(start)
        short = self.head and onward(opening(self.blender.map_id), self.head, start, self.wall_s)
        if history.changed:
            self.head, keep = history.write()
            first, last = keep or (0, np.inf)
            self.records = {at: one for at, one in self.records.items() if first <= at <= last}
            self.records |= history.changed
        if short:
            # Wherever the short cut applies, it must come to the same.
            front, state = short
            assert self.blender.blend(self.key, state, time, cell, impostors) == batch
            assert (front + state.head, state.records, keep) == (self.head, history.changed, None)
            self.short_cuts += 1
        return batch.cells

    def drive(self, errors_s):
        """Each query's time, cell and batch, given how wrong the clock is at each."""
        for step, error_s in enumerate(errors_s):
            if self.moving:
                self.place = [min(max(at + self.rng.randint(-2, 2), 2), 21) for at in self.place]
            time = SIMULATED_START + STEP_S * step + error_s
            cell = self.place[0] * SIDE + self.place[1]
            yield time, cell, self.ask(time, cell)
            self.wall_s += STEP_S


def changes(blender, errors_s, **kind):
    """For each query after the first, over several vehicles: the cells kept, and metres moved."""
    kept, moved_m = [], []
    for seed in range(VEHICLES):
        batches = [cells for *_, cells in Vehicle(blender, seed, **kind).drive(errors_s)]
        for before, after in pairwise(batches):
            apart = blender.chart.distance_m(np.array(after)[:, None], before).min(axis=1)
            kept.append((apart == 0).sum())
            moved_m.append(apart.mean())
    return (np.reshape(each, (VEHICLES, -1)).mean(axis=0) for each in (kept, moved_m))


def fault(error_s, steps, then):
    return [0] * 24 + [error_s] * steps + [0] * then


FAULTS = {
    "once an hour ahead": fault(HOUR, 1, 24),
    "once 16 hours back": fault(-16 * HOUR, 1, 6),
    "an hour in 2000": fault(YEAR_2000 - SIMULATED_START, 12, 6),
    "two hours a day ahead": fault(DAY, 24, 294),
}


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize("name", FAULTS)
def test_a_parked_vehicles_batches_keep_most_of_their_cells(taxi_blender, name, live):
    kept, _ = changes(taxi_blender, FAULTS[name], live=live, moving=False)
    usual, _ = changes(taxi_blender, [0] * len(FAULTS[name]), live=live, moving=False)
    # New impostors would keep under 2, and a leap to a batch of two hours before under 6.
    assert kept.min() > max(usual.min() - 1.5, 6)
    assert kept.mean() > usual.mean() - 0.5


@pytest.mark.parametrize("name", FAULTS)
def test_a_moving_vehicles_impostors_go_on_from_where_they_were_shown(taxi_blender, name):
    _, moved_m = changes(taxi_blender, FAULTS[name], live=True, moving=True)
    _, usual_m = changes(taxi_blender, [0] * len(FAULTS[name]), live=True, moving=True)
    assert moved_m.max() < 1.25 * usual_m.max()


def random_errors(rng, steps):
    errors_s = []
    while len(errors_s) < steps:
        size_s = rng.choice([600, HOUR, 5 * HOUR, 16 * HOUR, DAY, 30 * DAY, 3000 * DAY])
        error_s = size_s * rng.choice([-1, 1]) if size_s < 90 * DAY else -size_s
        errors_s += [0] * rng.randint(5, 60) + [error_s] * rng.choice([1, 1, 3, 24])
    return errors_s


@pytest.mark.parametrize("seed", range(12))
def test_under_random_faults_nothing_is_refused_changed_or_begun_anew(taxi_blender, seed):
    """Fifteen hours, so that every record of a right time is still within the window."""
    rng, shown = Random(seed), {}
    vehicle = Vehicle(taxi_blender, seed, live=seed % 2, moving=False)
    before, kept = None, []
    for time, cell, cells in vehicle.drive(random_errors(rng, 180)[:180]):
        if before and (time, cell) not in shown:
            kept.append(len({*cells} & {*before}))
        assert shown.setdefault((time, cell), cells) == cells
        before = cells
    assert np.mean(kept) > 8 and min(kept) > 2 and vehicle.short_cuts > 5
    for asked in rng.sample([*shown], len(shown)):
        try:
            assert vehicle.ask(*asked) == shown[asked]
        except Refusal:
            assert asked[0] not in vehicle.records


def test_the_papers_impostors_outlast_a_query_dated_years_ahead(taxi_model):
    vehicle = Vehicle(blender_for(taxi_model, "paper"), 0, live=False, moving=False)
    batches = [cells for *_, cells in vehicle.drive(fault(2000 * DAY, 1, 48))]
    assert all(cells == batches[0] for cells in batches[25:])


@pytest.mark.parametrize(("error_s", "impostors"), [(5 * HOUR, 10), (5 * HOUR, 15), (0, 15)])
def test_asking_again_about_another_time_leaves_the_impostors_where_they_are(
    taxi_blender, error_s, impostors
):
    """Else they would leap back to that batch while the real cell went on."""
    plain, repeating = (Vehicle(taxi_blender, 0, live=True, moving=True) for _ in range(2))
    errors_s = fault(error_s, 1, 24)
    asked = []
    for step, (one, other) in enumerate(
        zip(plain.drive(errors_s), repeating.drive(errors_s), strict=True)
    ):
        assert one == other
        asked.append(one)
        if step == 40:
            time, cell, cells = asked[24]
            again = repeating.ask(time, cell, impostors)
            assert {*cells} <= {*again} and len(again) == impostors + 1
            assert repeating.ask(time, cell, impostors) == again
