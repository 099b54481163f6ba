"""One trial: a way of making impostors, played on held-out vehicles and attacked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from impostor.arrays import Floats
from impostor.errors import InputError
from impostor.evaluation.attack import attack
from impostor.evaluation.attackers.bayes import with_own_past
from impostor.evaluation.attackers.city import City
from impostor.evaluation.attackers.view import View
from impostor.evaluation.baselines.registry import BASELINES, baseline_batches
from impostor.evaluation.batches import Horizon, Knowledge, Labelled
from impostor.evaluation.scoring import (
    Homes,
    HorizonScore,
    Score,
    blind_error_km,
    find_homes,
    score,
    score_horizon,
)
from impostor.evaluation.splits import Split, split
from impostor.limits import DEFAULT_IMPOSTORS, DEFAULT_MAX_BATCHES
from impostor.model.build import build_model
from impostor.model.model import Model
from impostor.model.parameters import Parameters
from impostor.randomness import Keyring, offline_rng
from impostor.synthesis.playback import check_playback, play
from impostor.synthesis.registry import blender_for
from impostor.traces.fixes import Fixes
from impostor.traces.recording import Traces

MIN_BATCHES = 500
# An attacker with few vehicles runs the generator over them again, under other keys.
_MAX_TRAINING_RUNS = 3
_MIN_SERVED = 100


@dataclass(frozen=True)
class Setup:
    parameters: Parameters
    impostors: int = DEFAULT_IMPOSTORS
    every_s: int = 300
    max_batches: int = DEFAULT_MAX_BATCHES  # to score, and as many to train on
    seed: int = 0
    two_sided: bool = False  # the paper's setting: a generator may see the trace after a query
    stretch: int | None = None  # queries taken from each vehicle, if not its whole trace
    model_vehicles: int | None = None  # the most that build the model

    def __post_init__(self) -> None:
        check_playback(self.impostors, self.every_s)
        if self.max_batches < MIN_BATCHES:
            raise InputError(f"--max-batches must be {MIN_BATCHES} or more")
        if self.model_vehicles is not None and self.model_vehicles < self.parameters.min_vehicles:
            raise InputError(f"--model-vehicles must be {self.parameters.min_vehicles} or more")
        if self.impostors >= self.parameters.chart.size:
            raise InputError(
                f"a map of {self.parameters.chart.size} cells cannot hold {self.impostors} "
                "impostors; give a larger --bbox or a smaller --cell-size"
            )

    @property
    def volume(self) -> int:
        """The cap on batches. Linking costs the square of the width, so wide ones get fewer."""
        scale = min(1.0, ((DEFAULT_IMPOSTORS + 1) / (self.impostors + 1)) ** 2)
        return max(MIN_BATCHES, int(self.max_batches * scale))

    def rng(self, purpose: str) -> np.random.Generator:
        return offline_rng(Keyring.from_seed(self.seed).derive(b"evaluation", purpose))

    def keyring(self, holder: str) -> Keyring:
        return Keyring(Keyring.from_seed(self.seed).derive(b"evaluation key", holder))


@dataclass(frozen=True)
class Outcome:
    name: str
    served: float  # of the scored queries on the map
    batches: int
    vehicles: int
    training_batches: int
    chance: float
    busiest_cell: float  # its share of the scored queries
    blind_error_km: float
    horizons: dict[Horizon, HorizonScore]
    homes: Homes | None
    own_past: Score | None  # outside the threat model
    importance: dict[str, float]


@dataclass(frozen=True)
class Trial:
    outcome: Outcome
    training: Labelled = field(repr=False)
    scored: Labelled = field(repr=False)
    belief: Floats = field(repr=False)  # the best attacker's, at the last horizon


class Bench:
    """The split and the model, which trials of several generators share."""

    def __init__(self, fixes: Fixes, setup: Setup) -> None:
        self.setup = setup
        self.grid = setup.parameters.grid
        rng, limits = setup.rng("split"), (setup.stretch, setup.model_vehicles)
        self.split: Split = split(fixes, self.grid, setup.every_s, setup.volume, rng, *limits)
        self._blender = cache(lambda name: blender_for(self.model, name))

    @cached_property
    def model(self) -> Model:
        return build_model(Traces.of(self.split.model), self.setup.parameters)

    def knowledge(self, training: Labelled) -> Knowledge:
        parameters = self.setup.parameters
        return Knowledge(
            self.grid,
            parameters.timezone,
            self.split.background.on(self.grid),
            training,
            self.setup.every_s,
            parameters.interval_s,
        )

    def trial(
        self, name: str, horizons: Sequence[Horizon] = tuple(Horizon), explain: bool = False
    ) -> Trial:
        """Score the generator or baseline called `name`."""
        setup, rng = self.setup, self.setup.rng(f"trial {name}")
        scored, asked = self._batches(name, self.split.scored, "proxy")
        runs = [self._batches(name, self.split.training, "attacker 0")[0]]
        for run in range(1, min(_MAX_TRAINING_RUNS, round(setup.volume / len(runs[0])))):
            runs.append(self._batches(name, self.split.training, f"attacker {run}")[0])
        knowledge = self.knowledge(Labelled.join(runs, len(self.split.training.names)))

        beliefs = attack(knowledge, scored.batches, rng, horizons, explain)
        scores = {
            horizon: score_horizon(found, horizon, scored, self.grid, rng)
            for horizon, found in beliefs.probabilities.items()
        }
        outcome = Outcome(
            name=name,
            served=len(scored) / asked,
            batches=len(scored),
            vehicles=len(np.unique(scored.batches.vehicle)),
            training_batches=len(knowledge.training),
            chance=1 / (setup.impostors + 1),
            busiest_cell=float(np.bincount(scored.real_cells).max() / len(scored)),
            blind_error_km=blind_error_km(scored, self.grid),
            horizons=scores,
            homes=find_homes(scored, setup.parameters.timezone, rng),
            own_past=self._own_past(knowledge, scored, rng),
            importance=beliefs.importance,
        )
        last = horizons[-1]
        belief = beliefs.probabilities[last][scores[last].best]
        return Trial(outcome, knowledge.training, scored, belief)

    def _batches(self, name: str, fixes: Fixes, holder: str) -> tuple[Labelled, int]:
        """The batches sent for `fixes` under `holder`'s key, and how many queries were asked."""
        setup = self.setup
        if name in BASELINES:
            sent = baseline_batches(
                name,
                self.split.model.on(self.grid),
                fixes.on(self.grid),
                setup.parameters,
                setup.impostors,
                setup.every_s,
                setup.rng(f"{name} {holder}"),
            )
            return sent, len(sent)
        blender, keyring = self._blender(name), setup.keyring(holder)
        played = play(fixes, blender, keyring, setup.impostors, setup.every_s, setup.two_sided)
        if len(played) < _MIN_SERVED or len(np.unique(played.vehicle)) < 2:
            reasons = ", ".join(f"{count:,} {why}" for why, count in played.refused.items())
            raise InputError(
                f"too few queries were served to evaluate {name}: {len(played)} of "
                f"{played.on_map:,}, where it takes {_MIN_SERVED} (refused: {reasons or 'none'})"
            )
        start = played.time - played.time % blender.interval_s
        return Labelled.of(played.vehicle, start, played.cells, played.real), played.on_map

    def _own_past(
        self, knowledge: Knowledge, scored: Labelled, rng: np.random.Generator
    ) -> Score | None:
        """Attack the second half of each vehicle's batches, knowing its trace until then."""
        fixes, batches = self.split.uncut, scored.batches
        vehicles, first, count = np.unique(batches.vehicle, return_index=True, return_counts=True)
        middle = np.zeros(len(fixes.names), np.int64)
        middle[vehicles] = batches.start[first + count // 2]
        past = fixes.take(fixes.time < middle[fixes.vehicle]).on(self.grid)
        if not (past.cell >= 0).any():
            return None
        later = scored.take(batches.start >= middle[batches.vehicle])
        view = View(later.batches, Horizon.ALL, knowledge)
        belief = with_own_past(City(knowledge), knowledge, view, later.batches.vehicle, past)
        return score(belief, later, self.grid, rng)
