"""Where the fixes lie: a box for the bulk of them, and whether a given map fits."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Flags, Floats
from impostor.errors import InputError
from impostor.grid import Box

# The box is sought within this many degrees of latitude from the busiest spot: about 110 km.
_REACH = 1.0
_TAIL = 0.005  # the share of fixes left out on each side
_LEAST_SIDE = 0.06  # about 7 km, so that even a small recording has cells to hide in
_SPOTS = 4  # per degree


def bulk_box(lat: NDArray[np.float64], lon: NDArray[np.float64]) -> Box:
    """A box round the busiest place, which fixes from other cities do not stretch."""
    row, col = ((lat + 90) * _SPOTS).astype(int), ((lon + 180) * _SPOTS).astype(int)
    spots, counts = np.unique(row << 16 | col, return_counts=True)
    busiest = int(spots[counts.argmax()])
    mid_lat, mid_lon = (
        ((busiest >> 16) + 0.5) / _SPOTS - 90,
        ((busiest & 0xFFFF) + 0.5) / _SPOTS - 180,
    )
    stretch = 1 / max(0.05, math.cos(math.radians(mid_lat)))
    lon = lon - 360 * np.round((lon - mid_lon) / 360)
    near = (np.abs(lat - mid_lat) <= _REACH) & (np.abs(lon - mid_lon) <= _REACH * stretch)
    if near.sum() * 2 < len(near):
        raise InputError(
            "most fixes lie over 110 km from the busiest spot; choose a map with --bbox"
        )
    (south, top), (west, right) = _bulk(lat[near]), _bulk(lon[near])
    if west < -180 or right > 180:
        raise InputError(
            "the fixes lie across the 180th meridian, and a map across it is not supported; "
            "choose one side with --bbox"
        )
    south, top = _padded(south, top, _LEAST_SIDE, 90)
    west, right = _padded(west, right, _LEAST_SIDE * stretch, 180)
    return Box(south, west, top, right)


def check_map(lat: Floats, lon: Floats, holds: Callable[[Floats, Floats], Flags]) -> None:
    """Raise if under one fix in a thousand is on a map, or if far more would be when swapped."""
    can_swap = np.abs(lon) <= 90
    inside, swapped = holds(lat, lon).sum(), holds(lon[can_swap], lat[can_swap]).sum()
    if swapped > 10 * inside:
        raise InputError(
            "latitude and longitude look swapped: the fixes are on the map only the other way "
            "round; check --lat-column and --lon-column, and that the box is S,W,N,E"
        )
    if inside * 1000 < len(lat):
        raise InputError("next to none of the fixes are on the map; is it a map of another place?")


def in_box(box: Box, lat: Floats, lon: Floats) -> Flags:
    return (lat >= box.south) & (lat <= box.north) & (lon >= box.west) & (lon <= box.east)


def _bulk(degrees: NDArray[np.float64]) -> tuple[float, float]:
    ordered, outside = np.sort(degrees), int(len(degrees) * _TAIL)
    return float(ordered[outside]), float(ordered[-1 - outside])


def _padded(low: float, high: float, least: float, limit: float) -> tuple[float, float]:
    pad = max(0.02 * (high - low), (least - (high - low)) / 2)
    return max(-limit, round(low - pad, 3)), min(limit, round(high + pad, 3))
