"""`evaluate` and `experiments`, as a user runs them."""

import json

import pytest

from impostor.evaluation.baselines.registry import BASELINES
from impostor.traces.simulation import simulate, write_csv
from impostor_services.cli import run

QUICK = ["--max-batches", "500", "--generator", "paper", "--horizon", "single", "--skip-parked"]


def impostor(*arguments):
    return run([str(argument) for argument in arguments])


def best(outcome, horizon):
    score = outcome["horizons"][horizon]
    return score["attackers"][score["best"]]["hit_rate"]


def test_the_figures_cover_every_method_horizon_and_attacker(evaluated):
    figures = evaluated.figures
    assert figures["format"] == 1
    assert [each["name"] for each in figures["generators"]] == ["persistent", "paper"]
    assert [each["name"] for each in figures["baselines"]] == list(BASELINES)
    for outcome in figures["generators"] + figures["baselines"]:
        assert outcome["chance"] == 0.2
        assert outcome["served"] >= 0.95
        counts = {name: len(score["attackers"]) for name, score in outcome["horizons"].items()}
        assert counts == {"single": 4, "hour": 6, "all": 6}
        for horizon, score in outcome["horizons"].items():
            rate = best(outcome, horizon)
            assert rate["low"] <= rate["value"] <= rate["high"]
            assert rate["value"] == max(s["hit_rate"]["value"] for s in score["attackers"].values())
            assert (
                score["query_efficacy"] == 1 - score["attackers"]["bayesian"]["hit_rate"]["value"]
            )


def test_linking_exposes_fresh_dummies_more_than_persistent_impostors(evaluated):
    persistent, random = evaluated.figures["generators"][0], evaluated.figures["baselines"][0]
    assert best(random, "all")["low"] > best(persistent, "all")["high"]
    assert best(random, "all")["value"] > best(random, "single")["value"]
    assert random["horizons"]["all"]["least_error_km"] < random["blind_error_km"] / 2


def test_more_noise_displaces_the_answer_and_the_attacker_further(evaluated):
    noise = evaluated.figures["laplace"]
    for each in noise:
        assert each["displacement_km"] == pytest.approx(2 / each["epsilon_per_km"], rel=0.15)
    errors = [each["least_error_km"] for each in noise]
    assert errors == sorted(errors)
    # The mean distance to the centre of a square is 0.38 of its side.
    assert evaluated.figures["displacement_km"] == pytest.approx(0.38 * 1.2, rel=0.25)


def test_the_terminal_shows_the_figures_of_the_json_beside_chance(evaluated):
    lines = [line.split() for line in evaluated.out.splitlines()]
    shown = next(words for words in lines if words[:2] == ["best", "attacker"])
    persistent = evaluated.figures["generators"][0]
    assert shown[2::3] == [
        f"{100 * best(persistent, h)['value']:.1f}" for h in persistent["horizons"]
    ]
    assert ["chance", *["20.0", "%"] * 3] in lines
    assert "Outside the threat model" in evaluated.out
    assert "…" not in evaluated.out


def test_the_whole_fleet_shares_the_cache_and_not_just_the_scored_vehicles(evaluated):
    cache, (cols, rows) = evaluated.figures["cache"], evaluated.figures["map_cells"]
    assert cache["vehicles"] == 40 > evaluated.figures["vehicles"]["scored"]
    assert 0 < cache["calls"] <= 8 * cols * rows  # each cell once an hour at most
    assert f"{cache['calls'] / cache['queries']:.3f} calls a query, against 5" in evaluated.out


@pytest.mark.parametrize("seconds", ["-1", "nan", "1e12"])
def test_a_lifetime_out_of_range_is_refused(fleet_file, capsys, seconds):
    assert impostor("evaluate", fleet_file, "--cache", seconds) != 0
    assert "--cache must be" in capsys.readouterr().err


def test_no_output_names_a_vehicle(evaluated):
    for text in (evaluated.out, json.dumps(evaluated.figures), evaluated.page.read_text()):
        assert "sim-taxi" not in text


def test_the_seed_decides_the_figures(fleet_file, tmp_path):
    def figures(seed):
        path = tmp_path / "figures.json"
        assert impostor("evaluate", fleet_file, *QUICK, "--seed", seed, "--json", path) == 0
        return json.loads(path.read_text())["generators"]

    assert figures(1) == figures(1) != figures(2)


