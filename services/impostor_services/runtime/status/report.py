"""A process's status, as `/status.json` gives it.

It has no field for a vehicle or a place. A region goes by its number alone: a map that is learned
lies wherever the fleet drives, so a small fleet's box, middle or time zone says where it is.
A figure that this process cannot know is None.
"""

from typing import Literal, TypeAlias

from msgspec import Struct

State: TypeAlias = Literal["ready", "learning", "unready"]
Kind: TypeAlias = Literal["query", "fix", "request", "call", "message", "reply"]
Wait: TypeAlias = Literal["http", "answer", "batch", "call"]


class Problem(Struct):
    what: str
    remedy: str


class Region(Struct):
    number: int  # as `impostor inspect` lists it
    cell_size_m: float
    cells: int
    visited: int
    share: float  # of the fixes
    strength: float
    weak: bool
    serves: bool


class ModelStatus(Struct):
    version: str
    origin: str
    age_s: float
    strength: float
    weak: bool
    regions: list[Region]


class Learning(Struct):
    """How far the first model has got. `on_map` and `cells` are as of the last rebuild."""

    fixes: int
    fixes_needed: int
    on_map: int | None
    cells: int | None
    cells_needed: int
    vehicles_a_cell: int
    builder_runs: bool


class Fault(Struct):
    kind: Kind
    reason: str
    last_minute: int
    total: int
    remedy: str


class Latency(Struct):
    """The quantiles are upper bounds of a histogram's buckets, and None past the last bucket."""

    of: Wait
    period: Literal["last_minute", "since_start"]
    count: int
    p50_s: float | None
    p99_s: float | None


class SweepStatus(Struct):
    leads: bool  # only the replica that makes the calls knows `renewed` and `missing`
    requests: int
    renewed: int  # in this round
    missing: int
    oldest_s: float
    next_round_s: float
    calls: int  # since the start


class Status(Struct, kw_only=True):
    ready: bool
    state: State  # "learning": it lacks only a model, which a builder is learning
    services: list[str]
    uptime_s: float
    problems: list[Problem] = []  # why it is not ready
    warnings: list[Problem] = []
    model: ModelStatus | None = None
    learning: Learning | None = None
    fixes_per_minute: int | None = None
    queries_per_minute: int | None = None
    calls_per_query: float | None = None  # since the start, and without a sweep's
    latency: list[Latency] = []
    sweep: SweepStatus | None = None
    faults: list[Fault] = []
