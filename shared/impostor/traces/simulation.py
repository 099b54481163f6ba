"""A simulated fleet in a simulated city, for the demo and for tests. No real trace went into it.

The city has homes round its edge, offices in the middle, a night-life quarter and a railway
station, joined by a grid of roads. What draws trips changes with the hour (UTC), so the map has
semantic classes to find.
"""

import codecs
import csv
import math
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np
from numpy.typing import NDArray

from impostor.errors import InputError
from impostor.grid import Box
from impostor.randomness import Keyring, offline_rng
from impostor.traces.fixes import UNKNOWN, Fixes

# 12×12 km of the open Atlantic, so that nobody takes the result for real people's movements.
SIMULATED_BOX = Box(10.0, -30.0, 10.108, -29.89)
SIMULATED_START = 1_704_067_200  # Monday 2024-01-01, 00:00 UTC
FIX_EVERY_S = 60

_ROWS_AT_ONCE = 100_000  # as Python objects, which take ten times the memory
_SIDE_KM = 12.0
_HOME, _WORK, _NIGHT, _STATION = range(4)
# For each kind of district: its centres as (east, north) and their spread, in km.
_DISTRICTS = (
    (((2.0, 2.5), (2.0, 9.0), (9.5, 10.0), (10.0, 5.5), (6.0, 1.5), (5.5, 10.5)), 1.2),
    (((6.0, 6.0), (4.0, 5.5)), 0.9),
    (((8.0, 7.5), (3.5, 7.5)), 0.6),
    (((9.5, 2.0),), 0.5),
)
# The share of fares that start, and that end, in each kind of district, by quarter of the day.
_PICK_UPS = (
    (0.1, 0.05, 0.75, 0.1),
    (0.7, 0.1, 0.05, 0.15),
    (0.2, 0.6, 0.1, 0.1),
    (0.3,) * 3 + (0.1,),
)
_DROP_OFFS = (
    (0.8, 0.05, 0.1, 0.05),
    (0.1, 0.7, 0.05, 0.15),
    (0.5, 0.2, 0.15, 0.15),
    (0.4, 0.05, 0.5, 0.05),
)

_Point = tuple[float, float]


class _Itinerary:
    """One vehicle's corners and stops. Time is in seconds from the first midnight."""

    def __init__(self, rng: np.random.Generator, at: _Point, time_s: float) -> None:
        self.rng, self.at, self.time_s = rng, at, time_s
        self.marks = [(time_s, *at, 0)]

    def wait_until(self, time_s: float) -> None:
        self.time_s = max(time_s, self.time_s + 1)
        self.marks.append((self.time_s, *self.at, 0))

    def drive(self, to: _Point, busy: int) -> None:
        """Join the nearest road, turn once, and leave the road near `to`."""
        first, last = _junction(self.at), _junction(to)
        turn = (first[0], last[1]) if self.rng.random() < 0.6 else (last[0], first[1])
        rush = self.time_s // 3600 % 24 in (7, 8, 17, 18)
        speed_kmh = self.rng.uniform(0.8, 1.2) * (20 if rush else 30)
        for corner in (first, turn, last, to):
            self.time_s += 1 + math.dist(self.at, corner) / speed_kmh * 3600
            self.at = corner
            self.marks.append((self.time_s, *corner, busy))


def simulate(
    vehicles: int,
    hours: float,
    seed: int,
    kind: Literal["taxi", "car"] = "taxi",
    start: int = SIMULATED_START,
) -> Fixes:
    """A fix a minute from each vehicle. Taxis report occupancy, and private cars ignition."""
    if vehicles < 1 or not 0 < hours < math.inf or kind not in ("taxi", "car"):
        raise InputError("a simulated fleet needs a vehicle, some hours, and a kind: taxi or car")
    keyring = Keyring.from_seed(seed)
    names = [f"sim-{kind}-{n:0{max(4, len(str(vehicles)))}}" for n in range(vehicles)]
    midnight, end = start - start % 86_400, start + math.ceil(hours * 3600)
    parts = []
    for name in names:
        rng = offline_rng(keyring.vehicle_key(name))
        time = np.arange(start + rng.integers(FIX_EVERY_S), end, FIX_EVERY_S, dtype=np.int64)
        plan = (_taxi if kind == "taxi" else _car)(rng, start - midnight, end - midnight)
        mark_s, east, north, busy = np.array(plan.marks).T
        noise_km = offline_rng(keyring.vehicle_key(name), b"noise").normal(0, 0.008, (len(time), 2))
        parts.append(
            (
                time,
                np.interp(time - midnight, mark_s, north) + noise_km[:, 0],
                np.interp(time - midnight, mark_s, east) + noise_km[:, 1],
                busy[np.searchsorted(mark_s, time - midnight)].astype(np.int8),
            )
        )
    time, north, east, busy = (np.concatenate(column) for column in zip(*parts, strict=True))
    vehicle = np.repeat(np.arange(vehicles, dtype=np.int32), [len(part[0]) for part in parts])
    unknown = np.full(len(time), UNKNOWN, np.int8)
    flags = (busy, unknown) if kind == "taxi" else (unknown, busy)
    return Fixes(names, vehicle, time, *_degrees(north, east), *flags)


