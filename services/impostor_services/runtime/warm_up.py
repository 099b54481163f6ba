"""A model's warm-up: a made-up vehicle asks a few times before any real one does."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from impostor.arrays import Ints
from impostor.errors import ModelError, Refusal
from impostor.grid import signed_type
from impostor.model.model import Model
from impostor.synthesis.blender import Blender, VehicleState
from impostor.synthesis.registry import blender_for
from impostor.traces.fixes import UNKNOWN, Trajectory
from impostor_services.runtime.settings import Settings

if TYPE_CHECKING:
    from impostor.synthesis.persistent.tables import Tables

_START = 1_700_000_000
# Seconds from the start: a first query, two steps, a late one, and one after a night.
_TIMES = (0, 300, 900, 600, 60_000)


def warm_blender(model: Model, settings: Settings, tables: Sequence["Tables"] = ()) -> Blender:
    """A blender that has served, so that no query waits for a kernel. Or else `ModelError`."""
    blender = blender_for(model, settings.generator, tables)
    for region, numbers in zip(model.regions, model.territory.numbers, strict=True):
        # Of several regions, some may be too thin as yet. They refuse their own queries.
        if len(region.visited) > 1 or len(model.regions) == 1:
            _ask_from(blender, numbers[region.visited])
    return blender


def _ask_from(blender: Blender, visited: Ints) -> None:
    state, visited = VehicleState(), visited.astype(signed_type(blender.chart))
    for number, seconds in enumerate(_TIMES):
        cell = visited[[number * len(visited) // len(_TIMES)]]
        flag = np.array([UNKNOWN], np.int8)
        trajectory = Trajectory(np.array([_START + seconds]), cell, flag, flag)
        try:
            blender.blend(bytes(32), state, _START + seconds, int(cell[0]), 1, trajectory)
        except Refusal as refusal:
            raise ModelError(f"the model refuses a warm-up query: {refusal.reason}") from None
