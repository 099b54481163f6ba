"""A query as the worker holds it: checked, and placed in a cell and an interval."""

from collections.abc import Callable
from dataclasses import dataclass

from impostor.bus.interface import Incoming
from impostor.errors import Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.synthesis.blender import Batch
from impostor.wire.codec import UNENCODABLE
from impostor.wire.queries import Received
from impostor_services.worker.served_model import Served


@dataclass(slots=True)
class Job:
    query: Received
    message: Incoming
    vehicle: str
    time: int
    start: int
    cell: int
    beside: tuple[int, ...]
    impostors: int
    payload: bytes
    outcome: Batch | Reason = Reason.INTERNAL


def job_for(
    query: Received,
    vehicle: str,
    message: Incoming,
    served: Served | None,
    default_impostors: int,
    encode: Callable[[object], bytes],
) -> Job:
    """Raises `Refusal` for a query that cannot be served, whatever the vehicle's history."""
    if served is None:
        raise Refusal(Reason.NO_MODEL)
    chart, point = served.blender.chart, query.point()
    cell = chart.cell(*point)
    seconds = query.seconds(served.entry.parameters.timezone, message.sent_ms // 1000)
    if served.blender.territory.serving(cell) == OFF_MAP:
        raise Refusal(Reason.OFF_MAP)
    try:
        payload = encode(query.payload)
    except UNENCODABLE:
        raise Refusal(Reason.BAD_QUERY) from None
    impostors = query.wanted(default_impostors)
    start = seconds - seconds % served.blender.interval_s
    return Job(
        query, message, vehicle, seconds, start, cell, chart.beside(*point), impostors, payload
    )
