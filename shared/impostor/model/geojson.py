"""A model's map as GeoJSON (RFC 7946): a polygon for each cell, and an outline for each region.

It holds only what the model has published. No cell crosses the 180th meridian, so no shape does.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import msgspec
import numpy as np

from impostor.arrays import Ints
from impostor.grid import Grid
from impostor.model.model import Model
from impostor.model.paper.mobility import dense
from impostor.model.paper.semantics import NO_CLASS
from impostor.model.region_list import region_facts
from impostor.territory.lattice import BLOCK
from impostor.territory.patch import Patch

_REGION_FACTS = "timezone", "cell_size_m", "cells", "visited", "share", "strength", "serves"

_Position = tuple[float, float]  # longitude first


def write_geojson(model: Model, stream: BinaryIO) -> None:
    """One feature a line, as a country's cells are too many to hold at once."""
    stream.write(b'{"type":"FeatureCollection","features":[\n')
    for number, feature in enumerate(_features(model)):
        stream.write(b",\n" * bool(number) + msgspec.json.encode(feature))
    stream.write(b"\n]}\n")


def _features(model: Model) -> Iterator[dict[str, Any]]:
    for number, (region, facts) in enumerate(
        zip(model.regions, region_facts(model), strict=True), 1
    ):
        grid = region.grid
        cells, visits = np.flatnonzero(grid.open), dense(region.tallies["visits"], grid.size)
        squares = _squares(grid, cells)
        for cell, corners in zip(cells.tolist(), squares, strict=True):
            kind = int(region.classes[cell])
            properties = {
                "kind": "cell",
                "region": number,
                "cell": cell,
                "class": None if kind == NO_CLASS else kind,
                "visits": int(visits[cell]),
                "centre_lat": float(grid.centre_lat[cell]),
                "centre_lon": float(grid.centre_lon[cell]),
            }
            yield _feature("Polygon", [[*corners, corners[0]]], properties)
        properties = {"kind": "region", "region": number, "classes": len(region.members)}
        properties |= {name: facts[name] for name in _REGION_FACTS}
        yield _feature("MultiLineString", _outline(squares), properties)


def _feature(shape: str, coordinates: object, properties: object) -> dict[str, Any]:
    geometry = {"type": shape, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _squares(grid: Grid, cells: Ints) -> list[list[_Position]]:
    """Each cell's corners, anticlockwise. Neighbours' corners are equal to the last digit."""
    sides = np.array([[0], [1]])
    if isinstance(grid, Patch):
        # Its columns are the lattice's, whose width changes from one band of latitude to the next.
        lattice, coarse = grid.lattice, grid.window.coarse
        row, col = lattice.position(grid.on_lattice[cells])
        lats = (row + sides) * (BLOCK if coarse else 1) / lattice.rows * 180 - 90
        lons = (col + sides) / lattice.cols_in(row, coarse) * 360 - 180
    else:
        box, (row, col) = grid.box, np.divmod(cells, grid.cols)
        lats = box.south + (row + sides) / grid.rows * (box.north - box.south)
        lons = box.west + (col + sides) / grid.cols * (box.east - box.west)
    edges = np.round([*lats, *lons], 6).T.tolist()
    return [[(w, s), (e, s), (e, n), (w, n)] for s, n, w, e in edges]


def _outline(squares: Sequence[Sequence[_Position]]) -> list[tuple[_Position, _Position]]:
    """The straight pieces of the border of squares that do not overlap.

    The border turns where an odd number of corners meet. Along each meridian and each parallel,
    it runs from the first such point to the second, from the third to the fourth, and so on.
    """
    meeting = Counter(corner for corners in squares for corner in corners)
    turns = [corner for corner, count in meeting.items() if count % 2]
    ends = sorted(turns) + sorted(turns, key=lambda turn: turn[::-1])
    return list(zip(ends[::2], ends[1::2], strict=True))
