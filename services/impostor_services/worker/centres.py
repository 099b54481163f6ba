"""What goes on the wire about each cell, worked out once."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import TypeVar

import numpy as np
from msgspec import Raw

from impostor.grid import Chart, Spread
from impostor.wire.messages import Location, Reach

T = TypeVar("T")


class _ByCell(dict[int, T]):
    def __init__(self, make: Callable[[int], T]) -> None:
        self._make = make

    def __missing__(self, cell: int) -> T:
        self[cell] = made = self._make(cell)
        return made


class Centres:
    """By the chart's numbers. A record may name a cell that the model no longer has."""

    def __init__(self, chart: Chart, encode: Callable[[object], bytes]) -> None:
        def location(cell: int) -> Location:
            lat, lon = chart.centres(np.array([cell]))
            return Location(lat.item(), lon.item())

        shared: dict[Spread, Reach] = {}
        self._chart, self._locations = chart, (locations := _ByCell(location))
        self._encoded = _ByCell(lambda cell: Raw(encode(locations[cell])))
        self._reaches = _ByCell(
            lambda cell: shared.setdefault(chart.spread(cell), Reach.of(chart, [cell]))
        )

    def of_batch(self, cells: Sequence[int], real: int) -> tuple[Sequence[Raw], Location, Reach]:
        """All the centres, encoded; the real one; and a reach that holds whichever is real."""
        reach = self._reaches[cells[0]]
        # It changes only from south to north.
        if reach is not self._reaches[cells[-1]]:
            reach = Reach.of(self._chart, cells)
        return itemgetter(*cells)(self._encoded), self._locations[cells[real]], reach
