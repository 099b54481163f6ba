"""Which region, and which of its cells, serves each cell of a chart."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from impostor.arrays import Flags, Floats, Ints, index_in
from impostor.errors import InputError
from impostor.grid import OFF_MAP, Box, Chart, Grid
from impostor.territory.boxes import Boxes
from impostor.territory.lattice import Lattice, lattice_of
from impostor.territory.patch import Patch

# What a map may cover, if that is more than one box.
Area: TypeAlias = Literal["everywhere"] | tuple[Box, ...]
EVERYWHERE: Area = "everywhere"
NOWHERE = Box(0.0, 0.0, 1e-6, 1e-6)  # for a grid that only carries the cell size

_OWN_BITS = 16  # a region's own cell numbers


def given_map(boxes: Sequence[str], cell_size_m: float) -> tuple[Grid, Area | None]:
    """The `grid` and `area` of a model's parameters, for boxes as `S,W,N,E`, or for none."""
    parsed = tuple(dict.fromkeys(map(Box.parse, boxes)))
    grid = Grid(parsed[0] if parsed else NOWHERE, cell_size_m)
    area = None if len(parsed) == 1 else parsed or EVERYWHERE
    chart_of(grid, area)
    return grid, area


def chart_of(grid: Grid, area: Area | None) -> Chart:
    if area is None:
        return grid
    size_m = fine_size_of(grid)
    return Boxes(area, size_m) if isinstance(area, tuple) else lattice_of(size_m)


def fine_size_of(grid: Grid) -> float:
    """The cell size that was asked for."""
    return grid.fine_size_m if isinstance(grid, Patch) else grid.cell_size_m


class Territory:
    """Cells go by the chart's numbers, except for those called a region's own."""

    def __init__(self, chart: Chart, grids: Sequence[Grid]) -> None:
        self.chart, self.grids = chart, grids
        # For each region, the chart's number for each of its own cells.
        self.numbers = [self._numbers(region) for region in range(len(grids))]
        own = [np.flatnonzero(grid.open) for grid in grids]
        none = [np.empty(0, np.int64)]
        cells = np.concatenate([n[at] for n, at in zip(self.numbers, own, strict=True)] + none)
        places = np.concatenate([r << _OWN_BITS | at for r, at in enumerate(own)] + none)
        order = np.argsort(cells)
        self.cells: Ints = cells[order]  # all that are served
        self._places = np.r_[places[order], OFF_MAP]
        if isinstance(chart, Lattice):
            blocks = [b for grid in grids if isinstance(grid, Patch) for b in grid.outline.blocks]
            if len(set(blocks)) < len(blocks):
                raise InputError("two regions overlap")

    @classmethod
    def given(cls, chart: Chart) -> "Territory":
        """The boxes of a chart. The lattice has none."""
        own = [chart] if isinstance(chart, Grid) else []
        return cls(chart, chart.grids if isinstance(chart, Boxes) else own)

    def _numbers(self, region: int) -> Ints:
        grid = self.grids[region]
        if isinstance(self.chart, Boxes):
            return self.chart.cells_of(region)
        if isinstance(self.chart, Lattice) and isinstance(grid, Patch):
            return grid.on_lattice
        return np.arange(grid.size)

    @cached_property
    def _place_of(self) -> dict[int, int]:
        return dict(zip(self.cells.tolist(), self._places[:-1].tolist(), strict=True))

    def serving(self, cell: int) -> int:
        """The cell that answers for a fine one: itself, its block, or OFF_MAP."""
        if cell in self._place_of:
            return cell
        block = self.chart.block(cell)
        return block if block in self._place_of else OFF_MAP

    def find(self, cell: int) -> tuple[int, int]:
        """A served cell's region, and its own number there. Any other's region is OFF_MAP."""
        return divmod(self._place_of.get(cell, OFF_MAP), 1 << _OWN_BITS)

    def find_all(self, cells: Ints) -> tuple[Ints, Ints]:
        """`find` for the cells that serve these."""
        at = index_in(self.cells, cells)
        if isinstance(self.chart, Lattice):
            others = np.flatnonzero(at < 0)
            at[others] = index_in(self.cells, self.chart.blocks(cells[others]))
        return np.divmod(self._places[at], 1 << _OWN_BITS)

    def serves(self, lat: Floats, lon: Floats) -> Flags:
        cells = self.chart.cells(lat, lon)
        return (self.find_all(cells)[0] if isinstance(self.chart, Lattice) else cells) != OFF_MAP

    def own_cells(self, region: int, cells: Ints) -> Ints:
        """By the region's own numbers; OFF_MAP for those outside it."""
        found, own = self.find_all(cells)
        return np.where(found == region, own, OFF_MAP).astype(np.int32)

    def rows_by_region(self, vehicle: Ints, cells: Ints) -> Iterator[tuple[int, Ints]]:
        """Each region's rows of some tracks, with the rows just outside, which show the breaks."""
        found = self.find_all(cells)[0]
        crossing = np.flatnonzero((found[1:] != found[:-1]) & (vehicle[1:] == vehicle[:-1]))
        regions = np.r_[found, found[crossing], found[crossing + 1]]
        rows = np.r_[np.arange(len(found)), crossing + 1, crossing]
        for region in np.flatnonzero(np.bincount(regions + 1)[1:]).tolist():
            inside = np.zeros(len(found), np.bool_)
            inside[rows[regions == region]] = True
            yield region, np.flatnonzero(inside)
