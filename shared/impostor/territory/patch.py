"""A region's grid on the lattice: a window round its blocks, whose other cells are closed."""

import struct
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Flags, Floats, Ints, index_in
from impostor.errors import InputError
from impostor.grid import OFF_MAP, Box, Edges, Grid, Spread
from impostor.territory.lattice import BLOCK, Lattice, lattice_of

# In cells. It keeps a window, and the box that stands for it in a catalog, under `MAX_CELLS`.
MOST_SIDE = 240

_WINDOW = struct.Struct("<?iiiHH")
_PARTS_A_DEGREE = 1000


class Window(NamedTuple):
    """Rows and columns of the lattice. Columns count from a meridian, so that bands line up."""

    coarse: bool
    meridian: int  # in thousandths of a degree
    first_row: int
    first_col: int
    rows: int
    cols: int

    @classmethod
    def round(cls, lattice: Lattice, cells: Ints, coarse: bool, meridian: int) -> "Window":
        row, col = _from_meridian(lattice, cells, coarse, meridian)
        rows, cols = (int(np.ptp(along)) + 1 for along in (row, col))
        return cls(coarse, meridian, int(row.min()), int(col.min()), rows, cols)

    def padded(self, lattice: Lattice, by: int) -> "Window":
        """With so many more cells on each side, but not past a pole."""
        pole = lattice.rows // BLOCK if self.coarse else lattice.rows
        first, stop = max(self.first_row - by, 0), min(self.first_row + self.rows + by, pole)
        wider = self._replace(first_col=self.first_col - by, cols=self.cols + 2 * by)
        return wider._replace(first_row=first, rows=stop - first)

    def numbers(self, lattice: Lattice, cells: Ints) -> Ints:
        """The window's own numbers for cells of the lattice that lie in it."""
        row, col = _from_meridian(lattice, cells, self.coarse, self.meridian)
        return (row - self.first_row) * self.cols + col - self.first_col

    def cells(self, lattice: Lattice) -> Ints:
        """The lattice's number for each of its cells."""
        row, col = np.divmod(np.arange(self.rows * self.cols), self.cols)
        row += self.first_row
        around = lattice.cols_in(row, self.coarse)
        col = (col + self.first_col + _column_at(self.meridian, around)) % around
        return lattice.at(row, col, self.coarse)


def _column_at(meridian: int, around: Ints) -> Ints:
    return np.rint((meridian / _PARTS_A_DEGREE + 180) / 360 * around).astype(np.int64)


