"""Reading a query. One that says whom to answer gets an answer, however wrong the rest is."""

import time
from collections.abc import Iterable
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from impostor.errors import InputError, Reason, Refusal
from impostor.limits import MOST_AHEAD_S
from impostor.traces.clock import FIRST_REAL_TIME
from impostor.traces.faults import Drop, point_fault
from impostor.traces.times import MILLISECONDS_FROM, read_time
from impostor.traces.values import MAX_VEHICLE_CHARS_WITH_MARKS, read_degrees, read_vehicle
from impostor.wire.codec import UNDECODABLE, Decoder, Unreadable
from impostor.wire.messages import MAX_ID_CHARACTERS, MAX_QUERY_BYTES


class Received(msgspec.Struct, gc=False):
    """A `Query` as it came, with only its address checked."""

    id: str | int
    vehicle: str | int
    time: Any = None
    lat: Any = None
    lon: Any = None
    impostors: Any = None
    payload: Any = None

    def point(self) -> tuple[float, float]:
        """Latitude and longitude, or `Refusal`."""
        try:
            lat, lon = read_degrees(self.lat), read_degrees(self.lon)
        except InputError:
            raise Refusal(Reason.BAD_QUERY) from None
        if fault := point_fault(lat, lon):
            raise Refusal(Reason.NO_FIX if fault is Drop.NO_FIX else Reason.OFF_MAP)
        return lat, lon

    def seconds(self, timezone: str, sent_s: int) -> int:
        """Unix time, or `Refusal`. `sent_s` is when the query was put on the bus."""
        try:
            seconds = read_time(self.time, timezone, sent_s)
        except InputError:
            raise Refusal(Reason.BAD_TIME) from None
        # Not by `sent_s`, which a producer may set.
        if not FIRST_REAL_TIME <= seconds <= time.time() + MOST_AHEAD_S:
            raise Refusal(Reason.BAD_TIME)
        return seconds

    def wanted(self, default: int) -> int:
        """How many impostors, or `Refusal`."""
        if self.impostors is None:
            return default
        if type(self.impostors) not in (int, float) or self.impostors % 1:
            raise Refusal(Reason.BAD_QUERY)
        return int(self.impostors)


_Name = (
    Annotated[str, Meta(max_length=MAX_ID_CHARACTERS)]
    | Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
)


class Plain(Received, gc=False):
    """A query with nothing odd about it. Its fields can be used as they are."""

    id: _Name
    vehicle: _Name
    time: Annotated[int, Meta(ge=FIRST_REAL_TIME, lt=MILLISECONDS_FROM)]
    lat: Annotated[float, Meta(ge=-90, le=90)]
    lon: Annotated[float, Meta(ge=-180, le=180)]
    impostors: int | None = None


_decode = Decoder(Received, MAX_QUERY_BYTES)
_JSON, _MSGPACK = msgspec.json.Decoder(Plain).decode, msgspec.msgpack.Decoder(Plain).decode


def decode_plain(values: Iterable[bytes]) -> list[Plain | None]:
    """A short cut. Where it gives None, `decode_query` says what the message is."""
    found: list[Plain | None] = []
    latest = time.time() + MOST_AHEAD_S
    for value in values:
        query = None
        if 0 < len(value) <= MAX_QUERY_BYTES:
            try:  # noqa: SIM105 (`suppress` takes longer than the decoding)
                query = _JSON(value) if value[0] < 0x80 else _MSGPACK(value)
            except UNDECODABLE:
                pass
        # Whole degrees may be no fix, or may have come as integers, which a batch id tells apart.
        sound = query and query.lat % 1 and query.lon % 1 and query.time <= latest
        found.append(query if sound else None)
    return found


def decode_query(value: bytes) -> tuple[Received, str]:
    """The query, and its vehicle as positions name it. Raises `Unreadable`."""
    query = _decode(value)
    check_address(query)
    try:
        return query, read_vehicle(query.vehicle)
    except InputError as error:
        raise Unreadable("wrong_shape", str(error)) from None


def check_address(query: Received) -> None:
    """Raise `Unreadable` unless an answer can quote the query's `id` and `vehicle`."""
    if not (
        _fits(query.id, MAX_ID_CHARACTERS) and _fits(query.vehicle, MAX_VEHICLE_CHARS_WITH_MARKS)
    ):
        limit = f"{MAX_ID_CHARACTERS} characters or 64 bits"
        raise Unreadable("wrong_shape", f"`id` or `vehicle` is past the limit of {limit}")


def _fits(name: str | int, characters: int) -> bool:
    return len(name) <= characters if isinstance(name, str) else -(2**63) <= name < 2**64
