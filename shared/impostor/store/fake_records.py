"""Each vehicle's fake-record history, loaded and stored for many vehicles at once.

A vehicle has a head, which holds its impostors and outlives the window, and a list of fake records
in order of interval, which does not. The head starts with a revision that every write replaces. A
write counts only if the revision is still the one that was loaded, so racing workers agree.

For the same reason a writer need not load a head that it wrote itself: if its copy is out of date,
the write fails. What the rest of a head and a record mean is the caller's business.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import TypeAlias

from msgspec import Struct

from impostor.randomness import new_id
from impostor.redis_client import Argument, Client, run_scripts
from impostor.store import keys
from impostor.store.record_entries import AS_GIVEN, from_entry, start_of, to_entries

# A revision is a mark of its writer, then as many bytes that are new with each write.
_MARK_BYTES = 4
_REVISION_BYTES = 2 * _MARK_BYTES

# Whether records are expected, and the span of starts to keep. Then each entry, after its size.
_PLAN = struct.Struct("<?II")
_SIZE = struct.Struct("<I")
_KEEP_ALL = 0, 0

_PRELUDE = """
local call = redis.call
local function start_of(entry) return (struct.unpack('<I4', entry)) end
"""

# KEYS: each vehicle's head and records. ARGV[1]: -1 for the last entry, or 0 for all.
# Earlier releases kept the records in a hash by start, which becomes a list here.
_LOAD = f"""{_PRELUDE}
local function convert(key)
  -- Any other failure, such as a missing right, is raised as it is.
  if call('TYPE', key).ok ~= 'hash' then return call('LRANGE', key, ARGV[1], '-1') end
  local fields, entries, left_ms = call('HGETALL', key), {{}}, call('PTTL', key)
  for f = 1, #fields, 2 do
    entries[#entries + 1] = fields[f] .. '\\{AS_GIVEN}' .. fields[f + 1]
  end
  table.sort(entries, function(a, b) return start_of(a) < start_of(b) end)
  -- A full server refuses only a script's first write, so that must not be the deletion.
  call('HSET', key, fields[1], fields[2])
  call('DEL', key)
  for _, entry in ipairs(entries) do call('RPUSH', key, entry) end
  if left_ms >= 0 then call('PEXPIRE', key, left_ms + 1) end
  return call('LRANGE', key, ARGV[1], '-1')
end
local found = {{}}
for v = 1, #KEYS, 2 do
  local head = call('GET', KEYS[v])
  local entries = redis.pcall('LRANGE', KEYS[v + 1], ARGV[1], '-1')
  found[v], found[v + 1] = head, entries.err and convert(KEYS[v + 1]) or entries
end
return found
"""

# KEYS likewise. ARGV: the two lifetimes, whether the vehicles only gain a last entry, and then for
# each vehicle the revision expected, the head, and that entry or else a plan.
# Returns who was written to meanwhile.
_STORE = f"""{_PRELUDE}
local function sweep(key, first, last)
  repeat
    local front, old = call('LRANGE', key, '0', '15'), 0
    while old < #front and start_of(front[old + 1]) < first do old = old + 1 end
    if old > 0 then call('LTRIM', key, old, '-1') end
  until old < 16
  local back = call('LINDEX', key, '-1')
  while back and start_of(back) > last do
    call('RPOP', key)
    back = call('LINDEX', key, '-1')
  end
end
-- The plan's entries are in order, so the list is read once at most, however many are late.
local function merge(key, plan, at)
  local old, passed, entry = call('LRANGE', key, '-1', '-1'), 0
  if old[1] and start_of(old[1]) > struct.unpack('<I4', plan, at + {_SIZE.size}) then
    old = call('LRANGE', key, '0', '-1')
  end
  while at <= #plan do
    entry, at = struct.unpack('<I4c0', plan, at)
    while passed < #old and start_of(old[passed + 1]) < start_of(entry) do passed = passed + 1 end
    if passed == #old then
      call('RPUSH', key, entry)
    elseif start_of(old[passed + 1]) == start_of(entry) then
      call('LSET', key, passed - #old, entry)
    else
      call('LINSERT', key, 'BEFORE', old[passed + 1], entry)
    end
  end
end
local function follow(plan, key, head_key, head)
  local had, first, last, at = struct.unpack('<BI4I4', plan)
  if had == 1 and call('EXISTS', key) == 0 then return false end
  call('SET', head_key, head, 'EX', ARGV[1])
  if first + last > 0 then sweep(key, first, last) end
  if at <= #plan then merge(key, plan, at) end
  return true
end
local KEYS, ARGV, overtaken, appending = KEYS, ARGV, {{}}, ARGV[3] == '1'
for v = 1, #KEYS / 2 do
  local head_key, key, head, change = KEYS[2 * v - 1], KEYS[2 * v], ARGV[3 * v + 2], ARGV[3 * v + 3]
  local written = call('GETRANGE', head_key, '0', '7') == ARGV[3 * v + 1]
  if written and appending then
    written = call('RPUSHX', key, change) > 0 and call('SET', head_key, head, 'EX', ARGV[1])
  elseif written then
    written = follow(change, key, head_key, head)
  end
  if written then call('EXPIRE', key, ARGV[2]) else overtaken[#overtaken + 1] = v - 1 end
end
return overtaken
"""


class Stored(Struct, gc=False):
    """What Redis held of one vehicle."""

    revision: bytes  # empty if there is no head
    head: bytes | None
    entries: list[bytes]

    def newest(self) -> int:
        """The start of the latest interval that has a record, or 0."""
        return start_of(self.entries[-1]) if self.entries else 0

    def records(self, since: int = 0) -> dict[int, bytes]:
        """By the start of the interval. Raises `ImpostorError` if one is damaged."""
        return {at: from_entry(entry) for entry in self.entries if (at := start_of(entry)) >= since}


class Append(Struct, gc=False):
    """The commonest write: one record, of a later interval than any that the vehicle has."""

    pseudonym: str
    over: bytes  # the write counts only if Redis still holds this revision, and some records
    head: bytes
    start: int
    record: bytes


class Write(Struct, gc=False):
    pseudonym: str
    over: bytes
    head: bytes
    had_records: bool  # if so, the write counts only if they are still there
    records: Mapping[int, bytes]  # by the start of the interval
    keep: tuple[int, int] | None  # if given, older records outside this span of starts are deleted


class FakeRecords:
    """`load` and `store` each make one round trip to each server."""

    def __init__(self, client: Client, head_ttl_s: int, records_ttl_s: int) -> None:
        self._client = client
        self._lifetimes_s = head_ttl_s, records_ttl_s
        self._author = _new_mark()

    def is_ours(self, revision: bytes) -> bool:
        """Whether no other writer made it."""
        return revision.startswith(self._author) or not revision

    async def load(self, pseudonyms: Sequence[str], *, whole: bool = False) -> dict[str, Stored]:
        """Each one's head, and its latest interval's records or else the `whole` list."""
        groups = keys.by_call(self._client, pseudonyms, str)
        calls = [(_keys(group), [0 if whole else -1]) for group in groups]
        replies = await run_scripts(self._client, _LOAD, calls)
        return {
            name: Stored(held[:_REVISION_BYTES], held[_REVISION_BYTES:], entries)
            if held
            else Stored(b"", None, entries)
            for group, reply in zip(groups, replies, strict=True)
            for name, held, entries in zip(group, reply[::2], reply[1::2], strict=True)
        }

    async def store(
        self, appends: Sequence[Append], writes: Sequence[Write], cell_bytes: int
    ) -> tuple[bytes, list[str]]:
        """Returns the new revision, and the pseudonyms whose state had moved on and was left."""
        starts = [one.start for one in appends] + [at for one in writes for at in one.records]
        records = [one.record for one in appends]
        records += [record for one in writes for record in one.records.values()]
        entries = iter(to_entries(starts, records, cell_bytes))
        appended: list[_Change] = [*zip(appends, entries, strict=False)]
        planned: list[_Change] = [(one, _plan(one, entries)) for one in writes]
        groups = [
            (changes is appended, group)
            for changes in (appended, planned)
            for group in keys.by_call(self._client, changes, lambda change: change[0].pseudonym)
        ]
        revision = self._author + _new_mark()
        calls = []
        for appending, group in groups:
            arguments: list[Argument] = [*self._lifetimes_s, int(appending)]
            for one, change in group:
                arguments += one.over, revision + one.head, change
            calls.append((_keys([one.pseudonym for one, _ in group]), arguments))
        replies = await run_scripts(self._client, _STORE, calls)
        return revision, [
            group[at][0].pseudonym
            for (_, group), reply in zip(groups, replies, strict=True)
            for at in reply
        ]


_Change: TypeAlias = tuple[Append | Write, bytes]  # with its entry or its plan


def _plan(write: Write, entries: Iterator[bytes]) -> bytes:
    in_order = sorted(islice(entries, len(write.records)), key=start_of)
    own = [_SIZE.pack(len(entry)) + entry for entry in in_order]
    return b"".join([_PLAN.pack(write.had_records, *(write.keep or _KEEP_ALL)), *own])


def _keys(pseudonyms: Sequence[str]) -> list[str]:
    return keys.pairs(keys.head, keys.records, pseudonyms)


def _new_mark() -> bytes:
    return bytes.fromhex(new_id())[:_MARK_BYTES]
