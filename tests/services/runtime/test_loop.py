import asyncio

import pytest
from tests.services.proxy import SECRET
from tests.support.clock import MovedClock

from impostor.bus.interface import BusUnavailable, Outgoing
from impostor.errors import InputError
from impostor.store import keys
from impostor_services.runtime import loop as runtime
from impostor_services.runtime.context import Stopped, open_context
from impostor_services.runtime.handling import Output
from impostor_services.runtime.loop import consume, together
from impostor_services.runtime.progress import COMMIT_EVERY_S
from impostor_services.runtime.settings import Settings


@pytest.fixture
def settings(redis_url):
    return Settings(secret=SECRET, redis=redis_url, metrics="off")


async def copied(settings, send):
    """Copy queries to answers until one batch is handled, with `send` as the bus's."""
    async with open_context(settings) as context:
        taken = []

        async def handle(messages):
            taken.extend(message.value for message in messages)
            context.stop.set()
            return Output([Outgoing("answers", None, message.value) for message in messages])

        context.bus.send = send or context.bus.send
        await together(context, lambda _: consume(context, "copier", "queries", handle, 10))
        return taken


async def test_a_batch_is_committed_only_once_its_output_is_acknowledged(settings):
    async def unavailable(_):
        raise BusUnavailable("away")

    async with open_context(settings) as context:
        await context.bus.send([Outgoing("queries", None, b"one")])
    assert await copied(settings, unavailable) == [b"one"]
    # Told to stop in mid-batch, it still sends and commits.
    assert await copied(settings, None) == [b"one"]
    assert await copied(settings, None) == []


async def test_when_one_service_fails_the_others_drain_and_its_error_is_raised(settings):
    drained = []

    async def steady(context):
        await context.stop.wait()
        drained.append(True)

    async def failing(_):
        raise InputError("broken")

    async with open_context(settings) as context:
        with pytest.raises(InputError, match="broken"):
            await together(context, steady, failing)
    assert drained


async def test_a_running_service_stops_if_redis_is_claimed_under_another_key(settings):
    clock = MovedClock()

    async def service(context):
        await context.redis.set(keys.FINGERPRINT, "another")
        clock.advance(60)
        await context.stop.wait()

    with pytest.raises(InputError, match="different secret key"):
        await asyncio.wait_for(runtime.serve(settings, service, clock=clock), 60)


@pytest.mark.parametrize("crashes", [True, False])
async def test_work_held_back_is_committed_only_once_it_is_finished(settings, crashes):
    clock, calls = MovedClock(), []

    async def handle(messages):
        calls.append(len(messages))
        clock.advance(COMMIT_EVERY_S)
        context.stop.set()
        if crashes and not messages:
            raise Stopped
        return Output(unfinished=bool(messages))

    async with open_context(settings, clock=clock) as context:
        await context.bus.send([Outgoing("queries", None, b"one")])
        await consume(context, "copier", "queries", handle, 10)
    assert calls == [1, 0]
    assert await copied(settings, None) == [b"one"] * crashes


async def test_with_overlap_a_poll_is_handled_but_not_committed_while_the_last_is_sent(settings):
    clock, second, first_sent = MovedClock(), asyncio.Event(), []

    async def handle(messages):
        clock.advance(COMMIT_EVERY_S)
        if messages[0].value == b"two":
            second.set()
            context.stop.set()
        return Output([Outgoing("answers", None, messages[0].value)])

    async def send(messages):
        await second.wait()
        if first_sent:
            raise BusUnavailable("away")
        first_sent.append(messages[0].value)

    async with open_context(settings, clock=clock) as context:
        await context.bus.send([Outgoing("queries", None, value) for value in (b"one", b"two")])
        context.bus.send = send
        await asyncio.wait_for(consume(context, "copier", "queries", handle, 1, overlap=True), 60)
    assert first_sent == [b"one"]
    assert await copied(settings, None) == [b"two"]
