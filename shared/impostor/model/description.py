"""A model described for people, and as JSON."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import fields
from datetime import datetime
from typing import Any

from impostor.errors import ModelError
from impostor.limits import DEFAULT_IMPOSTORS
from impostor.localtime import zone
from impostor.model.checks import check_model
from impostor.model.container import ONE_BOX, REGIONS
from impostor.model.model import Model
from impostor.model.paper.mobility import dense
from impostor.model.region_list import left_out_of, left_out_text, region_facts, region_lines
from impostor.model.strength import weakness


def describe(model: Model, version: str) -> dict[str, Any]:
    """What `impostor inspect --json` prints. `map` and `classes` are the first region's."""
    grid, counts, parameters = model.grid, model.overall, model.parameters
    regions, stations, patterns = region_facts(model), Counter[str](), Counter[str]()
    for region in model.regions:
        stations.update(region.counts.stations)
        patterns.update({name: len(tally) for name, tally in region.tallies.items()})
    flows = dense(model.tallies["flows"], grid.size, 2, parameters.semantic_intervals)
    classes = []
    for cells in model.members:
        flow_in, flow_out = flows[cells].sum(axis=0).astype(int).tolist()
        classes.append({"cells": len(cells), "flow_in": flow_in, "flow_out": flow_out})
    try:
        check_model(model)
        problem = None
    except ModelError as error:
        problem = str(error)
    return {
        "format": REGIONS if parameters.area else ONE_BOX,
        "version": version,
        "map": {
            "bbox": grid.edges,
            "cols": grid.cols,
            "rows": grid.rows,
            "cell_size_m": grid.cell_size_m,
        },
        "regions": regions,
        "left_out": left_out_of(model),
        "parameters": {
            field.name: getattr(parameters, field.name)
            for field in fields(parameters)
            if field.name not in ("grid", "area")
        },
        "data": {
            "first_time": counts.first_time,
            "last_time": counts.last_time,
            "fixes": counts.fixes,
            "off_map": max(counts.fixes - counts.on_map, 0),
            "dropped": counts.dropped,
            "stations": dict(stations),
        },
        "coverage": {
            "cells": sum(region["cells"] for region in regions),
            "visited": sum(region["visited"] for region in regions),
            "classed": sum(len(cells) for region in model.regions for cells in region.members),
        },
        "classes": classes,
        "route_ranks": dense(model.tallies["route_ranks"], len(model.mobility.rank_shares))
        .astype(int)
        .tolist(),
        "patterns": dict(sorted(patterns.items())),
        "strength": model.strength,
        "warning": weakness(model.strength),
        "problem": problem,
    }


def to_text(facts: Mapping[str, Any], classes_shown: int = 20) -> str:
    area, given, data, cover = (facts[part] for part in ("map", "parameters", "data", "coverage"))
    cells, ranks = cover["cells"], facts["route_ranks"]
    period = " to ".join(
        f"{datetime.fromtimestamp(time, zone(given['timezone'])):%Y-%m-%d %H:%M}"
        for time in (data["first_time"], data["last_time"])
        if time is not None
    )
    count = len(facts["regions"])
    one_box = (
        f"{area['cols']}×{area['rows']} cells of {area['cell_size_m']:g} m, "
        f"--bbox={','.join(map(str, area['bbox']))} --timezone {given['timezone']}"
    )
    several = (
        f"{count} region{'s' * (count > 1)}, with cells of {area['cell_size_m']:g} m; "
        f"times with no offset are in {given['timezone']}"
    )
    rows = {
        "model": f"version {facts['version']}, format {facts['format']}",
        "map": one_box if facts["format"] == ONE_BOX else several,
        "parameters": f"N_S {given['semantic_intervals']}, N_M {given['mobility_intervals']}, "
        f"N_U {given['query_intervals']}, alpha {given['alpha']:g}, "
        f"threshold {given['threshold']:g}",
        "fixes": f"{data['fixes']:,}, of which {data['off_map']:,} off the map; "
        f"{period or 'no period'}",
        "left out": left_out_text(facts["left_out"]),
        "dropped": _listed(data["dropped"]),
        "stations": f"by rule: {_listed(data['stations'])}",
        "coverage": f"{cover['visited']:,} of {cells:,} cells visited "
        f"({cover['visited'] / cells:.0%}), {cover['classed']:,} in a semantic class "
        f"({cover['classed'] / cells:.0%})",
        "patterns": f"{sum(facts['patterns'].values()):,}, "
        f"each seen in {given['min_vehicles']} vehicles or more",
        "route ranks": f"of {sum(ranks):,} sections, {ranks[0] / sum(ranks):.0%} took the most "
        f"probable route and {sum(ranks[:10]) / sum(ranks):.0%} one of the first ten"
        if any(ranks)
        else "too few sections to measure",
        "strength": f"knows {facts['strength']:.0%} of a held-out vehicle's moves",
        "check": facts["problem"]
        or f"passed for {DEFAULT_IMPOSTORS} impostors" + (", but weak" if facts["warning"] else ""),
        "classes": f"{len(facts['classes'])}{' in region 1' * (count > 1)}",
    }
    lines = [f"{name:<12} {text}" for name, text in rows.items()]
    lines += ["", *region_lines(facts["regions"])]
    if facts["warning"]:
        lines.append(f"warning: {facts['warning']}")
    if not (facts["classes"] and classes_shown):
        return "\n".join(lines)
    lines += ["", "class  cells  stations  % of flow-in | flow-out, by interval from midnight"]
    for number, one in enumerate(facts["classes"][:classes_shown]):
        stations = sum(one["flow_in"]) + sum(one["flow_out"])
        shares = f"{_percentages(one['flow_in'])} | {_percentages(one['flow_out'])}"
        lines.append(f"{number:>5} {one['cells']:>6,} {stations:>9,}  {shares}")
    if len(facts["classes"]) > classes_shown:
        lines.append("The smaller classes are listed by --json.")
    return "\n".join(lines)


def _listed(amounts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {amount:,}" for name, amount in sorted(amounts.items())) or "none"


def _percentages(counts: list[int]) -> str:
    return " ".join(f"{100 * count / max(1, sum(counts)):>3.0f}" for count in counts)
