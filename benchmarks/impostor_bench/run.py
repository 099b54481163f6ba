"""One run: the chosen parts in order, and what it ran on."""

import os
import platform
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from importlib.metadata import version
from pathlib import Path

from impostor.errors import ImpostorError
from impostor_bench import commands, growth
from impostor_bench.generators import generators
from impostor_bench.parts import BUS, TABLES
from impostor_bench.rows import Point, Row
from impostor_bench.workload import Workload

_MEASURES: dict[str, Callable[[Workload], Iterator[Row | Point]]] = {
    "build": commands.build,
    "generators": generators,
    "blend": commands.blend,
    "first-run": commands.first_run,
    "maps": growth.maps,
    "fixes": growth.fixes,
    "vehicles": growth.vehicles,
    "impostors": growth.impostors,
}


@dataclass
class Results:
    setting: dict[str, str]
    rows: dict[str, list[Row]] = field(default_factory=dict)  # by table
    points: dict[str, list[Point]] = field(default_factory=dict)  # by table
    failures: dict[str, str] = field(default_factory=dict)  # by part


def run(
    workload: Workload,
    parts: Sequence[str],
    kafka: str | None,
    redis: str | None,
    progress: Callable[[str], object],
) -> Results:
    """A part that fails is recorded with its cause, and the others still run.

    Ctrl-C ends the run, and keeps what has been measured.
    """
    results = Results(_setting(workload))
    for table, own in TABLES.items():
        chosen = [part for part in own if part in parts]
        measures: dict[str, Callable[[], Iterator[Row | Point]]]
        if chosen and own == BUS:
            from impostor_bench import bus

            # These share their servers, so they run as one.
            measures = {table: partial(bus.measure, workload, kafka, redis, chosen)}
        else:
            measures = {part: partial(_measure, part, workload, kafka, redis) for part in chosen}
        for part, measure in measures.items():
            try:
                progress(part)
                for result in measure():
                    if isinstance(result, Row):
                        results.rows.setdefault(table, []).append(result)
                    else:
                        results.points.setdefault(table, []).append(result)
            except ImpostorError as error:
                results.failures[part] = str(error)
            except KeyboardInterrupt:
                results.failures[part] = "interrupted"
                return results
    return results


def _measure(
    part: str, workload: Workload, kafka: str | None, redis: str | None
) -> Iterator[Row | Point]:
    """The parts that start servers are imported only when they run."""
    if part == "workers":
        from impostor_bench.bus_scale import workers

        return workers(workload, kafka, redis)
    if part == "gateway":
        from impostor_bench.gateway_rows import gateway

        return gateway(workload)
    return _MEASURES[part](workload)


def _setting(workload: Workload) -> dict[str, str]:
    grid, fixes = workload.parameters.grid, workload.fixes
    memory_gb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    libraries = "numpy", "numba", "scipy", "pandas", "networkx", "aiokafka"
    return {
        "traces": f"{len(fixes):,} fixes of {len(fixes.names):,} vehicles",
        "map": f"{grid.cols}×{grid.rows} cells of {grid.cell_size_m:g} m",
        "settings": f"{workload.impostors} impostors, {workload.repeats} repeats"
        + ", quick: the figures are not to be trusted" * workload.quick,
        "hardware": f"{_processor()}, {os.cpu_count()} cores, {memory_gb:.0f} GB",
        "software": f"{platform.system()}, Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in libraries),
        "when": f"{date.today()}, with a load average of {os.getloadavg()[0]:.1f} at the start",
    }


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())
