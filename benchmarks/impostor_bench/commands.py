"""`impostor build` and `impostor blend` as whole processes, beside pandas reading a CSV."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from impostor.synthesis.registry import DEFAULT_GENERATOR, GENERATORS
from impostor_bench.processes import Arguments, Usage, build_command, impostor, pandas_read
from impostor_bench.queries import vehicles_asking
from impostor_bench.rows import Row
from impostor_bench.workload import Workload, first_vehicles, write_plain_csv

# A few over 60,000, as reading the fixes again drops a few.
BLENDED_QUERIES = 60_100
_READ = "pandas read"


def build(workload: Workload) -> Iterator[Row]:
    out, csv = workload.folder / "timed.model", workload.seed_csv
    command = build_command([csv], workload.parameters, out)
    if not workload.quick:
        impostor(command)  # compiles any kernel that is not in the cache yet
    reads, builds = _in_turn(workload, [command])
    note = f"{len(workload.seed_fixes):,} fixes"
    yield Row("build", "s", _seconds(builds), _READ, _seconds(reads), at_most=5, note=note)
    yield Row("build, peak memory", "MB", _peaks(builds), _READ, _peaks(reads))

    if workload.given:
        command = build_command(workload.given, workload.parameters, out)
        builds = [impostor(command) for _ in range(workload.repeats)]
        work, note = "build from the files as given", f"{len(workload.fixes):,} usable fixes"
        yield Row(work, "s", _seconds(builds), at_most=30, note=note)
        yield Row(f"{work}, peak memory", "MB", _peaks(builds), at_most=1500)


def blend(workload: Workload) -> Iterator[Row]:
    fixes = vehicles_asking(
        workload.fixes, workload.parameters.grid, workload.scaled(BLENDED_QUERIES)
    )
    csv, out = write_plain_csv(fixes, workload.folder / "asking.csv"), workload.folder / "blended"
    if not workload.quick:
        for name in GENERATORS:
            impostor(_blend_command(workload, _small_csv(workload), name, out))
    commands = [_blend_command(workload, csv, name, out) for name in GENERATORS]
    reads, *blends = _in_turn(workload, commands)
    with out.open("rb") as lines:
        note = f"{sum(1 for _ in lines):,} queries"
    for name, runs in zip(GENERATORS, blends, strict=True):
        work = f"blend with `{name}`"
        yield Row(work, "s", _seconds(runs), _READ, _seconds(reads), at_most=10, note=note)


def first_run(workload: Workload) -> Iterator[Row]:
    """What compiling the kernels adds to the first commands after an installation."""
    csv, out = _small_csv(workload), workload.folder / "first-run"
    variables = {"NUMBA_CACHE_DIR": str(workload.folder / "kernels")}
    whole_s = 0.0
    for name, command in (
        ("build", build_command([csv], workload.parameters, out)),
        ("blend", _blend_command(workload, csv, DEFAULT_GENERATOR, out)),
    ):
        cold, warm = (impostor(command, variables) for _ in range(2))
        whole_s += cold.seconds
        # With nothing left to compile, the difference is only noise.
        yield Row(f"compiling, in the first {name}", "s", [max(cold.seconds - warm.seconds, 0)])
    yield Row("the first build and blend, start to exit", "s", [whole_s])


def _in_turn(workload: Workload, commands: Sequence[Arguments]) -> list[Sequence[Usage]]:
    """The baseline's runs, and then each command's."""
    rounds = [
        [pandas_read(workload.seed_csv), *map(impostor, commands)] for _ in range(workload.repeats)
    ]
    return list(zip(*rounds, strict=True))


def _blend_command(workload: Workload, csv: Path, generator: str, out: Path) -> Arguments:
    flags = "--generator", generator, "--impostors", workload.impostors, "--seed", 1
    return ["blend", csv, "--model", workload.model_path, "--out", out, *flags]


def _small_csv(workload: Workload) -> Path:
    few = first_vehicles(workload.fixes, 20)
    return write_plain_csv(few, workload.folder / "small.csv")


def _seconds(runs: Sequence[Usage]) -> list[float]:
    return [run.seconds for run in runs]


def _peaks(runs: Sequence[Usage]) -> list[float]:
    return [run.peak_mb for run in runs]
