import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import impostor
from impostor.kernels import sources_of

CALLER = """
from impostor.kernels import kernel
from other.callee import inner

@kernel()
def outer():
    return inner()

print(outer())
"""
CALLEE = """
from impostor.kernels import lean
from other import (
    numbers,
)

@lean
def inner():
    return numbers.RESULT + {}
"""
ROOT = Path(impostor.__file__).parent


def test_a_cached_kernel_is_not_used_once_a_function_or_number_that_it_reads_has_changed(tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "caller.py").write_text(CALLER)
    for number, added in (1, 0), (1, 20), (300, 20):
        (tmp_path / "other/numbers.py").write_text(f"RESULT = {number}")
        (tmp_path / "other/callee.py").write_text(CALLEE.format(added))
        printed = subprocess.check_output([sys.executable, tmp_path / "caller.py"], text=True)
        assert int(printed) == number + added


def test_the_digest_of_the_generator_s_kernels_covers_every_file_that_they_are_made_of():
    modules = [
        "impostor.model.habits.counting",
        *(f"impostor.synthesis.persistent.{name}" for name in ("poll", "rehearsal")),
    ]
    counting, step, *others = (sources_of(import_module(name).__name__) for name in modules)
    lean = {file for file in ROOT.rglob("*.py") if "@lean\n" in file.read_text(encoding="utf-8")}
    lean -= {file for file in lean if "@kernel(" in file.read_text(encoding="utf-8")}
    assert lean <= counting.union(step, *others)
    assert {ROOT / "model/habits/aspects.py", ROOT / "synthesis/persistent/tuning.py"} <= step
    assert ROOT / "synthesis/persistent/tuning.py" not in counting


def test_the_library_imports_itself_only_in_the_form_that_the_digest_follows():
    unseen = re.compile(r"^\s*(import impostor|from \.)", re.MULTILINE)
    assert [file for file in ROOT.rglob("*.py") if unseen.search(file.read_text("utf-8"))] == []


def test_a_cached_kernel_that_was_cut_short_is_compiled_again(tmp_path):
    script = tmp_path / "caller.py"
    script.write_text("from impostor.kernels import kernel\nprint(kernel()(lambda: 7)())")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for cut in "*.nbi", "*.nbc", None:
        assert subprocess.check_output([sys.executable, script], env=environment) == b"7\n"
        if cut:
            [file] = tmp_path.rglob(cut)
            os.truncate(file, 0 if cut == "*.nbi" else 100)
