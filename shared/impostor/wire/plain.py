"""A short cut for a run of positions in our own shape with nothing odd about any of them."""

from collections.abc import Sequence
from typing import Annotated

import msgspec
from msgspec import Meta

from impostor.grid import Chart
from impostor.traces.clock import END_OF_TIME
from impostor.traces.faults import point_fault
from impostor.wire.codec import UNDECODABLE
from impostor.wire.messages import MAX_POSITION_BYTES


class Plain(msgspec.Struct, gc=False):
    vehicle: str | int
    time: Annotated[float, Meta(ge=0, lt=END_OF_TIME)]
    lat: Annotated[float, Meta(ge=-90, le=90)]
    lon: Annotated[float, Meta(ge=-180, le=180)]
    occupied: bool | int | None = None
    ignition: bool | int | None = None
    valid: None = None


_JSON, _MSGPACK = msgspec.json.Decoder(Plain).decode, msgspec.msgpack.Decoder(Plain).decode


def decode_plain(values: Sequence[bytes], chart: Chart) -> list[Plain] | None:
    """None unless all are sound: `decode_position` then says what is wrong, and with which."""
    if max(map(len, values)) > MAX_POSITION_BYTES:
        return None
    try:
        fixes = [*map(_MSGPACK if values[0][:1] >= b"\x80" else _JSON, values)]
    except UNDECODABLE:
        return None
    south, north = chart.latitudes
    doubtful = [fix for fix in fixes if not (south <= fix.lat <= north and fix.lat and fix.lon)]
    return None if any(point_fault(fix.lat, fix.lon, chart) for fix in doubtful) else fixes
