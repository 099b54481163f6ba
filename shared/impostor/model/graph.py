"""A model's mobility graph for networkx, which nothing else here needs."""

import math
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from impostor.errors import ImpostorError, InputError
from impostor.model.model import Model
from impostor.model.paper.mobility import WEIGHT_PER_NAT, dense
from impostor.model.paper.numbering import HEADINGS
from impostor.model.tally import Tally

if TYPE_CHECKING:
    from networkx import DiGraph


def mobility_graph(model: Model, hour: float) -> "DiGraph":
    """The paper's G_P(t) at an `hour` of the model's local day. Its nodes are the grid's cells.

    An edge's `weight` is −log of its `probability`, so a shortest path is a most probable route.
    """
    try:
        import networkx
    except ImportError:
        raise ImpostorError("mobility_graph needs networkx; run `pip install networkx`") from None
    if not (isinstance(hour, Real) and 0 <= float(hour) < 24):
        raise InputError(f"the hour must be a number from 0 up to but not 24, not {hour!r}")
    if len(model.regions) > 1:
        raise InputError(
            f"each of this model's {len(model.regions)} regions has a graph of its own; "
            "pass one of them, such as model.regions[0]"
        )
    grid, mobility, intervals = model.grid, model.mobility, model.parameters.mobility_intervals
    interval = int(hour * intervals // 24)
    graph = networkx.DiGraph(interval=interval, timezone=model.parameters.timezone)

    nodes = {
        "lat": grid.centre_lat,
        "lon": grid.centre_lon,
        "semantic_class": model.classes,
        "crossing_s": mobility.pace_s[interval],
        "on_map": grid.open,
    }
    for cell, values in enumerate(zip(*(each.tolist() for each in nodes.values()), strict=True)):
        graph.add_node(cell, **dict(zip(nodes, values, strict=True)))

    moves = model.tallies["moves"]
    now = moves.key % intervals == interval
    seen = dense(Tally(moves.key[now] // intervals, moves.count[now]), grid.size, HEADINGS)
    edges = np.nonzero(mobility.neighbours >= 0)
    weights = mobility.weights[interval][edges] / WEIGHT_PER_NAT
    columns = edges[0], mobility.neighbours[edges], weights, seen[edges].astype(np.int64)
    for origin, target, weight, count in zip(*(each.tolist() for each in columns), strict=True):
        graph.add_edge(origin, target, weight=weight, probability=math.exp(-weight), moves=count)
    return graph
