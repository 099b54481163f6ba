"""Tickets: what the relay must know of a batch, sealed, from its sending until its answer.

A ticket is open, then decided, then closed. The first verdict is stored in it before the answer is
sent, so whoever handles the batch again can only repeat that answer. A closed ticket holds nothing
of the query. Until then its deadline lies in a sorted set, where any relay can find it.
"""

import struct
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import msgspec

from impostor.limits import WINDOW_S
from impostor.randomness import Keyring
from impostor.redis_client import Argument, Client, run_scripts
from impostor.sealing import Sealer
from impostor.store import keys
from impostor.wire.messages import Location

BATCH_ID_BYTES = 16
TICKET_FORMAT = 2

# Long enough for a relay to be down for hours. A closed one only has to outlast redelivery.
_OPEN_TTL_S = WINDOW_S
CLOSED_TTL_S = 600

OPEN, SPOILED, DECIDED, CLOSED = b"o", b"s", b"d", b"c"  # spoiled is open, after a bad reply
_HEADER = struct.Struct("<cd")  # the stage, and when the query was put on the bus


class Ticket(msgspec.Struct, array_like=True, gc=False):
    """A format only adds fields at the end, so relays of any release read each other's."""

    id: str | int
    vehicle: str | int
    real: int
    size: int
    format: int = 1  # which ended at `size`
    centre: Location | None = None  # of the real cell
    accuracy_m: int = 0


class Verdict(msgspec.Struct, array_like=True, gc=False):
    vehicle: str | int
    outcome: str
    answer: bytes


class Found(NamedTuple):
    stage: bytes
    sent_ms: int
    content: Ticket | Verdict | None  # None once closed, or if it is damaged


# KEYS: ARGV[1] tickets, then the deadline sets of their shards.
_PRELUDE = """
local count, due = tonumber(ARGV[1]), {}
for at = count + 1, #KEYS do due[KEYS[at]:sub(-6, -6)] = KEYS[at] end
local function deadlines(key) return due[key:sub(-32, -32)] end
local function is_open(held) return held and (held:byte() == 111 or held:byte() == 115) end
local function from_now(ms)
  local now = redis.call('TIME')
  return string.format('%.0f', now[1] * 1000 + now[2] / 1000 + ms)
end
"""

# A query put on the bus later than the ticket's is the vehicle asking again, and opens it afresh.
# ARGV: the count, the batch ids, their tickets, and the timeout.
_OPEN = f"""{_PRELUDE}
local KEYS, ARGV, call = KEYS, ARGV, redis.call
local deadline, waiting = from_now(ARGV[2 * count + 2]), {{}}
for shard in pairs(due) do waiting[shard:byte()] = {{}} end
for t = 1, count do
  local key, batch, ticket = KEYS[t], ARGV[t + 1], ARGV[count + t + 1]
  local held = call('SET', key, ticket, 'NX', 'GET', 'EX', '{_OPEN_TTL_S}')
  if held and struct.unpack('<d', held, 2) < struct.unpack('<d', ticket, 2) then
    call('SET', key, ticket, 'EX', '{_OPEN_TTL_S}')
    held = false
  end
  if not held or is_open(held) then
    local words = waiting[batch:byte()]
    words[#words + 1] = deadline
    words[#words + 1] = batch
  end
end
for shard, set in pairs(due) do
  local words = waiting[shard:byte()]
  if #words > 0 then call('ZADD', set, unpack(words)) end
  call('EXPIRE', set, '{_OPEN_TTL_S}')
end
"""

_READ = "return redis.call('MGET', unpack(KEYS, 1, tonumber(ARGV[1])))"

_DECIDE = f"""{_PRELUDE}
local standing = {{}}
for t = 1, count do
  local held = redis.call('GET', KEYS[t])
  if is_open(held) then
    redis.call('SET', KEYS[t], 'd' .. held:sub(2, 9) .. ARGV[t + 1], 'KEEPTTL')
    held = 1
  end
  standing[t] = held
end
return standing
"""

_SPOIL = f"""{_PRELUDE}
for t = 1, count do
  if is_open(redis.call('GET', KEYS[t])) then
    redis.call('SETRANGE', KEYS[t], 0, 's')
    redis.call('ZADD', deadlines(KEYS[t]), 'LT', from_now(ARGV[2]), KEYS[t]:sub(-32))
  end
end
"""

_CLOSE = f"""{_PRELUDE}
for t = 1, count do
  local key = KEYS[t]
  local header = redis.call('GETRANGE', key, 0, 8)
  if header:byte() == 100 then
    redis.call('SET', key, 'c' .. header:sub(2), 'EX', '{CLOSED_TTL_S}')
  end
  if not is_open(header) then redis.call('ZREM', deadlines(key), key:sub(-32)) end
end
"""

_DISCARD = f"""{_PRELUDE}
for t = 1, count do
  redis.call('DEL', KEYS[t])
  redis.call('ZREM', deadlines(KEYS[t]), KEYS[t]:sub(-32))
end
"""

