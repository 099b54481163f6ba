import sys

import numpy as np
import pytest
from tests.services.proxy import MAY_2008, model_file, query

from impostor.model.file import loads
from impostor.randomness import Keyring
from impostor.synthesis.persistent import generator
from impostor.synthesis.playback import play
from impostor.synthesis.registry import blender_for
from impostor.traces.simulation import simulate
from impostor_services.worker import preparing
from impostor_services.worker.preparing import Preparing


def test_tables_from_another_process_give_the_same_batches_with_no_more_work(monkeypatch):
    def batches(blender):
        return play(simulate(3, 3, 5), blender, Keyring.from_seed(1), 10, 300).cells

    file = model_file().file
    expected, kernels = batches(blender_for(loads(file))), len(generator.move_crowds.signatures)
    monkeypatch.delattr(generator, "prepared")
    blender = blender_for(loads(file), tables=Preparing().tables(file, 1))
    assert np.array_equal(batches(blender), expected)
    assert len(generator.move_crowds.signatures) == kernels


async def test_a_model_is_swapped_in_though_no_process_can_be_started(persistent, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/nowhere/python")
    await persistent.swap_to(model_file(1))
    await persistent.batch_for(query(time=MAY_2008))


def test_tables_of_another_release_are_not_used(monkeypatch, caplog):
    monkeypatch.setattr(preparing, "_kernels", lambda: "those that this process loaded")
    assert Preparing().tables(model_file().file, 1) == []
    assert "derives a model's tables itself" in caplog.text


def test_a_stop_ends_the_wait():
    stopped = Preparing()
    stopped.stop()
    with pytest.raises(InterruptedError):
        stopped.tables(model_file().file, 1)
