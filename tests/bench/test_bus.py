"""The bus rows measure what they say. No figure is held to a target here."""

import pytest
import redis
from tests.services.proxy import GRID, PARAMETERS

from impostor.errors import InputError
from impostor.traces.simulation import simulate
from impostor.wire.queries import decode_query
from impostor_bench.bus import measure
from impostor_bench.bus_scale import workers
from impostor_bench.bus_traffic import Traffic
from impostor_bench.gateway_rows import gateway
from impostor_bench.workload import Workload

FIXES = simulate(20, 4, 1)


@pytest.fixture
def workload(tmp_path):
    return Workload(FIXES, PARAMETERS, tmp_path, repeats=1, impostors=10, quick=True)


def test_no_query_repeats_an_interval_so_none_is_answered_from_a_record():
    traffic = Traffic(FIXES, GRID, 100)
    queries = [decode_query(value)[0] for _, value in traffic.queries(12_000)]
    assert traffic.vehicles == len({query.vehicle for query in queries}) == 100
    assert len({(query.vehicle, query.time // 300) for query in queries}) == 12_000


@pytest.mark.soak
def test_every_row_is_measured_on_kafka_and_nothing_is_left(workload, kafka_bootstrap, redis_url):
    rows = [*measure(workload, kafka_bootstrap, redis_url, {"worker", "ingest", "latency"})]
    targets = {row.work: row.at_least or row.at_most for row in rows if row.met is not None}
    assert targets == {
        "worker": 0.5,
        "latency p99 at half load": 3,
        "latency p99 across a model swap": 1.3,
        "ingest": 0.33,
    }
    assert all(len(row.ratios) == 1 and row.ratios[0] > 0 and "Kafka" in row.note for row in rows)
    with redis.Redis.from_url(redis_url, protocol=2) as client:
        assert client.dbsize() == 0


@pytest.mark.soak
def test_one_two_and_four_worker_processes_agree_and_are_costed(workload, kafka_bootstrap):
    points = [*workers(workload, kafka_bootstrap, None)]
    assert [point.size for point in points] == [1, 2, 4]
    assert all(own[0] > 0 for point in points for own in point.figures.values())


@pytest.mark.soak
def test_the_gateway_is_measured_with_a_warm_cache_beside_a_bare_handler(workload):
    rate, wait = gateway(workload)
    assert (rate.unit, wait.unit) == ("queries/s", "ms") and min(rate.ratios + wait.ratios) > 0


def test_with_no_servers_it_runs_on_streams_and_says_so(workload):
    [row] = measure(workload, None, None, {"ingest"})
    assert "Redis Streams" in row.note and row.ratios[0] > 0


def test_a_redis_that_a_proxy_uses_is_left_alone(workload, redis_url):
    with redis.Redis.from_url(redis_url, protocol=2) as client:
        client.set("impostor:1:{someone}:h", "kept")
        with pytest.raises(InputError, match="a proxy uses this Redis"):
            [*measure(workload, None, redis_url, {"worker"})]
        assert client.keys() == [b"impostor:1:{someone}:h"]