_OVERDUE = f"""{_PRELUDE}
local batches, latest = {{}}, from_now(-ARGV[2])
for _, set in pairs(due) do
  for _, batch in ipairs(redis.call('ZRANGE', set, 0, latest, 'BYSCORE', 'LIMIT', 0, ARGV[3])) do
    batches[#batches + 1] = batch
  end
end
return batches
"""


class Tickets:
    """Every method takes batch ids of 32 hex digits, and makes one round trip to each server."""

    def __init__(self, client: Client, keyring: Keyring) -> None:
        self._client = client
        self._sealer = Sealer(keyring, "ticket")
        self._encode = msgspec.msgpack.Encoder().encode
        ticket = msgspec.msgpack.Decoder(Ticket).decode
        self._decoders: dict[bytes, Callable[[bytes], Ticket | Verdict]] = {
            OPEN: ticket,
            SPOILED: ticket,
            DECIDED: msgspec.msgpack.Decoder(Verdict).decode,
        }

    async def open(self, tickets: Mapping[str, tuple[int, Ticket]], timeout_s: float) -> None:
        """Open a ticket for each batch, given when its query was put on the bus."""
        values = {
            batch: _HEADER.pack(OPEN, sent_ms) + self._seal(batch, ticket)
            for batch, (sent_ms, ticket) in tickets.items()
        }
        timeout_ms = round(timeout_s * 1000)
        await self._run(_OPEN, [*values], lambda group: [*group, *_of(values, group), timeout_ms])

    async def read(self, batches: Sequence[str]) -> dict[str, Found]:
        stored = await self._run(_READ, batches)
        return {batch: self._found(batch, held) for batch, held in stored.items() if held}

    async def decide(self, verdicts: Mapping[str, Verdict]) -> dict[str, Verdict]:
        """Offer verdicts, and return those that stand and have yet to be sent."""
        values = {batch: self._seal(batch, verdict) for batch, verdict in verdicts.items()}
        standing = {}
        for batch, held in (await self._run(_DECIDE, [*values], partial(_of, values))).items():
            if held == 1:
                standing[batch] = verdicts[batch]
            elif held and isinstance(earlier := self._found(batch, held).content, Verdict):
                standing[batch] = earlier
        return standing

    async def spoil(self, batches: Sequence[str], grace_s: float) -> None:
        """Note a reply that could not be used, and wait only `grace_s` for a better one."""
        await self._run(_SPOIL, batches, lambda _: [round(grace_s * 1000)])

    async def close(self, batches: Sequence[str]) -> None:
        """The answers have been sent."""
        await self._run(_CLOSE, batches)

    async def discard(self, batches: Sequence[str]) -> None:
        await self._run(_DISCARD, batches)

    async def withdraw(self, unsent: Sequence[tuple[str, int]]) -> None:
        """Discard tickets by batch and `sent_ms`. One that a later query has opened again stays."""
        found = await self.read([batch for batch, _ in unsent])
        await self.discard([b for b, at in unsent if b in found and found[b].sent_ms == at])

    async def overdue(self, by_s: float, most_per_shard: int) -> list[str]:
        """Batches whose deadline passed at least `by_s` ago."""
        calls = [
            ([*map(keys.deadlines, shards)], [0, round(by_s * 1000), most_per_shard])
            for shards in keys.by_call(self._client, keys.TICKET_SHARDS, str)
        ]
        replies = await run_scripts(self._client, _OVERDUE, calls)
        return [batch.decode() for reply in replies for batch in reply]

    async def unanswered(self) -> AsyncIterator[dict[str, Found]]:
        """Every ticket that is not closed, a page at a time."""
        for shard in keys.TICKET_SHARDS:
            cursor = None
            while cursor != 0:
                cursor, page = await self._client.zscan(
                    keys.deadlines(shard), cursor or 0, count=500
                )
                yield await self.read([batch.decode() for batch, _ in cast(Any, page)])

    async def _run(
        self,
        script: str,
        batches: Sequence[str],
        arguments: Callable[[Sequence[str]], Iterable[Argument]] = lambda _: (),
    ) -> dict[str, Any]:
        groups = keys.by_call(self._client, batches, lambda batch: batch[0])
        calls = []
        for group in groups:
            names = [*map(keys.ticket, group), *map(keys.deadlines, {batch[0] for batch in group})]
            calls.append((names, [len(group), *arguments(group)]))
        replies = await run_scripts(self._client, script, calls)
        return {
            batch: item
            for group, reply in zip(groups, replies, strict=True)
            if reply
            for batch, item in zip(group, reply, strict=True)
        }

    def _seal(self, batch: str, content: Ticket | Verdict) -> bytes:
        return self._sealer.seal(self._encode(content), batch.encode())

    def _found(self, batch: str, held: bytes) -> Found:
        try:
            stage, sent_ms = _HEADER.unpack_from(held)
            plain = stage != CLOSED and self._sealer.open(held[_HEADER.size :], batch.encode())
            return Found(stage, int(sent_ms), self._decoders[stage](plain) if plain else None)
        except (struct.error, KeyError, ValueError, OverflowError, msgspec.DecodeError):
            return Found(OPEN, 0, None)  # the seal does not cover the header


def _of(values: Mapping[str, bytes], batches: Sequence[str]) -> list[bytes]:
    return [values[batch] for batch in batches]
