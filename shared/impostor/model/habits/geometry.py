"""Where cells lie from one another, for kernels. A table is quicker than dividing by the width."""

from typing import Annotated, Any

import numpy as np

from impostor.arrays import Records, records
from impostor.grid import Grid
from impostor.kernels import lean


class Position:
    row: Annotated[int, np.int32]
    col: Annotated[int, np.int32]


def positions_on(grid: Grid, record: type[Position], **columns: object) -> Any:
    """Each cell's record, which extends `Position` and is zero but for the `columns` given."""
    row, col = np.divmod(np.arange(grid.size), grid.cols)
    return records(record, grid.size, row=row, col=col, **columns)


@lean
def offset(positions: Records[Position], origin: int, cell: int) -> tuple[int, int]:
    """How many rows north and columns east of `origin` the cell lies."""
    start, end = positions[origin], positions[cell]
    return end.row - start.row, end.col - start.col


@lean
def square_distance(positions: Records[Position], origin: int, cell: int) -> int:
    """In cells, squared."""
    rows, cols = offset(positions, origin, cell)
    return rows * rows + cols * cols
