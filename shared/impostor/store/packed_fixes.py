"""The older part of a trajectory, at two or three bytes a fix. Redis packs it, and numpy unpacks.

A row is a time and a place, which is the rest of it. Packed, rows are three columns:

- steps, a byte a row: the seconds since the row before, and a bit that is set if the place is new;
- times, for the rows whose step cannot say theirs;
- places, for the rows that have a new one.

The first row has both a time and a place. Before the columns stand the format and the map's tag,
and after them the last row's time.
"""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from impostor.errors import ImpostorError

_FORMAT = 1
_TIME_GIVEN, _NEW_PLACE = 127, 128
_SIZE = struct.Struct("<I")
_COLUMNS_AT = 5

# For a script that has set `tag`, and `wide` to the bytes of a row.
LUA = f"""
local function unpacked(held)
  if held and held:byte() ~= {_FORMAT} then error('a trajectory is from a later release') end
  if not held or held:sub(2, {_COLUMNS_AT}) ~= tag then return '', '', '', -math.huge end
  return struct.unpack('<I4c0I4c0I4c0I4', held, {_COLUMNS_AT + 1})
end
local function packed(steps, times, places, last)
  return struct.pack('<Bc4I4c0I4c0I4c0I4', {_FORMAT}, tag,
    #steps, steps, #times, times, #places, places, last)
end
-- With the rows that begin at byte `from`.
local function extended(steps, times, places, last, rows, from)
  local more_steps, more_times, more_places, count = {{}}, {{times}}, {{places}}, 0
  local row, was = '<I4c' .. wide - 4, places:sub(4 - wide)
  local read, char = struct.unpack, string.char
  for at = from, #rows + 1 - wide, wide do
    local time, place = read(row, rows, at)
    local step = time - last
    if step < 0 or step >= {_TIME_GIVEN} then
      step, more_times[#more_times + 1] = {_TIME_GIVEN}, rows:sub(at, at + 3)
    end
    if place ~= was then step, more_places[#more_places + 1] = step + {_NEW_PLACE}, place end
    count, last, was = count + 1, time, place
    more_steps[count] = char(step)
  end
  local join = table.concat
  return steps .. join(more_steps), join(more_times), join(more_places), last
end
-- From the first row for which keeps(its number, its time) holds.
local function trimmed(steps, times, places, keeps)
  local time, time_at, place_at = 0, 1, 5 - wide
  for number = 1, #steps do
    local step = steps:byte(number)
    if step >= {_NEW_PLACE} then step, place_at = step - {_NEW_PLACE}, place_at + wide - 4 end
    if step == {_TIME_GIVEN} then
      time, time_at = struct.unpack('<I4', times, time_at)
    else
      time = time + step
    end
    if keeps(number, time) then
      if number == 1 then return steps, times, places end
      return '\\{_TIME_GIVEN + _NEW_PLACE}' .. steps:sub(number + 1),
        struct.pack('<I4', time) .. times:sub(time_at), places:sub(place_at)
    end
  end
  return '', '', ''
end
"""


def unpack_rows(
    stored: Sequence[bytes | None], tag: bytes, row: np.dtype[np.void]
) -> tuple[NDArray[np.void], list[int]]:
    """The rows of all, one after another, and how many each has. Those of another map have none."""
    columns = [_columns(held, tag) for held in stored]
    steps, times, places = (b"".join([own[at] for own in columns]) for at in range(3))
    coded = np.frombuffer(steps, np.uint8)
    seconds = coded % _NEW_PLACE
    given = seconds == _TIME_GIVEN
    elapsed = np.cumsum(seconds, dtype=np.int64)
    place = np.dtype(f"V{row.itemsize - 4}")
    rows = np.empty(len(coded), [("time", "<u4"), ("place", place)])
    rows["time"] = elapsed + (np.frombuffer(times, "<u4") - elapsed[given])[given.cumsum() - 1]
    rows["place"] = np.frombuffer(places, place)[(coded >= _NEW_PLACE).cumsum() - 1]
    return rows.view(row), [len(own[0]) for own in columns]


def _columns(held: bytes | None, tag: bytes) -> list[bytes]:
    if held and held[0] != _FORMAT:
        raise ImpostorError(f"a trajectory has format {held[0]}, from a later release")
    if not held or not held.startswith(tag, 1):
        return [b""] * 3
    columns, end = [], _COLUMNS_AT
    for _ in range(3):
        at = end + _SIZE.size
        end = at + _SIZE.unpack_from(held, end)[0]
        columns.append(held[at:end])
    return columns
