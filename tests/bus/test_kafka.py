"""What only Kafka has: topic settings, other clients, codecs and damaged batches."""

import asyncio
import logging
import socket
import struct
import uuid

import pytest
import uvloop
from aiokafka import AIOKafkaClient
from aiokafka.conn import create_conn
from aiokafka.errors import KafkaConnectionError, KafkaError
from aiokafka.partitioner import murmur2
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.record.util import calc_crc32c
from confluent_kafka import Consumer, Producer
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic
from tests.support.reading import take, values
from tests.support.servers import free_port

from impostor.bus import kafka, kafka_failover
from impostor.bus.interface import BusUnavailable, Outgoing
from impostor.bus.kafka import KafkaBus, KafkaSecurity
from impostor.errors import InputError


@pytest.fixture
def started(topic, closing):
    async def start(bootstrap, partitions=4):
        bus = closing(KafkaBus(bootstrap, KafkaSecurity(), {topic: 600}, partitions))
        await bus.start()
        return bus

    return start


def produce(bootstrap, topic, messages, partition=-1, **settings):
    """One batch a partition, through librdkafka."""
    failures = []
    producer = Producer({"bootstrap.servers": bootstrap, "linger.ms": 1000, **settings})
    producer.list_topics(topic, 30)
    for key, value in messages:
        producer.produce(topic, value, key, partition, lambda error, _: failures.append(error))
    assert producer.flush(30) == 0
    assert not any(failures)


def topic_settings(bootstrap, topic):
    admin = AdminClient({"bootstrap.servers": bootstrap})
    (future,) = admin.describe_configs([ConfigResource("topic", topic)]).values()
    settings = {name: entry.value for name, entry in future.result(30).items()}
    return settings | {"partitions": len(admin.list_topics(topic, 30).topics[topic].partitions)}


def create_topic(bootstrap, topic, partitions, settings):
    admin = AdminClient({"bootstrap.servers": bootstrap})
    admin.create_topics([NewTopic(topic, partitions, config=settings)])[topic].result(30)


async def test_racing_services_create_a_topic_that_forgets(kafka_bootstrap, topic, started):
    await asyncio.gather(*(started(kafka_bootstrap) for _ in range(3)))
    settings = topic_settings(kafka_bootstrap, topic)
    assert settings["partitions"] == 4
    assert (settings["retention.ms"], settings["segment.ms"]) == ("600000", "150000")
    assert settings["message.timestamp.type"] == "LogAppendTime"


@pytest.mark.parametrize(
    ("differs", "advice"),
    [
        ({}, None),
        ({"retention.ms": "60000", "segment.ms": "600000"}, None),
        ({"cleanup.policy": "compact,delete"}, None),
        ({"retention.ms": "-1"}, "retention.ms=600000"),
        ({"retention.ms": "600001"}, "retention.ms=600000"),
        ({"segment.ms": None}, "segment.ms=150000"),
        ({"cleanup.policy": "compact"}, "cleanup.policy=delete"),
    ],
)
async def test_an_existing_topic_is_left_alone_with_a_warning_if_it_keeps_more(
    kafka_bootstrap, topic, started, caplog, differs, advice
):
    own = {"retention.ms": "600000", "segment.ms": "150000"} | differs
    own = {name: value for name, value in own.items() if value}
    create_topic(kafka_bootstrap, topic, 1, own)
    with caplog.at_level(logging.WARNING):
        await started(kafka_bootstrap)
    assert topic_settings(kafka_bootstrap, topic).items() >= (own | {"partitions": 1}).items()
    warning = f"the topic {topic} keeps messages longer than the settings say; set {advice}"
    assert [line for line in caplog.messages if "keeps" in line] == [warning] * bool(advice)


async def test_a_topic_of_ours_loses_an_old_message_while_new_ones_keep_coming(
    local_broker, topic, closing
):
    bus = closing(KafkaBus(local_broker.bootstrap, KafkaSecurity(), {topic: 1}, 1))
    await bus.start()
    await bus.send([Outgoing(topic, None, b"old")])
    first_segment = local_broker.topics_dir / f"{topic}-0" / f"{0:020d}.log"
    assert b"old" in first_segment.read_bytes()
    async with asyncio.timeout(120):
        while first_segment.exists():
            await bus.send([Outgoing(topic, None, b"new")])
            await asyncio.sleep(0.3)
    assert values(await take(closing(await bus.consume(topic, topic)), 1)) == [b"new"]


