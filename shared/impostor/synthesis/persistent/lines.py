"""Keeping to a line, as a bus or a delivery round does.

A walker's line is named by its landmark: of the cells that it has passed in this shift, the one
that tells most about where else it goes. That is usually near an end, where no other line runs.
Impostors keep to their lines as closely as the vehicle keeps to its own. A taxi does not at all.
"""

from impostor.kernels import lean
from impostor.synthesis.persistent import powers, tuning
from impostor.synthesis.persistent.crowd import Traits, Walker
from impostor.synthesis.persistent.factors import LOG_STEP
from impostor.synthesis.persistent.room import Choices, Listing, Room, padded
from impostor.synthesis.persistent.tables import Tables, line_fit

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
def off_line(traits: Traits) -> float:
    """1 for a vehicle that roams, falling to 0 for one that is taken to keep to a line."""
    return 1 - max(0.0, min(traits.fidelity / tuning.LEAST_FIDELITY, 1.0))


@lean
def fit_moves(tables: Tables, room: Room, walker: Walker, choices: Choices) -> None:
    """Set the listing's `fits`. Marking the line on the map beats searching it for each move."""
    landmark, marks, fits = walker.landmark, room.marks, room.listing.fits
    stops = tables.stops[tables.first_stop[landmark] : tables.first_stop[landmark + 1]]
    for i in range(len(stops)):
        marks[stops[i].cell].fit = stops[i].fit
    for j in range(choices.count):
        fits[j] = LOG_STEP * marks[choices.cells[j]].fit
    for i in range(len(stops)):
        marks[stops[i].cell].fit = 0


@lean
def keep_to_line(listing: Listing, choices: Choices, fidelity: float) -> None:
    """Favour the moves along the walker's line, and among those the likelier."""
    for j in range(padded(choices.count)):
        log_chance = powers.log(choices.chances[j])
        liking = fidelity * (listing.fits[j] + tuning.SURENESS * log_chance)
        choices.chances[j] = powers.exp(log_chance + liking)


@lean
def learn_fidelity(listing: Listing, choices: Choices, traits: Traits) -> None:
    """A step up the likelihood of the vehicle's move."""
    expected = total = 0.0
    for j in range(choices.count):
        expected += choices.chances[j] * listing.fits[j]
        total += choices.chances[j]
    slope = listing.fits[choices.made] - expected / total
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
