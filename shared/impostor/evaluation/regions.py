"""An evaluation of a map of several regions. The region shows, so each is attacked by itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from impostor.errors import ImpostorError, InputError
from impostor.evaluation.batches import Horizon
from impostor.evaluation.evaluate import Evaluation, RegionScore, evaluate
from impostor.evaluation.trial import Setup
from impostor.grid import OFF_MAP
from impostor.model.survey import Survey
from impostor.territory.zones import middle_of
from impostor.traces.fixes import Fixes


def evaluate_regions(
    fixes: Fixes,
    survey: Survey,
    setup: Setup,
    generators: Sequence[str],
    horizons: Sequence[Horizon],
    baselines: bool,
    announce: Callable[[str], object],
    cache_s: float | None,
) -> Evaluation:
    """All that was asked for in the first region that has the data; one hit rate in the others."""
    territory, main, scores = survey.territory, None, []
    rows_of = dict(territory.rows_by_region(fixes.vehicle, fixes.on(territory.chart).cell))
    for at, (parameters, _) in enumerate(survey.regions):
        grid, own = parameters.grid, fixes.take(rows_of.get(at, slice(0)))
        share = float((own.on(grid).cell != OFF_MAP).sum() / len(fixes))
        score = RegionScore(
            grid.edges, middle_of(grid), grid.cell_size_m, parameters.timezone, share
        )

        def tell(step: str, number: int = at + 1) -> None:
            announce(f"region {number} of {len(survey.regions)}: {step}")

        try:
            here = replace(setup, parameters=parameters)
            if main is None:
                found = main = evaluate(own, here, generators, horizons, baselines, tell, cache_s)
            else:
                found = evaluate(own, here, generators[:1], horizons[-1:], announce=tell)
        except ImpostorError as error:
            scores.append(replace(score, not_scored=str(error)))
        else:
            outcome = found.summary.generators[0]
            rate = outcome.horizons[horizons[-1]].hit_rate
            scores.append(replace(score, hit_rate=rate, batches=outcome.batches))
    if main is None:
        why = scores[0].not_scored if scores else "too little data: no place has enough vehicles"
        raise InputError(why)
    return replace(main, summary=replace(main.summary, regions=scores), territory=territory)
