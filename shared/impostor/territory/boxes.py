"""The chart of several given boxes. Each has the cells that it would have alone."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, combinations

import numpy as np

from impostor.arrays import Flags, Floats, Ints
from impostor.errors import InputError
from impostor.grid import OFF_MAP, Box, Edges, Grid, Spread
from impostor.limits import MAX_REGIONS


class Boxes:
    """Cells are numbered box after box. A point on an edge that two share is in the first."""

    def __init__(self, boxes: Sequence[Box], cell_size_m: float) -> None:
        if not 0 < len(boxes) <= MAX_REGIONS:
            raise InputError(f"a map has from 1 to {MAX_REGIONS} boxes, not {len(boxes)}")
        for (i, a), (j, b) in combinations(enumerate(boxes, 1), 2):
            if a.south < b.north and b.south < a.north and a.west < b.east and b.west < a.east:
                raise InputError(
                    f"boxes {i} and {j} overlap; give one box round both, or part them"
                )
        self.grids = [Grid(box, cell_size_m) for box in boxes]
        *self._firsts, self.size = accumulate((grid.size for grid in self.grids), initial=0)
        self._with_margins = [
            (first, grid, _with_margin(grid))
            for first, grid in zip(self._firsts, self.grids, strict=True)
        ]
        self.identity = b"".join(grid.identity for grid in self.grids)
        self.latitudes = min(box.south for box in boxes), max(box.north for box in boxes)
        self.diagonal_m = max(grid.diagonal_m for grid in self.grids)
        self._lat = np.concatenate([grid.centre_lat for grid in self.grids])
        self._lon = np.concatenate([grid.centre_lon for grid in self.grids])
        self._inner = np.concatenate([grid.inner(np.arange(grid.size)) for grid in self.grids])

    def cells_of(self, box: int) -> Ints:
        return self._firsts[box] + np.arange(self.grids[box].size)

    def cell(self, lat: float, lon: float) -> int:
        for first, grid in zip(self._firsts, self.grids, strict=True):
            if (cell := grid.cell(lat, lon)) != OFF_MAP:
                return first + cell
        return OFF_MAP

    def cells(self, lat: Floats, lon: Floats) -> Ints:
        cells = np.full(len(lat), OFF_MAP, np.int32)
        for first, grid in zip(self._firsts, self.grids, strict=True):
            own = grid.cells(lat, lon)
            np.copyto(cells, own + first, where=(own != OFF_MAP) & (cells == OFF_MAP))
        return cells

    def beside(self, lat: float, lon: float) -> tuple[int, ...]:
        """In the boxes next door too."""
        near: set[int] = set()
        for first, grid, (south, west, north, east) in self._with_margins:
            if south <= lat <= north and west <= lon <= east:
                box = grid.box
                nearest = min(max(lat, box.south), box.north), min(max(lon, box.west), box.east)
                near.update(first + cell for cell in (grid.cell(*nearest), *grid.beside(*nearest)))
        return tuple(near - {self.cell(lat, lon)})

    def block(self, cell: int) -> int:
        return cell

    def centres(self, cells: Ints) -> tuple[Floats, Floats]:
        return self._lat[cells], self._lon[cells]

    def spread(self, cell: int) -> Spread:
        return self.grids[self._box_of(cell)].spread(0)

    def inner(self, cells: Ints) -> Flags:
        return self._inner[cells]

    def _box_of(self, cell: int) -> int:
        return bisect_right(self._firsts, cell) - 1


def _with_margin(grid: Grid) -> Edges:
    south, west, north, east = grid.edges
    up = grid.margin_m * (north - south) / grid.height_m
    across = grid.margin_m * (east - west) / grid.width_m
    return south - up, west - across, north + up, east + across
