"""All the services in the test's own loop, on a real server. The test is the fleet and the LBS."""

import asyncio
import json
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import cache
from itertools import count

import msgspec
from prometheus_client import generate_latest

from impostor.bus.interface import Outgoing
from impostor.grid import Grid
from impostor.model.build import build_model
from impostor.model.file import dumps
from impostor.model.parameters import Parameters
from impostor.store.feed import Feed
from impostor.store.models import Models, verified
from impostor.traces.recording import Traces
from impostor.traces.simulation import SIMULATED_BOX, simulate
from impostor.wire.messages import Reach
from impostor_services.builder.rebuild import rebuild
from impostor_services.local.up import ModelFile, run_up
from impostor_services.runtime.context import open_context
from impostor_services.runtime.settings import Settings

GRID = Grid(SIMULATED_BOX)
PARAMETERS = Parameters(GRID)
REACH = msgspec.to_builtins(Reach.of(GRID))
BBOX = "10,-30,10.108,-29.89"
SECRET = "the secret of the service tests"
MAY_2008 = 1_211_097_600  # 08:00 UTC on the 18th
HOME = 10.051234, -29.943217
NEXT_DOOR = 10.060234, -29.943217

_ids = count()


@cache
def model_file(seed=0, parameters=PARAMETERS):
    model = build_model(Traces.of(simulate(50, 12, seed)), parameters)
    return ModelFile(dumps(model), parameters)


def centre(lat, lon, grid=GRID):
    cell = grid.cell(lat, lon)
    return {"lat": float(grid.centre_lat[cell]), "lon": float(grid.centre_lon[cell])}


def stated(lat, lon):
    """What an answer to a query from there says beside its result."""
    return {"centre": centre(lat, lon), "accuracy_m": REACH["radius_m"]}


def places(batch):
    return {(place["lat"], place["lon"]) for place in batch["locations"]}


def query(vehicle="cab-secret-7", time=MAY_2008, at=HOME, **more):
    ident = f"ask-{next(_ids):06}"
    return {"id": ident, "vehicle": vehicle, "time": time, "lat": at[0], "lon": at[1], **more}


def positions_of(fixes):
    """As messages, in time order."""
    fixes = fixes.take(fixes.time.argsort(kind="stable"))
    columns = fixes.vehicle, fixes.time, fixes.lat, fixes.lon, fixes.occupied
    return [
        {"vehicle": fixes.names[v], "time": time, "lat": lat, "lon": lon, "occupied": bool(busy)}
        for v, time, lat, lon, busy in zip(*(column.tolist() for column in columns), strict=True)
    ]


def decoded(value):
    return json.loads(value) if value.startswith(b"{") else msgspec.msgpack.decode(value)


