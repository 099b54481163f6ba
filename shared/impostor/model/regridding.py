"""Counts carried over to a region that has been redrawn."""

from dataclasses import replace

import numpy as np

from impostor.grid import Box, Grid
from impostor.model.counts import Counts, layout_of
from impostor.model.paper.numbering import key_ranges
from impostor.model.parameters import Parameters
from impostor.territory.patch import Patch

# No other axis of a tally is as long as this grid has cells, so it shows which axes are cells.
_PROBE = Grid(Box(0, 0, 1, 1))


def regridded(counts: Counts, old: Parameters, new: Parameters) -> Counts:
    """A tally that this release does not know is dropped, as its keys cannot be read."""
    assert isinstance(old.grid, Patch) and isinstance(new.grid, Patch)
    before, after = old.grid.window, new.grid.window
    if before == after:
        return counts
    row, col = np.divmod(np.arange(old.grid.size), before.cols)
    row, col = row + before.first_row - after.first_row, col + before.first_col - after.first_col
    # They stay in the same order, so keys stay sorted.
    numbers = np.where((col >= 0) & (col < after.cols), row * after.cols + col, -1)
    was, now, probe = map(_shapes, (old, new, replace(old, grid=_PROBE)))
    tallies = {}
    for name in counts.tallies.keys() & was.keys():
        axes = zip(np.unravel_index(counts.tallies[name].key, was[name]), probe[name], strict=True)
        moved = [numbers[along] if size == _PROBE.size else along for along, size in axes]
        keep = np.all(
            [(at >= 0) & (at < size) for at, size in zip(moved, now[name], strict=True)], 0
        )
        key = np.ravel_multi_index([along[keep] for along in moved], now[name])
        tallies[name] = replace(counts.tallies[name].take(keep), key=key)
    return replace(counts, tallies=tallies, layout=layout_of(new))


def _shapes(parameters: Parameters) -> dict[str, tuple[int, ...]]:
    from impostor.model.habits.counting import shapes

    cells, ranges = parameters.grid.size, key_ranges(parameters)
    by_cell = {name: (cells, keys // cells) for name, keys in ranges.items()}
    return by_cell | {"route_ranks": (ranges["route_ranks"],)} | shapes(parameters)
