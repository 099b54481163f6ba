"""Telling cities from roads, by where used blocks lie and how busy they are.

Distances are in blocks, between centres.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from impostor.arrays import Flags, Floats, Ints
from impostor.grid import METRES_PER_DEGREE
from impostor.territory.lattice import BLOCK, Lattice

NEAR = 7.5  # blocks this near one another hang together: 30 km, on cells of 1 km
TOUCHING = 1.6  # the eight blocks around
# A block is in a city if it and all round it are used, or if it is this many times as busy as the
# usual block from half of `NEAR` to `NEAR` away. Along a road, all are about as busy.
_BUILT_UP, _PROMINENCE = 9, 3
# Anything smaller is a depot, a lay-by, or a piece of road that few have driven as yet.
_LEAST_TOWN_BLOCKS, _LEAST_TOWN_ARRIVALS = 3, 30
_MOST_CLUSTER_ACROSS = 36


def points_of(lattice: Lattice, blocks: Ints) -> Floats:
    """In space, where no meridian or pole is special."""
    lat, lon = np.radians(lattice.centres(blocks))
    radius = np.degrees(METRES_PER_DEGREE) / (BLOCK * lattice.side_m)
    return radius * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def clusters(points: Floats) -> Ints:
    """A label for each, which those that hang together share."""
    return connected_components(_within(points, NEAR), directed=False)[1]


def in_cities(points: Floats, arrivals: Ints) -> Flags:
    """By arrivals and not by fixes, or one parked lorry would make a city."""
    touching, near = _within(points, TOUCHING), _within(points, NEAR)
    busy, core = touching @ arrivals, np.diff(touching.indptr) >= _BUILT_UP
    town = (np.diff(near.indptr) >= _LEAST_TOWN_BLOCKS) & (busy >= _LEAST_TOWN_ARRIVALS)
    for block in np.flatnonzero(town & ~core):
        around = near.indices[near.indptr[block] : near.indptr[block + 1]]
        ring = around[np.linalg.norm(points[around] - points[block], axis=1) > NEAR / 2]
        core[block] = not len(ring) or busy[block] >= _PROMINENCE * np.median(busy[ring])
    # A road leads somewhere. A small cluster with no city in it is a city itself.
    cluster = clusters(points)
    for alone in np.setdiff1d(cluster[town], cluster[core]):
        if np.linalg.norm(np.ptp(points[cluster == alone], axis=0)) <= _MOST_CLUSTER_ACROSS:
            core |= town & (cluster == alone)
    return np.asarray(core)


def _within(points: Floats, distance: float) -> sparse.csr_array:
    """Which are so near one another, each with itself too."""
    one, other = KDTree(points).query_pairs(distance, output_type="ndarray").T
    pairs = sparse.csr_array((np.ones(len(one), np.int8), (one, other)), (len(points),) * 2)
    return sparse.csr_array(pairs + pairs.T + sparse.eye_array(len(points), dtype=np.int8))
