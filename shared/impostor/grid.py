"""Charts, which number cells, and the simplest one: a box cut into near-square cells.

A grid's cells are numbered row by row from the south-west corner, so sorting cells sorts their
centres by (lat, lon).
"""

import math
import struct
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from impostor.arrays import Flags, Floats, Ints
from impostor.errors import InputError
from impostor.limits import MAX_CELLS

METRES_PER_DEGREE = 111_195.0
OFF_MAP = -1
MIN_CELL_SIZE_M = 10
# A vehicle keeps its cell until it is this far outside, which is past the usual noise of GPS.
_MARGIN_M, _MOST_MARGIN_SHARE = 100.0, 1 / 3  # the share is of a cell's side

Edges: TypeAlias = tuple[float, float, float, float]  # south, west, north and east


class Spread(NamedTuple):
    """How far a vehicle can be from the centre that it is answered for."""

    lat_deg: float
    lon_deg: float
    radius_m: float


class Chart(Protocol):
    """A numbering of cells that outlasts models: stored state goes by it. See `Grid`."""

    @property
    def size(self) -> int: ...
    @property
    def identity(self) -> bytes: ...
    @property
    def latitudes(self) -> tuple[float, float]: ...
    @property
    def diagonal_m(self) -> float: ...
    def cell(self, lat: float, lon: float) -> int: ...
    def cells(self, lat: Floats, lon: Floats) -> Ints: ...
    def beside(self, lat: float, lon: float) -> tuple[int, ...]: ...
    def block(self, cell: int) -> int: ...
    def centres(self, cells: Ints) -> tuple[Floats, Floats]: ...
    def spread(self, cell: int) -> Spread: ...
    def inner(self, cells: Ints) -> Flags: ...


def cell_type(chart: Chart) -> str:
    """The narrowest type, for `struct` or numpy, that holds any cell and one number more."""
    return "H" if chart.size < 2**16 else "I" if chart.size < 2**32 else "Q"


def signed_type(chart: Chart) -> type[np.signedinteger[Any]]:
    """For cells in tracks. The kernels that take a region's own cells want 32 bits."""
    return np.int32 if chart.size < 2**31 else np.int64


def check_cell_size(cell_size_m: float) -> None:
    if not MIN_CELL_SIZE_M <= cell_size_m < math.inf:
        raise InputError(f"the cell size must be {MIN_CELL_SIZE_M} metres or more")


def margin_of(side_m: float) -> float:
    return min(_MARGIN_M, _MOST_MARGIN_SHARE * side_m)


def _own_and_other(at: float, margin: float, count: int) -> tuple[int, int]:
    """Along one axis: a point's cell, and the one whose margin holds it, or else its own again."""
    own = int(at) if at < count else count - 1
    low, high = int(at - margin), int(at + margin)
    return own, low if low < own else high if high < count else own


@dataclass(frozen=True)
class Box:
    """A bounding box in degrees."""

    south: float
    west: float
    north: float
    east: float

    def __post_init__(self) -> None:
        if not (abs(self.south) <= 90 and abs(self.north) <= 90):
            raise InputError(
                "the box has a latitude outside -90..90; the order is S,W,N,E: "
                "are latitude and longitude swapped?"
            )
        if not (abs(self.west) <= 180 and abs(self.east) <= 180):
            raise InputError("the box has a longitude outside -180..180")
        if self.south >= self.north:
            raise InputError("the box's south must be below its north; the order is S,W,N,E")
        if self.west >= self.east:
            raise InputError(
                "the box's west must be below its east; "
                "for a map across the 180th meridian, leave out --bbox"
            )

    @classmethod
    def parse(cls, text: str) -> "Box":
        """Read `S,W,N,E`."""
        try:
            south, west, north, east = (float(part) for part in text.split(","))
        except ValueError:
            raise InputError(f"a box is four numbers, S,W,N,E, not {text!r}") from None
        return cls(south, west, north, east)


