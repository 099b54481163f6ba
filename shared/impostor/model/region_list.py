"""A model's regions, and what they leave out, for people and as JSON."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

from impostor.limits import DEFAULT_IMPOSTORS
from impostor.model.census import places_left_out
from impostor.model.model import Model
from impostor.model.strength import WEAK_BELOW, weakness
from impostor.territory.zones import middle_of, zone_doubt

_PLACES_SHOWN = 5
_NOTABLE_SHARE = 0.02  # of the fixes


def region_facts(model: Model) -> list[dict[str, Any]]:
    return [
        {
            "bbox": region.grid.edges,
            "middle": middle_of(region.grid),
            "cell_size_m": region.grid.cell_size_m,
            "timezone": region.parameters.timezone,
            "cells": int(region.grid.open.sum()),
            "visited": len(region.visited),
            "share": region.counts.on_map / max(model.overall.fixes, model.overall.on_map, 1),
            "strength": region.strength,
            "serves": len(region.visited) > DEFAULT_IMPOSTORS,
            "zone_warning": zone_doubt(region.grid, region.parameters.timezone),
        }
        for region in model.regions
    ]


def weaknesses(model: Model) -> list[str]:
    """A strong city must not hide a weak one. Roads always hide little."""
    if whole := weakness(model.strength):
        return [whole]
    size_m = model.grid.cell_size_m
    cities = [(n, one) for n, one in enumerate(model.regions, 1) if one.grid.cell_size_m == size_m]
    return [f"in region {n}, {weak}" for n, one in cities if (weak := weakness(one.strength))]


def left_out_facts(
    fixes: int, on_map: int, places: Sequence[tuple[float, float, int]]
) -> dict[str, Any]:
    """`places` are as `places_left_out` gives them."""
    total = max(fixes, 1)
    return {
        "fixes": max(fixes - on_map, 0),
        "share": max(fixes - on_map, 0) / total,
        "places": [{"lat": lat, "lon": lon, "share": count / total} for lat, lon, count in places],
    }


def left_out_of(model: Model) -> dict[str, Any]:
    overall = model.overall
    return left_out_facts(overall.fixes, overall.on_map, places_left_out(overall.tallies))


def left_out_text(facts: Mapping[str, Any]) -> str:
    if not facts["fixes"]:
        return "nothing"
    shown = facts["places"][:_PLACES_SHOWN]
    where = [f"{percent(p['share'])} near {place_text(p['lat'], p['lon'])}" for p in shown]
    if (rest := facts["share"] - sum(place["share"] for place in shown)) > 1e-9:
        where.append(
            f"{percent(rest)} "
            + ("elsewhere" if shown else "in places that the model does not name")
        )
    return f"{percent(facts['share'])} of the fixes, which would get off_map: {'; '.join(where)}"


def region_lines(regions: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    yield "region    fixes  round               cell, m   cells  visited  strength  time zone"
    for number, one in enumerate(regions, 1):
        remark = "" if one["strength"] >= WEAK_BELOW else " (weak)"
        yield (
            f"{number:>6} {percent(one['share']):>8}  {place_text(*one['middle']):<19}"
            f"{one['cell_size_m']:>8g} {one['cells']:>7,} {one['visited']:>8,} "
            f"{one['strength']:>9.0%}  {one['timezone']}"
            + (remark if one["serves"] else " (too few visited cells: queries are refused)")
        )
    for number, one in enumerate(regions, 1):
        if one["zone_warning"]:
            yield f"warning: region {number}: {one['zone_warning']}"
    if refused := sum(one["share"] for one in regions if not one["serves"]):
        yield f"warning: {percent(refused)} of the fixes are in regions that refuse their queries"
    notable = [(n, one) for n, one in enumerate(regions, 1) if one["share"] >= _NOTABLE_SHARE]
    cities = [
        (n, one["bbox"]) for n, one in notable if one["cell_size_m"] == regions[0]["cell_size_m"]
    ]
    for (i, a), (j, b) in combinations(cities, 2):
        if a[0] <= b[2] and b[0] <= a[2] and a[1] <= b[3] and b[1] <= a[3]:
            yield (
                f"warning: regions {i} and {j} touch, and a vehicle that crosses between them "
                "shows where it is; a larger --cell-size, or one --bbox, makes them one"
            )
            break


def place_text(lat: float, lon: float) -> str:
    return f"{abs(lat):.2f}°{'NS'[lat < 0]} {abs(lon):.2f}°{'EW'[lon < 0]}"


def percent(share: float) -> str:
    return "<0.01%" if 0 < share < 0.00005 else f"{share:.2%}"
