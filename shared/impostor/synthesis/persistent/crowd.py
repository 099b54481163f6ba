"""A vehicle and its impostors, as they are kept between queries.

The real vehicle is the crowd's first walker. These records, and the sizes in them, are the state's
format: a change takes a new version, and a reader for the old.
"""

import struct
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from impostor.arrays import Floats, Ints, dtype_of, records
from impostor.errors import ImpostorError
from impostor.grid import OFF_MAP
from impostor.limits import MAX_IMPOSTORS
from impostor.model.habits.motion import PLACES, Track

REAL = 0
UNSEATED = -1  # as `shown`, while a step is being worked out

# What moves are compared by. Each gives a move one of so many ranks.
TURN, LENGTH, FAMILIARITY, STICKINESS, BUSYNESS, HEADING = range(6)
QUALITIES, RANKS = 6, 8


class Walker(Track):
    shown: int  # the cell in the last batch
    aside: int  # steps since it made way for the real vehicle; see `placing.make_way`
    facing: int  # which turned or mirrored copy of the vehicle's trips it makes; see `anchors`
    partners: Annotated[Ints, (np.int64, PLACES)]  # see `anchors`
    landmark: int  # see `lines`


class Traits:
    """What is learnt of the real vehicle."""

    seldom: float  # the recent share of long gaps between its queries
    brisk: float  # how many of its latest moves came within one interval
    habitual: float  # the recent share of its moves that end at a place of its own
    fidelity: float  # how closely it keeps to a line; see `lines`
    taste: Annotated[Floats, (np.float64, (QUALITIES, RANKS))]  # logs; see `taste`
    batches: float  # how many it has had in its last interval


FORMAT = 3
_HEADER = struct.Struct("<Bxxxq")  # the format, and the time of the last step
_WALKER, _TRAITS = dtype_of(Walker), dtype_of(Traits)
# Every field is eight bytes wide in memory. Stored, a trait has four and a walker's field two.
_TRAIT_FIELDS = {1: 3 + RANKS, 2: 4 + 5 * RANKS, FORMAT: _TRAITS.itemsize // 8}
# The fields that a walker of each format lacks. All are cells, and become the one that it is in.
_LACKING = {1: ("terminus", "farthest", "landmark"), 2: ("terminus", "farthest"), FORMAT: ()}
_CELLS = ("cell", "origin", "home", "shown", "places", "partners", *_LACKING[1])

# Where the parts of a state begin, in bytes.
TIME_AT, TRAITS_AT, WALKERS_AT = 4, _HEADER.size, _HEADER.size + 4 * _TRAIT_FIELDS[FORMAT]
WALKER_BYTES = _WALKER.itemsize // 4
NO_CROWD = _HEADER.pack(FORMAT, 0).ljust(WALKERS_AT, b"\0")
SIZE_BY_LENGTH = {WALKERS_AT + WALKER_BYTES * size: size for size in range(MAX_IMPOSTORS + 2)}


def _walkers_at(state: bytes) -> int:
    if state[0] not in _TRAIT_FIELDS:
        raise ImpostorError(f"the impostors' state has format {state[0]}, from a later release")
    return _HEADER.size + 4 * _TRAIT_FIELDS[state[0]]


def real_cell_in(state: bytes) -> int:
    """It is the first field of the first walker."""
    at = _walkers_at(state)
    return int.from_bytes(state[at : at + 2], "little")


class Crowd(NamedTuple):
    time: int
    traits: Any  # an array of one `Traits`, since a kernel can change only what lies in an array
    walkers: Any  # an array of `Walker`

    @classmethod
    def unpack(cls, state: bytes) -> "Crowd":
        at = _walkers_at(state)
        size, odd = divmod(len(state) - at, WALKER_BYTES - 2 * len(_LACKING[state[0]]))
        if odd or not 0 <= size <= MAX_IMPOSTORS + 1:
            raise ImpostorError("the impostors' state is cut short, or too long")
        fields = np.frombuffer(state, "<u2", -1, at).astype(np.int64)
        version, time = _HEADER.unpack_from(state)
        traits = np.frombuffer(state, "<f4", _TRAIT_FIELDS[version], _HEADER.size)
        if version != FORMAT:
            return cls(time, _older_traits(version, traits), _older_walkers(version, fields))
        wide = traits.astype(np.float64)
        return cls(time, np.frombuffer(wide, _TRAITS), np.frombuffer(fields, _WALKER))

    def pack(self, time: int) -> bytes:
        traits = np.frombuffer(self.traits, np.float64).astype("<f4")
        walkers = np.frombuffer(self.walkers, np.int64).astype("<u2")
        return _HEADER.pack(FORMAT, time) + traits.tobytes() + walkers.tobytes()

    def seated(self, cells: Sequence[int]) -> "Crowd":
        """Shown in the cells of a fake record. Any that it lacks leave, and any more join."""
        seats, staying = np.array(cells), self.walkers[: len(cells)]
        walkers = records(Walker, len(seats), cell=seats)
        walkers[: len(staying)] = staying
        walkers["aside"][walkers["shown"] != seats] = 0
        walkers["shown"] = seats
        return self._replace(walkers=walkers)

    def renumbered(self, numbers: Ints) -> "Crowd":
        """On a redrawn grid. Impostors whose cell is gone leave; other lost cells are forgotten."""
        walkers = self.walkers[numbers[self.walkers["shown"]] != OFF_MAP]
        here = numbers[walkers["shown"]]
        walkers["weights"][numbers[walkers["places"]] == OFF_MAP] = 0
        walkers["weights"][:, 0] = walkers["weights"][:, 0].clip(1)
        walkers["mass"] = walkers["weights"].sum(axis=1)
        slots = walkers["partners"][REAL].astype(np.int64)  # each a cell plus one, or 0
        walkers["partners"][REAL] = 0
        for name in _CELLS:
            new = numbers[walkers[name]].T
            walkers[name] = np.where(new == OFF_MAP, here, new).T
        walkers["partners"][REAL] = np.where(slots, numbers[slots - 1] + 1, 0)
        return self._replace(walkers=walkers)

    @property
    def shown(self) -> list[int]:
        return self.walkers["shown"].tolist()


def _older_traits(version: int, stored: Floats) -> Any:
    """Format 1 had no fidelity, and one taste. Format 2 ended before the taste for a heading."""
    traits = records(Traits, 1)
    if version == 1:
        traits["seldom"], traits["brisk"], traits["habitual"] = stored[:3]
        traits["taste"][0, BUSYNESS] = stored[3:]
    else:
        traits.view(np.float64)[: len(stored)] = stored
    return traits


def _older_walkers(version: int, fields: Ints) -> Any:
    names = _WALKER.names or ()
    stored = fields.view([(name, _WALKER[name]) for name in names if name not in _LACKING[version]])
    columns = {name: stored["cell" if name in _LACKING[version] else name] for name in names}
    return records(Walker, len(stored), **columns)
