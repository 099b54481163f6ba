"""The uniform draws of one query, by name: some that all walkers share, then some for each."""

from impostor.arrays import Ints
from impostor.kernels import lean
from impostor.synthesis.persistent.crowd import QUALITIES

# There is a shared draw for each quality, and this one.
STAYING = QUALITIES
# What a walker's own draws decide. A query either moves a walker or makes it, so two may be one.
SEAT, SAMPLE, HOMING = range(3)
FACING = HOMING
SHARED_DRAWS, OWN_DRAWS = QUALITIES + 1, 3


@lean
def shared_draw(draws: Ints, purpose: int) -> float:
    """`draws` are `randomness.words`."""
    return (draws[purpose] + 0.5) / 2.0**32


@lean
def own_draw(draws: Ints, walker: int, purpose: int) -> float:
    return shared_draw(draws, SHARED_DRAWS + OWN_DRAWS * walker + purpose)
