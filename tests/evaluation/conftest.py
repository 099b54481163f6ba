import json
from contextlib import redirect_stdout
from dataclasses import astuple
from io import StringIO
from types import SimpleNamespace

import pytest

from impostor.traces.simulation import SIMULATED_BOX, simulate, write_csv
from impostor_services.cli import run


@pytest.fixture(scope="session")
def fleet_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("evaluation") / "fleet.csv"
    write_csv(simulate(40, 8, seed=1), path)
    return path


@pytest.fixture(scope="session")
def evaluated(fleet_file):
    """One full run of the command, on a map small enough for every baseline."""
    figures, page = fleet_file.with_name("figures.json"), fleet_file.with_name("report.html")
    flags = "--generator persistent --generator paper --baselines --cell-size 1200 --impostors 4"
    flags += " --bbox=" + ",".join(map(str, astuple(SIMULATED_BOX)))
    outputs = [
        "--cache",
        "3600",
        "--max-batches",
        "500",
        "--json",
        str(figures),
        "--html",
        str(page),
    ]
    with redirect_stdout(StringIO()) as out:
        assert run(["evaluate", str(fleet_file), *flags.split(), *outputs]) == 0
    return SimpleNamespace(out=out.getvalue(), figures=json.loads(figures.read_text()), page=page)
