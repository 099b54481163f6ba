"""Fixes in columns, and the same fixes as cells on a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Ints
from impostor.grid import Chart

# The value of `occupied` or `ignition` where a fix does not say.
UNKNOWN = -1


@dataclass(frozen=True)
class Fixes:
    """Clean fixes of whole vehicles, sorted by (vehicle, time), one a second at most."""

    names: Sequence[str]
    vehicle: NDArray[np.int32]  # index into `names`
    time: NDArray[np.int64]  # Unix seconds
    lat: NDArray[np.float64]
    lon: NDArray[np.float64]
    occupied: NDArray[np.int8]
    ignition: NDArray[np.int8]

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: NDArray[np.bool_] | Ints | slice) -> "Fixes":
        """The chosen rows, under the same `names`."""
        columns = self.vehicle, self.time, self.lat, self.lon, self.occupied, self.ignition
        return Fixes(self.names, *(column[rows] for column in columns))  # type: ignore[arg-type]

    def on(self, chart: Chart) -> "Tracks":
        cell = chart.cells(self.lat, self.lon)
        return Tracks(self.names, self.vehicle, self.time, cell, self.occupied, self.ignition)


class Trajectory(NamedTuple):
    """One vehicle's cells in time order. A cell may be OFF_MAP."""

    time: NDArray[np.int64]
    cell: Ints
    occupied: NDArray[np.int8]
    ignition: NDArray[np.int8]


@dataclass(frozen=True)
class Tracks:
    """Many trajectories, sorted by (vehicle, time): all that the running proxy keeps of fixes."""

    names: Sequence[str]
    vehicle: NDArray[np.int32]
    time: NDArray[np.int64]
    cell: Ints
    occupied: NDArray[np.int8]
    ignition: NDArray[np.int8]

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def bounds(self) -> NDArray[np.intp]:
        """Vehicle v owns the rows from `bounds[v]` up to `bounds[v + 1]`."""
        return np.searchsorted(self.vehicle, np.arange(len(self.names) + 1))

    def take(self, rows: NDArray[np.bool_] | Ints) -> "Tracks":
        """The chosen rows, under the same `names`."""
        columns = self.vehicle, self.time, self.cell, self.occupied, self.ignition
        return Tracks(self.names, *(column[rows] for column in columns))  # type: ignore[arg-type]

    def trajectory(self, start: int, stop: int) -> Trajectory:
        """A run of one vehicle's rows."""
        rows = slice(start, stop)
        return Trajectory(
            self.time[rows], self.cell[rows], self.occupied[rows], self.ignition[rows]
        )
