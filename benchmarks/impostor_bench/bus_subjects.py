"""A service or a baseline under measurement: a real process, with topics of its own."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import aiohttp
import msgspec
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError
from msgspec.structs import replace

from impostor.bus.interface import Outgoing
from impostor.errors import ImpostorError
from impostor.randomness import new_id
from impostor_services.runtime.context import Context, open_context
from impostor_services.runtime.settings import PREFIX, Settings, Topics

PATIENCE_S = 240.0
_PER_SEND = 2000


class Subject:
    def __init__(
        self,
        context: Context,
        process: subprocess.Popen[bytes],
        log: Path,
        http: aiohttp.ClientSession,
    ) -> None:
        self.context = context
        self.topics = context.settings.topics
        self._process, self._log, self._http = process, log, http

    async def metric(self, name: str) -> float:
        async with self._http.get("/metrics") as response:
            lines = (await response.text()).splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"impostor_{name}"))

    def check(self, since: float) -> None:
        """Raise if the process has ended, or has kept us waiting for too long."""
        if self._process.poll() is not None or time.monotonic() - since > PATIENCE_S:
            last = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise ImpostorError(f"the {self._log.stem} under measurement has stopped: {last}")

    async def ready(self) -> None:
        started = time.monotonic()
        while True:
            self.check(started)
            with suppress(aiohttp.ClientError):
                async with self._http.get("/readyz") as response:
                    if response.ok:
                        return
            await asyncio.sleep(0.1)

    async def reaches(self, name: str, least: float) -> None:
        """Wait until a metric is at least so high."""
        started = time.monotonic()
        while await self.metric(name) < least:
            self.check(started)
            await asyncio.sleep(0.1)

    def cpu_s(self) -> float:
        """The processor time that it has used. Linux only."""
        fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        user_ticks, system_ticks = fields[11:13]
        return (int(user_ticks) + int(system_ticks)) / os.sysconf("SC_CLK_TCK")

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    async def send(self, topic: str, messages: Sequence[tuple[bytes, bytes]]) -> None:
        for at in range(0, len(messages), _PER_SEND):
            part = messages[at : at + _PER_SEND]
            await self.context.bus.send([Outgoing(topic, *message) for message in part])

    async def drain(self, topic: str, messages: Sequence[tuple[bytes, bytes]]) -> float:
        """Messages a second, for a backlog that was put on the bus while the process was paused."""
        before = await self.metric("messages_total")
        with self.paused():
            await self.send(topic, messages)
        started, pause_s = time.monotonic(), 0.05
        while True:
            await asyncio.sleep(pause_s)
            done = await self.metric("messages_total") - before
            seconds = time.monotonic() - started
            if done >= len(messages):
                return len(messages) / seconds
            self.check(started)
            # A scrape takes the subject's time, so they come close together only at the end.
            pause_s = min(max(seconds * (len(messages) - done) / (done + 1) / 2, 0.01), seconds)


@asynccontextmanager
async def started(
    shared: Settings, folder: Path, name: str, *command: str
) -> AsyncIterator[Subject]:
    """Run `python -m COMMAND` on topics of its own."""
    async with own_topics(shared) as context, running(context, folder, name, *command) as subject:
        yield subject


@asynccontextmanager
async def own_topics(shared: Settings) -> AsyncIterator[Context]:
    """New topics and groups. Those on Kafka are removed afterwards."""
    own = f"impostor-bench-{new_id()[:8]}"
    topics = {f"topic_{topic}": f"{own}.{topic.replace('_', '-')}" for topic in Topics._fields}
    settings = replace(shared, group_prefix=own, **topics)
    async with open_context(settings) as context:
        try:
            yield context
        finally:
            if settings.kafka:
                await _delete_topics(settings.kafka, settings.topics)


@asynccontextmanager
async def running(
    context: Context, folder: Path, name: str, *command: str
) -> AsyncIterator[Subject]:
    """Run `python -m COMMAND` with the settings of `context`."""
    address = f"127.0.0.1:{free_port()}"
    settings = replace(context.settings, metrics=address)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(PREFIX)} | {
        PREFIX + setting.upper(): str(value)
        for setting, value in msgspec.structs.asdict(settings).items()
        if value is not None
    }
    log = folder / f"{name}.log"
    async with aiohttp.ClientSession(f"http://{address}") as http:
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", *command],
                env=environment,
                stdout=output,
                stderr=output,
            )
        try:
            yield Subject(context, process, log, http)
        finally:
            process.kill()
            process.wait()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


async def _delete_topics(kafka: str, topics: Topics) -> None:
    admin = AIOKafkaAdminClient(bootstrap_servers=kafka)
    with suppress(KafkaError):
        await admin.start()
        await admin.delete_topics([*topics])
    await admin.close()
