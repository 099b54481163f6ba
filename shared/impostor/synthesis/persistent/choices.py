"""One track's chance of staying, and its possible moves with their chances.

Listing moves is most of a query's time. So each loop here does one kind of work, and has no branch
that depends on chance: a move is written down first, and counted only if it is wanted.
"""

import math

import numpy as np

from impostor.arrays import Floats, Records
from impostor.kernels import lean
from impostor.model.habits import aspects
from impostor.model.habits.aspects import (
    EXACTLY,
    FAMILIARITIES,
    MOVE_ASPECTS,
    STAY_ASPECTS,
    TURNS,
    Bearings,
    MoveAspects,
)
from impostor.model.habits.counting import SEQUEL_KINDS
from impostor.model.habits.motion import MINUTES, PLACES, QUARTER, Track, band, ring_of
from impostor.synthesis.persistent.crowd import (
    BUSYNESS,
    FAMILIARITY,
    HEADING,
    LENGTH,
    QUALITIES,
    STICKINESS,
    TURN,
)
from impostor.synthesis.persistent.factors import FACTORS
from impostor.synthesis.persistent.room import NONE, Choices, Listing, Room, padded
from impostor.synthesis.persistent.sequels import add_sequels
from impostor.synthesis.persistent.tables import QUANTILES, Place, Road, Tables
from impostor.synthesis.persistent.tuning import (
    LENGTH_SQUARES,
    LISTED_AGAIN,
    SAMPLES_BY_DISTANCE,
    SAMPLES_BY_POPULARITY,
)

_OUTING = MoveAspects._fields.index("outing")
_TINY = np.float32(1e-30)  # no move weighs nothing
_LEAST_LEFT_OVER = 1e-6  # by the roads, whatever rounding does to their sum
_GOLDEN = 0.6180339887  # steps of this turn one draw into a run of well-spread ones


@lean
def stay_odds(tables: Tables, track: Track, lag: int, hour: int) -> float:
    contexts, log_odds = aspects.stay_contexts(track, hour), 0.0
    for aspect in range(STAY_ASPECTS):
        log_odds += tables.stay[lag, aspect, contexts[aspect]]
    return math.exp(log_odds) * FACTORS[tables.stay_cell[lag, track.cell, aspects.gait_of(track)]]


@lean
def cell_at(shares_so_far: Floats, point: float) -> int:
    """The cell at `point`, from 0 to 1, of the fleet's distribution at some hour."""
    low, high = 0, len(shares_so_far) - 1
    while low < high:
        middle = (low + high) // 2
        if shares_so_far[middle] < point:
            low = middle + 1
        else:
            high = middle
    return low


@lean
def keep_all(choices: Choices) -> None:
    """Before any coupling."""
    choices.kept_count = count = choices.count
    for j in range(count):
        choices.kept[j] = j
    for quality in range(QUALITIES):
        choices.wanted[quality] = NONE


@lean
def list_moves(
    tables: Tables,
    room: Room,
    choices: Choices,
    track: Track,
    lag: int,
    hour: int,
    goal: int,
    draw: float,
) -> MoveAspects:
    """Fill `choices`, whose `made` is then the move to `goal`. Returns the move's contexts.

    The moves share, by distance and popularity, whatever chance the listed roads leave over.
    """
    listing, source = room.listing, lag * len(tables.places) + track.cell
    roads = tables.roads[tables.first_road[source] : tables.first_road[source + 1]]
    left_over = _offer_roads(roads, room, choices)
    _offer_places(tables.places, room, choices, track, goal)
    _offer_samples(tables, room, choices, track.cell, lag, draw)
    total = _locate(tables, room, choices, track.cell, lag, hour)
    bearings = aspects.bearings_of(track, tables.places)
    _classify(listing, choices.count, bearings)
    contexts = aspects.move_contexts(track, hour, bearings)
    _weigh_roads(tables, listing, choices.count, track, lag, left_over / total)
    _weigh_habits(tables.move[lag], choices, listing, contexts)
    keep_all(choices)
    return contexts


@lean
def _offer_roads(roads: Records[Road], room: Room, choices: Choices) -> float:
    """Returns the chance that they leave over."""
    listing, left_over = room.listing, 1.0
    for j in range(len(listing.listed)):
        listing.listed[j], listing.unlisted[j], listing.known[j] = 0, 1, 0
    for j in range(len(roads)):
        cell, chance = roads[j].cell, roads[j].chance
        choices.cells[j], listing.listed[j], listing.unlisted[j] = cell, chance, LISTED_AGAIN
        room.marks[cell].number = j + 1
        left_over -= chance
    choices.count = len(roads)
    return max(left_over, _LEAST_LEFT_OVER)


@lean
def _offer_places(
    places: Records[Place], room: Room, choices: Choices, track: Track, goal: int
) -> None:
    """The cells that the track remembers, and then the goal. Any of them may be a road already."""
    listing, count, here, mass = room.listing, choices.count, track.cell, track.mass
    choices.made = NONE
    for i in range(PLACES + 1):
        cell, weight = (track.places[i], track.weights[i]) if i < PLACES else (goal, 1)
        if weight and cell != here and not places[cell].closed:
            mark = room.marks[cell]
            # A new cell gets the next number. Sums, as the processor could not guess a branch.
            new = mark.number == 0
            count += new
            mark.number = number = mark.number + new * count
            choices.cells[number - 1] = cell
            if i < PLACES:
                listing.known[number - 1] = aspects.familiarity(weight, mass)
            else:
                choices.made, listing.unlisted[number - 1] = number - 1, 1
    choices.count = count


