"""A map's regions and their counts: what the builder keeps, and what a model is made from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from impostor.grid import OFF_MAP, Grid
from impostor.model.census import BLOCKS, block_census, left_out_census, taken_in
from impostor.model.counts import Counts, count, layout_of
from impostor.model.model import Model
from impostor.model.parameters import Parameters
from impostor.model.regridding import regridded
from impostor.model.tally import vehicle_bits
from impostor.territory.lattice import Lattice
from impostor.territory.patch import Patch
from impostor.territory.regions import Territory, fine_size_of
from impostor.territory.zones import Pin, zone_for
from impostor.traces.fixes import Tracks


class Region(NamedTuple):
    parameters: Parameters
    counts: Counts


@dataclass(frozen=True)
class Survey:
    """On a map of one box the one region's counts say everything, and `overall` is not stored."""

    parameters: Parameters
    regions: tuple[Region, ...]
    overall: Counts

    @classmethod
    def begun(cls, parameters: Parameters, pins: Sequence[Pin]) -> "Survey":
        """With the boxes that were given, and nothing counted."""
        chart, nothing = parameters.chart, Counts(layout=layout_of(parameters))
        if parameters.area is None:
            return cls(parameters, (Region(parameters, nothing),), nothing)
        grids = Territory.given(chart).grids
        return cls(parameters, tuple(_new(parameters, grid, pins) for grid in grids), nothing)

    @classmethod
    def of(cls, model: Model) -> "Survey":
        regions = tuple(Region(region.parameters, region.counts) for region in model.regions)
        return cls(model.parameters, regions, model.overall)

    @cached_property
    def territory(self) -> Territory:
        return Territory(self.parameters.chart, [one.parameters.grid for one in self.regions])

    @property
    def known(self) -> int:
        """How many regions have been counted in. New ones come last."""
        return max((at + 1 for at, one in enumerate(self.regions) if one.counts.fixes), default=0)

    @property
    def on_map(self) -> int:
        return sum(region.counts.on_map for region in self.regions)

    def grown(self, more: Counts, pins: Sequence[Pin]) -> "Survey":
        """With the regions that its census, and `more` of one, call for."""
        from impostor.territory.growth import Census, grown

        lattice, census = self.parameters.chart, (self.overall + more).tallies.get(BLOCKS)
        if not isinstance(lattice, Lattice) or census is None or census.total is None:
            return self
        used = np.isin(census.key, census.published(self.parameters.min_vehicles).key)
        before = [grid.outline for grid in self.territory.grids if isinstance(grid, Patch)]
        after = grown(lattice, before, Census(census.key, census.count, census.total, used))
        size_m, regions = fine_size_of(self.parameters.grid), []
        for (old, counts), outline in zip(self.regions, after, strict=False):
            if outline.blocks:
                new = replace(old, grid=Patch.of(size_m, outline))
                regions.append(Region(new, regridded(counts, old, new)))
        regions += [
            _new(self.parameters, Patch.of(size_m, one), pins) for one in after[len(before) :]
        ]
        gained = {block for outline in after for block in outline.blocks}
        gained = gained.difference(*(outline.blocks for outline in before))
        overall = taken_in(self.overall, *lattice.centres(np.array([*gained], np.int64)))
        return Survey(self.parameters, tuple(regions), overall)

    def counted(
        self, tracks: Tracks, since: NDArray[np.int64], new_from: int, dropped: dict[str, int]
    ) -> "Survey":
        """What these tracks add, as `count` has it. Regions from `new_from` on take every row."""
        if self.parameters.area is None:
            counts = count(tracks, self.parameters, since, known=self.regions[0].counts)
            region = Region(self.parameters, replace(counts, dropped=dropped))
            return Survey(self.parameters, (region,), Counts(fixes=counts.fixes, dropped=dropped))
        regions = [Region(region.parameters, Counts()) for region in self.regions]
        for at, rows in self.territory.rows_by_region(tracks.vehicle, tracks.cell):
            own = tracks.take(rows)
            own = replace(own, cell=self.territory.own_cells(at, own.cell))
            parameters, known = self.regions[at]
            counts = count(own, parameters, since if at < new_from else None, known=known)
            regions[at] = Region(parameters, counts)
        fresh = tracks.take(tracks.time > since[tracks.vehicle])
        return Survey(
            self.parameters, tuple(regions), replace(self._overall(fresh), dropped=dropped)
        )

    def census(self, tracks: Tracks) -> Counts:
        if not isinstance(lattice := self.parameters.chart, Lattice):
            return Counts()
        return block_census(lattice, tracks.cell, vehicle_bits(tracks.names)[tracks.vehicle])

    def _overall(self, tracks: Tracks) -> Counts:
        out = (self.territory.find_all(tracks.cell)[0] == OFF_MAP) & (tracks.cell != OFF_MAP)
        bits = vehicle_bits(tracks.names)[tracks.vehicle[out]]
        left_out = left_out_census(*self.parameters.chart.centres(tracks.cell[out]), bits)
        return Counts.of_times(tracks.time) + self.census(tracks) + left_out

    def each(self, change: Callable[[Counts], Counts]) -> "Survey":
        regions = tuple(Region(one.parameters, change(one.counts)) for one in self.regions)
        return Survey(self.parameters, regions, change(self.overall))

    def __add__(self, other: "Survey") -> "Survey":
        pairs = zip(self.regions, other.regions, strict=True)
        regions = tuple(Region(one.parameters, one.counts + more.counts) for one, more in pairs)
        return Survey(self.parameters, regions, self.overall + other.overall)


def _new(parameters: Parameters, grid: Grid, pins: Sequence[Pin]) -> Region:
    own = replace(parameters, grid=grid, timezone=zone_for(grid, pins), area=None)
    return Region(own, Counts(layout=layout_of(own)))
