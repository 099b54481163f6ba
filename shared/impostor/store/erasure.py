"""Erasing one vehicle, or every vehicle, from Redis."""

import asyncio

from redis.asyncio import RedisCluster
from redis.exceptions import ResponseError

from impostor.randomness import Keyring
from impostor.redis_client import Client
from impostor.store import keys
from impostor.store.tickets import Tickets
from impostor.traces.values import read_vehicle

_PAGE = 500
_REWRITE_PATIENCE_S = 30


async def erase_vehicle(client: Client, keyring: Keyring, vehicle: str) -> tuple[int, set[str]]:
    """Delete its state and its tickets. Returns how many keys went, and the tickets' batch ids."""
    pseudonym = keyring.pseudonym(vehicle)
    erased = 0
    for key in (keys.trajectory, keys.packed_fixes, keys.head, keys.records, keys.watermark):
        erased += await client.delete(key(pseudonym))
    tickets, own = Tickets(client, keyring), set()
    async for page in tickets.unanswered():
        own |= {
            batch
            for batch, found in page.items()
            if found.content and read_vehicle(found.content.vehicle) == vehicle
        }
    await tickets.discard([*own])
    return erased + len(own), own


async def erase_everyone(client: Client, also: str) -> int:
    """Delete all that depends on the secret key, and the keys that match the pattern `also`.

    The models and the counts stay.
    """
    kept = keys.CATALOG.encode(), keys.COUNTS.encode(), keys.model_file("").encode()
    erased = 0
    for pattern in (keys.PREFIX + "*", also):
        page = []
        async for key in client.scan_iter(pattern, _PAGE):
            if not key.startswith(kept):
                page.append(key)
            if len(page) == _PAGE:
                erased, page = erased + await client.unlink(*page), []
        erased += await client.unlink(*page) if page else 0
    return erased


async def rewrite_append_only_file(client: Client) -> bool:
    """Have the server's log of writes, which still holds what was deleted, written anew.

    False if that is left to the operator: on a cluster, without the right, or if it takes long.
    """
    if isinstance(client, RedisCluster):
        return False
    started = False
    try:
        async with asyncio.timeout(_REWRITE_PATIENCE_S):
            while (info := await client.info("persistence"))["aof_enabled"]:
                # A rewrite that is under way began before the deletion.
                if not (info["aof_rewrite_in_progress"] or info["aof_rewrite_scheduled"]):
                    if started:
                        return info["aof_last_bgrewrite_status"] == "ok"
                    await client.bgrewriteaof()
                    started = True
                await asyncio.sleep(0.05)
    except (ResponseError, TimeoutError):
        return False
    return True
