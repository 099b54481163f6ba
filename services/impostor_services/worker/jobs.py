"""A query as the worker holds it: checked, and placed in a cell and an interval."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from msgspec import Struct

from impostor.arrays import Floats
from impostor.bus.interface import Incoming, Outgoing
from impostor.errors import InputError, Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.synthesis.blender import Batch
from impostor.traces.values import read_vehicle
from impostor.wire.codec import UNENCODABLE, Unreadable, encoder
from impostor.wire.queries import Plain, Received, decode_plain, decode_query
from impostor_services.runtime.context import Context
from impostor_services.runtime.handling import dead_letter
from impostor_services.worker.served_model import Served

# Keyed hashes are remembered for this many vehicles, as a fleet asks over and over.
_REMEMBERED_VEHICLES = 65_536


class Job(Struct, gc=False):
    """`outcome` is what the query gets, unless it got something else when first delivered."""

    message: Incoming
    query: Received
    key: bytes = b""  # the vehicle's
    time: int = 0
    start: int = 0
    cell: int = OFF_MAP
    beside: tuple[int, ...] = ()
    impostors: int = 0
    payload: bytes = b""
    outcome: Batch | Reason = Reason.INTERNAL
    outgoing: Outgoing | None = None  # the batch, once its ticket is made


Jobs: TypeAlias = dict[str, list[Job]]  # each pseudonym's, in the order of its queries


class Read(NamedTuple):
    jobs: Jobs  # those that may be served
    refused: list[Job]
    letters: list[Outgoing]


class Reader:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._impostors = context.settings.impostors
        self._encode = encoder(context.settings.wire_format)
        self._keyed = lru_cache(_REMEMBERED_VEHICLES)(self._pseudonym_and_key)

    def _pseudonym_and_key(self, vehicle: str | int) -> tuple[str, bytes]:
        keyring, name = self._context.keyring, read_vehicle(vehicle)
        return keyring.pseudonym(name), keyring.vehicle_key(name)

    def read(self, messages: list[Incoming], served: Served | None) -> Read:
        """Plain queries on the map take a short cut, to the job that `_read_any` would make."""
        read = Read({}, [], [])
        if served is None:
            for message in messages:
                self._read_any(message, served, read)
            return read
        queries = decode_plain([message.value for message in messages])
        blender, jobs, keyed, encode = served.blender, read.jobs, self._keyed, self._encode
        cells = blender.chart.cells(*_points(queries)).tolist()
        serving, beside = blender.territory.serving, blender.chart.beside
        every_s = blender.interval_s
        for message, query, cell in zip(messages, queries, cells, strict=True):
            if query is None or serving(cell) == OFF_MAP:
                self._read_any(message, served, read)
                continue
            try:
                (name, key), payload = keyed(query.vehicle), encode(query.payload)
            except (InputError, *UNENCODABLE):
                self._read_any(message, served, read)
                continue
            time, near = query.time, beside(query.lat, query.lon)
            wanted = self._impostors if query.impostors is None else query.impostors
            job = Job(message, query, key, time, time - time % every_s, cell, near, wanted, payload)
            jobs.setdefault(name, []).append(job)
        return read

    def _read_any(self, message: Incoming, served: Served | None, into: Read) -> None:
        try:
            query, _ = decode_query(message.value)
            name, key = self._keyed(query.vehicle)
            job = self._job(message, query, key, served)
            into.jobs.setdefault(name, []).append(job)
        except Unreadable as fault:
            topic = self._context.settings.topic_queries
            into.letters.append(dead_letter(self._context, topic, message, fault))
        except Refusal as refusal:
            into.refused.append(Job(message, query, outcome=refusal.reason))

    def _job(self, message: Incoming, query: Received, key: bytes, served: Served | None) -> Job:
        """Raises `Refusal` for a query that cannot be served, whatever the vehicle's history."""
        if served is None:
            raise Refusal(Reason.NO_MODEL)
        chart, point = served.blender.chart, query.point()
        cell = chart.cell(*point)
        time = query.seconds(served.entry.parameters.timezone, message.sent_ms // 1000)
        if served.blender.territory.serving(cell) == OFF_MAP:
            raise Refusal(Reason.OFF_MAP)
        try:
            payload = self._encode(query.payload)
        except UNENCODABLE:
            raise Refusal(Reason.BAD_QUERY) from None
        wanted, start = query.wanted(self._impostors), time - time % served.blender.interval_s
        return Job(message, query, key, time, start, cell, chart.beside(*point), wanted, payload)


def _points(queries: list[Plain | None]) -> tuple[Floats, Floats]:
    lat = [query.lat if query else 0.0 for query in queries]
    lon = [query.lon if query else 0.0 for query in queries]
    return np.array(lat), np.array(lon)
