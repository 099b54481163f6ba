"""What goes on the wire about each cell, worked out once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Raw

from impostor.grid import Chart, Spread
from impostor.wire.messages import Location, Reach


class Centre(NamedTuple):
    location: Location
    encoded: Raw
    reach: Reach


class Centres(dict[int, Centre]):
    """By the chart's numbers. A record may name a cell that the model no longer has."""

    def __init__(self, chart: Chart, encode: Callable[[object], bytes]) -> None:
        self._chart, self._encode = chart, encode
        self._reaches: dict[Spread, Reach] = {}

    def __missing__(self, cell: int) -> Centre:
        lat, lon = self._chart.centres(np.array([cell]))
        location, spread = Location(lat.item(), lon.item()), self._chart.spread(cell)
        reach = self._reaches.setdefault(spread, Reach.of(self._chart, [cell]))
        self[cell] = centre = Centre(location, Raw(self._encode(location)), reach)
        return centre

    def reach(self, cells: Sequence[int]) -> Reach:
        """For a batch, whichever cell is real. It changes only from south to north."""
        southern = self[cells[0]].reach
        return southern if southern is self[cells[-1]].reach else Reach.of(self._chart, cells)
