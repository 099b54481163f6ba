"""Taste: impostors make each kind of move as often as the vehicle does.

Whatever the model has wrong about this vehicle, and whatever giving way to each other does to the
impostors, shows as ranks that the one takes more often than the others. Each rank of each quality
has a factor that leans against that.
"""

from impostor.arrays import Floats, Records
from impostor.kernels import lean
from impostor.synthesis.persistent import powers, tuning
from impostor.synthesis.persistent.crowd import QUALITIES, RANKS, REAL, Traits, Walker
from impostor.synthesis.persistent.lines import off_line
from impostor.synthesis.persistent.room import NONE, Choices, Room


@lean
def take_tastes(traits: Traits, factors: Floats) -> None:
    """On a line the roads decide: one line's turns are no guide to another's."""
    weight = off_line(traits)
    for quality in range(QUALITIES):
        for rank in range(RANKS):
            factors[quality, rank] = powers.exp(weight * traits.taste[quality, rank])


@lean
def taste_for(choices: Choices, j: int, factors: Floats) -> float:
    factor = 1.0
    for quality in range(QUALITIES):
        factor *= factors[quality, choices.ranks[quality, j]]
    return factor


@lean
def learn_taste(room: Room, walkers: Records[Walker], traits: Traits) -> None:
    """Once all are seated, after a step in which the vehicle and some impostors moved."""
    movers = 0
    for i in range(1, len(walkers)):
        movers += 1 if room.choices[i].count else 0
    if not (movers and room.choices[REAL].count):
        return
    for i in range(len(walkers)):
        choices = room.choices[i]
        nudge = tuning.TASTE_RATE * (1 if i == REAL else -1 / movers)
        if choices.count and choices.made != NONE:
            for quality in range(QUALITIES):
                traits.taste[quality, choices.ranks[quality, choices.made]] += nudge
    for quality in range(QUALITIES):
        for rank in range(RANKS):
            kept = tuning.TASTE_KEPT * traits.taste[quality, rank]
            traits.taste[quality, rank] = max(-tuning.MOST_TASTE, min(kept, tuning.MOST_TASTE))
