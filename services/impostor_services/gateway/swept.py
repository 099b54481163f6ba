"""Answers queries for swept payloads from the sweep's replies, with no model, batch or vehicle."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec

from impostor.bus.interface import Incoming, Outgoing
from impostor.errors import Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.wire.codec import Decoder, Unreadable, encoder
from impostor.wire.failures import failed_answer
from impostor.wire.messages import MAX_ANSWER_BYTES, MAX_QUERY_BYTES, Answer, LbsReply
from impostor.wire.queries import Received, check_address
from impostor_services.gateway.lbs import Failed, Outcome
from impostor_services.gateway.settings import SERVICE
from impostor_services.gateway.sweep import Sweep
from impostor_services.runtime.context import Context
from impostor_services.runtime.handling import Handler, Output


class _Asked(msgspec.Struct, gc=False):
    """All that a swept query needs."""

    id: str | int
    vehicle: str | int | None = None
    lat: Any = None
    lon: Any = None
    payload: Any = None


_read = Decoder(_Asked, MAX_QUERY_BYTES)


class SweptQueries:
    def __init__(self, context: Context, sweep: Sweep) -> None:
        self._context = context
        self._sweep = sweep
        wire_format = context.settings.wire_format
        self._encode = encoder(wire_format)
        self._decode = (msgspec.json if wire_format == "json" else msgspec.msgpack).decode

    def covers(self, payload: object) -> bool:
        return self._sweep.find(payload) is not None

    def read(self, value: bytes) -> Received | None:
        """The query in a message, if it is for a swept payload. With no vehicle, that is ``."""
        with suppress(Unreadable):
            asked = _read(value)
            if self.covers(asked.payload):
                vehicle = "" if asked.vehicle is None else asked.vehicle
                query = Received(asked.id, vehicle, None, asked.lat, asked.lon, None, asked.payload)
                check_address(query)
                return query
        return None

    async def answers(self, queries: Sequence[Received]) -> list[Answer]:
        """Raises what Redis raises."""
        answers = [Answer(query.id, query.vehicle) for query in queries]
        wanted: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for at, query in enumerate(queries):
            try:
                if (cell := self._sweep.cell(*query.point())) == OFF_MAP:
                    raise Refusal(Reason.OFF_MAP)
            except Refusal as refusal:
                answers[at].error = refusal.reason.value
                self._context.metrics.refusals.labels(refusal.reason.value).inc()
            else:
                number = self._sweep.find(query.payload)
                assert number is not None
                wanted[number].append((at, cell))
        for number, places in wanted.items():
            cells = [*{cell for _, cell in places}]
            found = dict(zip(cells, await self._sweep.at_cells(number, cells), strict=True))
            for at, cell in places:
                answers[at] = answer = self._answer(queries[at], cell, found[cell])
                self._context.metrics.answers.labels(answer.error or "result").inc()
            self._context.metrics.upstream_queries.labels("sweep").inc(len(places))
        return answers

    def before(self, handle: Handler) -> Handler:
        """Take the swept queries out of each poll of `queries`, and leave `handle` the rest."""

        async def handle_all(messages: list[Incoming]) -> Output:
            read = [self.read(message.value) for message in messages]
            swept = [query for query in read if query]
            answers = await self._context.patiently(SERVICE, partial(self.answers, swept))
            rest = await handle([m for m, query in zip(messages, read, strict=True) if not query])
            return rest._replace(messages=[*map(self._message, answers), *rest.messages])

        return handle_all

    def _answer(self, query: Received, cell: int, outcome: Outcome) -> Answer:
        if isinstance(outcome, Failed):
            reply = LbsReply("", [None], [outcome.cause.value], None, math.ceil(outcome.retry_s))
            return failed_answer(query.id, query.vehicle, reply, 0)
        answer = Answer(query.id, query.vehicle, self._decode(outcome))
        centre, reach = self._sweep.places[cell]
        answer.centre, answer.accuracy_m = centre, reach.radius_m
        return answer

    def _message(self, answer: Answer) -> Outgoing:
        value = self._encode(answer)
        if len(value) > MAX_ANSWER_BYTES:
            value = self._encode(Answer(answer.id, answer.vehicle, error=Reason.BAD_REPLY.value))
        key = str(answer.vehicle).encode() or None
        return Outgoing(self._context.settings.topic_answers, key, value)
