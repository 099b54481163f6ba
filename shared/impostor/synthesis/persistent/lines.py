"""Keeping to a line, as a bus or a delivery round does.

A walker's line is named by its landmark: of the cells that it has passed in this shift, the one
that tells most about where else it goes. That is usually near an end, where no other line runs.
Impostors keep to their lines as closely as the vehicle keeps to its own. A taxi does not at all.
"""

import math

from impostor.kernels import lean
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.crowd import Traits, Walker
from impostor.synthesis.persistent.room import Choices, Room
from impostor.synthesis.persistent.tables import LOG_STEP, Tables, line_fit

_SURE_FIT = line_fit(tuning.LANDMARK_SHARE)


@lean
def _fit(tables: Tables, landmark: int, cell: int) -> int:
    """The `Stop.fit` of one cell, or 0 if it is not on the landmark's line."""
    stops = tables.stops[tables.first_stop[landmark] : tables.first_stop[landmark + 1]]
    low, count = 0, len(stops)
    while count > 1:
        half = count // 2
        low += half * (stops[low + half].cell <= cell)
        count -= half
    return stops[low].fit if count and stops[low].cell == cell else 0


@lean
def _mark_line(tables: Tables, room: Room, landmark: int, shown: bool) -> None:
    """Write each stop's fit on its cell, or wipe it off. That beats searching for each move."""
    stops = tables.stops[tables.first_stop[landmark] : tables.first_stop[landmark + 1]]
    for i in range(len(stops)):
        room.marks[stops[i].cell].fit = stops[i].fit if shown else 0


@lean
def keep_to_line(
    tables: Tables, room: Room, walker: Walker, choices: Choices, fidelity: float
) -> None:
    """Favour the moves along the walker's line, and among those the likelier."""
    if fidelity > tuning.LEAST_FIDELITY:
        _mark_line(tables, room, walker.landmark, True)
        for j in range(choices.count):
            sureness = tuning.SURENESS * math.log(choices.chances[j])
            fit = LOG_STEP * room.marks[choices.cells[j]].fit
            choices.chances[j] *= math.exp(fidelity * (fit + sureness))
        _mark_line(tables, room, walker.landmark, False)


@lean
def learn_fidelity(
    tables: Tables, room: Room, real: Walker, choices: Choices, traits: Traits
) -> None:
    """A step up the likelihood of the vehicle's move."""
    expected = total = 0.0
    _mark_line(tables, room, real.landmark, True)
    for j in range(choices.count):
        expected += choices.chances[j] * room.marks[choices.cells[j]].fit
        total += choices.chances[j]
    slope = LOG_STEP * (room.marks[choices.cells[choices.made]].fit - expected / total)
    _mark_line(tables, room, real.landmark, False)
    learnt = traits.fidelity + tuning.FIDELITY_RATE * slope
    traits.fidelity = max(tuning.LOWEST_FIDELITY, min(learnt, tuning.MOST_FIDELITY))


@lean
def note_landmark(tables: Tables, walker: Walker, new_shift: bool) -> None:
    """After a step. One cell off the line may be a detour, but two are another line."""
    cell, landmark = walker.cell, walker.landmark
    if new_shift:
        walker.landmark = cell
    elif walker.age == 0:  # a stay tells nothing new
        fit = _fit(tables, landmark, cell)
        if fit == 0 and _fit(tables, landmark, walker.origin) == 0:
            walker.landmark = cell
        elif tables.places[cell].telling > tables.places[landmark].telling:
            surely_on_line = fit > _SURE_FIT or _fit(tables, cell, landmark) > _SURE_FIT
            walker.landmark = cell if surely_on_line else landmark
