import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from tests.services.proxy import MAY_2008, model_file, query
from tests.support.places import EAST, WEST, city, together
from tests.support.servers import wait_until

from impostor.errors import ModelError
from impostor.model.build import build_model
from impostor.model.file import dumps, loads
from impostor.model.parameters import Parameters
from impostor.randomness import Keyring
from impostor.synthesis.persistent import generator
from impostor.synthesis.playback import play
from impostor.synthesis.registry import blender_for
from impostor.territory.regions import given_map
from impostor.traces.recording import Traces
from impostor_services.worker import preparing
from impostor_services.worker.preparing import Preparing, _Attempt, checked, code_digest

FALLEN_BACK = "derives a model's tables itself"
PATIENT, HASTY = _Attempt(False, 200), _Attempt(False, 0.3)


@pytest.fixture
def children(tmp_path, monkeypatch):
    """Call it with what each child does instead, in the shell. It gives their ids so far."""
    python, ids = sys.executable, tmp_path / "ids"

    def replace(*commands):
        cases = "".join(f"{number}) {command};;" for number, command in enumerate(commands, 1))
        program = tmp_path / "python"
        program.write_text(
            f"#!/bin/sh\necho $$ >>{ids}\n"
            f'case $(($(wc -l <{ids}))) in {cases} *) exec {python} "$@";; esac\n'
        )
        program.chmod(0o755)
        ids.touch()
        monkeypatch.setattr(sys, "executable", str(program))
        return lambda: [*map(int, ids.read_text().split())]

    return replace


def await_end_of(pids):
    def lives(pid):
        try:
            os.kill(pid, 0)
        except ProcessLookupError:
            return False
        return True

    wait_until(lambda: not any(map(lives, pids)), "the children to end")


def test_a_second_child_goes_on_from_a_stalled_one_and_gives_the_same_batches(
    monkeypatch, children, tmp_path, caplog
):
    def batches(blender):
        fleet = together(city("w", *WEST, 2, 2), city("e", *EAST, 2, 2))
        return play(fleet, blender, Keyring.from_seed(1), 10, 300).cells

    grid, area = given_map((), 1000)
    traces = Traces.of(together(city("w", *WEST), city("e", *EAST, seed=2)))
    file = dumps(build_model(traces, Parameters(grid, area=area)))
    own = checked(file, 10)
    said = [own, generator.prepared(own.model.regions[0])]
    expected = batches(blender_for(loads(file), tables=said[1:]))
    kernels = len(generator.move_crowds.signatures)
    (tmp_path / "said").write_bytes(code_digest() + b"".join(map(pickle.dumps, said)))
    ids = children(f"cat >/dev/null; cat {tmp_path}/said; exec sleep 600")
    monkeypatch.setattr(preparing, "_ATTEMPTS", (_Attempt(False, 1), PATIENT))
    found, tables = Preparing(10).apart(file)
    assert len(tables) == 2 and FALLEN_BACK not in caplog.text
    monkeypatch.delattr(generator, "prepared")
    assert np.array_equal(batches(blender_for(found.model, tables=tables)), expected)
    assert len(generator.move_crowds.signatures) == kernels
    await_end_of(ids())


async def test_the_worker_leaves_even_reading_the_model_to_the_child(
    persistent, monkeypatch, caplog
):
    monkeypatch.setattr("impostor.model.container.unpack", None)
    await persistent.swap_to(model_file(1))
    await persistent.batch_for(query(time=MAY_2008))
    assert FALLEN_BACK not in caplog.text


@pytest.mark.parametrize("fate", ["exec sleep 600", "kill -9 $$", "echo other; exec sleep 600"])
def test_a_child_that_hangs_dies_or_runs_other_code_is_done_without(
    monkeypatch, children, caplog, fate
):
    ids = children(fate, fate)
    monkeypatch.setattr(preparing, "_ATTEMPTS", (HASTY, HASTY))
    found, tables = Preparing(10).apart(model_file().file)
    assert dumps(found.model) == model_file().file and tables == []
    assert FALLEN_BACK in caplog.text
    await_end_of(ids())


async def test_a_model_is_swapped_in_though_no_process_can_be_started(persistent, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/nowhere/python")
    await persistent.swap_to(model_file(1))
    await persistent.batch_for(query(time=MAY_2008))


def test_tables_of_another_release_are_not_used(monkeypatch, caplog):
    monkeypatch.setattr(preparing, "_ATTEMPTS", (PATIENT,))
    monkeypatch.setattr(preparing, "code_digest", lambda: b"what this process loaded\n")
    assert Preparing(10).apart(model_file().file)[1] == []
    assert FALLEN_BACK in caplog.text


def test_a_damaged_model_is_blamed_and_not_the_child(children, caplog):
    children("exit 1")
    with pytest.raises(ModelError, match="damaged"):
        Preparing(10).apart(model_file().file[:-9])
    assert FALLEN_BACK not in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the idle class")
def test_the_first_child_takes_only_idle_time_and_a_stop_ends_it(monkeypatch):
    started, popen = [], preparing.subprocess.Popen

    def silent(_, **options):
        started.append(popen(["sleep", "600"], **options))
        return started[-1]

    first = preparing._ATTEMPTS[0]._replace(silence_s=600)
    monkeypatch.setattr(preparing, "_ATTEMPTS", (first,))
    monkeypatch.setattr(preparing.subprocess, "Popen", silent)
    with ThreadPoolExecutor() as pool:
        result = pool.submit((waiting := Preparing(10)).apart, model_file().file)
        try:
            wait_until(
                lambda: started and os.sched_getscheduler(started[0].pid) == os.SCHED_IDLE,
                "the child to be idle",
            )
        finally:
            waiting.stop()
    assert isinstance(result.exception(), InterruptedError)
    await_end_of([started[0].pid])
