"""Each vehicle's rolling trajectory: cells and times, in order of arrival.

A fix takes eight bytes, and two or six more on a chart whose numbers need them.
A header names the map that the cells are on, and the time up to which the builder has counted.
While a builder runs, the window is held open back to that time, so that a replay far faster than
real time loses nothing.
"""

import time
from collections.abc import AsyncIterator, Mapping, Sequence
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from impostor.grid import OFF_MAP, Chart, cell_type, signed_type
from impostor.limits import WINDOW_S
from impostor.redis_client import Client, run_scripts
from impostor.store import keys
from impostor.traces.clock import SILENCE_S
from impostor.traces.fixes import Tracks

# More than a window of one fix a second. Past it the oldest fixes go.
MAX_FIXES_PER_VEHICLE = 65_536

_HEADER_BYTES = 8  # the map's tag, and the time counted up to
# A trajectory is trimmed and its expiry put off this often, in event time or by the wall clock.
# In between, a fix costs Redis one command and not three.
_TRIM_EVERY_S = 3600
_RENEW_EVERY_S = 600
_MOST_TENDED = 500_000

# ARGV[1] is the map's tag and a fix's size, and ARGV[2] the feed's time.
# Returns how many fixes had no room.
_PRELUDE = f"""
local tag, wide, now = ARGV[1]:sub(1, 4), ARGV[1]:byte(5), tonumber(ARGV[2])
local most = {MAX_FIXES_PER_VEHICLE}
local function trim(key, oldest)
  local held = redis.call('GET', key)
  local at, last, crowded = 9, #held, 0
  while at < last do
    local time = struct.unpack('<I4', held, at)
    if time >= oldest and time <= now + {SILENCE_S} then break end
    at = at + wide
  end
  if last - at > wide * most then crowded = (last + 1 - at) / wide - most * 7 / 8 end
  at = at + wide * crowded
  if at > 9 then redis.call('SET', key, held:sub(1, 8) .. held:sub(at), 'KEEPTTL') end
  return crowded
end
"""

# ARGV[3]: whether a builder runs. ARGV[4]: how many bytes are each vehicle's, plus one if it was
# tended lately. ARGV[5]: the fixes.
_APPEND = f"""{_PRELUDE}
local holding = ARGV[3] == '1'
local function begin(key, rows)
  local held = tag .. '\\0\\0\\0\\0' .. rows
  redis.call('SET', key, held, 'EX', '{WINDOW_S}')
  return held, #held
end
local function tend(key, rows)
  local front, size = redis.call('GETRANGE', key, '0', '11')
  if #front < 12 or front:sub(1, 4) ~= tag then
    front, size = begin(key, rows)
  else
    size = redis.call('APPEND', key, rows)
    redis.call('EXPIRE', key, '{WINDOW_S}')
  end
  local counted, first = struct.unpack('<I4I4', front, 5)
  local newest = math.min(now, (struct.unpack('<I4', rows, #rows + 1 - wide)))
  local oldest = (holding and math.min(newest, counted) or newest) - {WINDOW_S}
  local due = first < oldest or first > now + {SILENCE_S} or size > 8 + wide * most
  return due and trim(key, oldest) or 0
end
local at, crowded = 1, 0
for v, key in ipairs(KEYS) do
  local size = struct.unpack('<I4', ARGV[4], 4 * v - 3)
  local rows = ARGV[5]:sub(at, at + size - size % 2 - 1)
  at = at + #rows
  if size % 2 == 0 then
    crowded = crowded + tend(key, rows)
  else
    size = redis.call('APPEND', key, rows)
    if size == #rows then begin(key, rows) end
    if size > 8 + wide * most then crowded = crowded + trim(key, 0) end
  end
end
return crowded
"""

# ARGV[3]: the time that each vehicle is counted up to.
_RELEASE = f"""{_PRELUDE}
for v, key in ipairs(KEYS) do
  if redis.call('GETRANGE', key, 0, 3) == tag then
    local counted = ARGV[3]:sub(4 * v - 3, 4 * v)
    redis.call('SETRANGE', key, 4, counted)
    trim(key, struct.unpack('<I4', counted) - {WINDOW_S})
  end
end
"""

_READ = "return redis.call('MGET', unpack(KEYS))"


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
        sizes = np.diff(ends).astype("<u4")
        present = np.flatnonzero(sizes).tolist()
        tended = self._lately_tended(now)
        sizes += np.array([name in tended for name in tracks.names], np.bool_)
        calls = [
            (
                [keys.trajectory(tracks.names[vehicle]) for vehicle in group],
                (
                    *(self._form, now, int(builder_runs), sizes[group].tobytes()),
                    rows[ends[group[0]] : ends[group[-1] + 1]],
                ),
            )
            for group in map(list, keys.by_call(self._client, present, str))
        ]
        crowded = sum(await run_scripts(self._client, _APPEND, calls))
        tended.update(tracks.names[vehicle] for vehicle in present)
        return crowded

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
        calls = [([*map(keys.trajectory, group)], ()) for group in groups]
        parts = [
            held[_HEADER_BYTES : len(held) - (len(held) - _HEADER_BYTES) % self._row.itemsize]
            if held and held.startswith(self._tag)
            else b""
            for reply in await run_scripts(self._client, _READ, calls)
            for held in reply
        ]
        rows = np.frombuffer(b"".join(parts), self._row)
        lengths = [len(part) // self._row.itemsize for part in parts]
        return Tracks(
            [name for group in groups for name in group],
            np.repeat(np.arange(len(parts), dtype=np.int32), lengths),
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
                    [*map(keys.trajectory, group)],
                    (self._form, now, np.array([counted_until[n] for n in group], "<u4").tobytes()),
                )
                for group in keys.by_call(self._client, names[at : at + 16], str)
            ]
            await run_scripts(self._client, _RELEASE, calls)
