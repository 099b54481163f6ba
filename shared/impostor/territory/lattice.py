"""The chart of the whole globe. It follows from the cell size alone, so no centre ever moves.

Rows are equally high everywhere. They lie in bands of latitude, and each band has as many columns
as keep its cells square. Cells come in blocks of four by four, and a block is also a coarse cell.
Fine cells are numbered by row and column from the south pole and the 180th meridian, and then the
blocks likewise, so sorting cells of one size sorts their centres by (lat, lon).

Stored cells depend on every number here.
"""

import math
import struct
from functools import lru_cache

import numpy as np

from impostor.arrays import Flags, Floats, Ints
from impostor.grid import METRES_PER_DEGREE, Spread, check_cell_size, margin_of

BLOCK = 4  # cells along a block's side
# Within a band this high, a cell's width is true to 2 % at 45° of latitude, and 4 % at 60°.
_BAND_DEG = 2.3


class Lattice:
    latitudes = (-90.0, 90.0)

    def __init__(self, cell_size_m: float) -> None:
        check_cell_size(cell_size_m)
        block_rows = math.ceil(180 * METRES_PER_DEGREE / (BLOCK * cell_size_m))
        block_deg = 180 / block_rows
        self._band_rows = BLOCK * max(1, round(_BAND_DEG / block_deg))
        self.rows = BLOCK * block_rows
        self._row_deg = block_deg / BLOCK
        edges = np.r_[0 : self.rows : self._band_rows, self.rows] * self._row_deg - 90
        self._edges_deg: list[float] = edges.tolist()
        middles = np.radians(edges[:-1] + edges[1:]) / 2
        self._cols = BLOCK * np.rint(360 * np.cos(middles) / block_deg).clip(1).astype(np.int64)
        self._cols_by_band: list[int] = self._cols.tolist()
        self._width = BLOCK * 2 * block_rows
        self.first_block = self.rows * self._width
        self.size = self.first_block + self.first_block // BLOCK**2
        self.identity = struct.pack("<7sq", b"lattice", block_rows)
        self.side_m = self._row_deg * METRES_PER_DEGREE
        self.diagonal_m = math.sqrt(2) * self.side_m
        self._margin = margin_of(self.side_m) / self.side_m  # in cells

    def cell(self, lat: float, lon: float) -> int:
        """The fine cell that holds a point."""
        row = min(int((lat + 90) / self._row_deg), self.rows - 1)
        cols = self._cols_by_band[row // self._band_rows]
        return row * self._width + int((lon + 180) / 360 * cols) % cols

    def cells(self, lat: Floats, lon: Floats) -> Ints:
        row = ((lat + 90) / self._row_deg).astype(np.int64).clip(0, self.rows - 1)
        cols = self._cols[row // self._band_rows]
        return row * self._width + np.floor((lon + 180) / 360 * cols).astype(np.int64) % cols

    def beside(self, lat: float, lon: float) -> tuple[int, ...]:
        margin, north, near = self._margin, (lat + 90) / self._row_deg, set()
        band = min(int(north), self.rows - 1) // self._band_rows
        east = (lon + 180) / 360 * self._cols_by_band[band]
        if margin < north % 1 < 1 - margin and margin < east % 1 < 1 - margin:
            return ()
        for row in {min(int(north + step), self.rows - 1) for step in (-margin, margin)}:
            cols = self._cols_by_band[row // self._band_rows]
            east, first = (lon + 180) / 360 * cols + cols, row * self._width
            near |= {first + int(east - margin) % cols, first + int(east + margin) % cols}
        return tuple(near - {self.cell(lat, lon)}) if len(near) > 1 else ()

    def block(self, cell: int) -> int:
        """The block that holds a fine cell."""
        row, col = divmod(cell, self._width)
        return self.first_block + row // BLOCK * (self._width // BLOCK) + col // BLOCK

    def blocks(self, cells: Ints) -> Ints:
        """`block` for arrays. A block stands for itself."""
        row, col = np.divmod(cells, self._width)
        return np.where(cells < self.first_block, self.at(row // BLOCK, col // BLOCK, True), cells)

    def within(self, blocks: Ints) -> Ints:
        """The fine cells of these blocks."""
        row, col = self.position(blocks)
        up, across = np.divmod(np.arange(BLOCK**2), BLOCK)
        return self.at(BLOCK * row[:, None] + up, BLOCK * col[:, None] + across, False).ravel()

    def position(self, cells: Ints) -> tuple[Ints, Ints]:
        """Each one's row and column, among cells of its own size."""
        coarse = cells >= self.first_block
        width = np.where(coarse, self._width // BLOCK, self._width)
        return np.divmod(cells - coarse * self.first_block, width)

    def at(self, row: Ints, col: Ints, coarse: bool) -> Ints:
        if coarse:
            return self.first_block + row * (self._width // BLOCK) + col
        return row * self._width + col

    def cols_in(self, row: Ints, coarse: bool | Flags) -> Ints:
        """How many columns go round the globe in each row."""
        scale = np.where(coarse, BLOCK, 1)
        return self._cols[row * scale // self._band_rows] // scale

    def are_blocks(self, cells: Ints) -> bool:
        if not ((self.first_block <= cells) & (cells < self.size)).all():
            return False
        row, col = self.position(cells)
        return bool((col < self.cols_in(row, True)).all())

    def centres(self, cells: Ints) -> tuple[Floats, Floats]:
        coarse, (row, col) = cells >= self.first_block, self.position(cells)
        lat = (row + 0.5) * np.where(coarse, BLOCK, 1) * self._row_deg - 90
        return np.round(lat, 6), np.round((col + 0.5) / self.cols_in(row, coarse) * 360 - 180, 6)

    def block_edges(self, blocks: Ints) -> Floats:
        """The south, west, north and east of each, as four rows."""
        (row, col), up = self.position(blocks), BLOCK * self._row_deg
        across = 360 / self.cols_in(row, True)
        south, west = row * up - 90, col * across - 180
        return np.array([south, west, np.minimum(south + up, 90), west + across])

    def spread(self, cell: int) -> Spread:
        scale, row = 1, cell // self._width
        if cell >= self.first_block:
            scale, row = BLOCK, (cell - self.first_block) // (self._width // BLOCK) * BLOCK
        band, cells = row // self._band_rows, scale / 2 + self._margin
        lat_deg, lon_deg = cells * self._row_deg, cells * 360 / self._cols_by_band[band]
        # Cells are widest on the side of the equator.
        south, north = self._edges_deg[band : band + 2]
        widest = math.cos(math.radians(min(max(0, south - lat_deg), north + lat_deg)))
        return Spread(lat_deg, lon_deg, math.hypot(lat_deg, lon_deg * widest) * METRES_PER_DEGREE)

    def inner(self, cells: Ints) -> Flags:
        return np.ones(len(cells), np.bool_)


lattice_of = lru_cache(maxsize=8)(Lattice)
