"""Tuning the weights until walkers' habits are the population's.

The aspects of a step overlap, so their counts cannot simply be multiplied. Instead a walker is let
loose, its steps are counted as the real ones were, and each weight is nudged by the ratio of the
two counts. This needs nothing but the published counts.
"""

from typing import NamedTuple

import numpy as np

from impostor.arrays import Floats, Ints, Records, records
from impostor.kernels import kernel, lean
from impostor.model.habits import aspects, motion
from impostor.model.habits.aspects import MOVE_ASPECTS, PACE, STAY_ASPECTS
from impostor.model.habits.counting import HOURS_A_DAY
from impostor.model.habits.motion import BRISK, LAGS, MINUTES, SILENCE, TYPICAL_LAG_S
from impostor.model.model import Model
from impostor.randomness import offline_rng
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.choices import cell_at, list_moves, stay_odds
from impostor.synthesis.persistent.crowd import Walker
from impostor.synthesis.persistent.room import Room, own_room
from impostor.synthesis.persistent.tables import Tables, counted


class _Cue:
    """One step of the walker."""

    lag: int
    hour: int
    # Uniform draws.
    stay: float
    sample: float
    choice: float


class _Seen(NamedTuple):
    """The walker's expected counts, shaped like the model's."""

    steps: Floats
    stays: Floats
    moves: Floats
    landings: Floats