@lean
def _offer_samples(
    tables: Tables,
    room: Room,
    choices: Choices,
    here: int,
    lag: int,
    draw: float,
) -> None:
    """Let a few cells, one from each stratum, stand for all the others. One may come up twice."""
    count, row, col = choices.count, tables.places[here].row, tables.places[here].col
    for sample in range(SAMPLES_BY_DISTANCE + SAMPLES_BY_POPULARITY):
        within = draw + sample * _GOLDEN
        within -= int(within)
        if sample < SAMPLES_BY_DISTANCE:
            away = tables.samples[lag, int((sample + within) * (QUANTILES / SAMPLES_BY_DISTANCE))]
            north, east = row + away.rows, col + away.cols
            on_map = (north >= 0) & (north < tables.height) & (east >= 0) & (east < tables.width)
            cell = north * tables.width + east if on_map else here
        else:
            quantile = (sample - SAMPLES_BY_DISTANCE + within) * (QUANTILES / SAMPLES_BY_POPULARITY)
            cell = tables.samples[lag, int(quantile)].cell
        choices.cells[count] = cell
        count += (cell != here) & (room.marks[cell].number == 0) & (not tables.places[cell].closed)
    for j in range(choices.count, count):
        found = choices.cells[j]
        rows, cols = tables.places[found].row - row, tables.places[found].col - col
        expected = SAMPLES_BY_DISTANCE * tables.reach[lag, abs(rows), abs(cols)].sampled
        room.listing.unlisted[j] = 1 / (
            expected + SAMPLES_BY_POPULARITY * tables.land[lag, found].sampled
        )
    choices.count = count


@lean
def _locate(
    tables: Tables,
    room: Room,
    choices: Choices,
    here: int,
    lag: int,
    hour: int,
) -> float:
    """Look up each move's cell, and clear its mark. Returns the sum of the unlisted weights."""
    listing, total = room.listing, np.float32(0)
    row, col = tables.places[here].row, tables.places[here].col
    for j in range(choices.count):
        cell = choices.cells[j]
        place, land = tables.places[cell], tables.land[lag, cell]
        rows, cols = place.row - row, place.col - col
        weight = tables.reach[lag, abs(rows), abs(cols)].weight * land.weight + _TINY
        listing.unlisted[j] = weight = weight * listing.unlisted[j]
        total += weight
        listing.cells[j], listing.rows[j], listing.cols[j] = cell, rows, cols
        choices.chances[j] = land.appeal * tables.hourly[hour, cell].lift
        choices.ranks[STICKINESS, j], choices.ranks[BUSYNESS, j] = place.stickiness, place.busyness
        room.marks[cell].number = 0
    return float(total)


@lean
def _classify(listing: Listing, count: int, bearings: Bearings) -> None:
    """Each move's outcomes and ranks. It looks nothing up, so that it vectorises."""
    for j in range(padded(count)):
        rows, cols, known = listing.rows[j], listing.cols[j], listing.known[j]
        outcomes = aspects.move_outcomes(bearings, listing.cells[j], rows, cols, known)
        for aspect in range(MOVE_ASPECTS):
            listing.outcomes[aspect, j] = outcomes[aspect]
        listing.ways[j] = aspects.way_of(rows, cols)
        turn = listing.ranks[TURN, j] = outcomes.step - ring_of(rows, cols) * TURNS
        listing.ranks[LENGTH, j] = band(rows * rows + cols * cols, LENGTH_SQUARES)
        # No cell is better known than the one just left.
        listing.ranks[FAMILIARITY, j] = FAMILIARITIES if turn == EXACTLY else known


@lean
def _weigh_roads(
    tables: Tables, listing: Listing, count: int, track: Track, lag: int, unlisted_share: float
) -> None:
    """Make `listing.listed` the weight of every move, given the way that the track came."""
    way_in, weights, total = aspects.way_in(track, tables.places), listing.listed, 0.0
    junction = tables.junction[min(lag, MINUTES), track.cell, way_in]
    for j in range(count):
        factor = FACTORS[junction[listing.ways[j]]] if lag <= QUARTER else np.float32(1)
        weights[j] = factor * (weights[j] + listing.unlisted[j] * unlisted_share)
        total += weights[j]
    row = (lag * len(tables.places) + track.cell) * SEQUEL_KINDS
    for before in track.origin, track.terminus:
        sequels = tables.sequels[tables.first_sequel[row] : tables.first_sequel[row + 1]]
        total, row = add_sequels(sequels, before, weights, total), row + 1


@lean
def _weigh_habits(move: Floats, choices: Choices, listing: Listing, contexts: MoveAspects) -> None:
    """Turn the weights into chances, by the population's habits."""
    for j in range(choices.count):
        factor = listing.listed[j]
        for aspect in range(MOVE_ASPECTS):
            factor *= move[aspect, contexts[aspect], listing.outcomes[aspect, j]]
        choices.chances[j] *= factor
        for quality in range(FAMILIARITY + 1):
            choices.ranks[quality, j] = listing.ranks[quality, j]
        choices.ranks[HEADING, j] = listing.outcomes[_OUTING, j] % np.uint64(TURNS)
