"""Sequels: where vehicles go from a cell, given a cell that they were in before.

Two such cells tell most. The last one tells which street a vehicle is on. Its terminus, where it
last turned back, tells which line a bus is on, and which way it is going.
"""

from typing import Annotated

import numpy as np
from scipy import sparse

from impostor.arrays import Floats, Ints, Records, index_in, records
from impostor.kernels import lean
from impostor.model.habits.counting import SEQUEL_KINDS
from impostor.model.tally import Tally
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.factors import FACTORS, Byte, as_bytes


class Sequel:
    """What having been in the cell `before` adds to one of a cell's roads."""

    before: Annotated[int, np.uint16]
    road: Byte  # its place among them
    # Two of `FACTORS`: counts, against the weight of what is known without them.
    seen: Byte
    withheld: Byte  # moves after `before` that too few vehicles made to be published


def sequels_of(
    counts: Tally, prequels: Tally, roads: sparse.csr_array
) -> tuple[Ints, Records[Sequel]]:
    """Where the sequels of each row of `roads` begin, for each kind; and the sequels."""
    cells = roads.shape[1]
    context, target = np.divmod(counts.key, cells)
    row, before = np.divmod(context, cells)
    source, kind = np.divmod(row, SEQUEL_KINDS)
    road_source = np.repeat(np.arange(roads.shape[0]), np.diff(roads.indptr))
    road = index_in(road_source * cells + roads.indices, source * cells + target)
    total_at = index_in(prequels.key, context)
    keep = (road >= 0) & (total_at >= 0)

    seen, total_at = counts.count[keep], total_at[keep]
    known = np.bincount(total_at, seen)[total_at]
    total = np.maximum(prequels.count[total_at], known)
    prior = np.take(tuning.SEQUEL_PRIORS, kind[keep]) * (total / known) ** tuning.SEQUEL_DOUBT
    first = row[keep].searchsorted(np.arange(SEQUEL_KINDS * roads.shape[0] + 1))
    return first.astype(np.uint32), records(
        Sequel,
        len(seen),
        before=before[keep],
        road=(road - roads.indptr[source])[keep],
        seen=as_bytes(np.log((seen - tuning.SEQUEL_DISCOUNT) / prior)),
        withheld=as_bytes(np.log((total - known) / prior + FACTORS[0])),
    )


@lean
def add_sequels(sequels: Records[Sequel], before: int, weights: Floats, total: float) -> float:
    """Mix those of `before` into a walker's moves, whose `weights` add up to `total`.

    The withheld moves went by none of the published roads, so they go to the others. It comes to
    the same if the published ones are scaled down. Returns the new total.
    """
    last, count = 0, len(sequels)
    while count > 1:
        half = count // 2
        last += half * (sequels[last + half].before <= before)
        count -= half
    if not count or sequels[last].before != before:
        return total
    first, others = last + 1, total
    while first > 0 and sequels[first - 1].before == before:
        first -= 1
        others -= weights[sequels[first].road]
    share = max(others / total, tuning.LEAST_OTHER_ROADS)
    scale = 1 / (1 + FACTORS[sequels[last].withheld] / share)
    for i in range(first, last + 1):
        road = sequels[i].road
        weights[road] = scale * (weights[road] + total * FACTORS[sequels[i].seen])
        others += weights[road]
    return others
