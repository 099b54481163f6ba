"""Each vehicle's rolling trajectory: cells and times, in order of arrival.

The latest fixes are appended as rows of eight bytes, or two or six more on a chart whose numbers
need them. Redis doubles a string that grows, so the rows are soon moved to the packed fixes. Their
header names the map that the cells are on, and the time up to which the builder has counted. While
a builder runs, the window is held open back to that time, so that a replay far faster than real
time loses nothing.
"""

import struct
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from hashlib import blake2b
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from impostor.grid import OFF_MAP, Chart, cell_type, signed_type
from impostor.limits import WINDOW_S
from impostor.redis_client import Argument, Client, ScriptCall, run_scripts
from impostor.store import keys, packed_fixes
from impostor.traces.clock import SILENCE_S
from impostor.traces.fixes import Tracks

# More than a window of one fix a second. Past it the oldest fixes go.
MAX_FIXES_PER_VEHICLE = 65_536

_HEADER_BYTES = 8  # the map's tag, and the time counted up to
# A trajectory is tended this often, in event time or by the wall clock: packed, trimmed, and its
# expiry put off. In between, a fix costs Redis one command.
_TRIM_EVERY_S = 3600
_RENEW_EVERY_S = 600
_MOST_TENDED = 500_000
# It is also tended once it has more rows than this.
MOST_ROWS = 256

# ARGV[1] is the map's tag and a fix's size, and ARGV[2] the feed's time.
# `tidy` returns how many fixes had no room.
_PRELUDE = f"""
local tag, wide, now = ARGV[1]:sub(1, 4), ARGV[1]:byte(5), tonumber(ARGV[2])
local call, most, fresh = redis.call, {MAX_FIXES_PER_VEHICLE}, tag .. '\\0\\0\\0\\0'
{packed_fixes.LUA}
local function tidy(key, held, packed_key, older, oldest, lifetime_ms)
  local steps, times, places, last = unpacked(older)
  steps, times, places, last = extended(steps, times, places, last, held, 9)
  steps, times, places = trimmed(steps, times, places, function(_, time)
    return time >= oldest and time <= now + {SILENCE_S}
  end)
  local crowded = #steps > most and #steps - most * 7 / 8 or 0
  steps, times, places = trimmed(steps, times, places, function(at) return at > crowded end)
  call('SET', key, held:sub(1, 8), 'PX', lifetime_ms)
  if steps == '' then
    call('DEL', packed_key)
  else
    call('SET', packed_key, packed(steps, times, places, last), 'PX', lifetime_ms)
  end
  return crowded
end
"""

# KEYS: each vehicle's rows. ARGV[3]: how many bytes are each vehicle's. ARGV[4]: the fixes.
# Returns who has too many rows.
_APPEND = f"""{_PRELUDE}
local at, long = 1, {{}}
for v, key in ipairs(KEYS) do
  local size = struct.unpack('<I4', ARGV[3], 4 * v - 3)
  local rows = ARGV[4]:sub(at, at + size - 1)
  local total = call('APPEND', key, rows)
  if total == size then call('SET', key, fresh .. rows, 'EX', '{WINDOW_S}') end
  if total > 8 + wide * {MOST_ROWS} then long[#long + 1] = v - 1 end
  at = at + size
end
return long
"""

# KEYS: each vehicle's rows and packed fixes. ARGV as above, then whether a builder runs.
_TEND = f"""{_PRELUDE}
local at, crowded = 1, 0
for v = 1, #KEYS, 2 do
  local size = struct.unpack('<I4', ARGV[3], 2 * v - 1)
  local held, older = unpack(call('MGET', KEYS[v], KEYS[v + 1]))
  if not held or #held < 8 or held:sub(1, 4) ~= tag then held, older = fresh, false end
  held, at = held .. ARGV[4]:sub(at, at + size - 1), at + size
  if #held >= 8 + wide then
    local counted = struct.unpack('<I4', held, 5)
    local newest = math.min(now, (struct.unpack('<I4', held, #held + 1 - wide)))
    local oldest = (ARGV[5] == '1' and math.min(newest, counted) or newest) - {WINDOW_S}
    crowded = crowded + tidy(KEYS[v], held, KEYS[v + 1], older, oldest, '{WINDOW_S * 1000}')
  end
end
return crowded
"""

# KEYS likewise. ARGV[3]: the time that each vehicle is counted up to.
_RELEASE = f"""{_PRELUDE}
for v = 1, #KEYS, 2 do
  local held, older = unpack(call('MGET', KEYS[v], KEYS[v + 1]))
  if held and held:sub(1, 4) == tag then
    local counted, left_ms = ARGV[3]:sub(2 * v - 1, 2 * v + 2), call('PTTL', KEYS[v])
    local oldest = struct.unpack('<I4', counted) - {WINDOW_S}
    left_ms = left_ms < 0 and {WINDOW_S * 1000} or math.max(left_ms, 1)
    tidy(KEYS[v], tag .. counted .. held:sub(9), KEYS[v + 1], older, oldest, left_ms)
  end
end
"""

_READ = "return redis.call('MGET', unpack(KEYS))"


_Rows: TypeAlias = tuple[str, bytes]  # a pseudonym, and its new fixes


def _both(pseudonyms: Sequence[str]) -> list[str]:
    return keys.pairs(keys.trajectory, keys.packed_fixes, pseudonyms)


