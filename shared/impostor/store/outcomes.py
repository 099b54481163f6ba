"""Whether each message on `queries` was served or refused, so that a redelivery ends the same way.

A message is known by a keyed digest of its bytes and of when it was put on the bus, so a query that
the vehicle sends again is a new one. The messages of one second share a set and a hash, which takes
far less memory than a key each.
"""

from collections.abc import Sequence
from hashlib import blake2b
from typing import TypeAlias

from impostor.errors import Reason
from impostor.randomness import Keyring
from impostor.redis_client import Argument, Client, run_scripts
from impostor.store import keys
from impostor.store.tickets import CLOSED_TTL_S

# As long as the topics keep a message by default. That one was served lasts as its ticket does.
_REFUSED_TTL_S = 3600
_DIGEST_BYTES = 7  # as a number it fits Redis's compact sets of integers
_MOST_PER_CALL = 1000  # Lua can pass only some thousands of values to a command

# KEYS: one second's served and refused. ARGV: how many are served, their digests, and then each
# other digest and its reason. Returns each digest that has another outcome, and its reason or ''.
_SETTLE = f"""
local call, count, others = redis.call, tonumber(ARGV[1]), {{}}
local function stands(digest, reason) others[#others + 1] = {{digest, reason}} end
if count > 0 then
  local served = {{}}
  for at, reason in ipairs(call('HMGET', KEYS[2], unpack(ARGV, 2, count + 1))) do
    if reason then stands(ARGV[at + 1], reason) else served[#served + 1] = ARGV[at + 1] end
  end
  if #served > 0 then call('SADD', KEYS[1], unpack(served)) end
  call('EXPIRE', KEYS[1], '{CLOSED_TTL_S}', 'NX')
end
for at = count + 2, #ARGV, 2 do
  local digest = ARGV[at]
  if call('SISMEMBER', KEYS[1], digest) == 1 then
    stands(digest, '')
  elseif call('HSETNX', KEYS[2], digest, ARGV[at + 1]) == 0 then
    stands(digest, call('HGET', KEYS[2], digest))
  end
end
if #ARGV > count + 1 then call('EXPIRE', KEYS[2], '{_REFUSED_TTL_S}', 'NX') end
return others
"""

# A message, when it was put on the bus, and why it is refused, or None if it is served.
Outcome: TypeAlias = tuple[bytes, int, Reason | None]


class Outcomes:
    def __init__(self, client: Client, keyring: Keyring) -> None:
        self._client = client
        self._hash = blake2b(key=keyring.derive(b"outcome"), digest_size=_DIGEST_BYTES)

    async def settle(self, offered: Sequence[Outcome]) -> list[Reason | None]:
        """Store each outcome unless its message has one. Returns the refusals that stand."""
        parts: dict[tuple[int, int], tuple[list[int], list[Argument]]] = {}
        digests, last_ms = [], None
        for at, (message, sent_ms, refusal) in enumerate(offered):
            # Messages come in runs that were put on the bus together.
            if sent_ms != last_ms or not at % _MOST_PER_CALL:
                last_ms, begun = sent_ms, self._hash.copy()
                begun.update(b"%d " % sent_ms)
                part = sent_ms // 1000, at // _MOST_PER_CALL
                served, refused = parts.setdefault(part, ([], []))
            hashing = begun.copy()
            hashing.update(message)
            digests.append(digest := int.from_bytes(hashing.digest()))
            if refusal is None:
                served.append(digest)
            else:
                refused += digest, refusal.value
        calls = [
            (keys.outcomes(second), [len(served), *served, *refused])
            for (second, _), (served, refused) in parts.items()
        ]
        earlier = {
            int(digest): Reason(reason.decode()) if reason else None
            for reply in await run_scripts(self._client, _SETTLE, calls)
            for digest, reason in reply
        }
        return [earlier.get(digest, own[2]) for digest, own in zip(digests, offered, strict=True)]
