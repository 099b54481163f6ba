"""Workers in one consumer group, on a real broker."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest
from tests.services.proxy import GRID, SECRET, model_file

from impostor.bus.interface import Outgoing
from impostor.randomness import new_id
from impostor.store.models import Models
from impostor.traces.simulation import simulate
from impostor_bench.bus_traffic import Traffic
from impostor_services.runtime.context import open_context
from impostor_services.runtime.settings import Settings, Topics
from impostor_services.worker.service import run_worker

pytestmark = pytest.mark.usefixtures("quick")

QUERIES = Traffic(simulate(40, 4, 1), GRID, 40).queries(1200)


def taken(context):
    labels = {"service": "worker"}
    return context.metrics.registry.get_sample_value("impostor_messages_total", labels) or 0


async def batches_of(workers, kafka, redis_url):
    """They join one by one while the queries come, so vehicles also change hands."""
    own = new_id()
    topics = {f"topic_{name}": f"{own}.{name}" for name in Topics._fields}
    settings = Settings(
        secret=SECRET, redis=redis_url, kafka=kafka, group_prefix=own, session_timeout_s=3, **topics
    )
    async with AsyncExitStack() as stack, asyncio.timeout(200):
        group = [await stack.enter_async_context(open_context(settings)) for _ in range(workers)]
        bus, heard = group[0].bus, set()
        await group[0].redis.flushdb()
        await Models(group[0].redis).publish(*model_file())
        output = await bus.consume(settings.topic_blended_queries, None)
        stack.push_async_callback(output.close)
        for at, context in enumerate(group):
            stack.push_async_callback(asyncio.wait, [asyncio.create_task(run_worker(context))])
            stack.callback(context.stop.set)
            while not taken(context):
                # Queries with no fix show who has partitions, and change no state.
                no_fix = json.dumps({"id": 0, "vehicle": 0}).encode()
                await bus.send(
                    [Outgoing(settings.topic_queries, b"%d" % k, no_fix) for k in range(30)]
                )
                await asyncio.sleep(0.1)
            end = len(QUERIES) * (at + 1) // workers
            await bus.send(
                [Outgoing(settings.topic_queries, *q) for q in QUERIES[len(heard) : end]]
            )
            while len(heard) < end:
                heard |= {message.value for message in await output.poll(2000, 0.1)}
        blended = [c.metrics.registry.get_sample_value("impostor_blended_total") for c in group]
    assert all(blended)
    return heard


async def test_one_two_and_four_workers_give_the_same_batches(kafka_bootstrap, redis_url):
    one, two, four = [await batches_of(many, kafka_bootstrap, redis_url) for many in (1, 2, 4)]
    assert one == two == four and len(one) == len(QUERIES)
