"""Finding regions, and widening them, from the blocks that enough vehicles have been in.

A block never changes hands, so what a vehicle was once answered for stays as it was. Distances are
in blocks, between centres.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from impostor.arrays import Flags, Floats, Ints, index_in
from impostor.grid import METRES_PER_DEGREE
from impostor.limits import MAX_REGIONS
from impostor.territory.lattice import BLOCK, Lattice
from impostor.territory.patch import Outline

# What lies this near a city is part of it: 30 km on cells of 1 km, which takes in its airports.
# Every border that vehicles often cross shows the LBS where they are.
_NEAR = 7.5
_TOUCHING = 1.6  # the eight blocks around
_VERGE = 2.4  # the same, with room for the step between two bands of the lattice
# A block is in a city if it and all round it are used, or if it is this many times as busy as the
# usual block from half of `_NEAR` to `_NEAR` away. Along a road, all are about as busy.
_BUILT_UP, _PROMINENCE = 9, 3
# Anything smaller is a depot, a lay-by, or a piece of road that few have driven as yet.
_LEAST_TOWN_BLOCKS, _LEAST_TOWN_FIXES = 3, 100
_LEAST_ROAD = 16  # blocks, which leaves a batch of 11 some room
# The sides of a new region's used blocks. A city's leaves room for what is near it.
_MOST_CITY_SIDE, _MOST_ROAD_SIDE = 42, 36

_NOBODY = -1


def grown(
    lattice: Lattice, outlines: Sequence[Outline], blocks: Ints, fixes: Ints
) -> list[Outline]:
    """`outlines`, some of them wider, and then new ones. `blocks` are in order."""
    if not len(blocks):
        return [*outlines]
    land = _Land(lattice, outlines, blocks, fixes)
    core = _city_blocks(land.points, fixes)
    if not (outlines or core.any()):
        core[fixes.argmax()] = True
    land.widen(from_=core, coarse=False)
    land.found(core, _MOST_CITY_SIDE, least=1, coarse=False)
    land.widen(from_=core, coarse=False)
    anywhere = np.ones_like(core)
    land.widen(from_=anywhere, coarse=True)
    land.found(anywhere, _MOST_ROAD_SIDE, _LEAST_ROAD, coarse=True)
    land.widen(from_=anywhere, coarse=None)
    land.add_verges()
    return land.outlines


def _points(lattice: Lattice, blocks: Ints) -> Floats:
    """In space, where no meridian or pole is special."""
    lat, lon = np.radians(lattice.centres(blocks))
    radius = np.degrees(METRES_PER_DEGREE) / (BLOCK * lattice.side_m)
    return radius * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def _within(points: Floats, distance: float) -> sparse.csr_array:
    """Which are so near one another, each with itself too."""
    one, other = KDTree(points).query_pairs(distance, output_type="ndarray").T
    pairs = sparse.csr_array((np.ones(len(one), np.int8), (one, other)), (len(points),) * 2)
    return sparse.csr_array(pairs + pairs.T + sparse.eye_array(len(points), dtype=np.int8))


def _city_blocks(points: Floats, fixes: Ints) -> Flags:
    touching, near = _within(points, _TOUCHING), _within(points, _NEAR)
    busy, core = touching @ fixes, np.diff(touching.indptr) >= _BUILT_UP
    town = (np.diff(near.indptr) >= _LEAST_TOWN_BLOCKS) & (busy >= _LEAST_TOWN_FIXES)
    for block in np.flatnonzero(town & ~core):
        around = near.indices[near.indptr[block] : near.indptr[block + 1]]
        ring = around[np.linalg.norm(points[around] - points[block], axis=1) > _NEAR / 2]
        core[block] = not len(ring) or busy[block] >= _PROMINENCE * np.median(busy[ring])
    # A road leads somewhere. A small cluster with no city in it is a city itself.
    _, cluster = connected_components(near, directed=False)
    for alone in np.setdiff1d(cluster[town], cluster[core]):
        if np.linalg.norm(np.ptp(points[cluster == alone], axis=0)) <= _MOST_ROAD_SIDE:
            core |= town & (cluster == alone)
    return np.asarray(core)


class _Land:
    """The used blocks, and whose each one is."""

    def __init__(
        self, lattice: Lattice, outlines: Sequence[Outline], blocks: Ints, fixes: Ints
    ) -> None:
        self.outlines, self.points = [*outlines], _points(lattice, blocks)
        self._lattice, self._blocks, self._fixes = lattice, blocks, fixes
        self._owner = np.full(len(blocks), _NOBODY)
        for region, outline in enumerate(outlines):
            self._owner[index_in(np.array(outline.blocks), blocks) >= 0] = region

    def widen(self, from_: Flags, coarse: bool | None) -> None:
        """Give free blocks to the region of the nearest of these, if it is of that kind."""
        while True:
            kinds = [coarse in (None, outline.coarse) for outline in self.outlines]
            sources = from_ & np.array([*kinds, False])[self._owner]
            free = np.flatnonzero(self._owner == _NOBODY)
            self._owner[free] = self._attach(self._blocks[free], sources, _NEAR)
            if not (from_[free] & (self._owner[free] != _NOBODY)).any():
                return

    def found(self, among: Flags, most_side: int, least: int, coarse: bool) -> None:
        """Make a region of each large enough group of free blocks, the busiest first."""
        groups = self._groups(np.flatnonzero(among & (self._owner == _NOBODY)), most_side)
        for group in sorted(groups, key=lambda group: -self._fixes[group].sum()):
            outline = Outline.of(self._lattice, self._blocks[group], coarse)
            if len(group) >= least and len(self.outlines) < MAX_REGIONS:
                self._owner[group] = len(self.outlines)
                self.outlines.append(outline)

    def add_verges(self) -> None:
        """Add the blocks beside used ones, or the next vehicle's home may be just off the map."""
        lattice = self._lattice
        lat, lon = lattice.centres(self._blocks)
        up = BLOCK * lattice.side_m / METRES_PER_DEGREE
        across = 360 / lattice.cols_in(lattice.position(self._blocks)[0], True)
        steps = -1, 0, 1
        around = [lattice.cells(lat + n * up, lon + e * across) for n in steps for e in steps]
        owned = [block for outline in self.outlines for block in outline.blocks]
        free = np.setdiff1d(lattice.blocks(np.concatenate(around)), np.array(owned, np.int64))
        self._attach(free, self._owner != _NOBODY, _VERGE)

    def _attach(self, blocks: Ints, sources: Flags, within: float) -> Ints:
        """The region that each block has joined: the nearest source's, as far as it has room."""
        joined = np.full(len(blocks), _NOBODY)
        if not (len(blocks) and sources.any()):
            return joined
        apart, nearest = KDTree(self.points[sources]).query(_points(self._lattice, blocks))
        wanted = np.where(apart <= within, self._owner[sources][nearest], _NOBODY)
        for region in np.unique(wanted[wanted != _NOBODY]).tolist():
            rows = np.flatnonzero(wanted == region)
            rows, outline = rows[np.argsort(apart[rows], kind="stable")], self.outlines[region]
            while len(rows):
                wider = sorted([*outline.blocks, *blocks[rows].tolist()])
                if (outline := outline._replace(blocks=tuple(wider))).fits(self._lattice):
                    self.outlines[region], joined[rows] = outline, region
                    break
                rows, outline = rows[: len(rows) * 3 // 4], self.outlines[region]
        return joined

    def _groups(self, rows: Ints, most_side: int) -> Iterator[Ints]:
        """Those that hang together, cut in halves until they are small enough."""
        if not len(rows):
            return
        count, labels = connected_components(_within(self.points[rows], _NEAR), directed=False)
        for group in (rows[labels == label] for label in range(count)):
            outline = Outline.of(self._lattice, self._blocks[group], coarse=True)
            window = outline.window(self._lattice)
            if max(window.rows, window.cols) <= most_side:
                yield group
                continue
            row, col = np.divmod(window.numbers(self._lattice, self._blocks[group]), window.cols)
            first = row < window.rows // 2 if window.rows > window.cols else col < window.cols // 2
            yield from self._groups(group[first], most_side)
            yield from self._groups(group[~first], most_side)
