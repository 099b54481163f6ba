"""The room that a step is worked out in, since kernels allocate nothing.

A walker's moves lie in columns, a number for each move, so that loops over them vectorise.
"""

import threading
from typing import Annotated, NamedTuple

import numpy as np

from impostor.arrays import Floats, Ints, Records, dtype_of, records
from impostor.kernels import lean
from impostor.limits import MAX_CELLS, MAX_IMPOSTORS
from impostor.model.habits.aspects import MOVE_ASPECTS
from impostor.model.habits.motion import PLACES
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.crowd import FAMILIARITY, QUALITIES, RANKS, Traits, Walker

MOST_CHOICES = (
    1 + tuning.MOST_LISTED + PLACES + tuning.SAMPLES_BY_DISTANCE + tuning.SAMPLES_BY_POPULARITY
)
_LANES = 4  # moves that a vectorised loop takes at once
_COLUMN = (MOST_CHOICES // _LANES + 1) * _LANES

TAKEN = 1e9  # in `Mark.load`
NONE = -1


class Choices:
    """The moves open to one walker."""

    moving: bool
    count: int
    made: int  # which one is the goal, while they are listed, and then which is made; or NONE
    cells: Annotated[Ints, (np.uint16, _COLUMN)]
    chances: Annotated[Floats, (np.float64, _COLUMN)]  # only their ratios matter
    ranks: Annotated[Ints, (np.uint8, (QUALITIES, _COLUMN))]
    # Coupling asks for a rank of some qualities, or NONE, and keeps the moves that have them all.
    wanted: Annotated[Ints, (np.int64, QUALITIES)]
    kept: Annotated[Ints, (np.uint8, _COLUMN)]
    kept_count: int


class Listing:
    """More about the moves of the walker that was listed last.

    What vectorised loops use is all of one width, which lets the compiler see that none overlaps.
    """

    listed: Annotated[Floats, (np.float32, _COLUMN)]  # its chance as a road, then its weight
    unlisted: Annotated[Floats, (np.float32, _COLUMN)]  # its weight among what roads leave over
    cells: Annotated[Ints, (np.int64, _COLUMN)]
    known: Annotated[Ints, (np.int64, _COLUMN)]  # the familiarity of its cell
    rows: Annotated[Floats, (np.float64, _COLUMN)]
    cols: Annotated[Floats, (np.float64, _COLUMN)]
    ways: Annotated[Ints, (np.uint64, _COLUMN)]
    outcomes: Annotated[Ints, (np.uint64, (MOVE_ASPECTS, _COLUMN))]
    ranks: Annotated[Ints, (np.int64, (FAMILIARITY + 1, _COLUMN))]  # of the first qualities
    fits: Annotated[Floats, (np.float64, _COLUMN)]  # to the walker's line


class Mark:
    """What is noted of a cell. All zero between steps."""

    load: Annotated[float, np.float32]  # TAKEN, or the chance that an earlier walker took it
    number: Annotated[int, np.uint8]  # its place among the choices being listed, plus one
    fit: Annotated[int, np.uint8]  # to the line being followed; see `Stop`


class Room:
    """It is one record, so that it is passed as one address. That is also quicker to compile."""

    # The crowd in hand.
    walkers: Annotated[Records[Walker], (dtype_of(Walker), MAX_IMPOSTORS + 1)]
    traits: Annotated[Traits, dtype_of(Traits)]

    choices: Annotated[Records[Choices], (dtype_of(Choices), MAX_IMPOSTORS + 1)]  # [walker]
    listing: Annotated[Listing, dtype_of(Listing)]
    by_rank: Annotated[Floats, (np.float64, RANKS)]  # one walker's chances, while it is coupled
    tastes: Annotated[Floats, (np.float64, (QUALITIES, RANKS))]
    marks: Annotated[Records[Mark], (dtype_of(Mark), MAX_CELLS)]  # [cell]


class OwnRoom(NamedTuple):
    only: Records[Room]
    # The same memory as its crowd, as plain numbers.
    walker_fields: Ints
    trait_fields: Floats


@lean
def padded(count: int) -> int:
    """A vectorised loop runs on to here, through spare room, so that it has no slow remainder."""
    return (count + _LANES - 1) // _LANES * _LANES


class _Rooms(threading.local):
    def __init__(self) -> None:
        only = records(Room, 1)
        self.room = OwnRoom(
            only, only["walkers"][0].view(np.int64), only["traits"].view(np.float64)
        )


_rooms = _Rooms()


def own_room() -> OwnRoom:
    """Each thread has one, which is large enough for any crowd in any region."""
    return _rooms.room
