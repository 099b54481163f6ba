"""What every service works with: settings, the bus, Redis, the key, a clock, metrics and health."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from impostor.bus.interface import Bus, BusUnavailable
from impostor.bus.kafka import KafkaBus
from impostor.bus.kafka_security import KafkaSecurity
from impostor.bus.sealed import SealedBus
from impostor.bus.streams import StreamsBus
from impostor.errors import InputError
from impostor.randomness import Keyring
from impostor.redis_client import REDIS_DOWN, Client, connect, eviction_policies
from impostor.store.fingerprint import agree_on_secret
from impostor_services.runtime import logs
from impostor_services.runtime.clock import Clock
from impostor_services.runtime.health import Health
from impostor_services.runtime.metrics import Metrics
from impostor_services.runtime.settings import Settings

T = TypeVar("T")

AWAY: tuple[type[Exception], ...] = (BusUnavailable, *REDIS_DOWN)

# Redis keeps its streams in memory, so what has left the proxy does not stay for long.
_STREAMS_OUTPUT_RETENTION_S = 600.0
_LONGEST_PAUSE_S = 1.0


class Stopped(Exception):
    """The service was told to stop while it waited. Whatever it had polled is delivered again."""


@dataclass
class Context:
    settings: Settings
    bus: Bus
    metrics: Metrics
    health: Health
    clock: Clock
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    # Both are None for a gateway on Kafka, which is trusted with neither.
    client: Client | None = None
    keys: Keyring | None = None

    @property
    def redis(self) -> Client:
        assert self.client is not None
        return self.client

    @property
    def keyring(self) -> Keyring:
        assert self.keys is not None
        return self.keys

    async def pause(self, seconds: float) -> bool:
        """Sleep, but not past a stop. True if the service should go on."""
        with suppress(TimeoutError):
            async with self.clock.timeout(seconds):
                await self.stop.wait()
        return not self.stop.is_set()

    async def patiently(self, service: str, step: Callable[[], Awaitable[T]]) -> T:
        """Repeat `step` for as long as Redis or the bus is away. Raises `Stopped` on a stop."""
        pause_s, missing = 0.05, set[str]()
        while True:
            try:
                result = await step()
            except AWAY as error:
                away = "bus" if isinstance(error, BusUnavailable) else "redis"
                if not self.health.lacks(service, away):
                    logs.warning("waiting", service=service, on=away, cause=type(error).__name__)
                missing.add(away)
                self.health.has(service, away, False)
                self.health.turn(service)
                self.metrics.retries.labels(service, away).inc()
                if not await self.pause(pause_s):
                    raise Stopped from None
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
            else:
                for away in missing:
                    self.health.has(service, away)
                    logs.info("resumed", service=service, on=away)
                return result


def check_connectable(settings: Settings, *, state: bool = True) -> None:
    """Raise for what no amount of waiting would mend."""
    if state or not settings.kafka:
        keyring_of(settings)
        if not settings.redis:
            raise InputError("no Redis is set; give --redis URL or IMPOSTOR_REDIS")


def keyring_of(settings: Settings) -> Keyring:
    if settings.secret is None:
        raise InputError(
            "no secret key is set; put the same one, such as `openssl rand -hex 32` prints, "
            "in IMPOSTOR_SECRET or IMPOSTOR_SECRET_FILE for every service"
        )
    return Keyring(settings.secret.encode("utf-8", "surrogateescape"))


async def connect_redis(settings: Settings) -> Client:
    assert settings.redis is not None
    return await connect(
        settings.redis,
        username=settings.redis_username,
        password=settings.redis_password,
        ca_file=_path(settings.redis_tls_ca),
        cert_file=_path(settings.redis_tls_cert),
        key_file=_path(settings.redis_tls_key),
        sentinel_username=settings.redis_sentinel_username,
        sentinel_password=settings.redis_sentinel_password,
        writes_when_full=not settings.kafka,
    )


async def _warn_of_eviction(client: Client) -> None:
    policies = await eviction_policies(client)
    if not policies:
        logs.info("cannot check that Redis's maxmemory-policy is noeviction")
    for policy in sorted(policies - {"noeviction"}):
        logs.warning(
            "Redis may evict impostors, which gives vehicles away; set maxmemory-policy noeviction",
            policy=policy,
        )


@asynccontextmanager
async def open_context(
    settings: Settings,
    *,
    state: bool = True,
    metrics: Metrics | None = None,
    health: Health | None = None,
    clock: Clock | None = None,
) -> AsyncIterator[Context]:
    """Connect, once. Without `state`, Redis and the secret are needed only if Redis is the bus."""
    check_connectable(settings, state=state)
    metrics, clock = metrics or Metrics(), clock or Clock()
    health = health or Health(metrics, clock)
    client = keyring = None
    async with AsyncExitStack() as stack:
        if state or not settings.kafka:
            keyring = keyring_of(settings)
            client = await connect_redis(settings)
            stack.push_async_callback(client.aclose)
            await agree_on_secret(client, keyring)
            await _warn_of_eviction(client)
        if settings.kafka:
            kafka = _kafka_bus(settings)
            stack.push_async_callback(kafka.close)
            await kafka.start()
            bus: Bus = kafka
        else:
            assert client is not None and keyring is not None
            streams = streams_bus(settings, client)
            await streams.start()
            bus = SealedBus(streams, keyring, sealing=settings.seal_streams)
        health.facts.client, health.facts.impostors = client, settings.impostors
        stack.callback(setattr, health.facts, "client", None)
        yield Context(settings, bus, metrics, health, clock, client=client, keys=keyring)


def streams_bus(settings: Settings, client: Client) -> StreamsBus:
    topics = settings.topics
    brief_s = min(settings.retention_s, _STREAMS_OUTPUT_RETENTION_S)
    outputs = topics.blended_queries, topics.answers
    return StreamsBus(
        client,
        settings.retention | dict.fromkeys(outputs, brief_s),
        erase_on_commit=(topics.positions, topics.queries, topics.lbs_replies),
        intake=(topics.positions, topics.queries),
        # By then the batch's query has timed out, and the answer's request has too.
        spare_after=dict.fromkeys(outputs, settings.reply_timeout_s),
        session_timeout_s=settings.session_timeout_s,
    )


def _kafka_bus(settings: Settings) -> KafkaBus:
    assert settings.kafka is not None
    security = KafkaSecurity(
        settings.kafka_protocol,
        settings.kafka_sasl_mechanism,
        settings.kafka_username,
        settings.kafka_password,
        settings.kafka_tls_ca,
        settings.kafka_tls_cert,
        settings.kafka_tls_key,
    )
    return KafkaBus(
        settings.kafka,
        security,
        settings.retention,
        settings.kafka_partitions,
        session_timeout_s=settings.session_timeout_s,
    )


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None
