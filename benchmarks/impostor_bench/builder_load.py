"""How large a fleet one builder keeps up with.

    python -m impostor_bench.builder_load [VEHICLES...]

Each vehicle drives without a break in a simulated city of 10,000 cells and sends a fix a minute.
A first rebuild counts a whole window. The timed one counts the next hour, as every later one does.
"""

import sys
import tempfile
import time
from pathlib import Path
from statistics import linear_regression

import numpy as np

from impostor.errors import ImpostorError
from impostor.limits import WINDOW_S
from impostor.randomness import new_secret, offline_rng
from impostor.redis_client import Client
from impostor.store.feed import Feed
from impostor.store.models import Models
from impostor.store.trajectories import Trajectories
from impostor.traces.clock import FeedClock
from impostor.traces.fixes import UNKNOWN, Tracks
from impostor.traces.simulation import SIMULATED_START
from impostor_bench.country import car
from impostor_services.builder.rebuild import rebuild
from impostor_services.builder.service import learning_map
from impostor_services.local.embedded import EmbeddedServer
from impostor_services.runtime.context import connect_redis
from impostor_services.runtime.loop import run_loop
from impostor_services.runtime.settings import Settings

_AT_ONCE = 500


async def _drive(client: Client, settings: Settings, vehicles: int, minutes: range) -> None:
    chart, rng = learning_map(settings).chart, offline_rng(b"builder")
    now, times = SIMULATED_START + 60 * minutes.stop, SIMULATED_START + 60 * np.array(minutes)
    for first in range(0, vehicles, _AT_ONCE):
        names = [f"{number:032x}" for number in range(first, min(first + _AT_ONCE, vehicles))]
        lat, lon = np.concatenate([car(0, rng)[:, minutes] for _ in names], axis=1)
        vehicle = np.arange(len(names), dtype=np.int32).repeat(len(minutes))
        flags, cells = np.full(len(lat), UNKNOWN, np.int8), chart.cells(lat, lon)
        tracks = Tracks(names, vehicle, np.tile(times, len(names)), cells, flags, flags)
        await Trajectories(client, chart).append(tracks, now, builder_runs=True)
    clock = FeedClock()
    for name in names[:10]:
        clock.observe(name, now, time.time())
    await Feed(client).note_fixes(clock, vehicles * len(minutes), int(times[0]))


async def _hourly_rebuild(settings: Settings, vehicles: int) -> tuple[float, float]:
    """Its processor seconds, in the builder and in Redis."""
    client = await connect_redis(settings)

    async def spent_s() -> tuple[float, float]:
        info = await client.info("cpu")
        return time.process_time(), info["used_cpu_user"] + info["used_cpu_sys"]

    await Models(client).learn_on(learning_map(settings))
    window = WINDOW_S // 60
    for minutes in range(window), range(window, window + 60):
        await _drive(client, settings, vehicles, minutes)
        before, report = await spent_s(), await rebuild(client, settings)
        if report.outcome != "swapped" or report.fixes != vehicles * len(minutes):
            raise ImpostorError(f"the rebuild went wrong: {report}")
    after = await spent_s()
    await client.aclose()
    return after[0] - before[0], after[1] - before[1]


def main() -> None:
    runs = []
    print("vehicles  builder s  Redis s")
    for vehicles in [*map(int, sys.argv[1:])] or [5000, 25_000]:
        with tempfile.TemporaryDirectory() as folder, EmbeddedServer(Path(folder)) as server:
            settings = Settings(secret=new_secret(), redis=server.url)
            builder_s, redis_s = run_loop(_hourly_rebuild(settings, vehicles))
        print(f"{vehicles:8,} {builder_s:10.1f} {redis_s:8.1f}")
        runs.append((vehicles, builder_s + redis_s))
    if len(runs) > 1:
        each_s, fixed_s = linear_regression([run[0] for run in runs], [run[1] for run in runs])
        most = (3600 - fixed_s) / each_s
        print(f"{each_s * 1e3:.2f} ms a vehicle: a rebuild takes an hour at {most:,.0f} vehicles")


if __name__ == "__main__":
    main()
