"""`build`, `inspect` and `blend` on a fleet in several places."""

import json

import pytest
from tests.services.cli.test_offline import blended, impostor
from tests.support.places import WEST, city, km_from, together

from impostor import ImpostorError, load, save
from impostor.model import container
from impostor.model.file import loads
from impostor.traces.simulation import write_csv

TOKYO, PAIR = (35.7, 139.7), (45.2, -110.2)
BOXES = [
    f"--bbox={lat - 0.06},{lon - 0.08},{lat + 0.06},{lon + 0.08}" for lat, lon in (WEST, TOKYO)
]


@pytest.fixture(scope="module")
def traces(tmp_path_factory):
    path = tmp_path_factory.mktemp("regions") / "traces.csv"
    write_csv(
        together(city("w", *WEST, 10, 4), city("t", *TOKYO, 8, 4), city("p", *PAIR, 2, 4)), path
    )
    return path


@pytest.mark.parametrize("boxes", [[], BOXES], ids=["found", "given"])
def test_every_city_is_listed_and_served_and_what_is_left_out_is_told(
    traces, tmp_path, capsys, boxes
):
    model, zones = tmp_path / "m", ("--timezone", "America/Chicago", "--timezone", "Asia/Tokyo")
    assert impostor("build", traces, "--out", model, *zones, *boxes) == 0
    said = "".join(capsys.readouterr())
    assert "10.00% of the fixes, which would get off_map: 10.00% near 45.25°N 110.25°W" in said
    assert "hours from the sun" not in said

    assert impostor("inspect", model, "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    regions = [(one["share"], one["timezone"], one["cell_size_m"]) for one in facts["regions"]]
    assert regions == [(0.5, "America/Chicago", 1000), (0.4, "Asia/Tokyo", 1000)]
    assert (facts["left_out"]["share"], facts["left_out"]["places"]) == (0.1, [])

    lines = blended(traces, model, tmp_path / "out")
    assert len(lines) == 18 * 48
    for line in lines:
        lat, lon = zip(*(place.values() for place in line["locations"]), strict=True)
        assert km_from((line["lat"], line["lon"]), lat, lon).max() < 30

    opened = load(model)
    assert opened.grid.cell(*WEST) >= 0 and len(opened.classes) == opened.grid.size
    save(opened, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == model.read_bytes()


def test_one_zone_for_cities_far_apart_gets_a_warning(traces, tmp_path, capsys):
    assert impostor("build", traces, "--out", tmp_path / "m", "--timezone", "America/Chicago") == 0
    said = "".join(capsys.readouterr())
    assert "warning: region 2: its time zone, America/Chicago, is 9 hours from the sun" in said


@pytest.mark.parametrize(
    "damage",
    [
        lambda header: header["regions"].clear(),
        lambda header: header["regions"].append(header["regions"][0]),
        lambda header: header["regions"][0].update(outline=None),
        lambda header: header["regions"][0].update(timezone="Mars/Base"),
        lambda header: header["regions"][0]["outline"][2].append(2**70),
        lambda header: header["regions"][0]["outline"][2].insert(0, 5),
        lambda header: header["regions"][0]["outline"][2].append(851_000_000),
        lambda header: header["regions"][0]["classes"].pop(),
        lambda header: header["parameters"].update(area=None),
        lambda header: header["parameters"].update(area=[]),
    ],
)
def test_a_file_whose_regions_are_unsound_is_refused(traces, damage):
    model = traces.with_name("sound.model")
    assert model.exists() or impostor("build", traces, "--out", model) == 0
    header, tallies = container.unpack(container.MODEL, model.read_bytes(), dict)
    assert loads(container.pack(container.MODEL, header, tallies, container.REGIONS))
    damage(header)
    with pytest.raises(ImpostorError, match="the model"):
        loads(container.pack(container.MODEL, header, tallies, container.REGIONS))