class Proxy:
    def __init__(self, context):
        self.context, self.redis, self.topics = context, context.redis, context.settings.topics
        self.models = Models(context.redis)
        self.raw_batches, self.raw_answers, self.raw_dead_letters = [], [], []
        self.tasks = []

    @property
    def batches(self):
        return [decoded(message.value) for message in self.raw_batches]

    @property
    def answers(self):
        return [decoded(message.value) for message in self.raw_answers]

    @property
    def dead_letters(self):
        return [decoded(message.value) for message in self.raw_dead_letters]

    async def until(self, condition, timeout_s=200):
        async with asyncio.timeout(timeout_s):
            while not condition():
                for task in self.tasks:
                    assert not task.done(), task.result()
                await asyncio.sleep(0.005)

    async def put(self, topic, *messages):
        values = [m if isinstance(m, bytes) else json.dumps(m).encode() for m in messages]
        await self.context.bus.send([Outgoing(topic, None, value) for value in values])

    async def ask_all(self, *queries):
        """The new batches and the new error answers, once each query has one or the other."""
        batches, answers = len(self.raw_batches), len(self.raw_answers)
        await self.put(self.topics.queries, *queries)
        enough = batches + answers + len(queries)
        await self.until(lambda: len(self.raw_batches) + len(self.raw_answers) >= enough)
        return self.batches[batches:], self.answers[answers:]

    async def batch_for(self, one):
        batches, errors = await self.ask_all(one)
        assert not errors
        return batches[0]

    async def error_for(self, one):
        batches, answers = await self.ask_all(one)
        assert not batches
        assert answers[0].keys() == {"id", "vehicle", "error"}
        return answers[0]["error"]

    async def answer_to(self, *replies):
        before = len(self.raw_answers)
        await self.put(self.topics.lbs_replies, *replies)
        await self.until(lambda: len(self.raw_answers) > before)
        return self.answers[before]

    async def drive(self, positions):
        """Send positions, and wait until the builder can know of them."""
        enough = self.metric("messages_total", service="ingest") + len(positions)
        await self.put(self.topics.positions, *positions)
        await self.until(lambda: self.metric("messages_total", service="ingest") >= enough)

    async def rebuild(self):
        """Rebuild now, once ingest has told of all that it stored."""
        while (await Feed(self.redis).read()).fixes < self.metric("fixes_total"):
            await asyncio.sleep(0.02)
        return await rebuild(self.redis, self.context.settings)

    async def rebuilt(self):
        """The file of the model that a rebuild swaps in."""
        report = await self.rebuild()
        assert report.outcome == "swapped", report
        return verified(await self.models.file(report.detail), report.detail)

    async def swap_to(self, model, **options):
        version = (await self.models.publish(*model, **options)).models[0].version
        await self.serves(version)

    async def serves(self, version):
        await self.until(lambda: self.metric("model_info", version=version))

    def metric(self, name, **labels):
        return self.context.metrics.registry.get_sample_value(f"impostor_{name}", labels) or 0

    def scrape(self):
        return generate_latest(self.context.metrics.registry).decode()

    async def stored(self):
        """Every key, with all the bytes that it holds."""
        read = {
            b"string": self.redis.get,
            b"hash": self.redis.hgetall,
            b"list": lambda key: self.redis.lrange(key, 0, -1),
            b"zset": lambda key: self.redis.zrange(key, 0, -1),
            b"stream": self.redis.xrange,
        }
        kinds = {key: await self.redis.type(key) async for key in self.redis.scan_iter()}
        return {key: _flat(await read[kind](key)) for key, kind in kinds.items() if kind in read}


def _flat(value):
    if isinstance(value, dict):
        value = [*value.items()]
    return value if isinstance(value, bytes) else b"".join(map(_flat, value or ()))


def echo(batch):
    """The reply of an LBS whose result for a place is that place."""
    return {"batch": batch["batch"], "results": batch["locations"]}


@asynccontextmanager
async def running(redis_url, model, clock=None, **settings):
    """The `paper` generator is the default here, since it takes up a new model at once."""
    settings = {"secret": SECRET, "redis": redis_url, "generator": "paper"} | settings
    async with open_context(Settings(**settings), clock=clock) as context:
        proxy, topics = Proxy(context), context.settings.topics
        listening = replace(context, stop=asyncio.Event())

        async def listen(consumer, heard):
            while not listening.stop.is_set():
                heard += await listening.patiently("test", lambda: consumer.poll(1000, 0.1))
            await consumer.close()

        for topic, heard in (
            (topics.blended_queries, proxy.raw_batches),
            (topics.answers, proxy.raw_answers),
            (topics.dead_letters, proxy.raw_dead_letters),
        ):
            consumer = await context.bus.consume(topic, None)
            proxy.tasks.append(asyncio.create_task(listen(consumer, heard)))
        proxy.tasks.append(asyncio.create_task(run_up(context, model)))
        try:
            await proxy.until(lambda: proxy.metric("ready", service="relay"))
            yield proxy
        finally:
            context.stop.set()
            listening.stop.set()
            await asyncio.gather(*proxy.tasks)
