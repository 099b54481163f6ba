"""Services and servers that die, stop, freeze, come and go while queries flow."""

import asyncio

import numpy as np
from tests.faults.stored import catalog_of
from tests.support.servers import wait_until

from impostor.redis_client import connect
from impostor.store.trajectories import Trajectories


def test_two_workers_share_the_partitions(proxy):
    group = proxy.deployment.group("worker")
    proxy.world.await_shares(group, [3, 3])
    before = {worker: worker.metric("blended_total") for worker in proxy.workers}
    proxy.world.burst(400)
    assert proxy.world.reconcile()["answers with a result"] == 400
    wait_until(
        lambda: all(w.metric("blended_total") - count > 100 for w, count in before.items()),
        "each worker to count its share",
    )


def test_each_service_is_killed_mid_stream(proxy):
    world, victims = proxy.world, [proxy.ingest, proxy.worker, proxy.relay]
    since = max(world.fix_times, default=0)

    with proxy.redis.client() as client:
        chart = catalog_of(client).parameters.chart

    async def stored():
        async with await connect(proxy.redis.url) as client:
            store = Trajectories(client, chart)
            held = await store.read([*{name async for name in store.pseudonyms()}])
        # A redelivered fix is there twice.
        return len(np.unique(np.c_[held.vehicle, held.time][held.time > since], axis=0))

    with world.traffic():
        for service in victims:
            service.await_work()
            service.kill()
            service.spawn()
        for service in victims:
            service.await_ready()
            service.await_work()
    world.reconcile()
    sent = sum(at > since for at in world.fix_times)
    wait_until(lambda: asyncio.run(stored()) == sent, "every fix to be stored")


def test_sigterm_drains_and_exits_0(proxy):
    wire = proxy.world.wire
    with proxy.world.traffic():
        for service in proxy.services:
            service.await_work()
        taken = proxy.ingest.metric("messages_total")
        for service in proxy.services:
            service.child.terminate()
        assert [service.child.wait(60) for service in proxy.services] == [0] * 4
        group, topic = proxy.deployment.group("ingest"), proxy.world.prefix + "positions"
        assert wire.committed(group, topic)[0] >= taken
        assert wire.shares(group) == []
        for service in proxy.services:
            service.spawn()
        for service in proxy.services:
            service.await_ready()
    proxy.world.reconcile()


def test_a_worker_joins_and_leaves_mid_batch(proxy):
    with proxy.world.traffic(rate=200):
        (third,) = proxy.deployment.start("worker")
        third.await_work()
        assert third.stop() == 0
    proxy.world.reconcile()


def test_workers_that_race_on_one_vehicle_or_query_agree_on_its_impostors(proxy):
    world, group = proxy.world, proxy.deployment.group("worker")
    world.await_shares(group, [3, 3])
    world.keyed = False

    def conflicts():
        return sum(worker.metric("state_conflicts_total") for worker in proxy.workers)

    def race():
        # The copies go to any partition: each query again, and others from its cell and interval.
        # A second cell makes the result depend on which worker wrote first.
        with proxy.workers[0].frozen(), proxy.workers[1].frozen():
            for vehicle, at, lat, lon in [world.step() for _ in range(40)]:
                for copy, place in enumerate([(lat, lon), (10.05, -29.95)] * 3):
                    world.send("queries", b"%d" % copy, world.ask(vehicle, at + 300, *place))
            world.wire.flush()
        assert world.reconcile()["batches"] == 40 * 7
        return conflicts() >= enough

    enough = conflicts() + 10
    wait_until(race, "the workers to collide", 240)


def test_the_broker_is_killed_and_restarts(proxy):
    with proxy.world.traffic(rate=50):
        proxy.broker.kill()
        proxy.broker.start()
    proxy.world.reconcile()
    assert all(service.running() for service in proxy.services)


def test_queries_wait_while_redis_is_down(proxy):
    world = proxy.world
    with world.traffic():
        proxy.redis.kill()
        first = len(world.ledger.entries)
        wait_until(lambda: not any(worker.ready() for worker in proxy.workers), "unreadiness")
        assert [worker.get("/healthz") for worker in proxy.workers] == ["ok\n"] * 2
        world.passes()
        assert not any(entry.batch_id or entry.outcome for entry in world.ledger.entries[first:])
        proxy.redis.start()
    world.reconcile()
    assert all(service.running() for service in proxy.services)


def test_redis_loses_its_scripts_and_connections(proxy):
    with proxy.world.traffic(rate=200), proxy.redis.client() as client:
        for _ in range(10):
            client.script_flush()
            proxy.world.passes(10)
            client.client_kill_filter(_type="normal")
            proxy.world.serves(10)
    proxy.world.reconcile()


def test_a_redelivery_after_a_model_swap_is_the_same_batch(proxy, city):
    world = proxy.world
    queries = [world.ask(*world.step()) for _ in range(200)]
    world.reconcile()
    before = proxy.worker.model()
    with world.traffic():
        proxy.deployment.publish(city.models[1])
        wait_until(lambda: all(w.model() != before for w in proxy.workers), "the swap", 240)
    world.reconcile()
    for query in queries:
        world.send("queries", None, query)
    wait_until(lambda: world.ledger.counts["batches repeated"] >= 200, "the repeats")
    world.reconcile()


def test_a_service_with_another_secret_refuses_to_start(proxy):
    names = "ingest", "worker", "builder", "relay"
    for service in [proxy.deployment.spawn(name, secret="another one entirely") for name in names]:
        assert service.child.wait(240) != 0
        assert "different secret key" in service.output().splitlines()[-1]
