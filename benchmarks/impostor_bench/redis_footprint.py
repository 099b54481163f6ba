"""Measures Redis's bytes a vehicle, and the processor time that a query and a fix cost.

The services are real processes on a real broker, so Redis holds state alone. Each vehicle sends a
fix a minute and a query every five, without a break, until its window is full. It runs on Linux.
"""

import argparse
import asyncio
import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from statistics import mean

import msgspec
import numpy as np

from impostor.bus.interface import Outgoing
from impostor.errors import ImpostorError
from impostor.grid import OFF_MAP, Grid
from impostor.limits import WINDOW_S
from impostor.model.build import build_model
from impostor.model.file import dumps
from impostor.model.parameters import Parameters
from impostor.randomness import new_secret
from impostor.store import keys
from impostor.store.models import Models
from impostor.traces.recording import Traces
from impostor.traces.simulation import SIMULATED_BOX, SIMULATED_START, simulate
from impostor_bench.bus_subjects import Subject, own_topics, running
from impostor_bench.redis_nodes import Node, redis_nodes
from impostor_services.runtime.context import Context
from impostor_services.runtime.loop import run_loop
from impostor_services.runtime.settings import Settings

_GRID = Grid(SIMULATED_BOX)
_ASK_EVERY_MINUTES = 5
_FILL_MINUTES = WINDOW_S // 60 + 60  # the window, and the hour that waits for a sweep
_TIMED_MINUTES = 250
_MOST_PER_SEND = 2000
_TICK_S = 0.001
_MOST_KEYS_SIZED = 1000  # of each kind, on each node
_KINDS = {
    "latest fixes": keys.TRAJECTORY_PATTERN,
    "packed fixes": keys.packed_fixes("*"),
    "fake records": keys.records("*"),
    "impostors": keys.head("*"),
    "builder's mark": keys.watermark("*"),
    "closed ticket": keys.PREFIX + "{b?}:" + "?" * 32,
}


def _traffic(
    settings: Settings, vehicles: int, minutes: range
) -> tuple[list[Outgoing], list[Outgoing]]:
    """The positions and queries of simulated taxis, whose paths have their gaps closed up."""
    fixes = simulate(vehicles, 24, 1)
    fixes = fixes.take(_GRID.cells(fixes.lat, fixes.lon) != OFF_MAP)
    paths = {name: np.flatnonzero(fixes.vehicle == at) for at, name in enumerate(fixes.names)}
    positions, queries = [], []
    for minute in minutes:
        for name, path in paths.items():
            row, key = path[minute % len(path)], name.encode()
            fix = {"vehicle": name, "time": SIMULATED_START + 60 * minute}
            fix |= {"lat": float(fixes.lat[row]), "lon": float(fixes.lon[row])}
            position = msgspec.json.encode(fix | {"occupied": bool(fixes.occupied[row])})
            positions.append(Outgoing(settings.topic_positions, key, position))
            if minute % _ASK_EVERY_MINUTES == 0:
                query = msgspec.json.encode(fix | {"id": minute})
                queries.append(Outgoing(settings.topic_queries, key, query))
    return positions, queries


async def _feed(subject: Subject, messages: list[Outgoing], rate: float = math.inf) -> None:
    """Send `rate` messages a second, and wait until `subject` has taken as many off the bus."""
    before, start, sent = await subject.metric("messages_total"), time.monotonic(), 0
    while sent < len(messages):
        await asyncio.sleep(_TICK_S)
        if (due := int(min((time.monotonic() - start) * rate, sent + _MOST_PER_SEND))) > sent:
            await subject.context.bus.send(messages[sent:due])
            sent = due
    await subject.reaches("messages_total", before + len(messages))


async def _play_the_lbs(context: Context) -> None:
    topics = context.settings.topics
    consumer = await context.bus.consume(topics.blended_queries, context.settings.group_prefix)
    try:
        while True:
            replies = []
            for message in await consumer.poll(_MOST_PER_SEND, 0.25):
                batch = msgspec.json.decode(message.value)
                reply = msgspec.json.encode(
                    {"batch": batch["batch"], "results": batch["locations"]}
                )
                replies.append(Outgoing(topics.lbs_replies, batch["batch"].encode(), reply))
            if replies:
                await context.bus.send(replies)
    finally:
        await consumer.close()


