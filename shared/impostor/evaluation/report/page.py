"""The HTML report: one file, which loads nothing."""

import numpy as np

from impostor.evaluation.evaluate import Evaluation
from impostor.evaluation.report.assembly import assemble
from impostor.evaluation.report.terminal import HORIZON_TITLES, caution
from impostor.evaluation.scoring import guesses
from impostor.grid import Edges, Grid
from impostor.localtime import DAY_S, local_times
from impostor.territory.patch import Patch

_MAX_FRAMES = 1440


def page(evaluation: Evaluation) -> str:
    """The report. It shows one real vehicle's day as cells, with no id and no date."""
    model, territory = evaluation.model, evaluation.territory
    data = {
        "summary": evaluation.summary,
        "horizons": HORIZON_TITLES,
        "caution": caution(evaluation.summary),
        "classes": model.classes.tolist(),
        "visited": model.visited.tolist(),
        "outlines": [_outline(grid) for grid in territory.grids] if territory else [],
        "day": _one_day(evaluation),
    }
    return assemble("impostor.evaluation.report", data)


def _outline(grid: Grid) -> list[Edges]:
    """The boxes that make up a region."""
    if not isinstance(grid, Patch):
        return [grid.edges]
    edges = grid.lattice.block_edges(np.array(grid.outline.blocks))
    return [*map(tuple, np.round(edges, 4).T.tolist())]


def _one_day(evaluation: Evaluation) -> dict[str, object]:
    """Of the fuller half of the vehicle-days, the one whose hit rate is nearest the whole's."""
    setup, scored = evaluation.summary.setup, evaluation.first.scored
    named = guesses(evaluation.first.belief, setup.rng("report"))
    hits = named == scored.real
    day, second = np.divmod(local_times(scored.batches.start, setup.parameters.timezone), DAY_S)
    new = (np.diff(day, prepend=-1) != 0) | (np.diff(scored.batches.vehicle, prepend=-1) != 0)
    group = np.cumsum(new) - 1
    moves = np.bincount(group, np.diff(scored.real_cells, prepend=-1) != 0)
    unusual = np.abs(np.bincount(group, hits) / np.bincount(group) - hits.mean())
    chosen = np.where(moves >= np.median(moves), unusual, np.inf).argmin()
    rows = np.flatnonzero(group == chosen)[:_MAX_FRAMES]
    return {
        "second": second[rows].tolist(),
        "cells": scored.batches.cells[rows].tolist(),
        "real": scored.real[rows].tolist(),
        "named": named[rows].tolist(),
    }
