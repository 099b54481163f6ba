"""Workers that are handed the same messages at once, as around a rebalance, while steps fail."""

import asyncio
import json
from collections import defaultdict
from random import Random

import pytest
from tests.services.proxy import GRID, SECRET, model_file, places

from impostor import redis_client
from impostor.bus.interface import Incoming
from impostor.store import keys
from impostor.store.models import Models
from impostor.store.tickets import Tickets
from impostor.traces.simulation import simulate
from impostor_bench.bus_traffic import Traffic
from impostor_services.runtime.context import open_context
from impostor_services.runtime.settings import Settings
from impostor_services.worker.served_model import ServedModel
from impostor_services.worker.service import Worker

pytestmark = pytest.mark.usefixtures("quick")

QUERIES = Traffic(simulate(60, 2, 1), GRID, 60).queries(600)
MESSAGES = [Incoming(*query, 1_800_000_000_000 + 5 * at) for at, query in enumerate(QUERIES)]


class Crash(Exception):
    pass


def empty(nodes):
    for node in nodes:
        with node.client() as client:
            client.flushall()


@pytest.fixture(params=["one server", "cluster"])
def url(request):
    if request.param == "one server":
        yield request.getfixturevalue("redis_url")
        return
    empty(nodes := request.getfixturevalue("redis_cluster"))
    yield nodes[0].url
    empty(nodes)


def fail_at_random(monkeypatch, rng):
    """Before a round trip to Redis or after it, the connection breaks or the worker dies."""
    pipelined = redis_client._pipelined

    def maybe_fail():
        if rng.random() < 0.04:
            raise rng.choice([Crash, redis_client.RedisUnavailable])

    async def unreliable(*arguments):
        maybe_fail()
        replies = await pipelined(*arguments)
        maybe_fail()
        return replies

    monkeypatch.setattr(redis_client, "_pipelined", unreliable)


async def test_a_message_has_one_batch_whoever_handles_it_on_whichever_model(url, monkeypatch):
    rng, sent = Random(0), defaultdict(set)
    async with open_context(Settings(secret=SECRET, redis=url)) as context:
        models = [ServedModel(context) for _ in range(2)]
        for seed, model in enumerate(models):
            await Models(context.redis).publish(*model_file(seed))
            await model.refresh()

        async def work(model):
            worker, at = Worker(context, model), 0
            while at < len(MESSAGES):
                poll = MESSAGES[at : at + rng.choice([1, 20, 50, 130])]
                try:
                    output = await worker.handle(poll)
                except Crash:
                    worker, at = Worker(context, model), max(at - rng.randrange(60), 0)
                    continue
                at += len(poll)
                for message in output.messages:
                    assert message.topic == context.settings.topic_blended_queries
                    sent[json.loads(message.value)["payload"]].add(message)

        with monkeypatch.context() as patch:
            fail_at_random(patch, rng)
            await asyncio.gather(*map(work, models))
        await work(models[1])

        assert context.metrics.registry.get_sample_value("impostor_state_conflicts_total")
        assert len(sent) == len(MESSAGES) and {*map(len, sent.values())} == {1}
        batches = [json.loads(message.value) for (message,) in sent.values()]
        assert {len(places(batch)) for batch in batches} == {11}
        found = await Tickets(context.redis, context.keyring).read([b["batch"] for b in batches])
        assert all(found[batch["batch"]].content.id == batch["payload"] for batch in batches)
        async for key in context.redis.scan_iter(keys.PREFIX + "*", 1000):
            assert await context.redis.ttl(key) > 0, key
