"""Finding regions, and widening them, from the used blocks: those that enough vehicles were in.

A block keeps its region, so what a vehicle was once answered for stays as it was. The exception is
a road on which a city has grown. Distances are in blocks, between centres.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from impostor.arrays import Flags, Floats, Ints, index_in
from impostor.limits import MAX_REGIONS
from impostor.territory.cities import NEAR, TOUCHING, clusters, in_cities, points_of
from impostor.territory.lattice import BLOCK, Lattice
from impostor.territory.patch import Outline

# What lies this near a city is part of it, which takes in its airports. Every border that vehicles
# often cross shows the LBS where they are.
_OUTSKIRTS_M = 30_000
_LEAST_ROAD = 16  # blocks, which leaves a batch of 11 some room
# The sides of a new region's used blocks. A city's leaves a little room for what is near it.
_MOST_CITY_SIDE, _MOST_ROAD_SIDE = 52, 36
# A small fleet shares few blocks. Its city gets the narrowest of these verges that leaves out no
# more than this share of its fixes. There are few widths, so one says little of any vehicle.
_VERGES_M, _MOST_BEYOND_THE_VERGE = (0, 4000, 8000, 12_000), 0.003
_WIDEST_VERGE = 12.5  # blocks, or a map of small cells would be mostly verge

_NOBODY = -1


class Census(NamedTuple):
    blocks: Ints  # in order
    arrivals: Ints
    fixes: Ints
    used: Flags


def grown(lattice: Lattice, outlines: Sequence[Outline], census: Census) -> list[Outline]:
    """`outlines` as they are now, and then new ones. A road may be left with no blocks."""
    blocks, arrivals, fixes, used = census
    if not used.any():
        return [*outlines]
    points, anywhere = points_of(lattice, blocks[used]), np.ones(used.sum(), np.bool_)
    core = in_cities(points, arrivals[used])
    if not (outlines or core.any()):
        core[fixes[used].argmax()] = True
    for city in (outline for outline in outlines if not outline.coarse):
        # It stays a city, though a busier neighbour may have made it less prominent.
        own = np.flatnonzero(np.isin(blocks[used], city.blocks))
        core[own[fixes[used][own].argsort()[-1:]]] = True
    outskirts = max(NEAR, _OUTSKIRTS_M / (BLOCK * lattice.side_m))
    outlines = [
        _ceded(lattice, one, blocks[used], core, outskirts) if one.coarse else one
        for one in outlines
    ]
    land = _Land(lattice, outlines, blocks[used], points, fixes[used])
    land.widen(core, outskirts, coarse=False)
    for group in land.groups(core, coarse=False):
        if land.found(group, least=1, coarse=False):
            land.widen(core, outskirts, coarse=False)
    land.widen(anywhere, NEAR, coarse=True)
    for group in land.groups(anywhere, coarse=True):
        land.found(group, _LEAST_ROAD, coarse=True)
    land.widen(anywhere, NEAR, coarse=None)
    land.add_verges(blocks[~used], fixes[~used])
    return land.outlines


def _ceded(lattice: Lattice, road: Outline, used: Ints, core: Flags, outskirts: float) -> Outline:
    """Without what belongs to a city on it. Too short a rest goes to its neighbours."""
    blocks = np.array(road.blocks)
    points, built_on = points_of(lattice, blocks), np.isin(blocks, used[core])
    if not built_on.any():
        return road
    blocks = blocks[KDTree(points[built_on]).query(points)[0] > outskirts]
    enough = np.isin(blocks, used).sum() >= _LEAST_ROAD
    return road._replace(blocks=tuple(blocks.tolist()) if enough else ())


class _Land:
    """The used blocks, and whose each one is."""

    def __init__(
        self,
        lattice: Lattice,
        outlines: Sequence[Outline],
        blocks: Ints,
        points: Floats,
        fixes: Ints,
    ) -> None:
        self.outlines, self.points = [*outlines], points
        self._lattice, self._blocks, self._fixes = lattice, blocks, fixes
        self._owner = np.full(len(blocks), _NOBODY)
        for region, outline in enumerate(outlines):
            self._owner[index_in(np.array(outline.blocks), blocks) >= 0] = region

    def widen(self, from_: Flags, within: float, coarse: bool | None) -> None:
        """Give free blocks to the region of the nearest of these, if it is of that kind."""
        while True:
            kinds = [coarse in (None, outline.coarse) for outline in self.outlines]
            sources = from_ & np.array([*kinds, False])[self._owner]
            free = np.flatnonzero(self._owner == _NOBODY)
            self._owner[free] = self._attach(self._blocks[free], sources, [within] * len(kinds))
            if not (from_[free] & (self._owner[free] != _NOBODY)).any():
                return

    def groups(self, among: Flags, coarse: bool) -> list[Ints]:
        """Free blocks that hang together and are few enough for one region, the busiest first."""
        groups = self._cut(np.flatnonzero(among & (self._owner == _NOBODY)), coarse)
        return sorted(groups, key=lambda group: -self._fixes[group].sum())

    def found(self, group: Ints, least: int, coarse: bool) -> bool:
        """Make a region of those that are still free, if they are enough."""
        group = group[self._owner[group] == _NOBODY]
        if len(group) < least or len(self.outlines) >= MAX_REGIONS:
            return False
        self._owner[group] = len(self.outlines)
        self.outlines.append(Outline.of(self._lattice, self._blocks[group], coarse))
        return True

    def add_verges(self, rare: Ints, fixes: Ints) -> None:
        """Add the blocks round used ones, or the next vehicle's home may be just off the map."""
        lattice, owned = self._lattice, self._owner != _NOBODY
        if not owned.any():
            return
        choices = (0.5 + np.divide(_VERGES_M, BLOCK * lattice.side_m)).clip(TOUCHING, _WIDEST_VERGE)
        apart, nearest = KDTree(self.points[owned]).query(points_of(lattice, rare))
        verges, around = [], []
        for region, outline in enumerate(self.outlines):
            near = (self._owner[owned][nearest] == region) & (apart <= choices[-1])
            spared = _MOST_BEYOND_THE_VERGE * self._fixes[self._owner == region].sum()
            enough = (wide for wide in choices if fixes[near & (apart > wide)].sum() <= spared)
            verges.append(TOUCHING if outline.coarse else next(enough))
            if outline.blocks:
                window = outline._replace(coarse=True).window(lattice)
                around.append(window.padded(lattice, math.ceil(verges[-1])).cells(lattice))
        taken = np.array([block for outline in self.outlines for block in outline.blocks])
        self._attach(np.setdiff1d(np.concatenate(around), taken), owned, verges)

    def _attach(self, blocks: Ints, sources: Flags, within: Sequence[float]) -> Ints:
        """The region that each block has joined: the nearest source's, as far as it has room."""
        joined = np.full(len(blocks), _NOBODY)
        if not (len(blocks) and sources.any()):
            return joined
        apart, nearest = KDTree(self.points[sources]).query(points_of(self._lattice, blocks))
        wanted = self._owner[sources][nearest]
        wanted[apart > np.take(within, wanted)] = _NOBODY
        for region in np.unique(wanted[wanted != _NOBODY]).tolist():
            rows = np.flatnonzero(wanted == region)
            rows, outline = rows[np.argsort(apart[rows], kind="stable")], self.outlines[region]
            rows = rows[outline.room_for(self._lattice, blocks[rows])]
            wider = tuple(sorted([*outline.blocks, *blocks[rows].tolist()]))
            self.outlines[region], joined[rows] = outline._replace(blocks=wider), region
        return joined

    def _cut(self, rows: Ints, coarse: bool) -> Iterator[Ints]:
        """A road is cut in halves. A city is cut as far from its busiest block as can be."""
        labels = clusters(self.points[rows]) if len(rows) else rows
        for group in (rows[labels == label] for label in np.unique(labels)):
            blocks, side = self._blocks[group], _MOST_ROAD_SIDE if coarse else _MOST_CITY_SIDE
            window = Outline.of(self._lattice, blocks, coarse=True).window(self._lattice)
            if max(window.rows, window.cols) <= side:
                yield group
                continue
            place = np.array(np.divmod(window.numbers(self._lattice, blocks), window.cols))
            sides = np.array([[window.rows], [window.cols]])
            if coarse:
                first = (place < sides // 2)[sides.argmax()]
            else:
                corner = place[:, [self._fixes[group].argmax()]] - side // 2
                corner = np.minimum(corner, sides - side).clip(0)
                first = ((corner <= place) & (place < corner + side)).all(axis=0)
            yield from self._cut(group[first], coarse)
            yield from self._cut(group[~first], coarse)
