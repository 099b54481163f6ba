"""Why a fix is dropped, and the faults that show in a single point."""

from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from impostor.errors import InputError
from impostor.grid import OFF_MAP, Chart


class Drop(StrEnum):
    """A line in a command's summary, and a metric label."""

    UNREADABLE = "unreadable"
    NOT_A_POSITION = "not_a_position"
    NO_VEHICLE = "no_vehicle"
    NO_TIME = "no_time"
    NO_FIX = "no_fix"
    OUT_OF_RANGE = "out_of_range"
    SWAPPED = "lat_lon_swapped"
    FUTURE = "future_time"
    TOO_OLD = "past_time"
    ROLLOVER = "week_rollover"
    AMBIGUOUS_TIME = "ambiguous_time"
    SKIPPED_TIME = "skipped_time"
    REPEAT = "repeat"
    JUMP = "jump"
    SHARED_ID = "shared_id"

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Drop.UNREADABLE: "the row, its time or a coordinate cannot be read",
    Drop.NOT_A_POSITION: "the message is not a position",
    Drop.NO_VEHICLE: "the vehicle id is empty or too long",
    Drop.NO_TIME: "the point has no time",
    Drop.NO_FIX: "the device had no fix: a coordinate is 0 or missing, or marked invalid",
    Drop.OUT_OF_RANGE: "a coordinate is outside the range of degrees",
    Drop.SWAPPED: "latitude and longitude look swapped",
    Drop.FUTURE: "the time is far ahead of the other fixes",
    Drop.TOO_OLD: "the time is far behind the other fixes",
    Drop.ROLLOVER: "the time is 1,024 weeks behind the other fixes (GPS week rollover)",
    Drop.AMBIGUOUS_TIME: "the local time is ambiguous: it came twice as daylight saving ended",
    Drop.SKIPPED_TIME: "the local time does not exist: daylight saving skipped it",
    Drop.REPEAT: "the vehicle has another fix in the same second",
    Drop.JUMP: "the vehicle cannot have got there in the time",
    Drop.SHARED_ID: "the id keeps jumping between places, as if several vehicles shared it",
}


class Dropped(InputError):
    """A message was understood, and holds no usable fix."""

    def __init__(self, reason: Drop) -> None:
        super().__init__(reason.meaning)
        self.reason = reason


def point_fault(lat: float, lon: float, chart: Chart | None = None) -> Drop | None:
    """What is wrong with a point. A map shows up swaps that the range of degrees cannot."""
    if lat == 0 or lon == 0 or lat != lat or lon != lon:
        return Drop.NO_FIX
    if abs(lat) > 90 or abs(lon) > 180:
        return Drop.SWAPPED if abs(lat) <= 180 and abs(lon) <= 90 else Drop.OUT_OF_RANGE
    if chart is not None and chart.cell(lat, lon) == OFF_MAP and chart.cell(lon, lat) != OFF_MAP:
        return Drop.SWAPPED
    return None


def point_faults(
    lat: NDArray[np.float64], lon: NDArray[np.float64]
) -> list[tuple[Drop, NDArray[np.bool_]]]:
    """`point_fault` for arrays. A row's fault is the first whose mask holds it."""
    lat, lon = np.abs(lat), np.abs(lon)
    return [
        (Drop.NO_FIX, ~((lat > 0) & (lon > 0))),
        (Drop.SWAPPED, (lat > 90) & (lat <= 180) & (lon <= 90)),
        (Drop.OUT_OF_RANGE, (lat > 90) | (lon > 180)),
    ]