@contextmanager
def _costing(unit: str, count: int, **groups: Sequence[Subject | Node]) -> Iterator[None]:
    """Print the processor time that each group of processes takes in the block."""
    before = {name: sum(one.cpu_s() for one in group) for name, group in groups.items()}
    yield
    for name, group in groups.items():
        used_s = sum(one.cpu_s() for one in group) - before[name]
        print(f"{unit:>7}, {name:>7}: {used_s * 1e6 / count:6.0f} µs")


def _report_bytes(nodes: list[Node]) -> None:
    for kind, pattern in _KINDS.items():
        sizes = [
            node.ask("MEMORY", "USAGE", key, "SAMPLES", 0)
            for node in nodes
            for key in node.ask("KEYS", pattern)[:_MOST_KEYS_SIZED]
        ]
        print(f"{kind:>16}: {mean(sizes):6.0f} bytes")


async def measure(folder: Path, kafka: str, nodes: list[Node], vehicles: int, rate: float) -> None:
    model = build_model(Traces.of(simulate(60, 24, 0)), Parameters(_GRID))
    settings = Settings(
        secret=new_secret(),
        redis=nodes[0].url,
        kafka=kafka,
        rebuild_every_s=0.1,
        # Services are paused, and the window is filled from a backlog. Neither may time out.
        session_timeout_s=60,
        reply_timeout_s=900,
    )
    async with own_topics(settings) as context, AsyncExitStack() as stack:
        await Models(context.redis).publish(dumps(model), model.parameters)
        ingest, worker, relay = [
            await stack.enter_async_context(
                running(context, folder, name, "impostor_services", name)
            )
            for name in ("ingest", "worker", "relay")
        ]
        for service in ingest, worker, relay:
            await service.ready()
        lbs = asyncio.create_task(_play_the_lbs(context))
        stack.push_async_callback(asyncio.wait, [lbs])
        stack.callback(lbs.cancel)

        async def ask(queries: list[Outgoing], rate: float = math.inf) -> None:
            await _feed(worker, queries, rate)
            if await worker.metric("refusals_total"):
                raise ImpostorError("the worker turned queries away, so its costs mean nothing")
            await relay.reaches("answers_total", await worker.metric("messages_total"))

        positions, queries = _traffic(context.settings, vehicles, range(_FILL_MINUTES))
        await _feed(ingest, positions)
        await ask(queries)
        async with running(context, folder, "builder", "impostor_services", "builder"):
            await worker.reaches("model_swaps_total", 2)

        timed = range(_FILL_MINUTES, _FILL_MINUTES + _TIMED_MINUTES)
        positions, queries = _traffic(context.settings, vehicles, timed)
        with worker.paused(), _costing("a fix", len(positions), Redis=nodes, ingest=[ingest]):
            await _feed(ingest, positions, rate * _ASK_EVERY_MINUTES)
        with (
            ingest.paused(),
            _costing("a query", len(queries), Redis=nodes, worker=[worker], relay=[relay]),
        ):
            await ask(queries, rate)
        # Not just after the rebuild, which trims away the spare room that appending reserves.
        _report_bytes(nodes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kafka", required=True, metavar="HOST:PORT", help="a running broker")
    parser.add_argument("--vehicles", type=int, default=100)
    parser.add_argument("--rate", type=float, default=500, help="queries a second")
    parser.add_argument("--cluster", action="store_true", help="three nodes in place of one")
    given = parser.parse_args()
    if not (given.vehicles >= 1 and given.rate > 0):
        parser.error("--vehicles and --rate must be above 0")
    with (
        tempfile.TemporaryDirectory() as folder,
        redis_nodes(Path(folder), 3 if given.cluster else 1) as nodes,
    ):
        run_loop(measure(Path(folder), given.kafka, nodes, given.vehicles, given.rate))


if __name__ == "__main__":
    main()
