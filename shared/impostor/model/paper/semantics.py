"""Step 2 of the paper (Algorithm 1): cells that people enter and leave at the same times."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from impostor.model.paper.mobility import dense
from impostor.model.parameters import Parameters
from impostor.model.tally import Tally

# The class of a cell with too few stations to tell, or like no other.
NO_CLASS = -1
MIN_STATIONS = 10
# Clustering needs every pair. Past this many cells the busiest are clustered and the rest join.
MAX_CLUSTERED = 2000


class Profiles:
    """Each cell's P_in and P_out."""

    def __init__(self, parameters: Parameters, tallies: Mapping[str, Tally]) -> None:
        cells = parameters.grid.size
        flows = dense(tallies["flows"], cells, 2, parameters.semantic_intervals)
        self.stations = flows.sum(axis=(1, 2))
        # One station is added everywhere: an empty interval would make the divergence infinite.
        shares = (flows + 1) / (flows + 1).sum(axis=2, keepdims=True)
        # SKL(P‖Q) is the sum of (P − Q)(log P − log Q) / 2, so α, β and the half go into P.
        importance = np.array([[parameters.alpha], [1 - parameters.alpha]]) / 2
        self._weighted = (shares * importance).reshape(cells, -1)
        self._log = np.log(shares).reshape(cells, -1)
        self._own = (self._weighted * self._log).sum(axis=1)

    def distances(self, a: NDArray[np.intp], b: NDArray[np.intp]) -> NDArray[np.float64]:
        """The paper's d_s from each cell of `a` to each of `b`."""
        cross = self._weighted[a] @ self._log[b].T + self._log[a] @ self._weighted[b].T
        # Rounded, so that equal profiles tie whatever the order of the sums.
        return np.abs(np.round(self._own[a, None] + self._own[b] - cross, 10))


def semantic_classes(profiles: Profiles, threshold: float) -> NDArray[np.int32]:
    """Each cell's class, the largest class first, or NO_CLASS.

    The paper names no linkage. Complete linkage keeps every pair in a class at least `threshold`
    similar, where average linkage gives one giant class.
    """
    classes = np.full(len(profiles.stations), NO_CLASS, np.int32)
    busy = np.flatnonzero(profiles.stations >= MIN_STATIONS)
    busy = busy[np.argsort(-profiles.stations[busy], kind="stable")]
    core, rest = busy[:MAX_CLUSTERED], busy[MAX_CLUSTERED:]
    if len(core) < 2:
        classes[core] = 0
        return classes

    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    pairs = squareform(profiles.distances(core, core), checks=False)
    # Sim = 1 − d_s / z, where z is the greatest distance.
    reach = (1 - threshold) * pairs.max()
    labels = fcluster(linkage(pairs, "complete"), reach, "distance") - 1
    by_size = np.argsort(-np.bincount(labels), kind="stable")
    classes[core] = np.argsort(by_size)[labels]

    members = core[np.argsort(classes[core], kind="stable")]
    firsts = np.flatnonzero(np.diff(classes[members], prepend=NO_CLASS))
    for at in range(0, len(rest), MAX_CLUSTERED):
        block = rest[at : at + MAX_CLUSTERED]
        farthest = np.maximum.reduceat(profiles.distances(block, members), firsts, axis=1)
        classes[block] = np.where(farthest.min(axis=1) <= reach, farthest.argmin(axis=1), NO_CLASS)
    return classes
