"""What the worker sends: a batch for the LBS, with its ticket for the relay, or an error answer."""

from collections.abc import Iterable
from hashlib import blake2b

from msgspec import Raw, msgpack

from impostor.bus.interface import Outgoing
from impostor.errors import Reason
from impostor.store.tickets import BATCH_ID_BYTES, TICKET_FORMAT, Ticket
from impostor.synthesis.blender import Batch
from impostor.wire.codec import encoder
from impostor.wire.messages import Answer, BlendedQuery
from impostor.wire.queries import Received
from impostor_services.runtime.context import Context
from impostor_services.worker.jobs import Job
from impostor_services.worker.served_model import Served

_packed = msgpack.Encoder().encode


class Publisher:
    def __init__(self, context: Context) -> None:
        self._settings = context.settings
        self._metrics = context.metrics
        self._batch_hash = blake2b(key=context.keyring.derive(b"batch"), digest_size=BATCH_ID_BYTES)
        self._encode = encoder(context.settings.wire_format)

    def outbound(self, jobs: Iterable[Job], served: Served) -> dict[str, tuple[int, Ticket]]:
        """Give each served job its message. None may leave until the tickets returned are open."""
        topic, centres, tickets = self._settings.topic_blended_queries, served.centres, {}
        for job in jobs:
            query, batch = job.query, job.outcome
            if not isinstance(batch, Batch):
                continue
            start, cells, real = batch.start, batch.cells, batch.real
            # It covers the cells too, so a reply can only be read against the batch it answers.
            digest = self._batch_hash.copy()
            asked = query.id, query.vehicle, job.time, query.lat, query.lon, job.payload
            digest.update(_packed((asked, (start, cells, real))))
            batch_id, (places, centre, reach) = digest.hexdigest(), centres.of_batch(cells, real)
            ticket = Ticket(
                query.id, query.vehicle, real, len(cells), TICKET_FORMAT, centre, reach.radius_m
            )
            tickets[batch_id] = job.message.sent_ms, ticket
            blended = BlendedQuery(batch_id, start, places, Raw(job.payload), reach)  # type: ignore[arg-type]
            job.outgoing = Outgoing(topic, batch_id.encode(), self._encode(blended))
        return tickets

    def refusal(self, query: Received, reason: Reason) -> Outgoing:
        self._metrics.refusals.labels(reason.value).inc()
        answer = self._encode(Answer(query.id, query.vehicle, error=reason.value))
        return Outgoing(self._settings.topic_answers, str(query.vehicle).encode(), answer)
