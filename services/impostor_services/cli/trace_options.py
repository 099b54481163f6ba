"""The TRACES argument and the flags for reading it, for every command that takes traces."""

import functools
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from impostor.traces.recording import Traces

_PATHS = typer.Argument(
    metavar="TRACES...",
    help="Files, folders or archives of traces; - is standard input.",
    show_default=False,
)
_FILES_SHOWN = 10
_COLUMN = "The column of {}, by name or by number from 1."
# Each is a field of ReadOptions: its type, its placeholder and its help.
_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "vehicle_column": (str | None, "COLUMN", _COLUMN.format("vehicle ids")),
    "time_column": (str | None, "COLUMN", _COLUMN.format("times")),
    "lat_column": (str | None, "COLUMN", _COLUMN.format("latitudes")),
    "lon_column": (str | None, "COLUMN", _COLUMN.format("longitudes")),
    "occupied_column": (str | None, "COLUMN", _COLUMN.format("a taxi's occupancy")),
    "ignition_column": (str | None, "COLUMN", _COLUMN.format("ignition")),
    "vehicle_per_file": (bool, None, "Read each file as one vehicle, named after the file."),
    "vehicle_per_folder": (bool, None, "Read each folder as one vehicle, named after the folder."),
    "date_order": (
        Literal["dmy", "mdy", "ymd"] | None,
        "dmy|mdy|ymd",
        "How to read a date like 01/02/24.",
    ),
    "repeated_hour": (
        Literal["first", "second", "drop"] | None,
        "first|second|drop",
        "Local times that daylight saving repeats, where the rows' order does not tell.",
    ),
    "encoding": (str | None, "NAME", "The code page of files with no byte-order mark."),
}


@dataclass(frozen=True)
class TraceInput:
    """What the user gave. No paths where TRACES is optional and was left out."""

    paths: list[str]
    flags: dict[str, Any] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.paths)


def takes_traces(command: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a command's parameter `traces: TraceInput` into TRACES and the reading flags.

    TRACES is optional if that parameter has a default.
    """
    own = inspect.signature(command, eval_str=True).parameters
    keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    if own["traces"].default is inspect.Parameter.empty:
        paths = keyword("traces", annotation=Annotated[list[str], _PATHS])
    else:
        paths = keyword("traces", annotation=Annotated[list[str] | None, _PATHS], default=None)
    parameters = [paths if p.name == "traces" else p.replace(kind=paths.kind) for p in own.values()]
    for name, (kind, metavar, text) in _FLAGS.items():
        flag = "--" + name.replace("_", "-")
        option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading traces")
        default = False if kind is bool else None
        parameters.append(keyword(name, annotation=Annotated[kind, option], default=default))

    @functools.wraps(command)
    def with_traces(traces: list[str] | None, **given: Any) -> Any:
        flags = {name: given.pop(name) for name in _FLAGS}
        return command(traces=TraceInput(traces or [], flags), **given)

    with_traces.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_traces.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_traces


def load_traces(given: TraceInput, timezone: str) -> "Traces":
    """Read the traces, with a progress bar on a terminal, and say on stderr how they were read."""
    from impostor.traces.files.reading import ReadOptions, read_traces

    options = ReadOptions(timezone, **given.flags)
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Reading", total=None)
            traces = read_traces(
                given.paths,
                options,
                lambda done, total: bar.update(task, completed=done, total=total or None),
            )
    else:
        traces = read_traces(given.paths, options)
    print(*_summary(traces, timezone), sep="\n", file=sys.stderr)
    return traces


def _summary(traces: "Traces", timezone: str) -> list[str]:
    from impostor.localtime import zone
    from impostor.traces.faults import Drop

    lines = [f"Read {len(traces):,} usable {'fix' if len(traces) == 1 else 'fixes'}."]
    vehicles, *span = traces.outline()
    first, last = (
        f"{datetime.fromtimestamp(time, zone(timezone)):%Y-%m-%d %H:%M}" for time in span
    )
    lines.append(f"  {vehicles:,} vehicle{'s' * (vehicles > 1)}, from {first} to {last} {timezone}")
    lines += [f"  {role}: {source}" for role, source in traces.taken.items()]
    for reason, count in traces.dropped.items():
        lines.append(f"  dropped {count:,} {reason}: {Drop(reason).meaning}")
    if traces.first_unreadable:
        lines.append(f"  unreadable, for example: {traces.first_unreadable}")
    if files := traces.why_passed_over:
        lines.append(f"  passed over {len(files):,} file{'s' * (len(files) > 1)} with no traces:")
        lines += [f"    {name!r}: {files[name]}" for name in list(files)[:_FILES_SHOWN]]
        lines += ["    ..."] * (len(files) > _FILES_SHOWN)
    return lines + [f"  note: {note}" for note in traces.notes]
