"""New impostors: they start where the fleet is at that hour."""

from impostor.arrays import Ints, Records
from impostor.kernels import lean
from impostor.model.habits import motion
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.anchors import FACINGS, first_partners
from impostor.synthesis.persistent.choices import cell_at, keep_all
from impostor.synthesis.persistent.coupling import couple
from impostor.synthesis.persistent.crowd import BUSYNESS, RANKS, REAL, UNSEATED, Walker
from impostor.synthesis.persistent.draws import FACING, SAMPLE, own_draw
from impostor.synthesis.persistent.placing import seat
from impostor.synthesis.persistent.room import MOST_CHOICES, TAKEN, Choices, Room
from impostor.synthesis.persistent.tables import Place, Tables, crowding

_STARTS = MOST_CHOICES - 1  # the vehicle's own cell needs a place too
_NEGLIGIBLE = 1e-9


@lean
def spawn(
    tables: Tables, room: Room, walkers: Records[Walker], first: int, hour: int, draws: Ints
) -> None:
    """Place the walkers from `first` on, and begin the track of every walker that has none."""
    real, size = walkers[REAL].shown, len(walkers)
    for i in range(size):
        walker, choices = walkers[i], room.choices[i]
        choices.count = choices.made = 0
        if i < first:
            room.marks[walker.shown].load = TAKEN
        else:
            walker.cell, walker.shown = real, UNSEATED
        if i == REAL:
            _add_start(tables.places, choices, real, _NEGLIGIBLE)
        if i == REAL or i >= first:
            _list_starts(tables, choices, hour, size, own_draw(draws, i, SAMPLE))
        keep_all(choices)
    # A vehicle that starts in a quiet suburb gets impostors in quiet suburbs. On a map so small
    # that one rank of busyness could not hold them, they start anywhere.
    if tables.open_cells > tuning.LEAST_CELLS_A_WALKER * RANKS * size:
        couple(room, size, int(BUSYNESS), draws)
    seat(tables.places, room, walkers, draws)
    for i in range(size):
        walker = walkers[i]
        if walker.mass == 0:
            motion.begin(walker, walker.shown)
            walker.facing = int(FACINGS * own_draw(draws, i, FACING))
            walker.landmark = walker.cell
            first_partners(walker, i == REAL)


@lean
def _list_starts(tables: Tables, choices: Choices, hour: int, size: int, draw: float) -> None:
    for stratum in range(_STARTS):
        cell = cell_at(tables.shares_so_far[hour], (stratum + draw) / _STARTS)
        _add_start(tables.places, choices, cell, 1 + crowding(tables.hourly[hour, cell], size))


@lean
def _add_start(places: Records[Place], choices: Choices, cell: int, chance: float) -> None:
    choices.cells[choices.count], choices.chances[choices.count] = cell, chance
    choices.ranks[BUSYNESS, choices.count] = places[cell].busyness
    choices.count += not places[cell].closed