async def test_a_start_gets_past_addresses_that_accept_and_say_nothing(
    kafka_bootstrap, topic, started, closing, monkeypatch
):
    monkeypatch.setattr(kafka_failover, "PROMPT_S", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        addresses = [f"127.0.0.1:{silent.getsockname()[1]}", kafka_bootstrap]
        # aiokafka would try them in a random order.
        monkeypatch.setattr("random.shuffle", lambda _: None)
        bus = await started(",".join(addresses))
        await bus.send([Outgoing(topic, None, b"through")])
        assert values(await take(closing(await bus.consume(topic, topic)), 1)) == [b"through"]


@pytest.mark.parametrize("codec", ["none", "gzip", "snappy", "lz4", "zstd"])
async def test_librdkafka_is_read_with_each_codec(kafka_bootstrap, topic, started, closing, codec):
    bus = await started(kafka_bootstrap)
    sent = [(b"cab-%d" % n if n % 2 else None, b"%500d" % n) for n in range(200)]
    produce(kafka_bootstrap, topic, [*sent, (b"empty", None)], **{"compression.type": codec})
    got = await take(closing(await bus.consume(topic, topic)), 201)
    assert {(message.key, message.value) for message in got} == {*sent, (b"empty", b"")}


async def test_librdkafka_reads_us_and_puts_a_key_where_we_do(kafka_bootstrap, topic, started):
    bus = await started(kafka_bootstrap)
    keys = [b"cab-%d" % number for number in range(40)]
    await bus.send([Outgoing(topic, key, b"ours") for key in [*keys, None]])
    produce(kafka_bootstrap, topic, [(key, b"theirs") for key in keys])
    consumer = Consumer(
        {"bootstrap.servers": kafka_bootstrap, "group.id": topic, "auto.offset.reset": "earliest"}
    )
    consumer.subscribe([topic])
    got = consumer.consume(81, 60)
    consumer.close()
    place = {(message.value(), message.key()): message.partition() for message in got}
    assert len(place) == 81
    assert not any(message.headers() for message in got)
    assert all(place[b"ours", key] == place[b"theirs", key] for key in keys)
    # A Java producer does not, so no service may count on seeing all of a vehicle's messages.
    assert any(place[b"ours", key] != (murmur2(key) & 0x7FFFFFFF) % 4 for key in keys)


async def test_an_aborted_transaction_is_not_read(kafka_bootstrap, topic, started, closing):
    bus = await started(kafka_bootstrap, 1)
    producer = Producer({"bootstrap.servers": kafka_bootstrap, "transactional.id": topic})
    producer.init_transactions(60)
    for value, end in (b"no", producer.abort_transaction), (b"yes", producer.commit_transaction):
        producer.begin_transaction()
        producer.produce(topic, value)
        producer.flush(30)
        end(30)
    assert values(await take(closing(await bus.consume(topic, topic)), 1)) == [b"yes"]


async def test_a_record_larger_than_a_fetch_holds_nothing_up(
    kafka_bootstrap, topic, started, closing
):
    create_topic(kafka_bootstrap, topic, 2, {"max.message.bytes": "9000000"})
    bus = await started(kafka_bootstrap)
    for partition in 0, 1:
        sent = [(None, b"a"), (None, bytes(6_000_000)), (None, b"z")]
        produce(kafka_bootstrap, topic, sent, partition, **{"message.max.bytes": 9_000_000})
    got = await take(closing(await bus.consume(topic, topic)), 6)
    assert sorted(len(message.value) for message in got) == [1, 1, 1, 1, 6_000_000, 6_000_000]


@pytest.mark.parametrize("damage", ["checksum", "compression"])
async def test_a_damaged_batch_reads_as_empty_messages_and_costs_no_other(
    local_broker, topic, started, closing, damage
):
    bus = await started(local_broker.bootstrap, 2)
    segment = local_broker.topics_dir / f"{topic}-0" / f"{0:020d}.log"
    produce(local_broker.bootstrap, topic, [(None, b"beside")], 1)
    ends = []
    for batch in [b"before"], [b"lost"] * 3, [b"after"]:
        produce(local_broker.bootstrap, topic, [(None, value) for value in batch], 0)
        ends.append(segment.stat().st_size)
    with segment.open("r+b") as file:
        batch = bytearray(file.read()[ends[0] : ends[1]])
        batch[22] |= 1  # its attributes now say gzip
        if damage == "compression":
            struct.pack_into(">I", batch, 17, calc_crc32c(bytes(batch[21:])))
        file.seek(ends[0])
        file.write(batch)
    got = await take(closing(await bus.consume(topic, topic)), 6)
    assert sorted(values(got)) == [b"", b"", b"", b"after", b"before", b"beside"]


async def test_a_commit_after_a_lost_rebalance_is_no_error(kafka_bootstrap, topic, closing):
    bus = closing(KafkaBus(kafka_bootstrap, KafkaSecurity(), {topic: 600}, 4, session_timeout_s=2))
    await bus.start()
    sent = [Outgoing(topic, b"%d" % number, b"%d" % number) for number in range(40)]
    await bus.send(sent)
    slow = closing(await bus.consume(topic, topic))
    await take(slow, 40)
    newcomer = closing(await bus.consume(topic, topic))
    repeated = await take(newcomer, 1)
    await slow.commit()
    await bus.send([message._replace(value=b"new") for message in sent])
    async with asyncio.timeout(60):
        while b"new" not in values(await slow.poll(100, 0.2)):
            await slow.commit()
    assert repeated[0].value in values(sent)


async def test_a_rebalance_waits_for_messages_that_a_poll_has_yet_to_return(
    kafka_bootstrap, topic, started, closing
):
    bus = await started(kafka_bootstrap)
    await bus.send([Outgoing(topic, None, b"one")])
    consumer = closing(await bus.consume(topic, topic))
    while not consumer._taken:  # as a poll does before it waits for more
        await consumer._take(100, 0.1)
    revoking = asyncio.create_task(consumer.on_partitions_revoked([]))
    await asyncio.sleep(0)
    assert values(await consumer.poll(100, 0)) == [b"one"]
    await consumer.commit()
    consumer._committer.cancel()  # so that only the rebalance can tell the broker
    await revoking
    assert not consumer._done


async def test_calls_fail_as_unavailable_while_the_broker_is_away_and_work_again_after(
    local_broker, topic, started, closing, monkeypatch
):
    bus = await started(local_broker.bootstrap)
    consumer = closing(await bus.consume(topic, topic))
    await bus.send([Outgoing(topic, b"k", b"before")])
    assert values(await take(consumer, 1)) == [b"before"]
    local_broker.stop()
    try:
        await consumer.commit()
        with monkeypatch.context() as patch, pytest.raises(BusUnavailable):
            patch.setattr(kafka, "DEADLINE_S", 0.3)
            await bus.send([Outgoing(topic, b"k", b"during")])
        with pytest.raises(BusUnavailable):
            for _ in range(300):
                assert await consumer.poll(1, 0.1) == []
                await consumer.lag()
    finally:
        await asyncio.to_thread(local_broker.start)
    await bus.send([Outgoing(topic, b"k", b"after")])
    async with asyncio.timeout(60):
        while b"after" not in values(await consumer.poll(10, 0.2)):
            pass


async def test_a_broker_that_is_away_is_not_asked_in_a_tight_loop():
    client = AIOKafkaClient(bootstrap_servers=f"127.0.0.1:{free_port()}")
    other_work = asyncio.create_task(asyncio.sleep(0.1))
    with pytest.raises(KafkaError):
        await client.fetch_all_metadata()
    assert other_work.done()


async def test_no_broker_is_named_as_such():
    with pytest.raises(BusUnavailable, match="nothing listens"):
        await KafkaBus(f"127.0.0.1:{free_port()}", KafkaSecurity(), {}, 1).start()


@pytest.mark.parametrize("address", ["", "127.0.0.1:port", "127.0.0.1:99999", ":9092"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        KafkaBus(address, KafkaSecurity(), {}, 1)


async def test_debug_logging_shows_no_message(kafka_bootstrap, topic, started, closing, caplog):
    secret = uuid.uuid4().hex
    with caplog.at_level(logging.DEBUG), caplog.at_level(logging.NOTSET, "aiokafka"):
        bus = await started(kafka_bootstrap)
        await bus.send([Outgoing(topic, secret.encode(), secret.encode())])
        await take(closing(await bus.consume(topic, topic)), 1)
    assert caplog.text
    assert secret not in caplog.text


def test_a_request_on_a_socket_that_has_just_closed_is_a_lost_connection(kafka_bootstrap):
    async def ask():
        host, port = kafka_bootstrap.split(":")
        connection = await create_conn(host, int(port))
        connection._writer.transport.abort()
        await asyncio.sleep(0)  # the socket is closed, and its reader has yet to notice
        with pytest.raises(KafkaConnectionError):
            await connection.send(MetadataRequest([]))
        assert not connection.connected()

    # The services' own loop, which treats a closed socket differently from asyncio's.
    uvloop.run(ask())
