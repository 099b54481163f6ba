"""Tables for the terminal."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from impostor.evaluation.advice import advice
from impostor.evaluation.batches import Horizon
from impostor.evaluation.evaluate import Summary
from impostor.evaluation.experiments import Row
from impostor.evaluation.scoring import Rate
from impostor.evaluation.trial import Outcome
from impostor.model.region_list import percent, place_text

HORIZON_TITLES = {
    Horizon.SINGLE: "single batches",
    Horizon.HOUR: "one linked hour",
    Horizon.ALL: "everything linked",
}
_FEATURES_SHOWN = 5
_FEW_VEHICLES = 20


def summary_tables(summary: Summary) -> Iterator[RenderableType]:
    setup, parts = summary.setup, summary.vehicles
    if summary.regions:
        yield from _regions(summary)
    yield Text(
        f"{setup.impostors} impostors, a query every {setup.every_s} s, "
        f"{summary.map_cells[0]}×{summary.map_cells[1]} cells of "
        f"{setup.parameters.grid.cell_size_m:g} m.\nVehicles: {parts['model']:,} built the model, "
        f"{parts['attacker']:,} are the attacker's, {parts['scored']:,} were scored.\n"
        "Brackets are 95 % intervals over vehicles."
    )
    if warning := caution(summary):
        yield Text(warning)
    for outcome in summary.generators:
        yield from _generator(outcome)
    if summary.baselines:
        yield from _comparison(summary)
    if cache := summary.cache:
        yield Text(
            f"\nWith a cache of {cache.lifetime_s:,.10g} s that all {cache.vehicles:,} vehicles "
            f"share, over {cache.queries:,} queries:\n"
            f"  {cache.calls_per_query:.3f} calls a query, against {setup.impostors + 1} without\n"
            f"  {_share(cache.real_cell_sent)} of queries send their real cell to the LBS"
        )
    yield Text("\nFor this fleet", style="bold")
    yield from (Text(f"- {sentence}") for sentence in advice(summary))


def caution(summary: Summary) -> str:
    if summary.vehicles["scored"] >= _FEW_VEHICLES:
        return ""
    return "With so few vehicles the intervals are rough and the attackers are weaker."


def _regions(summary: Summary) -> Iterator[RenderableType]:
    outcome, regions = summary.generators[0], [*enumerate(summary.regions, 1)]
    title = f"{outcome.name} in each region, {HORIZON_TITLES[[*outcome.horizons][-1]]}"
    table = _table(title, ["region", "round", "cell, m", "fixes", "batches", "best attacker"])
    for number, one in regions:
        scored = (f"{one.batches:,}", _rate(one.hit_rate)) if one.hit_rate else ("", "not scored")
        place = place_text(*one.middle), f"{one.cell_size_m:g}", percent(one.share)
        table.add_row(str(number), *place, *scored)
    yield table
    notes = [
        f"Region {n} was not scored: {one.not_scored}." for n, one in regions if one.not_scored
    ]
    left_out = max(0.0, round(1 - sum(one.share for _, one in regions), 9))
    main = next(number for number, one in regions if one.hit_rate)
    last = f"{percent(left_out)} of the fixes are in no region. What follows is of region {main}.\n"
    yield Text("\n".join([*notes, last]))


def _generator(outcome: Outcome) -> Iterator[RenderableType]:
    scores = list(outcome.horizons.values())
    table = _table(
        f"{outcome.name}: how often the real cell is named",
        ["attacker", *(HORIZON_TITLES[horizon] for horizon in outcome.horizons)],
    )
    for name in scores[-1].attackers:
        found = (score.attackers.get(name) for score in scores)
        table.add_row(name, *(_rate(each.hit_rate) if each else "" for each in found))
    table.add_section()
    table.add_row("best attacker", *(_rate(score.hit_rate) for score in scores), style="bold")
    table.add_row("chance", *(_share(outcome.chance) for _ in scores), style="bold")
    table.add_row("90th-pct. vehicle", *(_share(score.exposed_vehicle) for score in scores))
    table.add_row("least error", *(f"{score.least_error_km:.2f} km" for score in scores))
    table.add_row("error by lot", *(f"{outcome.blind_error_km:.2f} km" for _ in scores))
    table.add_row("query efficacy", *(_share(score.query_efficacy) for score in scores))
    table.add_row("trace efficacy", *(_share(score.trace_efficacy) for score in scores))
    yield table
    notes = [
        f"Served {_share(outcome.served)} of the queries on the map; "
        f"scored {outcome.batches:,} batches.",
        "Efficacy is the paper's measure: how often the Bayesian attacker alone is wrong.",
    ]
    if homes := outcome.homes:
        notes.append(
            f"Homes found: {_rate(homes.found)}; "
            f"{_share(homes.found_from_a_stranger)} from another vehicle's batches."
        )
    if outcome.own_past:
        notes.append(
            "Outside the threat model, holding the victim's own past: "
            + _rate(outcome.own_past.hit_rate)
        )
    leaks = [item for item in outcome.importance.items() if item[1] >= 0.001][:_FEATURES_SHOWN]
    if leaks:
        notes.append("What the discriminator relies on, in bits a batch:")
        notes += [f"  {bits:.3f}  {name}" for name, bits in leaks]
    yield Text("\n".join(notes))


def _comparison(summary: Summary) -> Iterator[RenderableType]:
    horizons = list(summary.generators[0].horizons)
    table = _table(
        "The best attacker against each method (the styles are our reading)",
        ["method", *(HORIZON_TITLES[horizon] for horizon in horizons)],
    )
    distances = _table(
        f"The attacker's least error ({HORIZON_TITLES[horizons[-1]]}) and its price",
        ["method", "attacker's error", "answer displaced by"],
    )
    for outcome in [*summary.generators, *summary.baselines]:
        table.add_row(outcome.name, *(_rate(s.hit_rate) for s in outcome.horizons.values()))
        error_km = outcome.horizons[horizons[-1]].least_error_km
        distances.add_row(outcome.name, f"{error_km:.2f} km", f"{summary.displacement_km:.2f} km")
    for noise in summary.laplace:
        distances.add_row(
            f"planar Laplace, ε = {noise.epsilon_per_km:g}/km",
            f"{noise.least_error_km:.2f} km",
            f"{noise.displacement_km:.2f} km",
        )
    yield from (table, distances)


def experiment_tables(rows: Iterable[Row]) -> Iterator[RenderableType]:
    yield Text(
        "Efficacy is how often the Bayesian attacker is wrong: about a trace of four,\n"
        "about one query, and about one query when it holds the victim's own past.\n"
        "The best attacker links an hour, and its figure is how often it is right."
    )
    for experiment, group in groupby(rows, lambda row: row.experiment):
        columns = ["case", "n", "trace", "query", "own past", "best attacker", "chance"]
        table, failures = _table(experiment, columns), []
        for row in group:
            case = row.method if row.value is None else f"{row.value:g}"
            if (found := row.figures) is None:
                failures.append(Text(f"{case}, n = {row.impostors}, was not run: {row.failure}"))
                continue
            shares = found.trace_efficacy, found.query_efficacy, found.own_past_efficacy
            cells = *map(_share, shares), _rate(found.hit_rate), _share(found.chance)
            table.add_row(case, str(row.impostors), *cells)
        yield table
        yield from failures


def _table(title: str, columns: Sequence[str]) -> Table:
    table = Table(
        title=f"\n{title}",
        title_justify="left",
        title_style="bold",
        box=box.HORIZONTALS,
        padding=(0, 0, 0, 1),
    )
    for number, name in enumerate(columns):
        table.add_column(name, justify="right" if number else "left")
    return table


def _share(value: float | None) -> str:
    return "" if value is None else f"{100 * value:.1f} %"


def _rate(rate: Rate) -> str:
    return f"{_share(rate.value)} ({100 * rate.low:.1f}–{100 * rate.high:.1f})"
