"""A status in plain words, written once for the terminal and the page."""

from collections.abc import Iterator
from typing import NamedTuple

from impostor_services.runtime.status.report import (
    Fault,
    Kind,
    Latency,
    Learning,
    ModelStatus,
    Region,
    Status,
    SweepStatus,
)

_VERDICTS = {"ready": "Ready", "learning": "Not ready: learning a model", "unready": "Not ready"}
_KINDS: dict[Kind, str] = {
    "query": "Queries with no result",
    "request": "HTTP requests turned away",
    "call": "Failed calls to the LBS",
    "fix": "Fixes dropped",
    "message": "Dead letters",
    "reply": "LBS replies ignored",
}
_WAITS = {
    "http": "Query over HTTP",
    "answer": "Query to answer",
    "batch": "Query to batch",
    "call": "One call to the LBS",
}
_REGIONS_SHOWN = 12


class Figure(NamedTuple):
    value: str
    caption: str


class Row(NamedTuple):
    label: str
    text: str
    remedy: str = ""
    done: float | None = None  # the share, where it is progress


class Section(NamedTuple):
    title: str
    rows: list[Row]
    note: str = ""


def verdict(status: Status) -> str:
    return _VERDICTS[status.state]


def byline(status: Status) -> str:
    running = f"Up for {_duration(status.uptime_s)}"
    return running + (f", running {', '.join(status.services)}." if status.services else ".")


def figures(status: Status) -> Iterator[Figure]:
    if status.fixes_per_minute is not None:
        yield Figure(f"{status.fixes_per_minute:,}", "fixes in the last minute")
    if status.queries_per_minute is not None:
        yield Figure(f"{status.queries_per_minute:,}", "queries in the last minute")
    if status.calls_per_query is not None:
        yield Figure(f"{status.calls_per_query:,.2f}", "LBS calls per query, since the start")


def sections(status: Status) -> Iterator[Section]:
    if status.model:
        yield _model(status.model)
    elif status.learning:
        yield _learning(status.learning, swept=bool(status.sweep))
    if status.sweep:
        yield _sweep(status.sweep)
    if status.queries_per_minute is not None:
        idle = "" if status.latency else "No query has been timed yet."
        yield Section("Latency", [*map(_latency, status.latency)], idle)


def faults(status: Status) -> Iterator[Section]:
    for kind, title in _KINDS.items():
        if rows := [_fault(fault) for fault in status.faults if fault.kind == kind]:
            yield Section(title, rows)
    if not status.faults:
        yield Section("Refusals and drops", [], "Nothing has been refused or dropped.")


def _model(model: ModelStatus) -> Section:
    origin = "learned by the builder" if model.origin == "builder" else "published by an operator"
    known = f"it knows {model.strength:.0%} of a new vehicle's moves"
    largest = sorted(model.regions, key=lambda region: -region.share)[:_REGIONS_SHOWN]
    rest = len(model.regions) - len(largest)
    rows = [
        Row("Version", model.version),
        Row("Age", f"{_duration(model.age_s)}, {origin}"),
        Row("Strength", known + " (weak)" * model.weak, done=model.strength),
        *map(_region, largest),
    ]
    return Section("Model", rows, f"The JSON lists {rest} more." if rest else "")


def _region(region: Region) -> Row:
    text = (
        f"{region.visited:,} of {region.cells:,} cells visited, each {region.cell_size_m:,.0f} m "
        f"wide; {region.share:.0%} of the fixes; strength {region.strength:.0%}"
    )
    if not region.serves:
        text += " (too few visited cells to hide in)"
    elif region.weak:
        text += " (weak)"
    return Row(f"Region {region.number}", text)


def _learning(learning: Learning, *, swept: bool) -> Section:
    fixes = max(learning.fixes, learning.on_map or 0)
    come = f"{fixes:,} have come, and {learning.fixes_needed:,} on the map are needed"
    if learning.on_map is not None:
        come += f"; {learning.on_map:,} were on it at the last try"
    cells = (
        f"{learning.cells_needed} are needed, each visited by {learning.vehicles_a_cell} or more "
        "vehicles"
    )
    if learning.cells is not None:
        cells += f"; the last try found {learning.cells:,}"
    counted = fixes if learning.on_map is None else learning.on_map
    rows = [
        Row("Fixes", come, done=counted / learning.fixes_needed),
        Row("Cells", cells, done=learning.cells and learning.cells / learning.cells_needed),
    ]
    note = "The builder tries again as positions come. The first model is weak, and then improves."
    note = note * learning.builder_runs + " Swept queries need no model." * swept
    return Section("No model yet", rows, note.strip())


def _sweep(sweep: SweepStatus) -> Section:
    if not sweep.leads:
        return Section("Sweep", [], "Another replica makes the sweep's calls, and shows them.")
    done = f"{sweep.renewed:,} of {sweep.requests:,} replies fetched"
    rows = [
        Row("This round", done, done=sweep.renewed / max(sweep.requests, 1)),
        Row("Missing", f"{sweep.missing:,} have had no good reply yet"),
        Row(
            "Oldest reply", _duration(sweep.oldest_s) if sweep.missing < sweep.requests else "none"
        ),
        Row("Next round", f"in {_duration(sweep.next_round_s)}"),
        Row("Calls", f"{sweep.calls:,} since the start, whatever was queried"),
    ]
    return Section("Sweep", rows)


def _latency(latency: Latency) -> Row:
    half, most = (
        "over a minute" if bound_s is None else f"within {_brief(bound_s)}"
        for bound_s in (latency.p50_s, latency.p99_s)
    )
    period = "in the last minute" if latency.period == "last_minute" else "since the start"
    return Row(_WAITS[latency.of], f"half {half}, 99% {most} ({latency.count:,} {period})")


def _fault(fault: Fault) -> Row:
    counts = f"{fault.last_minute:,} in the last minute, {fault.total:,} since the start"
    return Row(fault.reason, counts, fault.remedy)


def _brief(seconds: float) -> str:
    return f"{seconds * 1000:g} ms" if seconds < 1 else f"{seconds:g} s"


def _duration(seconds: float) -> str:
    for unit, unit_s in ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * unit_s:
            return f"{seconds // unit_s:,.0f} {unit}"
    return f"{seconds:.0f} s"