@dataclass(frozen=True)
class Grid:
    """Cells that tile `box` exactly, each side as near to `cell_size_m` as that allows."""

    box: Box
    cell_size_m: float = 1000.0

    def __post_init__(self) -> None:
        check_cell_size(self.cell_size_m)
        if self.size > MAX_CELLS:
            raise InputError(
                f"a map of {self.cols}×{self.rows} cells is past the limit of {MAX_CELLS:,}; "
                "give a smaller --bbox or a larger --cell-size, or leave out --bbox"
            )

    @cached_property
    def height_m(self) -> float:
        return (self.box.north - self.box.south) * METRES_PER_DEGREE

    @cached_property
    def width_m(self) -> float:
        middle = math.radians((self.box.north + self.box.south) / 2)
        return (self.box.east - self.box.west) * METRES_PER_DEGREE * math.cos(middle)

    @cached_property
    def rows(self) -> int:
        return max(1, round(self.height_m / self.cell_size_m))

    @cached_property
    def cols(self) -> int:
        return max(1, round(self.width_m / self.cell_size_m))

    @cached_property
    def size(self) -> int:
        return self.rows * self.cols

    @cached_property
    def open(self) -> Flags:
        """Whether each cell is part of the map. No vehicle and no impostor is in any other."""
        return np.ones(self.size, np.bool_)

    @cached_property
    def edges(self) -> Edges:
        return astuple(self.box)

    @property
    def latitudes(self) -> tuple[float, float]:
        """No point further south or north is on the map."""
        return self.box.south, self.box.north

    @cached_property
    def identity(self) -> bytes:
        """Equal for two grids exactly when their numbers mean the same cells."""
        return struct.pack("<4d2q", *self.edges, self.rows, self.cols)

    @cached_property
    def layout(self) -> str:
        """The same, as text."""
        return f"{','.join(repr(float(edge)) for edge in self.edges)} {self.cols}x{self.rows}"

    @cached_property
    def diagonal_m(self) -> float:
        return math.hypot(self.height_m / self.rows, self.width_m / self.cols)

    @cached_property
    def margin_m(self) -> float:
        """How far outside a cell's edges a vehicle may be and still be answered for that cell."""
        return margin_of(min(self.height_m / self.rows, self.width_m / self.cols))

    @cached_property
    def radius_m(self) -> float:
        """The furthest that a vehicle can be from the centre that it is answered for."""
        # Cells are widest on the side of the equator.
        lat = min(max(0, self.box.south), self.box.north)
        widest_m = (self.box.east - self.box.west) * METRES_PER_DEGREE * math.cos(math.radians(lat))
        north_m = self.height_m / self.rows / 2 + self.margin_m
        east_m = (self.width_m / self.cols / 2 + self.margin_m) * widest_m / self.width_m
        return math.hypot(north_m, east_m)

    def spread(self, cell: int) -> Spread:
        box, north, east = self.box, *self._margin_in_cells
        lat_deg, lon_deg = (box.north - box.south) / self.rows, (box.east - box.west) / self.cols
        return Spread(lat_deg * (0.5 + north), lon_deg * (0.5 + east), self.radius_m)

    def block(self, cell: int) -> int:
        """The coarser cell that holds it. A grid has cells of one size."""
        return cell

    def inner(self, cells: Ints) -> Flags:
        """Whether each is clear of the map's edge."""
        row, col = np.divmod(cells, self.cols)
        return (row > 0) & (row < self.rows - 1) & (col > 0) & (col < self.cols - 1)

    def centres(self, cells: Ints) -> tuple[Floats, Floats]:
        return self.centre_lat[cells], self.centre_lon[cells]

    def cell(self, lat: float, lon: float) -> int:
        """The cell that holds one point, or OFF_MAP."""
        box = self.box
        if not (box.south <= lat <= box.north and box.west <= lon <= box.east):
            return OFF_MAP
        row = int((lat - box.south) / (box.north - box.south) * self.rows)
        col = int((lon - box.west) / (box.east - box.west) * self.cols)
        return min(row, self.rows - 1) * self.cols + min(col, self.cols - 1)

    def beside(self, lat: float, lon: float) -> tuple[int, ...]:
        """The other cells whose margin holds a point on the map. Most points have none."""
        box, north, east = self.box, *self._margin_in_cells
        row = (lat - box.south) / (box.north - box.south) * self.rows
        col = (lon - box.west) / (box.east - box.west) * self.cols
        if north < row % 1 < 1 - north and east < col % 1 < 1 - east:
            return ()
        row, other_row = _own_and_other(row, north, self.rows)
        col, other_col = _own_and_other(col, east, cols := self.cols)
        if other_row == row:
            return () if other_col == col else (row * cols + other_col,)
        if other_col == col:
            return (other_row * cols + col,)
        return row * cols + other_col, other_row * cols + col, other_row * cols + other_col

    @cached_property
    def _margin_in_cells(self) -> tuple[float, float]:
        return self.margin_m * self.rows / self.height_m, self.margin_m * self.cols / self.width_m

    def cells(self, lat: Floats, lon: Floats) -> NDArray[np.int32]:
        """`cell` for arrays."""
        box = self.box
        inside = (lat >= box.south) & (lat <= box.north) & (lon >= box.west) & (lon <= box.east)
        row = np.floor((lat - box.south) / (box.north - box.south) * self.rows)
        col = np.floor((lon - box.west) / (box.east - box.west) * self.cols)
        cell = np.minimum(row, self.rows - 1) * self.cols + np.minimum(col, self.cols - 1)
        return np.where(inside, cell, OFF_MAP).astype(np.int32)

    @cached_property
    def centre_lat(self) -> Floats:
        """Each cell's central latitude, to six decimals."""
        share = (np.arange(self.size) // self.cols + 0.5) / self.rows
        return np.round(self.box.south + share * (self.box.north - self.box.south), 6)

    @cached_property
    def centre_lon(self) -> Floats:
        """Each cell's central longitude, to six decimals."""
        share = (np.arange(self.size) % self.cols + 0.5) / self.cols
        return np.round(self.box.west + share * (self.box.east - self.box.west), 6)

    def distance_m(self, a: ArrayLike, b: ArrayLike) -> NDArray[np.float64]:
        """The paper's d_g: the straight line between cell centres. Broadcasts."""
        row_a, col_a = np.divmod(np.asarray(a, np.int64), self.cols)
        row_b, col_b = np.divmod(np.asarray(b, np.int64), self.cols)
        return np.hypot(
            (row_a - row_b) * (self.height_m / self.rows),
            (col_a - col_b) * (self.width_m / self.cols),
        )
