"""The older part of a trajectory, at two or three bytes a fix. Redis packs it, and numpy unpacks.

A row is a time and a place, which is the rest of it. Packed, rows are three columns:

- steps, a byte a row: the seconds since the row before, and a bit that is set if the place is new;
- times, for the rows whose step cannot say theirs;
- places, for the rows that have a new one.

The first row has both a time and a place. Before the columns stand the format and the map's tag,
and after them the last row's time. Fixes whose columns do not fit each other count as none, so that
they cost no other vehicle's.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from impostor.errors import ImpostorError

_FORMAT = 1
_TIME_GIVEN, _NEW_PLACE = 127, 128
_NUMBER_BYTES = 4  # of a column's size, and of a time
_COLUMNS_AT = 5
_FIRST_STEP = bytes([_TIME_GIVEN + _NEW_PLACE])
_SAME_PLACE = bytes(range(_NEW_PLACE))

# For a script that has set `tag`, and `wide` to the bytes of a row.
LUA = f"""
local function unpacked(held)
  if held and held:sub(2, {_COLUMNS_AT}) == tag then
    if held:byte() ~= {_FORMAT} then error('a trajectory is from a later release') end
    local whole, steps, times, places, last =
      pcall(struct.unpack, '<I4c0I4c0I4c0I4', held, {_COLUMNS_AT + 1})
    if whole then return steps, times, places, last end
  end
  return '', '', '', -math.huge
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
      if time_at + 3 > #times then break end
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
    place = np.dtype(f"V{row.itemsize - _NUMBER_BYTES}")
    columns = [_columns(held, tag, place.itemsize) for held in stored]
    steps, times, places = (b"".join([own[at] for own in columns]) for at in range(3))
    coded = np.frombuffer(steps, np.uint8)
    seconds = coded % _NEW_PLACE
    given = seconds == _TIME_GIVEN
    elapsed = np.cumsum(seconds, dtype=np.int64)
    rows = np.empty(len(coded), [("time", "<u4"), ("place", place)])
    rows["time"] = elapsed + (np.frombuffer(times, "<u4") - elapsed[given])[given.cumsum() - 1]
    rows["place"] = np.frombuffer(places, place)[(coded >= _NEW_PLACE).cumsum() - 1]
    return rows.view(row), [len(own[0]) for own in columns]


def _columns(held: bytes | None, tag: bytes, place_bytes: int) -> list[bytes]:
    if not held or not held.startswith(tag, 1):
        return [b""] * 3
    if held[0] != _FORMAT:
        raise ImpostorError(f"a trajectory has format {held[0]}, from a later release")
    columns, end = [], _COLUMNS_AT
    for _ in range(3):
        at = end + _NUMBER_BYTES
        end = at + int.from_bytes(held[end:at], "little")
        columns.append(held[at:end])
    steps, times, places = columns
    # All vehicles' columns are joined, so one that is too short would shift the rows after it.
    fits = (
        end + _NUMBER_BYTES <= len(held)
        and steps.startswith(_FIRST_STEP)
        and len(times) == _NUMBER_BYTES * (steps.count(_TIME_GIVEN) + steps.count(_FIRST_STEP))
        and len(places) == place_bytes * len(steps.translate(None, _SAME_PLACE))
    )
    return columns if fits else [b""] * 3
