"""The messages on each topic. Positions come in several shapes: see `feeds`."""

import math
from collections.abc import Iterable
from typing import Annotated, Any

from msgspec import UNSET, Meta, Struct, UnsetType

from impostor.grid import METRES_PER_DEGREE, Chart, Spread

MAX_POSITION_BYTES = 64 * 1024
MAX_QUERY_BYTES = 64 * 1024
MAX_REPLY_BYTES = 32 * 1024 * 1024
# Under the 1 MB that a Kafka broker takes by default.
MAX_ANSWER_BYTES = 900_000
MAX_ID_CHARACTERS = 256

# In a reply's `errors`: this entry travels in another part of a reply too large for one message.
ELSEWHERE = "elsewhere"

_LAST_DECIMAL_DEG = 1e-6


class Query(Struct, omit_defaults=True):
    id: str | int
    vehicle: str | int
    time: int | float | str  # Unix seconds or milliseconds, or ISO 8601
    lat: float
    lon: float
    impostors: int | None = None
    payload: Any = None


class Location(Struct, frozen=True, gc=False):
    lat: float
    lon: float


class Reach(Struct, frozen=True, gc=False):
    """How far from its centre a vehicle can be, in whichever of a batch's cells it is."""

    lat_deg: Annotated[float, Meta(ge=0, le=180)]  # to the north or south
    lon_deg: Annotated[float, Meta(ge=0, le=360)]  # to the east or west
    radius_m: Annotated[int, Meta(ge=0, le=10**8)]

    @classmethod
    def of(cls, chart: Chart, cells: Iterable[int] = (0,)) -> "Reach":
        return cls.around(map(chart.spread, cells))

    @classmethod
    def around(cls, spreads: Iterable[Spread]) -> "Reach":
        """With the margin, and rounded up by more than centres and edges are rounded."""
        lat_deg, lon_deg, radius_m = map(max, zip(*spreads, strict=True))
        return cls(
            round(lat_deg + 2 * _LAST_DECIMAL_DEG, 6),
            round(lon_deg + 2 * _LAST_DECIMAL_DEG, 6),
            math.ceil(radius_m + _LAST_DECIMAL_DEG * METRES_PER_DEGREE),
        )


class BlendedQuery(Struct):
    batch: str
    time: int  # the start of the interval
    locations: list[Location]
    payload: Any = None
    reach: Reach | None = None  # the first release's workers give none


class LbsReply(Struct, omit_defaults=True):
    batch: str
    results: list[Any]  # in the order of `locations`
    errors: list[str | None] | None = None  # likewise; set where that call failed
    statuses: list[int | None] | None = None  # likewise; the HTTP status that a call failed with
    retry_after_s: int | None = None  # until the failed calls may succeed


class Answer(Struct):
    """Has `result`, which may be null, or `error`, and never both."""

    id: str | int
    vehicle: str | int
    result: Any = UNSET
    error: str | UnsetType = UNSET
    # With a result:
    centre: Location | UnsetType = UNSET  # what the LBS was asked about
    accuracy_m: int | UnsetType = UNSET  # the vehicle is at most this far from `centre`
    nearest_sure: bool | UnsetType = UNSET  # of a re-ranked list: no nearer place was left off
    # With an error from the gateway's calls:
    cause: str | UnsetType = UNSET
    detail: str | UnsetType = UNSET
    retry_after_s: int | UnsetType = UNSET


class DeadLetter(Struct):
    """Says which message could not be read and why, and quotes nothing of it."""

    topic: str
    reason: str
    detail: str
    size: int  # in bytes
    sent_ms: int  # when the message was put on the bus
    digest: str  # keyed: equal for equal messages, and no help in guessing one