def _from_meridian(lattice: Lattice, cells: Ints, coarse: bool, meridian: int) -> tuple[Ints, Ints]:
    row, col = lattice.position(cells)
    around = lattice.cols_in(row, coarse)
    return row, (col - _column_at(meridian, around) + around // 2) % around - around // 2


class Outline(NamedTuple):
    """All that is stored of a patch."""

    coarse: bool  # whether its cells are the blocks themselves
    meridian: int
    blocks: tuple[int, ...]  # in order

    @classmethod
    def of(cls, lattice: Lattice, blocks: Ints, coarse: bool) -> "Outline":
        lon = np.radians(lattice.centres(blocks)[1])
        middle = np.degrees(np.arctan2(np.sin(lon).sum(), np.cos(lon).sum()))
        return cls(coarse, round(middle * _PARTS_A_DEGREE), tuple(np.sort(blocks).tolist()))

    def cells(self, lattice: Lattice) -> Ints:
        blocks = np.array(self.blocks, np.int64)
        return blocks if self.coarse else np.sort(lattice.within(blocks))

    def window(self, lattice: Lattice) -> Window:
        return Window.round(lattice, self.cells(lattice), self.coarse, self.meridian)

    def fits(self, lattice: Lattice) -> bool:
        window = self.window(lattice)
        return max(window.rows, window.cols) <= MOST_SIDE

    def room_for(self, lattice: Lattice, blocks: Ints) -> Flags:
        """Which of these blocks still fit, if each that does is added in its turn."""
        window, cells = self.window(lattice), blocks if self.coarse else lattice.within(blocks)
        place = np.reshape(
            _from_meridian(lattice, cells, self.coarse, self.meridian), (2, len(blocks), -1)
        )
        spans = zip(*place.min(axis=2).tolist(), *(place.max(axis=2) + 1).tolist(), strict=True)
        south, west = window.first_row, window.first_col
        north, east, fit = south + window.rows, west + window.cols, []
        for s, w, n, e in spans:
            wider = min(south, s), min(west, w), max(north, n), max(east, e)
            fit.append(max(wider[2] - wider[0], wider[3] - wider[1]) <= MOST_SIDE)
            if fit[-1]:
                south, west, north, east = wider
        return np.array(fit, np.bool_)


@dataclass(frozen=True, kw_only=True, repr=False)
class Patch(Grid):
    """Its `box` stops at the 180th meridian, and its `edges` go on past it."""

    fine_size_m: float
    outline: Outline

    @classmethod
    def of(cls, fine_size_m: float, outline: Outline) -> "Patch":
        lattice, blocks = lattice_of(fine_size_m), np.array(outline.blocks, np.int64)
        sound = len(blocks) and (np.diff(blocks) > 0).all() and lattice.are_blocks(blocks)
        if not (sound and abs(outline.meridian) <= 180 * _PARTS_A_DEGREE and outline.fits(lattice)):
            raise InputError("a region does not fit its lattice")
        south, west, north, east = _unwrapped_edges(lattice, outline)
        box = Box(south, max(west, -180), north, min(east, 180))
        size_m = fine_size_m * (BLOCK if outline.coarse else 1)
        return cls(box, size_m, fine_size_m=fine_size_m, outline=outline)

    @cached_property
    def lattice(self) -> Lattice:
        return lattice_of(self.fine_size_m)

    @cached_property
    def window(self) -> Window:
        return self.outline.window(self.lattice)

    @cached_property
    def on_lattice(self) -> Ints:
        """The lattice's number for each cell."""
        return self.window.cells(self.lattice)

    @cached_property
    def _open_cells(self) -> tuple[Ints, NDArray[np.int32]]:
        """By the lattice's numbers, in order; and by its own, with OFF_MAP at the end."""
        cells = self.outline.cells(self.lattice)
        return cells, np.r_[self.window.numbers(self.lattice, cells), OFF_MAP].astype(np.int32)

    def from_lattice(self, cells: Ints) -> NDArray[np.int32]:
        """The open cell that holds each of the lattice's, or OFF_MAP."""
        theirs, own = self._open_cells
        return own[index_in(theirs, self.lattice.blocks(cells) if self.window.coarse else cells)]

    @cached_property
    def open(self) -> Flags:
        return np.isin(np.arange(self.size), self._open_cells[1])

    @cached_property
    def edges(self) -> Edges:
        south, west, north, east = _unwrapped_edges(self.lattice, self.outline)
        west, east = west + 360 * (west < -180), east - 360 * (east > 180)
        return south, round(west, 6), north, round(east, 6)

    @cached_property
    def identity(self) -> bytes:
        return _WINDOW.pack(*self.window)

    @cached_property
    def edition(self) -> bytes:
        """Its `identity`, and a check on which cells are open."""
        return self.identity + crc32(np.array(self.outline.blocks, "<i8").tobytes()).to_bytes(
            4, "little"
        )

    def cells_of_edition(self, edition: bytes) -> Ints:
        """`on_lattice` of another patch on the same lattice."""
        window = Window(*_WINDOW.unpack_from(edition))
        if max(window.rows, window.cols) > MOST_SIDE:
            raise InputError("a region does not fit its lattice")
        return window.cells(self.lattice)

    @cached_property
    def layout(self) -> str:
        return f"{self.lattice.identity.hex()} {self.identity.hex()}"

    @cached_property
    def rows(self) -> int:
        return self.window.rows

    @cached_property
    def cols(self) -> int:
        return self.window.cols

    @cached_property
    def height_m(self) -> float:
        return self.rows * self.lattice.side_m * (BLOCK if self.window.coarse else 1)

    @cached_property
    def width_m(self) -> float:
        return self.height_m / self.rows * self.cols

    @cached_property
    def radius_m(self) -> float:
        return max(self.spread(cell).radius_m for cell in (0, self.size // 2, self.size - 1))

    def spread(self, cell: int) -> Spread:
        return self.lattice.spread(int(self.on_lattice[cell]))

    def cell(self, lat: float, lon: float) -> int:
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            return OFF_MAP
        return self._by_lattice.get(self._own_size(self.lattice.cell(lat, lon)), OFF_MAP)

    def beside(self, lat: float, lon: float) -> tuple[int, ...]:
        near = self.lattice.beside(lat, lon)
        own = {self._by_lattice.get(self._own_size(cell), OFF_MAP) for cell in near}
        return tuple(own - {OFF_MAP, self.cell(lat, lon)}) if own else ()

    def _own_size(self, cell: int) -> int:
        return self.lattice.block(cell) if self.window.coarse else cell

    @cached_property
    def _by_lattice(self) -> dict[int, int]:
        theirs, own = self._open_cells
        return dict(zip(theirs.tolist(), own[:-1].tolist(), strict=True))

    def cells(self, lat: Floats, lon: Floats) -> NDArray[np.int32]:
        return self.from_lattice(self.lattice.cells(lat, lon))

    @cached_property
    def centre_lat(self) -> Floats:
        return self.lattice.centres(self.on_lattice)[0]

    @cached_property
    def centre_lon(self) -> Floats:
        return self.lattice.centres(self.on_lattice)[1]


def _unwrapped_edges(lattice: Lattice, outline: Outline) -> Edges:
    souths, wests, norths, easts = lattice.block_edges(np.array(outline.blocks, np.int64))
    turns = 360 * np.rint(((wests + easts) / 2 - outline.meridian / _PARTS_A_DEGREE) / 360)
    sides = souths.min(), (wests - turns).min(), norths.max(), (easts - turns).max()
    south, west, north, east = np.round(sides, 6).tolist()
    return south, west, north, east
