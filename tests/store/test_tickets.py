import msgspec
import pytest

from impostor.randomness import Keyring
from impostor.redis_client import connect
from impostor.store import keys
from impostor.store.tickets import OPEN, Ticket, Tickets
from impostor.wire.messages import Location

BATCH = "ab" * 16
TICKET = Ticket("q-1", "cab", 3, 11, 2, Location(60.5, 25.25), 849)
# As format 2 stored it. tests/services/test_stored_format.py opens format 1.
STORED = bytes.fromhex(
    "6f0000000000408f40d835dea9bde22c84252ec25044fcf64144ba1364f57efc2785d8ee11e625d0e129079099"
    "c8eaae6995daa9780995ff538d79f37694800a043992"
)


async def test_a_stored_ticket_of_format_2_is_read(redis_url):
    async with await connect(redis_url) as client:
        await client.set(keys.ticket(BATCH), STORED)
        found = await Tickets(client, Keyring.from_seed(1)).read([BATCH])
    assert found == {BATCH: (OPEN, 1000, TICKET)}


def test_a_relay_that_knows_only_format_1_reads_format_2():
    fields = ["id", "vehicle", "real", "size"]
    first = msgspec.defstruct("Ticket", fields, array_like=True)
    read = msgspec.msgpack.decode(msgspec.msgpack.encode(TICKET), type=first)
    assert read == first("q-1", "cab", 3, 11)


@pytest.mark.parametrize("header", [b"d" + STORED[1:9], b"o" + b"\xff" * 8, b"x" + STORED[1:9]])
async def test_a_damaged_header_costs_no_other_ticket(redis_url, header):
    """The relay reads overdue tickets together, so one that raised would stop all timeouts."""
    other = "cd" * 16
    async with await connect(redis_url) as client:
        tickets = Tickets(client, Keyring.from_seed(1))
        await tickets.open({other: (5, TICKET)}, 30)
        await client.set(keys.ticket(BATCH), header + STORED[9:])
        found = await tickets.read([BATCH, other])
    assert found == {BATCH: (OPEN, 0, None), other: (OPEN, 5, TICKET)}
