"""The name of everything that the services keep in Redis. Every key expires.

The number in the prefix is the format's version. The part in braces is a hash tag: keys that one
script touches together share it, and so share a slot of a cluster.
"""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, TypeVar

from redis.asyncio import RedisCluster

from impostor.redis_client import Client

PREFIX = "impostor:1:"
T = TypeVar("T")
ReplyKind: TypeAlias = Literal["cache", "sweep"]

# What no vehicle owns lasts this long after the last service has stopped.
SHARED_TTL_S = 90 * 86_400

FINGERPRINT = PREFIX + "{model}:fingerprint"
CATALOG = PREFIX + "{model}:catalog"
COUNTS = PREFIX + "{model}:counts"
BUILD_LEASE = PREFIX + "{model}:lease"
FEED = PREFIX + "{model}:feed"
BUILDER_ALIVE = PREFIX + "{model}:builder"

TRAJECTORY_PATTERN = PREFIX + "{*}:t"
TICKET_SHARDS = "0123456789abcdef"

# Short enough that no script holds the server up for more than a few milliseconds.
_MOST_PER_CALL = 500


def model_file(version: str) -> str:
    return f"{PREFIX}{{model}}:file:{version}"


def upload(name: str) -> str:
    return f"{PREFIX}{{model}}:upload:{name}"


def watermark(pseudonym: str) -> str:
    """In the model's slot, since it must change in one step with the counts."""
    return f"{PREFIX}{{model}}:mark:{pseudonym}"


def trajectory(pseudonym: str) -> str:
    return f"{PREFIX}{{{pseudonym}}}:t"


def packed_fixes(pseudonym: str) -> str:
    return f"{PREFIX}{{{pseudonym}}}:p"


def head(pseudonym: str) -> str:
    return f"{PREFIX}{{{pseudonym}}}:h"


def records(pseudonym: str) -> str:
    return f"{PREFIX}{{{pseudonym}}}:r"


def pairs(
    first: Callable[[str], str], second: Callable[[str], str], pseudonyms: Sequence[str]
) -> list[str]:
    """Two keys of each."""
    named = [*pseudonyms] * 2
    named[::2], named[1::2] = map(first, pseudonyms), map(second, pseudonyms)
    return named


def pseudonym_in(key: bytes) -> str:
    return key[len(PREFIX) + 1 : key.index(b"}")].decode()


def ticket(batch: str) -> str:
    return f"{PREFIX}{{b{batch[0]}}}:{batch}"


def deadlines(shard: str) -> str:
    return f"{PREFIX}{{b{shard}}}:due"


def outcomes(second: int) -> list[str]:
    """Of the queries put on the bus in one second: those served, and those refused."""
    return [f"{PREFIX}{{q{second}}}:{kind}" for kind in ("served", "refused")]


def replies(kind: ReplyKind) -> list[str]:
    """Of one store of the LBS's replies: those, when each was kept, and the claims on calls."""
    return [f"{PREFIX}{{{kind}}}:{part}" for part in ("replies", "kept", "claims")]


def sweep_lead(sweep: str) -> list[str]:
    return [f"{PREFIX}{{sweep}}:{part}:{sweep}" for part in ("lease", "round")]


def by_call(client: Client, items: Sequence[T], tag: Callable[[T], str]) -> list[Sequence[T]]:
    """Split work among script calls: many items a call, but on a cluster only those of one tag."""
    groups: list[Sequence[T]] = [items]
    if isinstance(client, RedisCluster):
        tagged: dict[str, list[T]] = {}
        for item in items:
            tagged.setdefault(tag(item), []).append(item)
        groups = [*tagged.values()]
    return [
        group[at : at + _MOST_PER_CALL]
        for group in groups
        for at in range(0, len(group), _MOST_PER_CALL)
    ]
