"""A whole evaluation: generators, and baselines beside them, on one split of the traces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from impostor.evaluation.baselines.laplace import (
    NoiseOutcome,
    cloaking_displacement_km,
    noise_outcomes,
)
from impostor.evaluation.baselines.registry import baselines_for
from impostor.evaluation.batches import Horizon
from impostor.evaluation.savings import Savings, savings
from impostor.evaluation.scoring import Rate
from impostor.evaluation.trial import Bench, Outcome, Setup, Trial
from impostor.grid import Edges
from impostor.model.model import Model
from impostor.synthesis.playback import play
from impostor.synthesis.registry import blender_for
from impostor.territory.regions import Territory
from impostor.traces.fixes import Fixes

RESULT_FORMAT = 1


@dataclass(frozen=True)
class RegionScore:
    bbox: Edges
    middle: tuple[float, float]  # latitude and longitude
    cell_size_m: float
    timezone: str
    share: float  # of the fixes
    hit_rate: Rate | None = None  # the best attacker's on the first generator, linking the most
    batches: int = 0
    not_scored: str | None = None  # why


@dataclass(frozen=True)
class Summary:
    """The figures, as they are written to JSON. They hold no vehicle's id or track."""

    format: int
    setup: Setup
    map_cells: tuple[int, int]  # east to west, then north to south
    vehicles: dict[str, int]  # in each part of the split
    displacement_km: float  # from a vehicle to the centre of its cell
    model_strength: float
    attacker_queries: int  # that it could have trained on
    generators: list[Outcome]
    baselines: list[Outcome]
    laplace: list[NoiseOutcome]
    cache: Savings | None = None  # with the first generator
    # Of a map that is not one box. All else here is of the first that has a hit rate.
    regions: list[RegionScore] = field(default_factory=list)


@dataclass(frozen=True)
class Evaluation:
    summary: Summary
    model: Model
    first: Trial  # of the first generator
    territory: Territory | None = None


def evaluate(
    fixes: Fixes,
    setup: Setup,
    generators: Sequence[str],
    horizons: Sequence[Horizon] = tuple(Horizon),
    baselines: bool = False,
    announce: Callable[[str], object] = lambda _step: None,
    cache_s: float | None = None,
) -> Evaluation:
    """Measure the protection that `generators` give these traces. `announce` hears of each step."""
    bench = Bench(fixes, setup)
    announce("building the model")
    model, parts = bench.model, bench.split
    trials = []
    for name in [*generators, *(baselines_for(bench.grid) if baselines else [])]:
        announce(f"attacking {name}")
        trials.append(bench.trial(name, horizons, explain=name in generators))
    laplace = []
    if baselines:
        announce("attacking planar Laplace noise")
        knowledge = bench.knowledge(trials[0].training)
        laplace = noise_outcomes(parts.scored, knowledge, horizons[-1], setup.rng("noise"))
    cache = None
    if cache_s:
        announce("playing the whole fleet through a cache")
        blender, keyring = blender_for(model, generators[0]), setup.keyring("proxy")
        cache = savings(play(fixes, blender, keyring, setup.impostors, setup.every_s), cache_s)
    outcomes = [trial.outcome for trial in trials]
    summary = Summary(
        format=RESULT_FORMAT,
        setup=setup,
        map_cells=(bench.grid.cols, bench.grid.rows),
        vehicles={
            "model": len(np.unique(parts.model.vehicle)),
            "attacker": len(np.unique(parts.background.vehicle)),
            "scored": len(np.unique(parts.scored.vehicle)),
        },
        displacement_km=cloaking_displacement_km(parts.scored, bench.grid, setup.every_s),
        model_strength=model.strength,
        attacker_queries=parts.trainable,
        generators=outcomes[: len(generators)],
        baselines=outcomes[len(generators) :],
        laplace=laplace,
        cache=cache,
    )
    return Evaluation(summary, model, trials[0])
