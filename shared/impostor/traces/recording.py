"""A whole recording of clean fixes, which may be larger than memory."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from impostor.errors import InputError
from impostor.grid import Box
from impostor.localtime import DAY_S
from impostor.territory.regions import Territory
from impostor.traces import extent
from impostor.traces.fixes import Fixes
from impostor.traces.shelf import Shelf

CHUNK_ROWS = 1_000_000

_SAMPLE_ROWS = 250_000
_DTYPES = np.int32, np.int64, np.float64, np.float64, np.int8, np.int8


class Traces:
    """Clean fixes, what was dropped on the way, and what the reader wants the user to know."""

    def __init__(self, on_disk: bool = False) -> None:
        self.dropped: dict[str, int] = {}  # rows, by reason
        self.passed_over: list[str] = []  # files that hold no traces
        self.why_passed_over: dict[str, str] = {}
        self.taken: dict[str, str] = {}  # for vehicle, time, zone and coordinates
        self.first_unreadable: str | None = None  # where it is, and what is wrong with it
        self.notes: list[str] = []
        self._shelf = Shelf() if on_disk else None
        self._parts: list[Fixes | Sequence[str]] = []  # of a part on the shelf, only its names
        self._stray_days: list[int] = []
        self._rows = 0

    @classmethod
    def of(cls, fixes: Fixes) -> "Traces":
        """Wrap fixes that are clean already."""
        traces = cls()
        traces.add(fixes)
        return traces

    def __len__(self) -> int:
        return self._rows

    def add(self, fixes: Fixes) -> None:
        """Take the clean fixes of vehicles that are not here yet."""
        self._rows += len(fixes)
        for part in _split(fixes):
            if self._shelf:
                self._shelf.put(len(self._parts), _columns(part))
            self._parts.append(part.names if self._shelf else part)

    def leave_out(self, days: list[int], rows: int) -> None:
        """Hide the `rows` fixes that are dated on these days since 1970."""
        self._stray_days, self._rows = days, self._rows - rows

    def chunks(self) -> Iterator[Fixes]:
        """Whole vehicles, about a million fixes at a time, each chunk with its own `names`."""
        for key, part in enumerate(self._parts):
            if not isinstance(part, Fixes):
                assert self._shelf is not None
                part = Fixes(part, *self._shelf.get([key]))
            if self._stray_days:
                part = _compact(part.take(~np.isin(part.time // DAY_S, self._stray_days)))
            if len(part):
                yield part

    def all(self) -> Fixes:
        """Everything in memory at once, with `names` sorted."""
        names = self._names()
        parts = [_columns(chunk) for chunk in _renumbered(self.chunks(), names)]
        parts.append([np.empty(0, dtype) for dtype in _DTYPES])
        fixes = Fixes(names, *(np.concatenate(column) for column in zip(*parts, strict=True)))
        if (np.diff(fixes.vehicle) < 0).any():
            fixes = fixes.take(np.argsort(fixes.vehicle, kind="stable"))
        return fixes

    def in_time_order(self) -> Iterator[Fixes]:
        """Successive slices of time, sorted by (time, vehicle name), under one sorted `names`."""
        for fixes in self._periods() if self._shelf else [self.all()]:
            order = np.argsort(fixes.time * len(fixes.names) + fixes.vehicle)
            for start in range(0, len(order), CHUNK_ROWS):
                yield fixes.take(order[start : start + CHUNK_ROWS])

    def outline(self) -> tuple[int, int, int]:
        """How many vehicles there are, and the first and the last time."""
        parts = [(len(c.names), int(c.time.min()), int(c.time.max())) for c in self.chunks()]
        vehicles, firsts, lasts = zip(*parts, strict=True)
        return sum(vehicles), min(firsts), max(lasts)

    def bulk_box(self) -> Box:
        """A box round the busiest place, without the outermost half per cent on each side."""
        return extent.bulk_box(*self._sample())

    def check_box(self, box: Box) -> None:
        """Raise, with the likely cause, when next to nothing is in `box`."""
        extent.check_map(*self._sample(), partial(extent.in_box, box))

    def check_territory(self, territory: Territory) -> None:
        """Likewise. One with no region yet may come to be anywhere."""
        if territory.grids:
            extent.check_map(*self._sample(), territory.serves)

    def by_region(self, territory: Territory) -> list[Iterator[Fixes]]:
        """Each region's `chunks`. They hold the fixes just outside it too."""
        parts = [Traces(on_disk=self._shelf is not None) for _ in territory.grids]
        for chunk in self.chunks():
            cells = territory.chart.cells(chunk.lat, chunk.lon)
            for region, rows in territory.rows_by_region(chunk.vehicle, cells):
                parts[region].add(chunk.take(rows))
        return [_filled(part.chunks()) for part in parts]

    def _sample(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Evenly spaced points of each vehicle, which are the same however they are chunked."""
        if not self._rows:
            raise InputError("there are no fixes")
        step, lats, lons = 1 + self._rows // _SAMPLE_ROWS, [], []
        for chunk in self.chunks():
            bounds = np.searchsorted(chunk.vehicle, np.arange(len(chunk.names) + 1, dtype=np.int32))
            counts = -(-np.diff(bounds) // step)
            firsts = bounds[:-1] - (np.cumsum(counts) - counts) * step
            rows = np.repeat(firsts, counts) + np.arange(counts.sum()) * step
            lats.append(chunk.lat[rows])
            lons.append(chunk.lon[rows])
        return np.concatenate(lats), np.concatenate(lons)

    def _names(self) -> list[str]:
        if self._stray_days:
            return sorted(name for chunk in self.chunks() for name in chunk.names)
        lists = (part.names if isinstance(part, Fixes) else part for part in self._parts)
        return sorted(name for names in lists for name in names)

    def _periods(self) -> Iterator[Fixes]:
        per_minute: Counter[int] = Counter()
        for chunk in self.chunks():
            minutes, counts = np.unique(chunk.time // 60, return_counts=True)
            per_minute.update(dict(zip(minutes.tolist(), counts.tolist(), strict=True)))
        minutes, counts = np.array(sorted(per_minute.items())).T
        period = (np.cumsum(counts) // CHUNK_ROWS).astype(np.uint16)
        names, shelf = self._names(), Shelf()
        for chunk in _renumbered(self.chunks(), names):
            shelf.spread(period[np.searchsorted(minutes, chunk.time // 60)], _columns(chunk))
        for key in sorted(shelf.rows):
            yield Fixes(names, *shelf.get([key]))


def _columns(fixes: Fixes) -> list[NDArray[Any]]:
    return [fixes.vehicle, fixes.time, fixes.lat, fixes.lon, fixes.occupied, fixes.ignition]


def _split(fixes: Fixes) -> Iterator[Fixes]:
    starts = np.unique(np.searchsorted(fixes.vehicle, fixes.vehicle[::CHUNK_ROWS])).tolist()
    for start, stop in zip(starts, [*starts[1:], len(fixes)], strict=False):
        yield _compact(fixes.take(slice(start, stop)))


def _filled(chunks: Iterable[Fixes]) -> Iterator[Fixes]:
    """Small chunks joined, as each costs a pass over its whole map."""
    waiting: list[Fixes] = []
    for chunk in chunks:
        if waiting and sum(map(len, waiting)) + len(chunk) > CHUNK_ROWS:
            yield _joined(waiting)
            waiting = []
        waiting.append(chunk)
    if waiting:
        yield _joined(waiting)


def _joined(chunks: list[Fixes]) -> Fixes:
    names = [name for chunk in chunks for name in chunk.names]
    parts = [_columns(chunk) for chunk in _renumbered(chunks, names)]
    return Fixes(names, *map(np.concatenate, zip(*parts, strict=True)))


def _compact(fixes: Fixes) -> Fixes:
    """The same rows, with only the names that they use."""
    bounds = np.searchsorted(fixes.vehicle, np.arange(len(fixes.names) + 1, dtype=np.int32))
    used = np.flatnonzero(np.diff(bounds))
    vehicle = np.repeat(np.arange(len(used), dtype=np.int32), np.diff(bounds)[used])
    return replace(fixes, names=[fixes.names[index] for index in used.tolist()], vehicle=vehicle)


def _renumbered(chunks: Iterable[Fixes], names: list[str]) -> Iterator[Fixes]:
    rank = {name: index for index, name in enumerate(names)}
    for chunk in chunks:
        indices = np.array([rank[name] for name in chunk.names], np.int32)
        yield replace(chunk, names=names, vehicle=indices[chunk.vehicle])
