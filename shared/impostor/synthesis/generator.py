"""What a generator is: a function of model, vehicle state, query and key. No I/O, no clock."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from msgspec import Struct

from impostor.arrays import Ints
from impostor.traces.fixes import Trajectory

Faked: TypeAlias = tuple[list[int], bytes]  # the impostors' cells, and the vehicle's new state
T = TypeVar("T")


def only_outcome(outcomes: Sequence[T | Exception]) -> T:
    """For a call about one vehicle: what went wrong is raised."""
    [outcome] = outcomes
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


class FakeRecord(NamedTuple):
    """The impostors' cells for one real cell in one interval, in order of use."""

    start: int  # of the interval, in Unix seconds
    cell: int
    fakes: Sequence[int]


class Ask(Struct, gc=False):
    """A query that moves the impostors on, or adds to them."""

    key: bytes  # the vehicle's, for `impostor.randomness`
    time: int
    cell: int
    impostors: int
    # What this generator last returned for the vehicle; empty at first.
    state: bytes
    # Fakes that a record settles. The impostors go on from them, and any more that are asked join.
    given: Sequence[int]
    # Set when the vehicle has asked in a later interval already: its record nearest in time.
    nearest: FakeRecord | None
    # The window up to `time`, for a generator that `needs_trajectory`.
    trajectory: Trajectory | None


class Generator(Protocol):
    """It defines `fakes` or `all_fakes`, and gets the other."""

    name: str
    needs_trajectory: bool

    def fakes(self, ask: Ask) -> Faked:
        """The impostors' cells and the vehicle's new state.

        There are `ask.impostors` cells or more, distinct, without `ask.cell`, and starting with
        `ask.given`. Raises `Refusal` when there are too few cells to hide in.
        """
        [faked] = self.all_fakes([ask])
        if isinstance(faked, Exception):
            raise faked
        return faked

    def all_fakes(self, asks: Sequence[Ask]) -> list[Faked | Exception]:
        """`fakes` for different vehicles. What goes wrong with one is its own outcome."""
        outcomes: list[Faked | Exception] = []
        for ask in asks:
            try:
                outcomes.append(self.fakes(ask))
            except Exception as error:
                outcomes.append(error)
        return outcomes

    def renumbered(self, state: bytes, numbers: Ints) -> bytes:
        """The state on a redrawn grid, where each old cell has a new number or is OFF_MAP."""
        return b""

    def last_cell(self, state: bytes) -> int:
        """Where the vehicle last asked from, or OFF_MAP if `state` does not say."""
        ...
