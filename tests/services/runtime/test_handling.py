import pytest
from redis.exceptions import NoPermissionError, ResponseError
from tests.services.proxy import SECRET, decoded

from impostor.bus.bounds import MAX_SEND_BYTES
from impostor.bus.interface import BusUnavailable, Incoming, Outgoing
from impostor_services.runtime.context import Stopped, open_context
from impostor_services.runtime.handling import Handling, Output
from impostor_services.runtime.settings import Settings

GOOD = [b"%d" % number for number in range(20)]


@pytest.fixture
async def context(redis_url):
    async with open_context(Settings(secret=SECRET, redis=redis_url)) as context:
        yield context


async def through(context, handle, *polls, apology=None):
    """The counts that might be committed, the answers, and the dead letters."""
    taps = [await context.bus.consume(topic, None) for topic in ("answers", "dead-letters")]
    done = []
    handling = Handling(context, "copier", "queries", handle, apology, done.append)
    for poll in polls:
        await handling.take([Incoming(None, value, 0) for value in poll])
    answers, letters = [[each.value for each in await tap.poll(100, 0)] for tap in taps]
    return done, answers, [*map(decoded, letters)]


def copier(fault):
    async def handle(messages):
        values = [fault() if each.value == b"bad" else each.value for each in messages]
        return Output([Outgoing("answers", None, value) for value in values])

    return handle


def raising(error):
    def fault(*_):
        raise error

    return fault


@pytest.mark.parametrize(
    "fault",
    [
        raising(KeyError("private")),
        raising(RecursionError()),
        raising(MemoryError()),
        raising(ResponseError("WRONGTYPE private")),
        lambda: b"x" * MAX_SEND_BYTES,  # within the limit until it is sealed
    ],
)
async def test_a_bad_message_gets_a_dead_letter_and_the_rest_go_out_once_in_order(context, fault):
    poll = [b"bad", *GOOD[:7], b"bad", *GOOD[7:]]
    done, answers, letters = await through(context, copier(fault), poll)
    assert (done, answers) == ([22], GOOD)
    assert [(letter["reason"], letter["size"]) for letter in letters] == [("internal", 3)] * 2
    assert "private" not in str(letters)
    labels = {"service": "copier", "reason": "internal"}
    assert context.metrics.registry.get_sample_value("impostor_dead_letters_total", labels) == 2


@pytest.mark.parametrize(
    ("apology", "expected"),
    [
        (lambda _: Outgoing("answers", None, b"sorry"), [b"sorry", b"1"]),
        (lambda _: Outgoing("answers", None, b"x" * 2_000_000), [b"1"]),
        (raising(OverflowError()), [b"1"]),
    ],
)
async def test_an_error_answer_is_sent_if_it_can_be(context, apology, expected):
    handle = copier(raising(ValueError()))
    _, answers, letters = await through(context, handle, [b"bad", b"1"], apology=apology)
    assert (answers, len(letters)) == (expected, 1)


async def test_work_held_back_from_earlier_polls_survives_a_bad_message_among_it(context):
    held, stored = [], []

    async def handle(messages):
        held.extend(message.value for message in messages)
        if messages:
            return Output(unfinished=True)
        values, held[:] = held[:], []
        stored.extend([*map(int, values)])
        return Output()

    done, _, letters = await through(context, handle, [*GOOD[:5], b"bad"], GOOD[5:], [])
    assert (done, stored) == ([21], [*range(20)])
    assert [letter["size"] for letter in letters] == [3]


async def test_a_failure_after_the_send_repeats_nothing(context):
    async def sent():
        raise ValueError

    async def handle(_):
        return Output([Outgoing("answers", None, b"1")], sent)

    assert await through(context, handle, [b"1"]) == ([1], [b"1"], [])


@pytest.mark.parametrize(
    "error",
    [Stopped(), BusUnavailable(), NoPermissionError(), ResponseError("MISCONF the disk is full")],
)
async def test_no_message_is_blamed_for_a_stop_or_a_server_that_refuses_all(context, error):
    with pytest.raises(type(error)):
        await through(context, copier(raising(error)), [b"bad"])


async def test_a_handler_that_fails_with_no_input_ends_the_service(context):
    async def handle(_):
        raise ValueError

    with pytest.raises(ValueError):
        await through(context, handle, GOOD)
