import re
import subprocess
import sys
from pathlib import Path

import impostor
from impostor_services.cli import run

PAGE = (Path(__file__).parents[1] / "docs" / "python-api.md").read_text()


def test_the_snippets_in_the_docs_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(re.search(r"```sh\nimpostor (.*)", PAGE)[1].split()) == 0
    snippets = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    assert len(snippets) == 5
    exec("\n".join(snippets), {})
    printed = capsys.readouterr().out
    assert "semantic classes" in printed
    assert re.search(r"route at 08:00 has \d+ cells", printed)
    assert printed.count("[") == 3 * 4 * 3  # queries, impostors, columns


def test_every_public_name_exists_and_is_documented():
    for name in impostor.__all__:
        assert getattr(impostor, name).__name__ == name
        assert re.search(rf"`{name}\b", PAGE), name


def test_importing_the_package_loads_nothing_heavy():
    script = (
        "import sys, impostor; assert 'numpy' not in sys.modules; "
        "impostor.load; assert not {'numba', 'scipy'} & set(sys.modules); "
        "impostor.mobility_graph, impostor.read_traces; "
        "assert not {'networkx', 'pandas', 'geopandas'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
