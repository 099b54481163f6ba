"""The parts of a run, and the table that each one fills."""

from collections.abc import Iterable

from impostor.errors import InputError

OFFLINE = "build", "generators", "blend"
BUS = "worker", "ingest", "latency"
SERVED = "workers", "gateway"
GROWTH = "maps", "fixes", "vehicles", "impostors"

TABLES = {"offline": OFFLINE, "bus": BUS} | {
    part: (part,) for part in (*SERVED, *GROWTH, "first-run")
}
PARTS = [part for own in TABLES.values() for part in own]
_GROUPS = {part: (part,) for part in PARTS} | TABLES | {"growth": GROWTH}


def chosen_parts(names: Iterable[str]) -> list[str]:
    """The parts that `names` stand for, in the order in which they run. No names means all."""
    wanted: set[str] = set()
    for name in names:
        if name not in _GROUPS:
            raise InputError(f"unknown part {name!r}; choose from {', '.join(_GROUPS)}")
        wanted.update(_GROUPS[name])
    return [part for part in PARTS if part in wanted or not wanted]
