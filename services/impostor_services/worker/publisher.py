"""What the worker sends: a batch for the LBS, with its ticket for the relay, or an error answer."""

from collections.abc import Iterable
from hashlib import blake2b
from typing import NamedTuple

import msgspec

from impostor.bus.interface import Incoming, Outgoing
from impostor.errors import Reason
from impostor.store.tickets import BATCH_ID_BYTES, TICKET_FORMAT, Ticket
from impostor.synthesis.blender import Batch
from impostor.wire.codec import encoder
from impostor.wire.messages import Answer, BlendedQuery
from impostor.wire.queries import Received
from impostor_services.runtime.context import Context
from impostor_services.worker.jobs import Job
from impostor_services.worker.served_model import Served


class Offer(NamedTuple):
    """What a query gets, unless it got something else when it was first delivered."""

    message: Incoming
    query: Received
    outcome: Outgoing | Reason  # its batch, or why it has none


class Outbound(NamedTuple):
    """One share of a poll. No batch may leave until its ticket is open."""

    offers: list[Offer]
    tickets: dict[str, tuple[int, Ticket]]


class Publisher:
    def __init__(self, context: Context) -> None:
        self._settings = context.settings
        self._metrics = context.metrics
        self._batch_hash = blake2b(key=context.keyring.derive(b"batch"), digest_size=BATCH_ID_BYTES)
        self._encode = encoder(context.settings.wire_format)

    def outbound(self, jobs: Iterable[Job], served: Served) -> Outbound:
        topic, out = self._settings.topic_blended_queries, Outbound([], {})
        centres = served.centres
        for job in jobs:
            query, batch = job.query, job.outcome
            if isinstance(batch, Reason):
                out.offers.append(Offer(job.message, query, batch))
                continue
            batch_id = self._batch_id(job, batch)
            real, size = batch.cells[batch.real], len(batch.cells)
            centre, reach = centres[real].location, centres.reach(batch.cells)
            ticket = Ticket(
                query.id, query.vehicle, batch.real, size, TICKET_FORMAT, centre, reach.radius_m
            )
            out.tickets[batch_id] = job.message.sent_ms, ticket
            places = [centres[cell].encoded for cell in batch.cells]
            blended = BlendedQuery(batch_id, batch.start, places, msgspec.Raw(job.payload), reach)  # type: ignore[arg-type]
            outgoing = Outgoing(topic, batch_id.encode(), self._encode(blended))
            out.offers.append(Offer(job.message, query, outgoing))
        return out

    def refusal(self, query: Received, reason: Reason) -> Outgoing:
        self._metrics.refusals.labels(reason.value).inc()
        answer = self._encode(Answer(query.id, query.vehicle, error=reason.value))
        return Outgoing(self._settings.topic_answers, str(query.vehicle).encode(), answer)

    def _batch_id(self, job: Job, batch: Batch) -> str:
        """It covers the cells too, so a reply can only be read against the batch it answers."""
        query, digest = job.query, self._batch_hash.copy()
        asked = query.id, query.vehicle, job.time, query.lat, query.lon, job.payload
        digest.update(msgspec.msgpack.encode((asked, batch)))
        return digest.hexdigest()
