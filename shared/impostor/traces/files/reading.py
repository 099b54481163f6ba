"""From files, folders, archives, standard input or a data frame to clean fixes."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from impostor.errors import InputError
from impostor.traces.cleaning import clean_fixes
from impostor.traces.faults import Drop
from impostor.traces.files.columns.choice import NotTraces
from impostor.traces.files.eras import census, stray_days
from impostor.traces.files.formats import finished, frames, read_rows
from impostor.traces.files.intake import Intake
from impostor.traces.files.options import ReadOptions
from impostor.traces.files.roster import BY_PATH
from impostor.traces.files.sources import Progress, Walk
from impostor.traces.recording import Traces

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["ReadOptions", "Traces", "read_traces"]

_ADVICE = {
    Drop.SWAPPED: "; say which is which with --lat-column and --lon-column",
    Drop.OUT_OF_RANGE: (
        "; WGS 84 degrees are expected, not metres, NMEA's ddmm.mm without N and E, or degrees "
        "times 10^7 unless the column's name ends in E7"
    ),
    Drop.NO_VEHICLE: "; give --vehicle-column or --vehicle-per-file",
}
_ROLES = {
    **dict.fromkeys((Drop.SWAPPED, Drop.OUT_OF_RANGE, Drop.NO_FIX), "coordinates"),
    **dict.fromkeys((Drop.NO_TIME, Drop.FUTURE, Drop.TOO_OLD), "time"),
    Drop.NO_VEHICLE: "vehicle",
}


def read_traces(
    paths: "str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | DataFrame",
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    progress: Progress | None = None,
) -> Traces:
    """Read and clean all the traces under `paths`, where `-` is standard input.

    `paths` may also be a pandas or GeoPandas frame, whose columns are found as a file's are.

    The result does not depend on the format, on how rows are split over files, or on their order.
    `progress` is called with the bytes read and the bytes in all. Raises `InputError` when the
    input is ambiguous, past a limit, or without one usable fix.
    """
    if frames.is_frame(paths):
        return _read_frame(paths, options)
    given = [*paths] if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if others := [one for one in given if not isinstance(one, str | os.PathLike)]:
        raise InputError(
            "traces are a path, a list of paths, or one pandas or GeoPandas frame; "
            f"found a value of type {type(others[0]).__name__} where a path is expected"
        )
    walk = Walk(given, progress)
    intake = Intake(options)
    passed_over = _read(walk, intake, options)
    try:
        return _cleaned(intake, passed_over)
    except InputError as error:
        named = re.search(f" {re.escape(walk.given)}[/,:]", str(error))
        raise error if named else InputError(f"{walk.given}: {error}") from None


def _read_frame(frame: "DataFrame", options: ReadOptions) -> Traces:
    intake = Intake(options)
    try:
        for rows in finished(frames.read_frame(frame, options)):
            rows.file = frames.NAME
            intake.add(rows)
        traces = _cleaned(intake, {})
    except InputError as error:
        raise InputError(f"the frame: {_of_a_frame(str(error))}") from None
    traces.notes = [_of_a_frame(note) for note in traces.notes]
    return traces


def _of_a_frame(words: str) -> str:
    """A frame is no file and never comes from the command line, so flags go as in `ReadOptions`."""
    words = words.replace(BY_PATH, "there is no vehicle column, so the frame is one vehicle's")
    words = re.sub(r"if (each|the) file is", "if the frame is", words)
    return re.sub(r"(?<!\S)--([a-z-]+)", lambda flag: flag[1].replace("-", "_"), words)


def _cleaned(intake: Intake, passed_over: dict[str, str]) -> Traces:
    parts = intake.vehicles()
    traces, counts, vehicles = None, [], 0
    for raw in parts:
        fixes, dropped = clean_fixes(raw)
        intake.dropped.update(dropped)
        traces = Traces(intake.spilled) if traces is None else traces
        traces.add(fixes)
        counts.append(census(fixes, vehicles))
        vehicles += len(fixes.names)
    if traces is None or intake.dropped[Drop.SWAPPED.value] > intake.accepted:
        raise InputError(_why_nothing(intake, passed_over))
    intake.roster.doubts.check(intake.account.taken()["vehicle"])
    _drop_stray_days(traces, np.concatenate(counts, axis=1), intake.dropped)
    traces.dropped = dict(sorted((+intake.dropped).items()))
    traces.passed_over, traces.notes = list(passed_over), sorted(intake.notes)
    traces.why_passed_over, traces.taken = passed_over, intake.account.taken()
    traces.first_unreadable = intake.account.fault()
    return traces


def _read(walk: Walk, intake: Intake, options: ReadOptions) -> dict[str, str]:
    """Returns the files that were passed over, and why."""
    passed_over = {}
    try:
        for source in walk:
            try:
                for rows in read_rows(source, options):
                    rows.file = walk.at
                    intake.add(rows)
                    if intake.hopeless:
                        raise InputError(_why_nothing(intake, {}))
            except NotTraces as error:
                # An empty file among others is a vehicle that stayed at home.
                if not source.inside and source.head.strip():
                    raise
                passed_over[walk.at] = str(error)
        intake.flush()
    except InputError as error:
        raise InputError(f"{walk.at}: {error}") from None
    return passed_over


def _drop_stray_days(traces: Traces, counts: np.ndarray, dropped: Counter[str]) -> None:
    if strays := stray_days(counts):
        per_day = np.bincount(counts[1], counts[2]).astype(np.int64)
        for day, reason in strays.items():
            dropped[reason.value] += int(per_day[day])
        traces.leave_out(list(strays), int(per_day[list(strays)].sum()))


def _why_nothing(intake: Intake, passed_over: dict[str, str]) -> str:
    if dropped := +intake.dropped:
        name, count = dropped.most_common(1)[0]
        reason, rows = Drop(name), f"{count:,} row{'s' * (count > 1)}"
        cause = f"in {rows}, {reason.meaning}{_ADVICE.get(reason, '')}"
        if reason is Drop.UNREADABLE and (first := intake.account.fault()):
            cause = f"{rows} cannot be read; the first is {first}"
        elif columns := intake.account.taken().get(_ROLES.get(reason, "")):
            cause += f" (read from {columns})"
        return f"{'too few' if intake.accepted else 'no'} usable fixes: {cause}"
    if not passed_over:
        return "no usable fixes: the input has no rows"
    name, cause = next(iter(passed_over.items()))
    more = f" (and {len(passed_over) - 1:,} more files)" * (len(passed_over) > 1)
    return f"no traces found: {name}: {cause}{more}"
