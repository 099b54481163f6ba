"""Which time zone each region keeps. It is always one that the operator named."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from impostor.errors import InputError
from impostor.grid import Grid
from impostor.localtime import zone
from impostor.territory.regions import Area

# Clocks are seldom further from the sun than in western China.
_MOST_FROM_THE_SUN_H = 3.5
_A_WINTER_DAY = datetime(2024, 1, 15, tzinfo=UTC)
_ZONES = files("tzdata") / "zoneinfo"
_CITY = re.compile(r"^\w\w\t([+-])(\d\d)(\d\d)\d*([+-])(\d{3})(\d\d)\d*\t(\S+)", re.MULTILINE)


class Pin(NamedTuple):
    """A region keeps the zone of the nearest pin."""

    timezone: str
    lat: float
    lon: float

    @classmethod
    def parse(cls, text: str) -> "Pin":
        """Read `ZONE@LAT,LON`. A zone alone is pinned to the city that it is named after."""
        name, at, place = text.partition("@")
        zone(name)
        if not at:
            return cls(name, *_city_of(name))
        try:
            lat, lon = map(float, place.split(","))
        except ValueError:
            lat = lon = math.nan
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            raise InputError(f"a zone for a place is ZONE@LAT,LON, not {text!r}")
        return cls(name, lat, lon)


def pins_of(zones: Sequence[str], area: Area | None = None) -> list[Pin]:
    """With as many plain zones as boxes, each is its own box's."""
    pins = [*map(Pin.parse, zones or ["UTC"])]
    if isinstance(area, tuple) and len(pins) == len(area) and "@" not in "".join(zones):
        middles = [((box.south + box.north) / 2, (box.west + box.east) / 2) for box in area]
        return [Pin(pin.timezone, *middle) for pin, middle in zip(pins, middles, strict=True)]
    return pins


def zone_for(grid: Grid, pins: Sequence[Pin]) -> str:
    lat, lon = map(math.radians, middle_of(grid))

    def nearness(pin: Pin) -> float:
        north, east = math.radians(pin.lat), math.radians(pin.lon)
        across = math.cos(lat) * math.cos(north) * math.cos(lon - east)
        return math.sin(lat) * math.sin(north) + across

    return max(pins, key=nearness).timezone


def zone_doubt(grid: Grid, timezone: str) -> str | None:
    """A warning if the zone is unlikely to be the region's."""
    apart_h = abs((_offset_h(timezone) - middle_of(grid)[1] / 15 + 12) % 24 - 12)
    if apart_h <= _MOST_FROM_THE_SUN_H:
        return None
    return (
        f"its time zone, {timezone}, is {apart_h:.0f} hours from the sun there; "
        "name each region's zone by repeating --timezone"
    )


def middle_of(grid: Grid) -> tuple[float, float]:
    south, west, north, east = grid.edges
    return (south + north) / 2, (west + (east - west) % 360 / 2 + 180) % 360 - 180


def _offset_h(timezone: str) -> float:
    offset = _A_WINTER_DAY.astimezone(zone(timezone)).utcoffset()
    return offset.total_seconds() / 3600 if offset else 0.0


@cache
def _city_of(timezone: str) -> tuple[float, float]:
    """An old name such as US/Pacific has the rules of a city's. UTC lies on the equator."""
    cities = _cities()
    if timezone in cities:
        return cities[timezone]
    if timezone != "UTC":
        with suppress(OSError):
            rules = (_ZONES / timezone).read_bytes()
            for name, place in cities.items():
                if (_ZONES / name).read_bytes() == rules:
                    return place
    return 0.0, 15 * _offset_h(timezone)


@cache
def _cities() -> dict[str, tuple[float, float]]:
    table = (_ZONES / "zone.tab").read_text("utf-8")

    def degrees(sign: str, whole: str, minutes: str) -> float:
        return int(sign + "1") * (int(whole) + int(minutes) / 60)

    return {row[6]: (degrees(*row[:3]), degrees(*row[3:6])) for row in _CITY.findall(table)}
