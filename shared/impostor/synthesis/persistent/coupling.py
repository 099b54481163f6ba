"""Coupling: impostors' moves are as usual or unusual, for them, as the vehicle's is for it.

Moves are ranked by some quality, such as length. The real move falls at some quantile of the
moves open to the vehicle, and each impostor takes the same quantile of its own. If the model is
right, every walker still follows it and none stands out. Where it is wrong about this vehicle,
the impostors inherit the difference.
"""

from impostor.arrays import Floats, Ints, Records
from impostor.kernels import lean
from impostor.model.habits.motion import SILENCE
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.choices import keep_all, stay_odds
from impostor.synthesis.persistent.crowd import (
    FAMILIARITY,
    LENGTH,
    QUALITIES,
    RANKS,
    REAL,
    STICKINESS,
    TURN,
    Walker,
)
from impostor.synthesis.persistent.draws import STAYING, shared_draw
from impostor.synthesis.persistent.moment import Moment
from impostor.synthesis.persistent.room import NONE, Choices, Room
from impostor.synthesis.persistent.tables import Tables, crowding

# The qualities that moves are coupled on, in order.
_ON_THE_ROAD = (TURN, LENGTH, FAMILIARITY, STICKINESS)
_WHEN_PULLED = (LENGTH, NONE, NONE, NONE)
_AFTER_SILENCE = (FAMILIARITY, LENGTH, STICKINESS, NONE)


@lean
def choose_movers(
    tables: Tables, room: Room, walkers: Records[Walker], moment: Moment, draws: Ints
) -> None:
    """Decide who moves. All share the quantile at which the vehicle's stay or move fell."""
    for i in range(len(walkers)):
        room.choices[i].moving = moment.moved
    if moment.lockstep:
        return
    point, draw = 0.0, shared_draw(draws, STAYING)
    for i in range(len(walkers)):
        odds = stay_odds(tables, walkers[i], moment.lag, moment.hour)
        if i == REAL:
            stay = odds / (1 + odds)
            point = stay + draw * (1 - stay) if moment.moved else draw * stay
        else:
            crowded = crowding(tables.hourly[moment.hour, walkers[i].cell], len(walkers))
            odds *= 1 + tuning.CROWDED_STAY * crowded
            room.choices[i].moving = point > odds / (1 + odds)


@lean
def couple_moves(room: Room, size: int, moment: Moment, pull: float, draws: Ints) -> None:
    if not moment.moved:
        return
    qualities = _ON_THE_ROAD if pull < tuning.RULING_PULL else _WHEN_PULLED
    if moment.lag >= SILENCE:
        qualities = _AFTER_SILENCE
    for quality in qualities:
        if quality != NONE:
            couple(room, size, quality, draws)


@lean
def couple(room: Room, size: int, quality: int, draws: Ints) -> None:
    """Narrow each walker's kept choices to one rank of `quality`."""
    point, by_rank = 0.0, room.by_rank
    for i in range(size):
        choices = room.choices[i]
        if not choices.count:
            continue
        total = _sum_ranks(choices, quality, by_rank)
        if i == REAL:
            chosen = choices.ranks[quality, choices.made]
            point = shared_draw(draws, quality) * by_rank[chosen] / total
            for rank in range(chosen):
                point += by_rank[rank] / total
        else:
            chosen = _rank_at(by_rank, point * total)
        kept, ranks, count = choices.kept, choices.ranks[quality], 0
        for k in range(choices.kept_count):
            kept[count] = j = kept[k]
            count += ranks[j] == chosen
        choices.kept_count, choices.wanted[quality] = count, chosen


@lean
def loosen(choices: Choices) -> None:
    """Take back the moves that coupling left out, as a last resort. The nearest misses lead."""
    for quality in range(QUALITIES):
        if choices.wanted[quality] != NONE:
            for j in range(choices.count):
                fits = choices.ranks[quality, j] == choices.wanted[quality]
                choices.chances[j] *= 1.0 if fits else tuning.OFF_RANK
    keep_all(choices)


@lean
def _sum_ranks(choices: Choices, quality: int, by_rank: Floats) -> float:
    """Set each rank's chance. Returns the sum of those."""
    total, ranks = 0.0, choices.ranks[quality]
    for rank in range(RANKS):
        by_rank[rank] = 0
    for k in range(choices.kept_count):
        j = choices.kept[k]
        by_rank[ranks[j]] += choices.chances[j]
        total += choices.chances[j]
    return total


@lean
def _rank_at(by_rank: Floats, point: float) -> int:
    chosen = 0
    for rank in range(RANKS):
        chosen = rank if (by_rank[rank] > 0) & (point >= 0) else chosen
        point -= by_rank[rank]
    return chosen
