"""One track's chance of staying, and its possible moves with their chances."""

import math

from impostor.kernels import lean
from impostor.model.habits import aspects
from impostor.model.habits.aspects import (
    EXACTLY,
    FAMILIARITIES,
    MOVE_ASPECTS,
    STAY_ASPECTS,
    TURNS,
    MoveAspects,
)
from impostor.model.habits.geometry import offset
from impostor.model.habits.motion import MINUTES, PLACES, QUARTER, Track, band
from impostor.synthesis.persistent.crowd import BUSYNESS, FAMILIARITY, LENGTH, STICKINESS, TURN
from impostor.synthesis.persistent.room import Choices, Room
from impostor.synthesis.persistent.tables import QUANTILES, Tables
from impostor.synthesis.persistent.tuning import (
    LENGTH_SQUARES,
    LISTED_AGAIN,
    SAMPLES_BY_DISTANCE,
    SAMPLES_BY_POPULARITY,
)

_TINY = 1e-30  # no candidate weighs nothing
# Irrational steps turn one draw into a run of well-spread ones.
_STRETCH, _SHIFT = 1.6180339887, 0.7548776662


@lean
def stay_odds(tables: Tables, track: Track, lag: int, hour: int) -> float:
    contexts = aspects.stay_contexts(track, hour)
    log_odds = tables.stay_cell[lag, aspects.gait_of(track), track.cell]
    for aspect in range(STAY_ASPECTS):
        log_odds += tables.stay[lag, aspect, contexts[aspect]]
    return math.exp(log_odds)


@lean
def cell_at(tables: Tables, hour: int, point: float) -> int:
    """The cell at `point`, from 0 to 1, of the fleet's distribution at this hour."""
    low, high = 0, len(tables.places) - 1
    while low < high:
        middle = (low + high) // 2
        if tables.hourly[hour, middle].shares_so_far < point:
            low = middle + 1
        else:
            high = middle
    return low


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
    """Fill `choices`, with `goal` first unless the track is in it. Returns the move's contexts.

    The candidates share, by distance and popularity, whatever chance the listed roads leave over.
    """
    source = lag * len(tables.places) + track.cell
    roads = range(tables.first_road[source], tables.first_road[source + 1])
    choices.count, unlisted = 0, 1.0
    total = _offer(tables, room, choices, track, lag, goal, 1.0)
    for road in roads:
        total += _offer(tables, room, choices, track, lag, tables.roads[road].cell, LISTED_AGAIN)
        unlisted -= tables.roads[road].chance
    for i in range(PLACES):
        place, weight = track.places[i], track.weights[i]
        if weight and place != track.cell and not tables.places[place].closed:
            room.candidates[place].familiarity = aspects.familiarity(weight, track.mass)
            total += _offer(tables, room, choices, track, lag, place, 1.0)
    total = _offer_samples(tables, room, choices, track, lag, draw, total)
    for road in roads:
        listed = tables.roads[road]
        if not tables.places[listed.cell].closed:
            room.candidates[listed.cell].weight += listed.chance * total / unlisted
    return _weigh(tables, room, choices, track, lag, hour)


@lean
def _offer(
    tables: Tables, room: Room, choices: Choices, track: Track, lag: int, cell: int, part: float
) -> float:
    """Make `cell` a choice, unless it is one. Returns the weight that this adds."""
    candidate = room.candidates[cell]
    if cell == track.cell or candidate.certain or tables.places[cell].closed:
        return 0.0
    rows, cols = offset(tables.places, track.cell, cell)
    reach, land = tables.reach[lag, abs(rows), abs(cols)], tables.land[lag, cell]
    candidate.weight, candidate.certain = reach.weight * land.weight * part + _TINY, True
    choices.cells[choices.count] = cell
    choices.count += 1
    return candidate.weight


@lean
def _offer_samples(
    tables: Tables, room: Room, choices: Choices, track: Track, lag: int, draw: float, total: float
) -> float:
    """Let a few cells stand for all the others. Returns `total` with their weights added."""
    for sample in range(SAMPLES_BY_DISTANCE + SAMPLES_BY_POPULARITY):
        cell = _sampled_cell(tables, track.cell, lag, sample, draw)
        candidate = room.candidates[cell]
        if cell == track.cell or candidate.certain or tables.places[cell].closed:
            continue
        if candidate.weight == 0:
            choices.cells[choices.count] = cell
            choices.count += 1
        rows, cols = offset(tables.places, track.cell, cell)
        reach, land = tables.reach[lag, abs(rows), abs(cols)], tables.land[lag, cell]
        expected = SAMPLES_BY_DISTANCE * reach.sampled + SAMPLES_BY_POPULARITY * land.sampled
        weight = (reach.weight * land.weight + _TINY) / expected
        candidate.weight += weight
        total += weight
        draw = draw * _STRETCH + _SHIFT
        draw -= int(draw)
    return total


@lean
def _sampled_cell(tables: Tables, here: int, lag: int, sample: int, draw: float) -> int:
    """One from the sample's own stratum; or `here`, if that lies off the map."""
    if sample >= SAMPLES_BY_DISTANCE:
        quantile = (sample - SAMPLES_BY_DISTANCE + draw) * (QUANTILES / SAMPLES_BY_POPULARITY)
        return tables.samples[lag, int(quantile)].cell
    away = tables.samples[lag, int((sample + draw) * (QUANTILES / SAMPLES_BY_DISTANCE))]
    row, col = tables.places[here].row + away.rows, tables.places[here].col + away.cols
    on_map = 0 <= row < tables.height and 0 <= col < tables.width
    return row * tables.width + col if on_map else here


@lean
def _weigh(
    tables: Tables, room: Room, choices: Choices, track: Track, lag: int, hour: int
) -> MoveAspects:
    """Turn the candidates' weights into chances, by the population's habits, and clear them."""
    aspects.take_bearings(track, tables.places, room.bearings)
    contexts = aspects.move_contexts(track, hour, room.bearings)
    way_in, total = aspects.way_in(track, tables.places), 0.0
    for j in range(choices.count):
        cell = choices.cells[j]
        candidate = room.candidates[cell]
        rows, cols = offset(tables.places, track.cell, cell)
        known = candidate.familiarity
        outcomes = aspects.move_outcomes(track, room.bearings, cell, rows, cols, known)
        chance = candidate.weight * tables.land[lag, cell].appeal * tables.hourly[hour, cell].lift
        if lag <= QUARTER:
            way_out = aspects.way_of(rows, cols)
            chance *= tables.junction[min(lag, MINUTES), track.cell, way_in, way_out]
        for aspect in range(MOVE_ASPECTS):
            choices.outcomes[j, aspect] = outcomes[aspect]
            chance *= tables.move[lag, aspect, contexts[aspect], outcomes[aspect]]
        choices.chances[j] = chance
        total += chance
        turn = choices.ranks[j, TURN] = outcomes.step % TURNS
        choices.ranks[j, LENGTH] = band(rows * rows + cols * cols, LENGTH_SQUARES)
        # No cell is better known than the one just left.
        choices.ranks[j, FAMILIARITY] = FAMILIARITIES if turn == EXACTLY else known
        choices.ranks[j, STICKINESS] = tables.places[cell].stickiness
        choices.ranks[j, BUSYNESS] = tables.places[cell].busyness
        candidate.weight, candidate.familiarity, candidate.certain = 0.0, 0, False
    for j in range(choices.count):
        choices.chances[j] /= total
    return contexts