def write_csv(fixes: Fixes, path: Path | str) -> None:
    """Write the plain form, with `occupied` and `ignition` where any fix has them."""
    with open(path, "wb") as stream:
        stream_csv(fixes, stream)


def stream_csv(fixes: Fixes, stream: BinaryIO) -> None:
    """`write_csv`, to an open file."""
    flags = [name for name in ("occupied", "ignition") if (getattr(fixes, name) != UNKNOWN).any()]
    writer = csv.writer(codecs.getwriter("utf-8")(stream), lineterminator="\n")
    writer.writerow(["vehicle", "time", "lat", "lon", *flags])
    for start in range(0, len(fixes), _ROWS_AT_ONCE):
        part = fixes.take(np.arange(start, min(start + _ROWS_AT_ONCE, len(fixes))))
        columns = [
            [part.names[vehicle] for vehicle in part.vehicle.tolist()],
            *(column.tolist() for column in (part.time, part.lat, part.lon)),
            *(["" if f == UNKNOWN else f for f in getattr(part, name).tolist()] for name in flags),
        ]
        writer.writerows(zip(*columns, strict=True))


def _taxi(rng: np.random.Generator, start_s: int, end_s: int) -> _Itinerary:
    plan = _Itinerary(rng, _place(rng, _HOME), start_s - 3600)
    while plan.time_s < end_s:
        quarter = int(plan.time_s // 21_600 % 4)
        hails = [_place(rng, kind) for kind in rng.choice(4, 3, p=_PICK_UPS[quarter])]
        plan.drive(min(hails, key=lambda hail: math.dist(hail, plan.at)), busy=0)
        plan.wait_until(plan.time_s + 120 + rng.exponential(600 if quarter == 0 else 200))
        plan.drive(_place(rng, rng.choice(4, p=_DROP_OFFS[quarter])), busy=1)
        plan.wait_until(plan.time_s + 60)
    return plan


def _car(rng: np.random.Generator, start_s: int, end_s: int) -> _Itinerary:
    home, work, haunt = (_place(rng, kind) for kind in (_HOME, _WORK, _NIGHT))
    leaves_h = rng.normal(7.8, 0.8)
    plan = _Itinerary(rng, home, 0)
    for midnight in range(0, end_s, 86_400):
        outings = [(leaves_h, work)]
        if rng.random() < 0.3:
            outings += [(12.2, _place(rng, rng.choice([_WORK, _STATION]))), (13.3, work)]
        outings.append((leaves_h + 9, home))
        if rng.random() < 0.4:
            outings += [(19.7, haunt if rng.random() < 0.6 else _place(rng, _NIGHT)), (22.5, home)]
        for hour, to in outings:
            plan.wait_until(max(plan.time_s + 900, midnight + rng.normal(hour, 0.3) * 3600))
            plan.drive(to, busy=1)
    plan.wait_until(end_s)
    return plan


def _place(rng: np.random.Generator, district: int) -> _Point:
    centres, spread_km = _DISTRICTS[district]
    east, north = np.clip(rng.normal(centres[rng.integers(len(centres))], spread_km), 0.1, 11.9)
    return float(east), float(north)


def _junction(near: _Point) -> _Point:
    return math.floor(near[0]) + 0.5, math.floor(near[1]) + 0.5


def _degrees(
    north_km: NDArray[np.float64], east_km: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    box = SIMULATED_BOX
    return (
        np.round(box.south + north_km / _SIDE_KM * (box.north - box.south), 6),
        np.round(box.west + east_km / _SIDE_KM * (box.east - box.west), 6),
    )
