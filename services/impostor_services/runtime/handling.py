"""Gets a poll handled and its output sent, whatever one of its messages raises.

A poll that fails is handled again in halves, down to the message that fails alone. To the handler
that is a redelivery. Nothing of a failed attempt is sent, so nothing goes out twice because of it.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, TypeAlias

from redis.exceptions import NoPermissionError, ResponseError

from impostor.bus.bounds import MAX_SEND_BYTES
from impostor.bus.interface import Incoming, Outgoing
from impostor.errors import Reason
from impostor.wire.codec import Decoder, Unreadable, encoder
from impostor.wire.messages import DeadLetter
from impostor_services.runtime import logs
from impostor_services.runtime.context import AWAY, Context, Stopped

# Sealing adds a few dozen bytes to a message before the bus measures it.
_MAX_OUTPUT_BYTES = MAX_SEND_BYTES - 256
# What Redis says to every message alike. To blame each in turn would throw the stream away.
_REFUSES_ALL = re.compile(r"\b(MISCONF|BUSY|NOREPLICAS|NOPERM|ACL)\b|user executing the script")
_read_letter = Decoder(DeadLetter, MAX_SEND_BYTES)


class Output(NamedTuple):
    """What a handler made of one polled batch."""

    messages: Sequence[Outgoing] = ()
    # Runs once the messages are acknowledged, and before the batch is committed.
    sent: Callable[[], Awaitable[None]] | None = None
    # The handler holds work back for its next call, so nothing may be committed until then.
    unfinished: bool = False


Handler: TypeAlias = Callable[[list[Incoming]], Awaitable[Output]]
# Makes the error answer to a message that cannot be handled.
Apology: TypeAlias = Callable[[Incoming], Outgoing]


class Handling:
    """`held` is the messages that were taken and whose work is not finished.

    `finished` is told how many messages may be committed, once their output is acknowledged. With
    `overlap`, the next poll is handled meanwhile, and `leaving` counts the messages that wait.
    """

    def __init__(
        self,
        context: Context,
        service: str,
        topic: str,
        handle: Handler,
        apology: Apology | None,
        finished: Callable[[int], None],
        *,
        overlap: bool = False,
    ) -> None:
        self._context = context
        self._service = service
        self._topic = topic
        self._handle = handle
        self._apology = apology
        self._handling, self._sending = (
            context.metrics.stage.labels(service, stage) for stage in ("handle", "send")
        )
        self._finished, self._overlap = finished, overlap
        self._delivery: asyncio.Task[None] | None = None
        self.held: list[Incoming] = []
        self.leaving = 0

    async def take(self, messages: list[Incoming]) -> None:
        """Handle a poll."""
        self.held += messages
        outcome = await self._handled(messages)
        await self.flush()
        if isinstance(outcome, Exception):
            logs.failure("a poll failed", outcome, service=self._service)
            await self._recover()
            # What the handler held back may be lost with the failure, or be its cause.
            await self._sift(self.held)
            outcome = Output()
        if not outcome.unfinished:
            self.leaving, self.held = len(self.held), []
        if self._overlap and outcome.messages:
            self._delivery = asyncio.create_task(self._leave(outcome))
        else:
            await self._leave(outcome)

    async def flush(self) -> None:
        """Wait until all output is acknowledged. Raises what sending it raised."""
        delivery, self._delivery = self._delivery, None
        if delivery:
            await delivery

    async def abandon(self) -> None:
        """Stop sending. What was not acknowledged is delivered again."""
        if self._delivery:
            self._delivery.cancel()
            await asyncio.gather(self._delivery, return_exceptions=True)

    async def _leave(self, output: Output) -> None:
        await self._deliver(output)
        done, self.leaving = self.leaving, 0
        if done:
            self._finished(done)

    async def _sift(self, messages: list[Incoming]) -> None:
        error = await self._finish(messages) if messages else None
        if error is None:
            return
        await self._recover()
        if half := len(messages) // 2:
            await self._sift(messages[:half])
            await self._sift(messages[half:])
        else:
            await self._give_up(messages[0], error)

    async def _recover(self) -> None:
        """Clear out what a failure left in the handler. One that fails with no input is broken."""
        if await self._finish([]) and (error := await self._finish([])):
            raise error

    async def _finish(self, messages: list[Incoming]) -> Exception | None:
        while isinstance(outcome := await self._handled(messages), Output):
            await self._deliver(outcome)
            if not outcome.unfinished:
                return None
            messages = []
        return outcome

    async def _handled(self, messages: list[Incoming]) -> Output | Exception:
        started = self._context.clock.monotonic_s()
        try:
            output = await self._handle(messages)
            check_sendable(output.messages)
        except Exception as error:
            if _no_fault_of_a_message(error):
                raise
            return error
        if self.held:
            self._handling.observe(self._context.clock.monotonic_s() - started)
        return output

    async def _deliver(self, output: Output) -> None:
        await self._send(output.messages)
        if output.sent:
            with self._logged("cannot note what was sent"):
                await output.sent()

    async def _give_up(self, message: Incoming, error: Exception) -> None:
        logs.failure("cannot handle a message", error, service=self._service)
        fault = Unreadable(Reason.INTERNAL.value, f"handling it raised {type(error).__name__}")
        out = [dead_letter(self._context, self._topic, message, fault)]
        if self._apology:
            with self._logged("cannot answer a message"):
                answer = self._apology(message)
                check_sendable([answer])
                out.append(answer)
        await self._send(out)

    async def _send(self, messages: Sequence[Outgoing]) -> None:
        """What the bus refuses here is a wrong setting, such as an ACL, and ends the service."""
        if not messages:
            return
        context, letters = self._context, self._context.settings.topic_dead_letters
        for letter in [_read_letter(each.value) for each in messages if each.topic == letters]:
            context.metrics.dead_letters.labels(self._service, letter.reason).inc()
        started = context.clock.monotonic_s()
        await context.patiently(self._service, partial(context.bus.send, messages))
        self._sending.observe(context.clock.monotonic_s() - started)

    @contextmanager
    def _logged(self, event: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if _no_fault_of_a_message(error):
                raise
            logs.failure(event, error, service=self._service)


def _no_fault_of_a_message(error: Exception) -> bool:
    refuses_all = isinstance(error, ResponseError) and _REFUSES_ALL.search(str(error))
    return bool(refuses_all) or isinstance(error, (Stopped, NoPermissionError, *AWAY))


def check_sendable(messages: Sequence[Outgoing]) -> None:
    """Raise for a message that would make the bus refuse all that is sent with it."""
    for _, key, value in messages:
        if len(value) + len(key or b"") > _MAX_OUTPUT_BYTES:
            raise Unreadable("too_large", "the output is past the bus's limit")


def dead_letter(context: Context, topic: str, message: Incoming, fault: Unreadable) -> Outgoing:
    """The letter for a message of `topic`. It is counted when it is sent."""
    digest = context.keyring.derive(b"dead letter", message.value[:65_536].decode("latin-1"), 8)
    letter = DeadLetter(
        topic, fault.reason, str(fault), len(message.value), message.sent_ms, digest.hex()
    )
    settings = context.settings
    return Outgoing(settings.topic_dead_letters, None, encoder(settings.wire_format)(letter))
