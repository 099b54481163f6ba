"""Chances from counts that are thin, and that leave out whatever too few vehicles did."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from impostor.arrays import Flags, Floats
from impostor.model.habits.motion import LAGS, SILENCE
from impostor.model.tally import Tally
from impostor.synthesis.persistent import tuning

_CLOSED = 1e-20  # too little ever to be drawn, and still with a logarithm


def spread(counts: Floats, is_open: Flags) -> Floats:
    """Shares of a map, with a little moved to the surroundings and no open cell left at zero."""
    blurs = [counts]
    for _ in range(tuning.BLURS):
        padded = np.pad(blurs[-1], 1, mode="edge")
        padded = padded[:-2] + padded[1:-1] + padded[2:]
        blurs.append((padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]) / 9)
    around = tuning.NEAR_SHARE * blurs[1] + tuning.WIDE_SHARE * blurs[-1]
    shares = counts + tuning.MOST_FROM_AROUND * around / (around + tuning.HALF_FROM_AROUND)
    shares += tuning.FLOOR * (1 + counts.mean() / tuning.FLOOR_DOUBLES_AT)
    shares = shares.ravel() * np.where(is_open, 1, _CLOSED)
    return shares / shares.sum()


def hourly_lift(hourly: Floats, classes: NDArray[np.int32]) -> Floats:
    """How much busier a cell is at each hour. A thin cell borrows its semantic class's day."""
    beside = np.roll(hourly, 1, axis=0) + np.roll(hourly, -1, axis=0)
    hourly = hourly + tuning.NEXT_HOUR_SHARE * beside
    expected = np.outer(hourly.sum(axis=1), hourly.sum(axis=0)) / max(hourly.sum(), 1)
    group = np.unique(classes, return_inverse=True)[1]
    by_class = np.array(
        [
            (np.bincount(group, seen) + tuning.CLASS_PRIOR)
            / (np.bincount(group, usual) + tuning.CLASS_PRIOR)
            for seen, usual in zip(hourly, expected, strict=True)
        ]
    )
    prior = tuning.CELL_HOUR_PRIOR
    return np.maximum((hourly + prior * by_class[:, group]) / (expected + prior), tuning.LEAST_LIFT)


def pace_odds(seen: Floats, stays: Floats) -> Floats:
    """The log-odds of staying, by lag and pace."""

    def pooled(axis: int | None) -> Floats:
        stayed = stays.sum(axis, keepdims=True) + tuning.USUAL_STAY_PRIOR * tuning.USUAL_STAY
        return _log_odds(stayed / (seen.sum(axis, keepdims=True) + tuning.USUAL_STAY_PRIOR))

    by_lag, by_pace, overall = pooled(1), pooled(0), pooled(None)
    guess = 1 / (1 + np.exp(overall - by_lag - by_pace))
    return _log_odds((stays + tuning.PACE_PRIOR * guess) / (seen + tuning.PACE_PRIOR))


def cell_odds(seen: Floats, stays: Floats, traffic: Floats) -> Floats:
    """What the cell adds to the log-odds of staying, by lag, gait and cell."""
    # One stay and one move are added, so that no chance is 0 or 1.
    mean = (stays.sum(axis=-1, keepdims=True) + 1) / (seen.sum(axis=-1, keepdims=True) + 2)
    _, gaits, cells = seen.shape
    lag, gait, cell = np.ogrid[:LAGS, :gaits, :cells]
    band = np.unique(np.floor(np.log2(traffic)), return_inverse=True)[1]
    added = np.zeros(seen.shape)
    # Each pass explains what the last left over: cells about as busy, one cell, one cell and gait.
    for groups in (
        (np.minimum(lag, SILENCE) * gaits + gait) * cells + band[cell],
        np.where(lag >= SILENCE, cells, 0) + cell,
        (lag * gaits + gait) * cells + cell,
    ):
        group = np.broadcast_to(groups, seen.shape)
        chance = 1 / (1 + np.exp(-_log_odds(mean) - added))
        more = np.bincount(group.ravel(), (stays * (1 - chance)).ravel())
        less = np.bincount(group.ravel(), ((seen - stays) * chance).ravel())
        added += np.log((more + tuning.CELL_STAY_PRIOR) / (less + tuning.CELL_STAY_PRIOR))[group]
    return added


def _log_odds(chance: Floats) -> Floats:
    return np.log(chance / (1 - chance))


def lines(pairs: Tally, cells: int) -> tuple[sparse.csr_array, Floats]:
    """For each landmark, the share of each cell's shifts that pass it too; and how much it tells.

    It tells as much as two shifts through it have their cells in common, from 0 to 1.
    """
    half = sparse.csr_array((pairs.count * 1.0, np.divmod(pairs.key, cells)), (cells, cells))
    together = half.maximum(half.T)
    shares = together @ sparse.diags_array(1 / (together.diagonal() + tuning.LINE_PRIOR))
    shares = sparse.csr_array(shares).sorted_indices()
    return shares, shares.power(2).sum(axis=0) / (shares.sum(axis=0) + 1e-9)


def junction_factors(passes: Floats, prior: float) -> Floats:
    """By cell, way in and way out: how much likelier than that exit and that turn make it."""
    # Most cells of a large map have no count. They come out alike, so a last row stands for them.
    passed = passes.any(axis=(1, 2))
    seen = np.concatenate([passes[passed], np.zeros_like(passes[:1])])
    cells = np.r_[np.ones(len(seen) - 1), np.sum(~passed)]
    expected, over_cells = np.ones_like(seen), seen.sum(axis=0) + 1
    over_ways = {axis: seen.sum(axis, keepdims=True) + 1 for axis in (1, 2)}
    for _ in range(tuning.FITTING_ROUNDS):
        expected *= over_cells / (np.einsum("c,cio->io", cells, expected) + 1)
        for axis, margin in over_ways.items():
            expected *= margin / (expected.sum(axis, keepdims=True) + 1)
    return ((seen + prior) / (expected + prior))[np.where(passed, passed.cumsum() - 1, -1)]


def reach(counts: Floats, cell_size_m: float) -> Floats:
    """The weight of a step to one given cell, by lag and by the rows and columns between."""
    rows, cols = np.indices(counts.shape[1:])
    # An offset stands for its mirror images too.
    distance, copies = np.hypot(rows, cols), np.where(rows, 2, 1) * np.where(cols, 2, 1)
    band = np.floor(tuning.REACH_BANDS * np.log(np.maximum(distance, 1)) + 0.5).astype(np.intp)
    band[0, 0] = band.max() + 1
    area = np.bincount(band.ravel(), copies.ravel()).clip(1)
    weights = np.empty_like(counts)
    for lag, scale_m in enumerate(tuning.REACH_M):
        guess = (1 + (distance * cell_size_m / scale_m) ** 2) ** tuning.REACH_POWER
        guess[0, 0] = 0
        prior = tuning.REACH_PRIOR + tuning.REACH_PRIOR_SHARE * counts[lag].sum()
        guess *= prior / ((guess * copies).sum() + 1e-30)
        weights[lag] = (np.bincount(band.ravel(), counts[lag].ravel()) / area)[band] + guess
    # Far steps are spread over more cells, so more of them are unlisted.
    return weights * np.sqrt(distance)
