"""A simulated country beside one of its cities: the build, the tables and a query's time.

    python -m impostor_bench.country [CITIES]

Each city is 104 km square with a street along every row and column of cells. The cities stand in
rows of five, 300 km apart, and lorries shuttle between neighbours.
"""

import sys
import tempfile
import time
import tracemalloc
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from impostor.arrays import Floats
from impostor.grid import METRES_PER_DEGREE
from impostor.model.file import load
from impostor.model.model import Model
from impostor.randomness import offline_rng
from impostor.synthesis.blender import Blender, Query, VehicleState
from impostor.synthesis.registry import blender_for
from impostor.traces.simulation import SIMULATED_START
from impostor_bench import processes

_SIDE_KM, _APART_KM, _IN_A_ROW = 104, 300, 5
_CARS, _LORRIES, _MINUTES = 100, 6, 3 * 1440
_CAR_KMH, _LORRY_KMH = 45, 80
# In the South Atlantic, so that nobody takes it for real people's movements.
_LAT, _LON = -35.0, -25.0
_ASKING, _QUERIES_EACH, _REPEATS = 1000, 20, 3


def _driven(corners_km: Floats, speed_kmh: float, rng: np.random.Generator) -> Floats:
    """A fix a minute, as latitudes and longitudes."""
    legs_km = np.hypot(*np.diff(corners_km, axis=0).T)
    reached = np.r_[0, np.cumsum(legs_km / speed_kmh * 60 * rng.uniform(0.8, 1.2, len(legs_km)))]
    north, east = (np.interp(np.arange(_MINUTES), reached, axis) for axis in corners_km.T)
    lat = _LAT + north * 1000 / METRES_PER_DEGREE
    lon = _LON + east * 1000 / METRES_PER_DEGREE / np.cos(np.radians(_LAT + 4))
    return np.round([lat, lon], 5)


def _middle_km(city: int) -> Floats:
    return np.array(divmod(city, _IN_A_ROW)) * float(_APART_KM)


def car(city: int, rng: np.random.Generator) -> Floats:
    """Each leg goes north or south, and the next east or west."""
    north, east = rng.uniform(-_SIDE_KM / 2, _SIDE_KM / 2, (2, _MINUTES // 30)).repeat(2, axis=1)
    return _driven(_middle_km(city) + np.c_[north[1:], east[:-1]], _CAR_KMH, rng)


def _lorry(one: int, other: int, rng: np.random.Generator) -> Floats:
    ends = np.tile([_middle_km(one), _middle_km(other)], (_MINUTES // 300, 1))
    return _driven(ends + rng.normal(0, 0.3, ends.shape), _LORRY_KMH, rng)


def write_country(path: Path, cities: int) -> int:
    """Returns how many fixes it wrote."""
    rng = offline_rng(b"country")
    tracks = [car(city, rng) for city in range(cities) for _ in range(_CARS)]
    for city in range(cities):
        for other in city + _IN_A_ROW, city + 1 if (city + 1) % _IN_A_ROW else cities:
            tracks += [_lorry(city, other, rng) for _ in range(_LORRIES * (other < cities))]
    lat, lon = np.concatenate(tracks, axis=1)
    vehicle, minute = np.divmod(np.arange(len(lat)), _MINUTES)
    seconds = SIMULATED_START + 60 * minute + vehicle % 60
    csv.write_csv(pa.table({"vehicle": vehicle, "time": seconds, "lat": lat, "lon": lon}), path)
    return len(lat)


def _query_us(blender: Blender, cities: int) -> float:
    """New cars of all the cities ask in turn, a poll at a time. The first is not timed."""
    rng, states = offline_rng(b"asking"), defaultdict[int, VehicleState](VehicleState)
    tracks = np.array([car(n % cities, rng)[:, ::5] for n in range(_ASKING)])
    spent_s = 0.0
    for step in range(1 + _QUERIES_EACH):
        cells = blender.chart.cells(*tracks[:, :, step].T).tolist()
        at = SIMULATED_START + 300 * step
        poll = [Query(b"%32d" % n, states[n], at, cell, 10) for n, cell in enumerate(cells)]
        start = time.thread_time()
        batches = blender.blend_all(poll)
        spent_s += (time.thread_time() - start) * bool(step)
        if failed := [batch for batch in batches if isinstance(batch, Exception)]:
            raise failed[0]
    return spent_s / (_ASKING * _QUERIES_EACH) * 1e6


def _served(model: Model) -> tuple[Blender, float, float]:
    """A blender with every region ready, the seconds that took, and the megabytes that it holds."""
    tracemalloc.start()
    start, blender = time.process_time(), blender_for(model)
    for region, numbers in zip(model.regions, model.territory.numbers, strict=True):
        blender.blend(b"", VehicleState(), SIMULATED_START, int(numbers[region.visited[0]]), 1)
    held_mb = tracemalloc.get_traced_memory()[0] / 1e6
    tracemalloc.stop()
    return blender, time.process_time() - start, held_mb


def main() -> None:
    blenders = {}
    print("cities  regions  visited cells  million fixes  build s  peak MB  tables s  tables MB")
    for cities in 1, int(sys.argv[1]) if sys.argv[1:] else 20:
        with tempfile.TemporaryDirectory() as folder:
            traces, file = Path(folder, "traces.csv"), Path(folder, "model")
            fixes = write_country(traces, cities)
            build = processes.impostor(["build", traces, "--out", file])
            model = load(file)
        blender_for(model.regions[0])  # so that loading the kernels is not counted
        blenders[cities], ready_s, held_mb = _served(model)
        visited = sum(len(region.visited) for region in model.regions)
        print(
            f"{cities:6} {len(model.regions):8} {visited:14,} {fixes / 1e6:14.1f} "
            f"{build.seconds:8.1f} {build.peak_mb:8,.0f} {ready_s:9.1f} {held_mb:10,.0f}"
        )
    for _ in range(_REPEATS):
        times = {cities: _query_us(blender, cities) for cities, blender in blenders.items()}
        each = ", ".join(f"{us:.1f} µs with {cities}" for cities, us in times.items())
        print(f"a query: {each}; ratio {times[max(times)] / times[1]:.2f}")


if __name__ == "__main__":
    main()
