"""A connection to Redis or Valkey: one server, a cluster or Sentinel's primary, plain or over TLS.

The client never repeats a command by itself, since a repeated write may be applied twice. Callers
catch `REDIS_DOWN` and repeat a whole step that is safe to repeat.
"""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha1
from pathlib import Path
from typing import Any, TypeAlias
from weakref import WeakSet

from hiredis import pack_command
from redis import exceptions
from redis.asyncio import Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import MasterNotFoundError
from redis.backoff import NoBackoff

from impostor import sentinel
from impostor.errors import ImpostorError, InputError
from impostor.tls import tls_context

Client: TypeAlias = Redis | RedisCluster
Argument: TypeAlias = bytes | str | int | float
ScriptCall: TypeAlias = tuple[Sequence[bytes | str], Sequence[Argument]]  # keys, arguments

REPLY_TIMEOUT_S = 10.0


class RedisUnavailable(ImpostorError):
    """Redis cannot serve just now. The step may be repeated."""


REDIS_DOWN: tuple[type[Exception], ...] = (
    RedisUnavailable,
    exceptions.ConnectionError,  # includes a server that is still loading its data
    exceptions.TimeoutError,
    exceptions.ReadOnlyError,  # a primary that has just become a replica
    exceptions.OutOfMemoryError,
    exceptions.ClusterError,
    exceptions.AskError,
    exceptions.TryAgainError,
    exceptions.SlotNotCoveredError,
    exceptions.RedisClusterUnreachableError,
)

# Passing states that redis-py has no exception class for.
_PASSING = ("BUSY ", "MISCONF", "NOREPLICAS", "UNBLOCKED")

_PAST_MAXMEMORY = "#!lua flags=allow-oom\n"
_writing_when_full: WeakSet[Client] = WeakSet()


async def connect(
    url: str,
    *,
    username: str | None = None,
    password: str | None = None,
    ca_file: str | Path | None = None,
    cert_file: str | Path | None = None,
    key_file: str | Path | None = None,
    sentinel_username: str | None = None,
    sentinel_password: str | None = None,
    writes_when_full: bool = False,
) -> Client:
    """A client for `redis://`, `rediss://`, `unix://` or a Sentinel URL, which has answered once.

    `writes_when_full` is for a server that holds the bus too. Only the services' own writes can
    work its backlog off, so this client's scripts run past `maxmemory` unless they say otherwise.

    Raises `InputError` for what waiting cannot mend, and `RedisUnavailable` for the rest. No
    message quotes the URL, which may hold a password.
    """
    options: dict[str, Any] = {
        "protocol": 2,
        "retry": Retry(NoBackoff(), 0),
        "socket_timeout": REPLY_TIMEOUT_S,
        "socket_connect_timeout": 5.0,
        "max_connections": 1024,
        "username": username,
        "password": password,
    }
    client: Client | None
    files = {"ssl_ca_certs": ca_file, "ssl_certfile": cert_file, "ssl_keyfile": key_file}
    if any(files.values()):
        if not url.startswith(("rediss://", "rediss+sentinel://")):
            raise InputError("TLS files are set for Redis, so its URL must start with rediss://")
        tls_context("Redis", ca_file, cert_file, key_file)
        options |= {option: str(path) for option, path in files.items() if path}
    try:
        if url.startswith(sentinel.SCHEMES):
            watched, client = sentinel.SentinelUrl.parse(url), None
        else:
            client = Redis.from_url(url, **options)
    except (ValueError, TypeError):
        raise InputError(
            "a Redis URL is redis://HOST:PORT, rediss://HOST:PORT, unix:///PATH or "
            "redis+sentinel://HOST:PORT,HOST:PORT/NAME"
        ) from None
    try:
        client = client or await sentinel.primary(
            watched, options, sentinel_username, sentinel_password
        )
        # Unlike INFO and CLUSTER, HELLO is open to a user with the narrowest ACL.
        hello = await client.execute_command("HELLO", 2)
        mode = hello[hello.index(b"mode") + 1]
        if mode == b"cluster":
            await client.aclose()
            client = RedisCluster.from_url(url, require_full_coverage=False, **options)
            await client.initialize()
        elif mode == b"sentinel":
            await client.aclose()
            watched = sentinel.SentinelUrl.parse(url)
            login = options | watched.options
            client = await sentinel.primary(watched, options, login["username"], login["password"])
            await client.ping()
    except (exceptions.RedisError, exceptions.RedisClusterException, TypeError) as error:
        if client:
            await client.aclose()
        raise _explained(error) from None
    if writes_when_full:
        _writing_when_full.add(client)
    return client


