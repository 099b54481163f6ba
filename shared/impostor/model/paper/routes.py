"""The k most probable routes between two cells: the k shortest loopless paths in G_P(t).

As in the paper, Dijkstra's algorithm finds each cell's distance to the end, and A* then lists
paths in order of length with that distance as its estimate.
"""

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Ints
from impostor.kernels import kernel, lean
from impostor.model.paper.mobility import WEIGHT_PER_NAT, Mobility
from impostor.model.paper.numbering import HEADINGS, MAX_RANK, headings

# Listing loopless paths can take exponential time. After this many partial paths the search
# settles for the last whole one that it found.
SEARCH_LIMIT = 20_000
# Dijkstra stops this far past the start, so that its cost follows the trip and not the map.
_MARGIN = 3 * WEIGHT_PER_NAT
# A heap entry is one integer: the length, above an index of this many bits.
_INDEX_BITS = 20
_INDEX_MASK = 2**_INDEX_BITS - 1
_FAR = 2**40
# The rows of `marks`: a cell's distance to the end, the latest node whose path holds it, and the
# cells of the last path found, from its end.
_TO_END, _ON_PATH_OF, _BACKWARDS = range(3)
_CELL, _PARENT, _LENGTH = range(3)  # the columns of `tree`


def kth_route(mobility: Mobility, interval: int, start: int, end: int, k: int) -> NDArray[np.int64]:
    """The cells of the k-th most probable route, or of the last if there are fewer."""
    weights, (marks, tree, heap) = mobility.weights[interval], _room_for(len(mobility.neighbours))
    _, cells = _search(mobility.neighbours, weights, start, end, k, _FAR, marks, tree, heap)
    return marks[_BACKWARDS, :cells][::-1].copy()


def route_rank(mobility: Mobility, interval: int, route: NDArray[np.int64], cols: int) -> int:
    """One more than the number of routes more probable than `route`, up to MAX_RANK."""
    weights = mobility.weights[interval]
    length = int(weights[route[:-1], headings(route[:-1], route[1:], cols)].sum())
    start, end, room = int(route[0]), int(route[-1]), _room_for(len(mobility.neighbours))
    return _search(mobility.neighbours, weights, start, end, MAX_RANK - 1, length, *room)[0] + 1


def _room_for(cells: int) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """`marks`, `tree` and `heap`. Each search has its own, since it releases the GIL."""
    nodes = SEARCH_LIMIT + HEADINGS * (cells + 1)
    return np.empty((3, cells), np.int64), np.empty((nodes, 3), np.int64), np.empty(nodes, np.int64)


@kernel(nogil=True)
def _search(
    neighbours: NDArray[np.int32],
    weights: NDArray[np.uint16],
    start: int,
    end: int,
    k: int,
    below: int,
    marks: Ints,
    tree: Ints,
    heap: Ints,
) -> tuple[int, int]:
    """List up to `k` paths shorter than `below`: how many there were, and the last one's size."""
    for cell in range(len(neighbours)):
        marks[_TO_END, cell], marks[_ON_PATH_OF, cell] = _FAR, -1

    marks[_TO_END, end] = radius = 0
    heap[0], waiting = end, 1
    while waiting and radius <= marks[_TO_END, start] + _MARGIN:
        entry, waiting = heap[0], waiting - 1
        _pop(heap, waiting)
        radius, cell = entry >> _INDEX_BITS, entry & _INDEX_MASK
        if radius > marks[_TO_END, cell]:
            continue
        for heading in range(HEADINGS):
            other = neighbours[cell, heading]
            if other >= 0:
                # Headings are symmetric about the middle: the way back is the mirror one.
                length = radius + weights[other, HEADINGS - 1 - heading]
                if length < marks[_TO_END, other]:
                    marks[_TO_END, other] = length
                    waiting = _push(heap, waiting, length << _INDEX_BITS | other)

    # Partial paths form a tree. Among equals the newest goes first, which ends ties quickly.
    tree[0, _CELL], tree[0, _PARENT], tree[0, _LENGTH] = start, -1, 0
    size, found, last = 1, 0, -1
    heap[0], waiting = marks[_TO_END, start] << _INDEX_BITS | _INDEX_MASK, 1
    while waiting and found < k and (found == 0 or size < SEARCH_LIMIT):
        entry, waiting = heap[0], waiting - 1
        _pop(heap, waiting)
        if entry >> _INDEX_BITS >= below:
            break
        node = _INDEX_MASK - (entry & _INDEX_MASK)
        cell = tree[node, _CELL]
        if cell == end:
            found, last = found + 1, node
            continue
        step = node
        while step >= 0:
            marks[_ON_PATH_OF, tree[step, _CELL]] = node
            step = tree[step, _PARENT]
        for heading in range(HEADINGS):
            other = neighbours[cell, heading]
            if other >= 0 and marks[_ON_PATH_OF, other] != node:
                length, rest = tree[node, _LENGTH] + weights[cell, heading], marks[_TO_END, other]
                tree[size, _CELL], tree[size, _PARENT], tree[size, _LENGTH] = other, node, length
                estimate = length + (rest if rest < radius else radius)
                waiting = _push(heap, waiting, estimate << _INDEX_BITS | (_INDEX_MASK - size))
                size += 1

    count = 0
    while last >= 0:
        marks[_BACKWARDS, count], last, count = tree[last, _CELL], tree[last, _PARENT], count + 1
    return found, count


# numba's own heapq needs its lists, which take longer to compile than the whole search.
@lean
def _push(heap: Ints, size: int, entry: int) -> int:
    """Returns the heap's new size."""
    at = size
    while at > 0 and entry < heap[(at - 1) >> 1]:
        heap[at], at = heap[(at - 1) >> 1], (at - 1) >> 1
    heap[at] = entry
    return size + 1


@lean
def _pop(heap: Ints, left: int) -> None:
    """Remove the least entry, `heap[0]`, so that `left` remain."""
    at, child = 0, 1
    while child < left:
        child += 1 if child + 1 < left and heap[child + 1] < heap[child] else 0
        heap[at], at, child = heap[child], child, 2 * child + 1
    # The hole has sunk to a leaf, and the last entry rises from there.
    _push(heap, at, heap[left])
