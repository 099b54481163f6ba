"""Each case is a process of its own, as what is compiled and cached belongs to the process."""

import os
import subprocess
import sys

import pytest

from impostor.kernels import KNOWN_NUMBA

SAMPLE = """
from typing import NamedTuple

import numpy as np

from impostor.kernels import kernel, lean

class Pair(NamedTuple):
    values: np.ndarray
    by: int

@lean
def scaled(value, by):
    if value < 0:
        raise ValueError("negative")
    return value * by

@lean
def halvings(value):
    count = 0
    while value > 1:
        value, count = value // 2, count + 1
    return count

@lean
def total(pair, extra):
    def at(i):
        return scaled(pair.values[i], pair.by) + scaled(halvings(pair.values[i]), 3)

    for i in range(len(pair.values)):
        extra += at(i) + scaled(1, 5)
    return extra

@kernel()
def first(pair):
    return total(pair, 0)

@kernel()
def second(pair):
    return total(pair, 1000)

def use():
    pair = Pair(np.array([8, 20]), 2)
    return first(pair), second(pair)
"""
LOGGED = """import logging, sys
logging.basicConfig(level="INFO", stream=sys.stdout, format="%(levelname)s")"""
ANSWERS = "(87, 1087)"


@pytest.fixture
def printed(tmp_path):
    (tmp_path / "sample.py").write_text(SAMPLE)

    def run(*lines, **variables):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [sys.executable, "-c", "\n".join([LOGGED, *lines])]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).splitlines()

    return run


def test_the_pinned_numba_is_one_that_the_quicker_compiler_was_tried_on():
    assert KNOWN_NUMBA


def test_a_kernel_is_logged_as_it_compiles_and_then_loads_in_silence_without_the_compiler(printed):
    refused = "try: first(Pair(np.array([-1]), 2))\nexcept ValueError as error: print(error)"
    lines = "from sample import *", "print(use())", refused
    lines += ("print(len(scaled.signatures), 'numba.np.arraymath' in sys.modules)",)
    assert printed(*lines) == ["INFO", "INFO", ANSWERS, "negative", "1 True"]
    assert printed(*lines) == [ANSWERS, "negative", "0 False"]


def test_an_unknown_numba_compiles_in_its_own_way_to_the_same_effect(printed):
    newer = "import numba; numba.version_info = numba.version_info._replace(short=(9, 0))"
    lines = newer, "from sample import *", "print(use(), 'impostor.compiler' in sys.modules)"
    assert printed(*lines) == ["INFO", "INFO", f"{ANSWERS} False"]


def test_kernels_can_be_run_as_plain_python(printed):
    lines = "from sample import *", "print(tuple(map(int, use())))"
    assert printed(*lines, NUMBA_DISABLE_JIT="1") == [ANSWERS]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the kernels are really run")
def test_kernels_compiled_ahead_are_found_later_though_their_caller_waited_for_a_result(printed):
    waiting = "def waiting():\n    while not all(use()): pass"
    printed(
        "from sample import *", "from impostor.kernels import *", waiting, "compile_for(waiting)"
    )
    assert printed("from sample import *", "print(use())") == [ANSWERS]
