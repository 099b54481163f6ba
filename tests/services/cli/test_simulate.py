"""`impostor simulate`."""

import shlex

import pytest

from impostor_services.cli import run


def test_the_next_command_that_it_names_builds_a_model_with_no_warning(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert run(["simulate", "--out", "my fleet.csv"]) == 0
    out, said = capsys.readouterr()
    assert not out and "288,000 fixes" in said and "Atlantic" in said
    assert run(shlex.split(said.partition("Next: impostor ")[2])) == 0
    built = capsys.readouterr().err
    assert "288,000 usable" in built and "warning" not in built and "weak" not in built


def test_the_seed_decides_the_file(tmp_path):
    def written(seed):
        out = tmp_path / "fleet.csv"
        assert run(["simulate", f"--out={out}", "--vehicles=2", "--hours=1", f"--seed={seed}"]) == 0
        return out.read_text().splitlines()

    assert written(1) == written(1) != written(2)
    assert written(1)[0] == "vehicle,time,lat,lon,occupied" and len(written(1)) == 1 + 2 * 60


@pytest.mark.parametrize(
    ("flag", "cause"),
    [("--vehicles=0", "--vehicles"), ("--hours=999999", "at most"), ("--out=.", "a folder")],
)
def test_a_bad_flag_is_named_and_the_old_file_stays(flag, cause, tmp_path, capsys):
    out = tmp_path / "fleet.csv"
    out.write_text("old")
    assert run(["simulate", f"--out={out}", flag]) != 0
    assert cause in capsys.readouterr().err and out.read_text() == "old"
