"""Where the fleet is, in two tallies: by block, to find regions; and what no region holds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from impostor.arrays import Floats, Ints
from impostor.model.counts import Counts
from impostor.model.tally import Tally
from impostor.territory.lattice import Lattice

BLOCKS, LEFT_OUT = "blocks", "left_out"

# What is left out is told by squares of half a degree, numbered by row from the south-west.
_SQUARES_A_DEGREE = 2
_COLS = 360 * _SQUARES_A_DEGREE
SQUARES = (180 * _SQUARES_A_DEGREE + 1) * _COLS


def block_census(lattice: Lattice, cells: Ints, bits: Ints) -> Counts:
    """Given each fix's cell and its vehicle's bit. It counts arrivals, and totals fixes."""
    return Counts({BLOCKS: _runs(lattice.blocks(cells), bits)})


def left_out_census(lat: Floats, lon: Floats, bits: Ints) -> Counts:
    return Counts({LEFT_OUT: Tally.of(_squares(lat, lon).astype(np.int64), bits.astype(np.uint64))})


def taken_in(counts: Counts, lat: Floats, lon: Floats) -> Counts:
    """Forget what was left out round these points, which a region now holds."""
    if (out := counts.tallies.get(LEFT_OUT)) is None:
        return counts
    still = out.take(~np.isin(out.key, _squares(lat, lon)))
    return replace(counts, tallies=counts.tallies | {LEFT_OUT: still})


def places_left_out(tallies: Mapping[str, Tally]) -> list[tuple[float, float, int]]:
    """Each square's middle and its fixes, the fullest first."""
    if (out := tallies.get(LEFT_OUT)) is None:
        return []
    row, col = np.divmod(out.key, _COLS)
    lat, lon = (row + 0.5) / _SQUARES_A_DEGREE - 90, (col + 0.5) / _SQUARES_A_DEGREE - 180
    places = zip(lat.tolist(), lon.tolist(), out.count.tolist(), strict=True)
    return sorted(places, key=lambda place: -place[2])


def _squares(lat: Floats, lon: Floats) -> Ints:
    row, col = (
        ((deg + at) * _SQUARES_A_DEGREE).astype(np.int64) for deg, at in ((lat, 90), (lon, 180))
    )
    return row * _COLS + col % _COLS


def _runs(key: Ints, bits: Ints) -> Tally:
    starts = np.flatnonzero(np.r_[len(key) > 0, (key[1:] != key[:-1]) | (bits[1:] != bits[:-1])])
    lengths = np.diff(np.r_[starts, len(key)])
    return Tally.of(key[starts].astype(np.int64), bits[starts].astype(np.uint64), lengths)
