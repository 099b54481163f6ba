"""The likeliest destinations from each cell, from counts that are thin and leave out rare steps.

What was left out for being rare is the best measure of how often a new vehicle will do something
unseen. That share goes to a guess made from the streets, which far fewer vehicles suffice to map.
So impostors stray as often as real vehicles do, and where they might.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from impostor.arrays import Floats
from impostor.model.habits.motion import BRISK, MINUTES, QUARTER
from impostor.model.paper.numbering import COL_STEP, HEADINGS, ROW_STEP
from impostor.model.tally import Tally
from impostor.synthesis.persistent import tuning

# A row for each cell left, and a column for each cell reached.
Matrix: TypeAlias = sparse.csr_array


def listed_roads(steps: Tally, leaving: Floats, moves: Tally, width: int) -> Matrix:
    """Chances, with a row for each lag and cell. `moves` are the paper's, between neighbours."""
    lags, cells = leaving.shape
    counts = Matrix((steps.count * 1.0, np.divmod(steps.key, cells)), (lags * cells, cells))
    by_lag = [counts[lag * cells : (lag + 1) * cells] for lag in range(lags)]
    origin, heading = np.divmod(moves.key, HEADINGS)
    target = (origin + ROW_STEP[heading] * width + COL_STEP[heading]) % cells
    streets = Matrix((moves.count * 1.0, (origin, target)), (cells, cells))
    streets += by_lag[BRISK] + tuning.HOP_FROM_MINUTES * by_lag[MINUTES]
    streets += streets.T
    hop = _likeliest(_shares(streets))
    wander = _scaled(_wander(hop), _trust(streets, tuning.STREET_PRIOR))

    parts = []
    for lag, seen in enumerate(by_lag):
        withheld = np.maximum(leaving[lag] - seen.sum(axis=1), 0)
        prior, weights = tuning.STEP_PRIOR, seen - tuning.STEP_DISCOUNT * seen.sign()
        if lag in (MINUTES, QUARTER):
            prior, guess = tuning.GUESS_PRIOR, _guess(seen + seen.T, hop, wander)
            unseen, lent = guess - guess * seen.sign(), tuning.WITHHELD_SHARE * withheld
            weights += tuning.GUESS_SHARE * prior * guess
            weights += _scaled(unseen, lent / (unseen.sum(axis=1) + tuning.LEAST_UNSEEN))
        chances = _likeliest(_scaled(weights, 1 / (seen.sum(axis=1) + withheld + prior)))
        parts.append(_scaled(chances, 1 + tuning.TAKEN_BACK * (1 - chances.sum(axis=1))))
    return sparse.vstack(parts, format="csr")


def _wander(hop: Matrix) -> Matrix:
    """Where a few hops along the streets lead. That finds roads and avoids rivers."""
    reached = after = hop
    for _ in range(tuning.MOST_HOPS - 1):
        after = _likeliest(_shares(after @ hop))
        reached = reached + after
    return _likeliest(_shares(reached))


def _guess(either_way: Matrix, hop: Matrix, wander: Matrix) -> Matrix:
    """A known step with one hop before or after it; or, where few are known, a wander."""
    step, trust = _likeliest(_shares(either_way)), _trust(either_way, tuning.COMPOSED_PRIOR)
    composed = _shares(step @ hop + hop @ step + tuning.UNCOMPOSED * step)
    return _scaled(composed, trust) + _scaled(wander, 1 - trust)


def _trust(counts: Matrix, prior: float) -> Floats:
    return counts.sum(axis=1) / (counts.sum(axis=1) + prior)


def _scaled(rows: Matrix, factors: Floats) -> Matrix:
    scaled = Matrix(rows, copy=True)
    scaled.data *= factors.repeat(np.diff(scaled.indptr))
    scaled.eliminate_zeros()
    return scaled


def _shares(counts: Matrix) -> Matrix:
    moves = Matrix(counts - sparse.diags_array(counts.diagonal()))
    return _scaled(moves, 1 / (moves.sum(axis=1) + 1e-9))


def _likeliest(chances: Matrix) -> Matrix:
    table = chances.tocoo()
    likely = table.data > tuning.LEAST_CHANCE
    row, col, chance = (part[likely] for part in (table.row, table.col, table.data))
    order = np.argsort(row - chance / 2, kind="stable")  # by row, and the likeliest first
    rank = np.arange(len(row)) - np.searchsorted(row[order], row[order])
    keep = order[rank < tuning.MOST_LISTED]
    return Matrix((chance[keep], (row[keep], col[keep])), chances.shape)