def _explained(error: Exception) -> ImpostorError:
    text = str(error)
    if isinstance(error, exceptions.AuthenticationError):
        return InputError("Redis refused the user name or password, or needs one")
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return InputError("the Redis server's TLS certificate is not trusted; check the CA file")
    if isinstance(error, TypeError):
        return InputError("the Redis URL has an option that the client does not know")
    if isinstance(error, MasterNotFoundError):  # its text spells out each Sentinel's client
        return RedisUnavailable("cannot reach Redis: no Sentinel knows of a primary that is up")
    if isinstance(error, REDIS_DOWN):
        return RedisUnavailable(f"cannot reach Redis: {text}")
    return InputError(f"cannot use this Redis server: {text}")


async def eviction_policies(client: Client) -> set[str]:
    """The `maxmemory-policy` of each primary. Empty if this user may not ask."""
    try:
        # INFO, since hosted servers that hide CONFIG still answer it.
        if isinstance(client, RedisCluster):
            nodes = client.get_primaries()
            reports = [await client.info("memory", target_nodes=node) for node in nodes]
        else:
            reports = [await client.info("memory")]
    except exceptions.ResponseError:
        return set()
    return {report["maxmemory_policy"] for report in reports if "maxmemory_policy" in report}


async def is_full(client: Client, key: str) -> bool:
    """Whether the server that holds `key` is at its `maxmemory`. Any user may ask."""
    try:
        # A full server turns away a script that has this first line and no flag.
        await run_scripts(client, "#!lua\nreturn 1", [([key], ())], when_full=False)
    except exceptions.OutOfMemoryError:
        return True
    return False


async def run_scripts(
    client: Client, script: str, calls: Sequence[ScriptCall], *, when_full: bool | None = None
) -> list[Any]:
    """Run a Lua script once for each (keys, arguments), in one round trip to each server.

    Servers forget scripts when they restart or fail over. A call refused for that reason has not
    run, so it is sent again with the script's text. `when_full` says whether it may write past
    `maxmemory`, in place of the client's own rule.
    """
    if client in _writing_when_full if when_full is None else when_full:
        script = _PAST_MAXMEMORY + script
    replies = await _pipelined(client, "EVALSHA", _digest(script), calls)
    missed = [at for at, reply in enumerate(replies) if isinstance(reply, exceptions.NoScriptError)]
    if missed:
        again = await _pipelined(client, "EVAL", script, [calls[at] for at in missed])
        for at, reply in zip(missed, again, strict=True):
            replies[at] = reply
    for reply in replies:
        if isinstance(reply, Exception):
            if isinstance(reply, exceptions.ReadOnlyError | exceptions.MasterDownError):
                await _leave_replica(client)
            if str(reply).startswith(_PASSING):
                raise RedisUnavailable(f"Redis answered {str(reply).split()[0]}")
            raise reply
    return replies


async def _leave_replica(client: Client) -> None:
    """After a failover the address leads to the new primary, but only for a new connection."""
    if isinstance(client, Redis):
        await client.connection_pool.update_active_connections_for_reconnect()
        await client.connection_pool.disconnect(inuse_connections=False)


@lru_cache(maxsize=64)
def _digest(script: str) -> str:
    return sha1(script.encode(), usedforsecurity=False).hexdigest()


async def _pipelined(
    client: Client, command: str, script: str, calls: Sequence[ScriptCall]
) -> list[Any]:
    """Errors are returned. One that redis-py raised would quote the command's keys and values."""
    commands = [(command, script, len(keys), *keys, *arguments) for keys, arguments in calls]
    if not commands:
        return []
    if isinstance(client, RedisCluster):
        pipeline = client.pipeline(transaction=False)
        for words in commands:
            pipeline.execute_command(*words)
        return await pipeline.execute(raise_on_error=False)
    # A pipeline would pass each of the thousands of arguments through Python.
    packed = [pack_command(words) for words in commands]  # type: ignore[arg-type]
    replies = []
    connection = await client.connection_pool.get_connection()
    try:
        await connection.send_packed_command(packed)
        for _ in commands:
            try:
                replies.append(await connection.read_response())
            except exceptions.ResponseError as error:
                replies.append(error)
    except BaseException:
        await connection.disconnect(nowait=True)
        raise
    finally:
        await client.connection_pool.release(connection)
    return replies