@pytest.mark.parametrize("every_s", [60, 3600])
def test_parked_cars_with_no_occupancy_are_scored_at_any_cadence(every_s, tmp_path, capsys):
    write_csv(simulate(24, 96 if every_s == 3600 else 9, seed=1, kind="car"), tmp_path / "cars.csv")
    flags = ["--every", every_s, "--max-batches", 800, "--impostors", 2]
    assert impostor("evaluate", tmp_path / "cars.csv", *flags) == 0
    out = capsys.readouterr().out
    assert "recurring-place" in out
    assert ("Homes found" in out) == (every_s == 3600)


@pytest.mark.parametrize("command", ["evaluate", "experiments"])
def test_too_little_data_is_told_what_it_takes_and_nothing_is_written(command, tmp_path, capsys):
    write_csv(simulate(5, 3, seed=1), tmp_path / "few.csv")
    assert impostor(command, tmp_path / "few.csv", "--json", tmp_path / "out.json") == 1
    assert "too little data to evaluate: it takes 20 vehicles" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["few.csv"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("evaluate --generator random", "unknown generator 'random'"),
        ("evaluate --horizon week", "unknown horizon 'week'"),
        ("evaluate --impostors 0", "from 1 to 100"),
        ("evaluate --every 0", "time between queries"),
        ("evaluate --max-batches 3", "500 or more"),
        ("evaluate --cell-size 0", "cell size"),
        ("evaluate --bbox=0,0,0.02,0.02", "4 cells cannot hold 10"),
        ("evaluate --timezone Mars/Olympus", "Mars/Olympus"),
        ("evaluate --html no/such/folder/report.html", "cannot write"),
        ("evaluate --json same --html same", "the same file"),
        ("experiments --only beta", "unknown experiment 'beta'"),
        ("experiments --max-batches 3", "500 or more"),
    ],
)
def test_a_bad_flag_is_refused_before_any_reading(arguments, complaint, capsys):
    assert impostor(*arguments.split(), "missing.csv") == 1
    assert complaint in capsys.readouterr().err


@pytest.mark.parametrize("arguments", ["evaluate --html", "evaluate --json", "experiments --json"])
def test_the_traces_are_never_overwritten(arguments, fleet_file, capsys):
    before = fleet_file.read_bytes()
    assert impostor(*arguments.split(), fleet_file, fleet_file) == 1
    assert "would be overwritten" in capsys.readouterr().err
    assert fleet_file.read_bytes() == before


def test_without_the_extra_it_says_what_to_install(fleet_file, monkeypatch, capsys):
    monkeypatch.setattr("impostor_services.cli.extras.find_spec", lambda name: None)
    assert impostor("evaluate", fleet_file) == 1
    assert "[evaluate]" in capsys.readouterr().err


def test_experiments_run_two_sided_and_name_the_cases_that_cannot_run(fleet_file, tmp_path, capsys):
    # 6×6 km: nine cells of 2 km cannot hold ten impostors.
    flags = ["--small-bbox=10.027,-29.9725,10.081,-29.9175", "--only", "cell-size"]
    path = tmp_path / "rows.json"
    assert impostor("experiments", fleet_file, *flags, "--max-batches", 500, "--json", path) == 0
    result = json.loads(path.read_text())
    assert result["setup"]["two_sided"]
    assert [row["value"] for row in result["rows"]] == [500, 1000, 1500, 2000]
    for row in result["rows"][:2]:
        assert row["figures"]["query_efficacy"] <= row["figures"]["trace_efficacy"] <= 1
    assert "2000, n = 10, was not run: a map of 9 cells" in capsys.readouterr().out


def test_a_thin_model_and_frequent_queries_each_get_their_advice(tmp_path, capsys):
    traces, figures = tmp_path / "traces.csv", tmp_path / "figures.json"
    write_csv(simulate(40, 4, seed=1), traces)
    flags = "--every", 60, "--model-vehicles", 5, "--json", figures
    assert impostor("evaluate", traces, *QUICK, *flags) == 0
    advice = " ".join(capsys.readouterr().out.partition("For this fleet")[2].split())
    for said in ("one vehicle in ten", "still gaining", "the model is weak", "Ask every 300 s"):
        assert said in advice
    assert json.loads(figures.read_text())["vehicles"]["model"] == 5
