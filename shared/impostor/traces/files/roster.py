"""The vehicles of the whole input: a number for each id or track, and in the end their names."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from impostor.errors import InputError
from impostor.traces.clock import END_OF_TIME, FIRST_REAL_TIME
from impostor.traces.files.columns.vehicles import ROUNDED_ID
from impostor.traces.files.identity import Doubts, Points, tell_apart
from impostor.traces.files.naming import Track
from impostor.traces.files.options import ReadOptions
from impostor.traces.files.text import decoded
from impostor.traces.files.timeline import Batch
from impostor.traces.fixes import Fixes
from impostor.traces.values import MAX_VEHICLE_CHARS, read_vehicle

MAX_VEHICLES = 2_000_000

_PARTITIONS = 1024
BY_PATH = (
    "rows with no vehicle column were named after the file, its folder or their track; "
    "see --vehicle-per-file and --vehicle-per-folder"
)
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\ufeff\u200b\u200e\u200f")
_FORMULA = re.compile(r'="(.*)"')  # how spreadsheets are told to keep 007 as text


class Roster:
    def __init__(self, options: ReadOptions, notes: set[str]) -> None:
        self.doubts = Doubts()
        self.partitions: list[int] = []  # by number; all of one name are in one
        self._options, self._notes = options, notes
        self._codes: dict[str | Track, int] = {}
        self._raw_codes: dict[bytes, int] = {}
        self._names: list[str] = []
        self._guessed: set[int] = set()
        self._tracks: dict[int, Track] = {}
        self._namesakes: defaultdict[str, list[int]] = defaultdict(list)
        self._used: set[str] = set()

    def code_of_cell(self, raw: bytes) -> int:
        """Negative where there is no id."""
        code = self._raw_codes.get(raw)
        if code is None:
            text = decoded(raw, self._notes).translate(_INVISIBLE).strip()
            if ROUNDED_ID.fullmatch(text):
                raise InputError(
                    "a spreadsheet has rounded the vehicle ids to scientific notation, as in "
                    "3.5209E+14, so several may have become one; export them as text, or give "
                    "another --vehicle-column"
                )
            code = self.code(formula[1] if (formula := _FORMULA.fullmatch(text)) else text)
            if code >= 0 and len(self._raw_codes) < MAX_VEHICLES:
                self._raw_codes[raw] = code
        return code

    def code(self, vehicle: str | Track, times: Iterable[NDArray[np.int64]] = ()) -> int:
        """`times` are a track's, in each order of day, month and year."""
        if isinstance(vehicle, str):
            return self._code(name, name) if (name := _as_id(vehicle)) else -1
        if vehicle in self._codes:
            return self._codes[vehicle]
        real = (each[(each >= FIRST_REAL_TIME) & (each < END_OF_TIME)] for each in times)
        ends = {int(end) for each in real if len(each) for end in (each.min(), each.max())}
        days = sorted({datetime.fromtimestamp(end, UTC).date() for end in ends})
        track = vehicle._replace(days=tuple(days))
        name = track.name(self._options.vehicle_per_file, self._options.vehicle_per_folder)
        code = self._code(vehicle, _as_id(name[-MAX_VEHICLE_CHARS:]) or "?")
        self._tracks[code] = track
        self._namesakes[self._names[code]].append(code)
        if not self._options.vehicle_by_path:
            self._guessed.add(code)
            self._notes.add(BY_PATH)
        return code

    def doubt(self, codes: NDArray[np.int32]) -> None:
        """These are from a column that may name something else than vehicles."""
        self._guessed.update(np.unique(codes).tolist())

    def close(self) -> None:
        """Once all is read. A file that is a vehicle by itself keeps its whole name."""
        self._used = set(self._names)
        stems = Counter(stem for codes in self._namesakes.values() for stem in self._stems(codes))
        for name, codes in self._namesakes.items():
            stem, *others = self._stems(codes)
            titled = any(name in self._tracks[code].title for code in codes)
            titled |= self._tracks[codes[0]].in_document
            alone = not others and stems[stem] == 1 and stem not in self._used
            if alone and not (titled or name in self._codes or self._options.vehicle_per_folder):
                for code in codes:
                    self._names[code] = _as_id(stem) or name

    def fixes(self, batch: Batch) -> Fixes:
        """Whole vehicles' rows under sorted names."""
        present = np.zeros(len(self._names), np.bool_)
        present[batch[0]] = True
        codes = np.flatnonzero(present).tolist()
        self._tell_apart(batch, present)
        names = sorted({self._names[code] for code in codes})
        index = {name: number for number, name in enumerate(names)}
        rank = np.zeros(len(present), np.int32)
        rank[codes] = [index[self._names[code]] for code in codes]
        fixes = Fixes(names, rank[batch[0]], batch[1].astype(np.int64), *batch[2:])
        guessed = np.zeros(len(names), np.bool_)
        guessed[rank[[code for code in codes if code in self._guessed]]] = True
        self.doubts.add(fixes, guessed)
        return fixes

    def _tell_apart(self, batch: Batch, present: NDArray[np.bool_]) -> None:
        groups = {
            name: codes
            for name, all_codes in self._namesakes.items()
            if len(all_codes) > 1 and len(codes := [c for c in all_codes if present[c]]) > 1
        }
        if not groups:
            return
        order = np.argsort(batch[0], kind="stable")
        bounds = np.searchsorted(batch[0][order], np.arange(len(present) + 1))
        for shared, codes in groups.items():
            rows = np.concatenate([order[bounds[code] : bounds[code + 1]] for code in codes])
            points = Points(batch[1][rows].astype(np.int64), batch[2][rows], batch[3][rows])
            tracks = [self._tracks[code] for code in codes]
            track = np.searchsorted(codes, batch[0][rows])
            if names := tell_apart(tracks, points, track, self._options.vehicle_by_path):
                clash = not self._used.isdisjoint(names) or not all(names)
                for code, name in zip(codes, names, strict=True):
                    whole = f"{name}/{shared}".strip("/") if clash else name
                    self._names[code] = _as_id(whole[-MAX_VEHICLE_CHARS:]) or "?"
                self._used.update(names)

    def _stems(self, codes: list[int]) -> set[str]:
        return {self._tracks[code].stem for code in codes}

    def _code(self, key: str | Track, name: str) -> int:
        if key not in self._codes:
            if len(self._codes) == MAX_VEHICLES:
                raise InputError(
                    f"past the limit of {MAX_VEHICLES:,} vehicles; see --vehicle-column"
                )
            self._codes[key] = len(self._codes)
            self._names.append(name)
            self.partitions.append(crc32(name.encode()) % _PARTITIONS)
        return self._codes[key]


def _as_id(text: str) -> str | None:
    try:
        # A file's name may hold bytes that are no text.
        return read_vehicle(text).encode("utf-8", "backslashreplace").decode()
    except InputError:
        return None