def row_type(chart: Chart) -> np.dtype[np.void]:
    """Off the map is stored as the highest number that a cell's field holds."""
    cell = "<" + cell_type(chart)
    return np.dtype([("time", "<u4"), ("cell", cell), ("occupied", "i1"), ("ignition", "i1")])


def _packed(tracks: Tracks, row: np.dtype[np.void]) -> NDArray[np.void]:
    rows = np.empty(len(tracks), row)
    rows["time"], rows["occupied"], rows["ignition"] = tracks.time, tracks.occupied, tracks.ignition
    rows["cell"] = tracks.cell
    return rows


class Trajectories:
    """`Tracks` here are named by pseudonym. They are grouped by vehicle, but not yet cleaned."""

    def __init__(self, client: Client, chart: Chart) -> None:
        self._client = client
        self._cells, self._signed = chart.size, signed_type(chart)
        self._tended: set[str] = set()
        self._tended_since = 0, 0.0  # event time, and the wall clock
        self._row = row_type(chart)
        self._tag = blake2b(chart.identity, digest_size=4).digest()
        self._form = self._tag + bytes([self._row.itemsize])

    async def append(self, tracks: Tracks, now: int, *, builder_runs: bool) -> int:
        """Add fixes and trim to the window. Returns how many older fixes had to make room."""
        rows, ends = _packed(tracks, self._row).tobytes(), tracks.bounds * self._row.itemsize
        tended = self._lately_tended(now)
        plain: list[_Rows] = []
        due: list[_Rows] = []
        for name, (first, end) in zip(tracks.names, pairwise(ends.tolist()), strict=True):
            if end > first:
                (plain if name in tended else due).append((name, rows[first:end]))
        groups = keys.by_call(self._client, plain, itemgetter(0))
        calls: list[ScriptCall] = [
            ([keys.trajectory(name) for name, _ in group], self._arguments(group, now))
            for group in groups
        ]
        for group, long in zip(
            groups, await run_scripts(self._client, _APPEND, calls), strict=True
        ):
            due += [(group[at][0], b"") for at in long]
        calls = [
            (_both([name for name, _ in group]), (*self._arguments(group, now), int(builder_runs)))
            for group in keys.by_call(self._client, due, itemgetter(0))
        ]
        crowded = sum(await run_scripts(self._client, _TEND, calls))
        tended.update(name for name, _ in due)
        return crowded

    def _arguments(self, group: Sequence[_Rows], now: int) -> tuple[Argument, ...]:
        rows = [own for _, own in group]
        return self._form, now, struct.pack(f"<{len(rows)}I", *map(len, rows)), b"".join(rows)

    def _lately_tended(self, now: int) -> set[str]:
        since, wall_s = self._tended_since
        if (
            abs(now - since) >= _TRIM_EVERY_S
            or time.monotonic() - wall_s >= _RENEW_EVERY_S
            or len(self._tended) >= _MOST_TENDED
        ):
            self._tended, self._tended_since = set(), (now, time.monotonic())
        return self._tended

    async def read(self, pseudonyms: Sequence[str]) -> Tracks:
        groups = keys.by_call(self._client, pseudonyms, str)
        replies = await run_scripts(self._client, _READ, [(_both(group), ()) for group in groups])
        held, older = ([one for reply in replies for one in reply[at::2]] for at in range(2))
        size, ours = self._row.itemsize, [one and one.startswith(self._tag) for one in held]
        latest = [
            one[_HEADER_BYTES : len(one) - (len(one) - _HEADER_BYTES) % size] if known else b""
            for one, known in zip(held, ours, strict=True)
        ]
        older = [known and one for one, known in zip(older, ours, strict=True)]
        unpacked, counts = packed_fixes.unpack_rows(older, self._tag, self._row)
        packed = unpacked.tobytes()
        parts: list[bytes] = []
        for count, end, own in zip(counts, accumulate(counts), latest, strict=True):
            parts += packed[(end - count) * size : end * size], own
        rows = np.frombuffer(b"".join(parts), self._row)
        lengths = [count + len(own) // size for count, own in zip(counts, latest, strict=True)]
        return Tracks(
            [name for group in groups for name in group],
            np.repeat(np.arange(len(lengths), dtype=np.int32), lengths),
            rows["time"].astype(np.int64),
            np.where(rows["cell"] < self._cells, rows["cell"].astype(self._signed), OFF_MAP),
            rows["occupied"].copy(),
            rows["ignition"].copy(),
        )

    async def pseudonyms(self) -> AsyncIterator[str]:
        """Every vehicle that has a trajectory. One may come twice."""
        async for key in self._client.scan_iter(keys.TRAJECTORY_PATTERN, 1000):
            yield keys.pseudonym_in(key)

    async def release(self, counted_until: Mapping[str, int], now: int) -> None:
        """Let go of what the builder has counted, as far as it has left the window."""
        names = [*counted_until]
        # A few at a time, since trimming a long replay keeps the server busy.
        for at in range(0, len(names), 16):
            calls = [
                (
                    _both(group),
                    (self._form, now, np.array([counted_until[n] for n in group], "<u4").tobytes()),
                )
                for group in keys.by_call(self._client, names[at : at + 16], str)
            ]
            await run_scripts(self._client, _RELEASE, calls)