def rehearse(tables: Tables, model: Model) -> None:
    """Set `tables.stay`, `tables.move` and the appeal of each cell."""
    rng = offline_rng(b"rehearsal")  # fixed: the weights are as public as the counts
    steps, stays = counted(model, "stay"), counted(model, "stay", stays=True)
    moves = counted(model, "move")
    known = moves.any(axis=-1)
    by_lag = steps[:, PACE].sum(axis=1)
    life = by_lag[MINUTES] / max(counted(model, "start").sum(), 1)
    life_s = int(np.clip(life, tuning.SHORTEST_LIFE, tuning.LONGEST_LIFE)) * TYPICAL_LAG_S[MINUTES]
    stay_push = move_push = appeal_push = np.zeros(1)
    for done in range(tuning.ROUNDS):
        seen = _Seen(*(np.zeros(like.shape) for like in (steps, stays, moves, tables.land)))
        for cadence in range(SILENCE):
            lifetime = max(life_s // TYPICAL_LAG_S[max(cadence, MINUTES)], tuning.LEAST_LIFE_STEPS)
            _walk(tables, own_room().only, _cues(by_lag, cadence, done, rng), lifetime, seen)
        rate = tuning.RATE * min(1, (tuning.ROUNDS - done) / tuning.COOLING_ROUNDS)
        gap = _stay_gap(tables.stay, steps, stays, seen)
        stay_push = tuning.MOMENTUM * stay_push + rate * gap
        gap = _move_gap(tables.move[known], moves[known], seen.moves[known])
        move_push = tuning.MOMENTUM * move_push + rate * gap
        wanted = tables.land["sampled"] * seen.landings.sum(1, keepdims=True)
        gap = _ratio(wanted, seen.landings)
        appeal_push = tuning.MOMENTUM * appeal_push + rate * gap
        tables.stay[...] += stay_push
        tables.move[known] *= np.exp(move_push)
        tables.land["appeal"][...] *= np.exp(appeal_push)


def _cues(by_lag: Floats, cadence: int, done: int, rng: np.random.Generator) -> Records[_Cue]:
    """A round's steps for a vehicle that asks at `cadence`. Silences fall among the usual one's."""
    wanted = tuning.LEAST_STEPS + by_lag[cadence] / tuning.COUNTED_A_STEP
    count, share = int(min(tuning.MOST_STEPS[cadence], wanted)), np.zeros(LAGS)
    share[cadence] = by_lag[cadence] + 1
    if cadence == MINUTES:
        share[SILENCE:] = np.maximum(by_lag[SILENCE:], tuning.LEAST_SILENCES * share[cadence])
    lag: Ints = rng.choice(LAGS, count, p=share / share.sum())
    hour = (
        np.take(TYPICAL_LAG_S, lag).cumsum() // 3600 + tuning.HOURS_A_ROUND * done
    ) % HOURS_A_DAY
    stay, sample, choice = rng.random((count, 3)).T
    return records(_Cue, count, lag=lag, hour=hour, stay=stay, sample=sample, choice=choice)


def _stay_gap(log_odds: Floats, steps: Floats, stays: Floats, seen: _Seen) -> Floats:
    """How far each log-odds is from its target. With little evidence, the target is no effect."""
    chance = ((seen.stays + 0.01) / (seen.steps + 0.02)).clip(1e-3, 1 - 1e-3)  # never 0 or 1
    target = (stays + tuning.STAY_GAP_PRIOR * chance) / (steps + tuning.STAY_GAP_PRIOR)
    gap = (target - chance) / np.maximum(chance * (1 - chance), target * (1 - target))
    evidence = steps * seen.steps / (steps + seen.steps + 1e-9) * chance * (1 - chance)
    effect = log_odds.copy()
    effect[:, PACE] = 0  # it carries the base rate, which is not drawn towards even odds
    return (evidence * gap.clip(-tuning.MOST_GAP, tuning.MOST_GAP) - effect) / (evidence + 1)


def _move_gap(factors: Floats, moves: Floats, went: Floats) -> Floats:
    """Likewise for the log of each factor. There is a row for each context."""
    total, tries = moves.sum(axis=1, keepdims=True), went.sum(axis=1, keepdims=True)
    expected = went / (tries + 1e-9) * total
    observed = np.where(moves > 0, moves, np.minimum(expected, tuning.WITHHELD_COUNT))
    observed *= total / observed.sum(axis=1, keepdims=True)
    evidence = np.maximum(expected, observed) + tuning.RATIO_PRIOR
    gap = _ratio(observed, expected) - tuning.SHRINKING * np.log(factors) / evidence
    return tries / (tries + tuning.TRIES_PRIOR) * gap.clip(-tuning.MOST_GAP, tuning.MOST_GAP)


def _ratio(wanted: Floats, found: Floats) -> Floats:
    return np.log((wanted + tuning.RATIO_PRIOR) / (found + tuning.RATIO_PRIOR))


@kernel(nogil=True)
def _walk(
    tables: Tables,
    only_room: Records[Room],
    cues: Records[_Cue],
    lifetime: int,
    seen: _Seen,
) -> None:
    """Take a step for each cue, and add up the chance of every outcome on the way."""
    room = only_room[0]
    walker = room.walkers[0]
    for done in range(len(cues)):
        cue = cues[done]
        if done % lifetime == 0:
            motion.begin(walker, cell_at(tables.shares_so_far[cue.hour], cue.sample))
        elif cue.lag != BRISK and _stays(tables, walker, cue, seen):
            motion.advance(walker, walker.cell, cue.lag, tables.places)
        else:
            motion.advance(
                walker, _next_cell(tables, room, walker, cue, seen), cue.lag, tables.places
            )


@lean
def _stays(tables: Tables, walker: Walker, cue: _Cue, seen: _Seen) -> bool:
    chance = 1 - 1 / (1 + stay_odds(tables, walker, cue.lag, cue.hour))
    contexts = aspects.stay_contexts(walker, cue.hour)
    for aspect in range(STAY_ASPECTS):
        seen.steps[cue.lag, aspect, contexts[aspect]] += 1
        seen.stays[cue.lag, aspect, contexts[aspect]] += chance
    return cue.stay < chance


@lean
def _next_cell(tables: Tables, room: Room, walker: Walker, cue: _Cue, seen: _Seen) -> int:
    choices, cell, left = room.choices[0], walker.cell, cue.choice
    contexts = list_moves(tables, room, choices, walker, cue.lag, cue.hour, cell, cue.sample)
    outcomes, moves, total = room.listing.outcomes, seen.moves[cue.lag], 0.0
    for j in range(choices.count):
        total += choices.chances[j]
    for j in range(choices.count):
        chance = choices.chances[j] / total
        seen.landings[cue.lag, choices.cells[j]] += chance
        for aspect in range(MOVE_ASPECTS):
            moves[aspect, contexts[aspect], outcomes[aspect, j]] += chance
        cell = choices.cells[j] if left >= 0 else cell
        left -= chance
    return cell
