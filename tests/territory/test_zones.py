import pytest

from impostor.errors import InputError
from impostor.grid import Box, Grid
from impostor.territory.zones import Pin, pins_of, zone_doubt, zone_for

VIGO, SHANGHAI = Grid(Box(42.1, -8.8, 42.3, -8.6)), Grid(Box(31.1, 121.3, 31.3, 121.6))


@pytest.mark.parametrize(
    ("zones", "area", "expected"),
    [
        (["Asia/Shanghai", "Europe/Madrid"], None, "Europe/Madrid"),
        (["Europe/Lisbon", "Europe/Madrid"], None, "Europe/Lisbon"),
        (["Europe/Lisbon", "Europe/Madrid@42,-8"], None, "Europe/Madrid"),
        (["Europe/Lisbon", "Europe/Madrid"], (SHANGHAI.box, VIGO.box), "Europe/Madrid"),
        (["Etc/GMT-8", "UTC"], None, "UTC"),
        (["Europe/Helsinki", "Portugal@39,-9", "US/Pacific"], None, "Portugal"),
        (["Europe/Belfast", "Africa/Tunis"], None, "Europe/Belfast"),
        ([], None, "UTC"),
    ],
)
def test_a_region_keeps_the_nearest_of_the_named_zones(zones, area, expected):
    assert zone_for(VIGO, pins_of(zones, area)) == expected


def test_a_zone_far_from_the_sun_is_doubted():
    assert "8 hours from the sun" in zone_doubt(SHANGHAI, "UTC")
    assert zone_doubt(VIGO, "Europe/Madrid") is None
    assert zone_doubt(Grid(Box(-14, -172.5, -13.5, -171.5)), "Pacific/Apia") is None


@pytest.mark.parametrize("text", ["UTC@", "UTC@1", "UTC@91,0", "UTC@nan,0", "Mars/Base@1,2"])
def test_a_bad_pin_is_refused(text):
    with pytest.raises(InputError, match="zone"):
        Pin.parse(text)
