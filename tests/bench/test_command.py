"""`impostor bench` gives its rows. How fast anything is, no test says."""

import json
import shutil

import numpy as np
import pytest

from impostor import Box, Grid
from impostor.errors import ImpostorError
from impostor.traces.simulation import simulate, write_csv
from impostor_bench import commands, growth, processes, serving
from impostor_services.cli import run


def bench(tmp_path, *arguments, status=0):
    out = tmp_path / "figures.json"
    assert run(["bench", "--quick", "--json", str(out), *map(str, arguments)]) == status
    return json.loads(out.read_text())


@pytest.fixture
def cheap_sizes(monkeypatch):
    """A new interpreter, and tuning `persistent`, would take seconds for each size."""

    def impostor(arguments):
        if run(list(map(str, arguments))):
            raise ImpostorError("too little data")
        return processes.Usage(1.0, 100.0)

    monkeypatch.setattr(growth, "impostor", impostor)
    monkeypatch.setattr(serving, "GENERATORS", ["paper"])


def test_the_offline_rows_stand_beside_their_baselines_on_the_users_traces(tmp_path, capsys):
    traces = tmp_path / "traces.csv"
    write_csv(simulate(12, 3, seed=1), traces)
    traces.write_text(traces.read_text().replace("vehicle", "which", 1))
    flags = "--vehicle-column", "which", "--repeats", 1, "--only", "build,generators,blend"
    rows = {row["work"]: row for row in bench(tmp_path, traces, *flags)["rows"]["offline"]}
    assert {work: row["baseline"] for work, row in rows.items() if row["met"] is not None} == {
        "build": "pandas read",
        "build from the files as given": "",
        "build from the files as given, peak memory": "",
        "`paper` generator": "networkx",
        "`persistent` generator": "networkx",
        "`paper` generator, with whole traces": "networkx",
        "loaded model": "",
        "blend with `persistent`": "pandas read",
        "blend with `paper`": "pandas read",
    }
    assert all(min(row["values"] + row["baseline_values"]) > 0 for row in rows.values())
    assert rows["blend with `paper`"]["note"] == f"{12 * 3 * 12} queries"
    assert "persistent generator" in capsys.readouterr().out


def test_growth_is_measured_on_a_simulated_fleet_and_renews_the_page_and_the_plot(
    tmp_path, request, cheap_sizes
):
    page = shutil.copy(request.config.rootpath / "docs" / "performance.md", tmp_path / "page.md")
    plot = tmp_path / "plot.png"
    figures = bench(tmp_path, "--only", "growth", "--repeats", 1, "--page", page, "--plot", plot)
    sizes = {name: [point["size"] for point in own] for name, own in figures["points"].items()}
    assert sizes.pop("maps") == pytest.approx([108, 300, 768, 1470, 15_000], rel=0.01)
    assert sizes.pop("fixes") == pytest.approx([1800, 18_000, 180_000], rel=0.11)
    assert sizes == {"vehicles": [10, 100], "impostors": [1, 4, 10, 20, 50]}
    assert "18,000 fixes of 100 vehicles, simulated" in page.read_text()
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_part_that_fails_is_named_and_the_others_are_kept(tmp_path, capsys, cheap_sizes):
    write_csv(simulate(8, 3, seed=1), tmp_path / "few.csv")
    figures = bench(tmp_path, tmp_path / "few.csv", "--only", "fixes,impostors", status=1)
    assert figures["points"].keys() == {"impostors"}
    assert [len(own) for own in figures["points"]["impostors"][0]["figures"].values()] == [3]
    assert "fixes: too little data" in capsys.readouterr().err


def test_an_interrupt_keeps_what_was_measured(tmp_path, monkeypatch, cheap_sizes):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "impostor", interrupt)
    write_csv(simulate(8, 3, seed=1), tmp_path / "few.csv")
    figures = bench(tmp_path, tmp_path / "few.csv", "--only", "first-run,impostors", status=1)
    assert figures["points"].keys() == {"impostors"}
    assert figures["failures"] == {"first-run": "interrupted"}


def test_on_shanghai_the_growing_maps_are_the_papers():
    *papers, large = growth.growing_grids(Grid(Box(31.06, 121.26, 31.375, 121.70)))
    assert [(grid.cols, grid.rows) for grid in papers] == list(growth.PAPERS_MAPS)
    assert papers[0].cell_size_m == pytest.approx(1000, rel=0.01)
    assert (large.box, large.size) == (papers[-1].box, 15_008)


def test_a_process_is_charged_for_its_own_memory_and_not_for_its_parents():
    held = np.ones(300 * 10**6, np.uint8)
    assert 100 < processes.python(["-c", "b'x' * 10**8"]).peak_mb < 200 < held.nbytes / 1e6
    with pytest.raises(ImpostorError, match=r"^the cause$"):
        processes.python(["-c", "raise SystemExit('first\\nerror: the cause')"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--only speed", "unknown part"),
        ("--repeats 0", "--repeats"),
        ("--bbox=1,2", "four numbers"),
        ("--only build --plot plot.png", "add it to --only"),
        ("--page absent.md", "absent.md"),
        ("--json absent/figures.json", "cannot write"),
        ("traces.csv --json traces.csv", "also an input"),
    ],
)
def test_a_mistake_is_refused_before_any_work(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert run(["bench", *arguments.split()]) != 0
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.soak
def test_the_first_run_compiles_the_kernels_afresh(tmp_path):
    rows = bench(tmp_path, "--only", "first-run")["rows"]["first-run"]
    assert [row["work"].split()[-1] for row in rows] == ["build", "blend", "exit"]
