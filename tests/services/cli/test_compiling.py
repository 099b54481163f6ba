"""The first commands after an installation, each a process with an empty cache of kernels."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from impostor.traces.simulation import simulate, write_csv

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs /proc and two cores"
)


class Installation:
    def __init__(self, folder):
        self.folder, self.cache = folder, str(folder / "kernels")
        write_csv(simulate(12, 4, seed=1), folder / "t.csv")

    def start(self, line):
        return subprocess.Popen(
            [sys.executable, "-m", "impostor_services", *line.split()],
            cwd=self.folder,
            env=os.environ | {"NUMBA_CACHE_DIR": self.cache},
            stderr=subprocess.PIPE,
            text=True,
        )

    def said(self, line, status=0):
        process = self.start(line)
        _, text = process.communicate()
        assert process.returncode == status, text
        return text

    def processes(self):
        count = 0
        for file in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                count += self.cache.encode() in file.read_bytes()
        return count

    def wait_for(self, processes):
        deadline = time.monotonic() + 60
        while self.processes() != processes:
            assert time.monotonic() < deadline
            time.sleep(0.05)


@pytest.fixture
def fresh(tmp_path):
    return Installation(tmp_path)


def test_the_first_build_says_once_that_it_compiles_and_leaves_blend_nothing_to_compile(fresh):
    assert fresh.said("build t.csv --out m").count("Compiling") == 1
    assert fresh.processes() == 0
    assert "ompiling" not in fresh.said("blend t.csv --model m --out b")


def test_a_first_build_that_fails_does_not_wait_for_the_generator_s_kernels(fresh):
    said = fresh.said("build t.csv --out m --bbox=1,1,1.1,1.1", status=1)
    assert said.startswith("Compiling")
    assert fresh.processes() == 0
    assert list(Path(fresh.cache).glob("persistent*/*.nbc")) == []


def test_a_first_build_that_is_killed_leaves_no_process_compiling(fresh):
    with fresh.start("build t.csv --out m") as build:
        fresh.wait_for(processes=2)
        build.kill()
    fresh.wait_for(processes=0)
    assert list(Path(fresh.cache).glob("persistent*/*.nbc")) == []
