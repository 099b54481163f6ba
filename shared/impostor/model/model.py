"""The model: published counts, the semantic classes, and the tables that follow from them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from impostor.grid import Grid
from impostor.model.counts import Counts
from impostor.model.paper.mobility import Mobility
from impostor.model.paper.semantics import NO_CLASS, Profiles
from impostor.model.parameters import Parameters
from impostor.model.strength import roads_known
from impostor.model.tally import Tally
from impostor.territory.regions import Territory


@dataclass(frozen=True, eq=False)
class Model:
    parameters: Parameters
    counts: Counts = field(repr=False)  # published; later folds can be added to them
    classes: NDArray[np.int32] = field(repr=False)  # each cell's, or NO_CLASS

    @property
    def grid(self) -> Grid:
        return self.parameters.grid

    @property
    def regions(self) -> tuple["Model", ...]:
        """A model for each region. One of a single box is its own only region."""
        return (self,)

    @property
    def overall(self) -> Counts:
        """The counts that cover every fix."""
        return self.counts

    @cached_property
    def territory(self) -> Territory:
        return Territory(self.parameters.chart, [region.grid for region in self.regions])

    @property
    def tallies(self) -> dict[str, Tally]:
        return self.counts.tallies

    @property
    def data_until(self) -> int | None:
        """The time of the newest fix counted, in Unix seconds."""
        return self.overall.last_time

    @cached_property
    def visited(self) -> NDArray[np.int64]:
        """The cells that enough vehicles have been in."""
        cells = self.tallies["visits"].key  # a step between two open cells may cross a closed one
        return cells[self.grid.open[cells]]

    @cached_property
    def strength(self) -> float:
        """How well it knows its roads, from 0 to 1."""
        return roads_known(self.counts)

    @cached_property
    def mobility(self) -> Mobility:
        return Mobility(self.parameters, self.tallies)

    @cached_property
    def profiles(self) -> Profiles:
        return Profiles(self.parameters, self.tallies)

    @cached_property
    def members(self) -> list[NDArray[np.intp]]:
        """The cells of each class."""
        order = np.argsort(self.classes, kind="stable")
        firsts = self.classes[order].searchsorted(np.arange(self.classes.max() + 1))
        return np.split(order, firsts)[1:]

    def classmates(self, cell: int) -> NDArray[np.intp]:
        """The paper's C_X − X."""
        if self.classes[cell] == NO_CLASS:
            return np.empty(0, np.intp)
        members = self.members[self.classes[cell]]
        return members[members != cell]

    def similar(self, cell: int, at_least: int) -> NDArray[np.intp]:
        """Cells to hide `cell` among, in cell order: `at_least` of them if the map has so many.

        They are its class. Where that is too small, the most similar visited cells join, all of a
        tie together. Where those are too few, the cells nearest to them join. Nearness to `cell`
        never counts, as it would put the real cell in the middle of its impostors.
        """
        mates = self.classmates(cell)
        if len(mates) >= at_least:
            return mates
        chosen = np.zeros(self.grid.size, np.bool_)
        others = self.visited[self.visited != cell]
        if len(others) > at_least:
            distance = self.profiles.distances(np.array([cell]), others)[0]
            others = others[distance <= np.partition(distance, at_least - 1)[at_least - 1]]
        else:
            others = self._around_visited(at_least + 1)
        chosen[mates] = chosen[others] = True
        chosen[cell] = False
        return np.flatnonzero(chosen)

    def _around_visited(self, at_least: int) -> NDArray[np.int64]:
        if not len(self.visited):
            return np.flatnonzero(self.grid.open)
        cells = self.visited
        while np.count_nonzero(self.grid.open[cells]) < at_least and len(cells) < self.grid.size:
            around = self.mobility.neighbours[cells]
            cells = np.union1d(cells, around[around >= 0])
        return cells[self.grid.open[cells]]
