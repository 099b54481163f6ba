"""Simulated fleets in several cities, and on the road between two of them."""

from dataclasses import replace

import numpy as np

from impostor.traces.fixes import UNKNOWN, Fixes
from impostor.traces.simulation import SIMULATED_BOX, SIMULATED_START, simulate

WEST, EAST = (40.0, -100.0), (40.0, -95.3)  # 400 km apart


def city(name, lat, lon, vehicles=20, hours=8, seed=1, **options):
    """The simulated city, with its middle moved to a point."""
    fixes, box = simulate(vehicles, hours, seed, **options), SIMULATED_BOX
    east = (fixes.lon - (box.west + box.east) / 2) / np.cos(np.radians(lat))
    return replace(
        fixes,
        names=[f"{name}-{number:03}" for number in range(vehicles)],
        lat=fixes.lat - (box.south + box.north) / 2 + lat,
        lon=(east + lon + 180) % 360 - 180,
    )


def drive(name, start, end, at=SIMULATED_START, minutes=300):
    """One vehicle's straight drive, with a fix a minute."""
    lat, lon = np.linspace(start, end, minutes).T
    flags = np.full(minutes, UNKNOWN, np.int8)
    time = at + 60 * np.arange(minutes)
    return Fixes([name], np.zeros(minutes, np.int32), time, lat, lon, flags, flags)


def lorries(start=WEST, end=EAST, vehicles=6):
    ways = (start, end), (end, start)
    return together(
        *(drive(f"lorry-{n}", *ways[n % 2], SIMULATED_START + 700 * n) for n in range(vehicles))
    )


def together(*fleets):
    firsts = np.cumsum([0, *(len(fleet.names) for fleet in fleets)]).tolist()
    vehicle = [fleet.vehicle + first for fleet, first in zip(fleets, firsts, strict=False)]
    columns = [
        np.concatenate([getattr(fleet, column) for fleet in fleets])
        for column in ("time", "lat", "lon", "occupied", "ignition")
    ]
    names = [name for fleet in fleets for name in fleet.names]
    return Fixes(names, np.concatenate(vehicle), *columns)


def km_from(point, lat, lon):
    east = ((np.asarray(lon) - point[1] + 180) % 360 - 180) * np.cos(np.radians(point[0]))
    return np.hypot(np.asarray(lat) - point[0], east) * 111.195
