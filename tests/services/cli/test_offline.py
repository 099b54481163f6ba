"""`build`, `inspect` and `blend`, as a user runs them."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from impostor import Parameters, load
from impostor.synthesis.registry import GENERATORS
from impostor.traces.simulation import SIMULATED_BOX, simulate, write_csv
from impostor_services.cli import run

FIXES = simulate(12, 4, seed=1)
BOX = SIMULATED_BOX
BBOX = f"--bbox={BOX.south},{BOX.west},{BOX.north},{BOX.east}"
ZONE = "Asia/Shanghai"


def impostor(*arguments):
    return run([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def traces(tmp_path_factory):
    path = tmp_path_factory.mktemp("offline") / "traces.csv"
    write_csv(FIXES, path)
    return path


@pytest.fixture(scope="module")
def model(traces):
    path = traces.with_name("city.model")
    assert impostor("build", traces, "--out", path, BBOX, "--timezone", ZONE) == 0
    return path


def blended(traces, model, out, *flags):
    assert impostor("blend", traces, "--model", model, "--out", out, *flags) == 0
    return [json.loads(line) for line in out.read_text().splitlines()]


def test_build_finds_a_map_uses_the_papers_defaults_and_says_that_it_chose_utc(
    traces, tmp_path, capsys
):
    assert impostor("build", traces, "--out", tmp_path / "m") == 0
    assert "read as UTC" in capsys.readouterr().err
    model = load(tmp_path / "m")
    assert model.parameters == Parameters(model.grid, area="everywhere")
    assert model.grid.cell_size_m == 1000
    assert model.counts.on_map > 0.95 * len(FIXES)


def test_every_parameter_can_be_set(traces, tmp_path):
    flags = (
        "--cell-size 500 --semantic-intervals 6 --mobility-intervals 12 --query-intervals 144 "
        "--alpha 0.3 --threshold 0.8 --min-vehicles 4"
    )
    assert impostor("build", traces, "--out", tmp_path / "m", BBOX, *flags.split()) == 0
    model = load(tmp_path / "m")
    assert model.parameters == Parameters(model.grid, "UTC", 6, 12, 144, 0.3, 0.8, 4)
    assert (model.grid.cols, model.grid.rows) == (24, 24)


def test_inspect_tells_the_map_the_coverage_the_classes_and_the_drops(traces, tmp_path, capsys):
    no_fix = tmp_path / "no-fix.csv"
    no_fix.write_text(f"vehicle,time,lat,lon\nx,{FIXES.time[0]},0,0\n")
    impostor("build", traces, no_fix, "--out", tmp_path / "m", BBOX)
    capsys.readouterr()
    assert impostor("inspect", tmp_path / "m") == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("12×12 cells", "of 144 cells", "no_fix 1", "passed"))
    assert impostor("inspect", tmp_path / "m", "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["data"]["dropped"] == {"no_fix": 1}
    assert sum(one["cells"] for one in facts["classes"]) == facts["coverage"]["classed"]


@pytest.mark.parametrize("generator", GENERATORS)
def test_blend_writes_one_sound_batch_a_query_in_time_order(traces, model, tmp_path, generator):
    flags = "--generator", generator, "--impostors", 4, "--every", 600
    lines = blended(traces, model, tmp_path / "out", *flags)
    asked = [(line["time"], line["vehicle"]) for line in lines]
    assert asked == sorted(asked)
    assert len({(time // 600, vehicle) for time, vehicle in asked}) == len(lines) == 12 * 24
    grid, last = load(model).grid, {}
    for line in lines:
        assert line.keys() == {"vehicle", "time", "lat", "lon", "real", "locations"}
        cells = [grid.cell(**place) for place in line["locations"]]
        assert cells == sorted(set(cells)) and len(cells) == 5
        point, real = (line["lat"], line["lon"]), cells[line["real"]]
        assert real == grid.cell(*point) or real == last.get(line["vehicle"]) in grid.beside(*point)
        last[line["vehicle"]] = real
        centres = [{"lat": grid.centre_lat[c], "lon": grid.centre_lon[c]} for c in cells]
        assert line["locations"] == centres


def test_only_the_same_seed_gives_the_same_output(traces, model, tmp_path):
    def lines(*flags):
        return blended(traces, model, tmp_path / "out", "--generator", "paper", *flags)

    assert lines("--seed", 1) == lines("--seed", 1) != lines("--seed", 2)
    assert lines() != lines()


def test_a_time_with_no_offset_is_in_the_models_zone_and_an_id_stays_text(model, tmp_path):
    name = 'cab "é"\\'
    path = tmp_path / "local.jsonl"
    fix = {"vehicle": name, "time": "2024-01-01T08:00:00", "lat": 10.05, "lon": -29.95}
    path.write_text(json.dumps(fix))
    [line] = blended(path, model, tmp_path / "out", "--generator", "paper")
    assert line["vehicle"] == name
    assert line["time"] == datetime(2024, 1, 1, 8, tzinfo=ZoneInfo(ZONE)).timestamp()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("build TRACES --out OUT --bbox=1,2,3", "four numbers"),
        ("build TRACES --out OUT --bbox=40,40,40.1,40.1", "map"),
        ("build TRACES --out OUT --timezone Mars", "time zone"),
        ("build TRACES --out OUT --cell-size nan", "cell size"),
        ("build TRACES --out OUT --bbox=10,-30,10.1,-29.9 --cell-size 10", "limit"),
        ("build TRACES --out OUT --bbox=10,-30,10.1,-29.9 --cell-size 100000", "too few cells"),
        ("build TRACES --out OUT --cell-size 100000", "--cell-size"),
        ("build TRACES --out OUT --min-vehicles 20", "too little data"),
        ("build TRACES --out TRACES", "also an input"),
        ("blend TRACES --model MODEL --out MODEL", "also an input"),
        ("blend TRACES --model TRACES --out OUT", "not a model"),
        ("blend TRACES --model MODEL --out OUT --impostors 0", "from 1 to 100"),
        ("blend TRACES --model MODEL --out OUT --every 0", "between queries"),
        ("blend TRACES --model MODEL --out OUT --generator x", "unknown generator"),
        ("blend OUT.absent --model MODEL --out OUT --generator paper", "absent"),
        ("inspect OUT", "not a model"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_the_old_output(
    traces, model, tmp_path, capsys, arguments, cause
):
    out = tmp_path / "out"
    out.write_text("old")
    paths = {"TRACES": traces, "MODEL": model, "OUT": out, "OUT.absent": tmp_path / "absent"}
    assert impostor(*(paths.get(word, word) for word in arguments.split())) != 0
    errors = [line for line in capsys.readouterr().err.splitlines() if line.startswith("error")]
    assert len(errors) == 1 and cause in errors[0]
    assert out.read_text() == "old"
    assert list(tmp_path.iterdir()) == [out]
