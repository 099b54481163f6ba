"""What a model must be like to be loaded, and to be served."""

import math

from impostor.errors import ModelError
from impostor.limits import DEFAULT_IMPOSTORS
from impostor.model.census import BLOCKS
from impostor.model.counts import layout_of
from impostor.model.model import Model
from impostor.model.paper.numbering import TIMED, key_ranges
from impostor.model.paper.semantics import NO_CLASS
from impostor.territory.lattice import Lattice


def check_structure(model: Model) -> None:
    """Raise ModelError unless the model is whole and holds population counts only."""
    for counts in model.overall, *(region.counts for region in model.regions):
        for name, tally in counts.tallies.items():
            if tally.seen is not None or (tally.count < model.parameters.min_vehicles).any():
                raise ModelError(f"the model's tally {name!r} holds patterns of too few vehicles")
    chart, census = model.parameters.chart, model.overall.tallies.get(BLOCKS)
    if (
        isinstance(chart, Lattice)
        and census
        and (census.total is None or not chart.are_blocks(census.key))
    ):
        raise ModelError(f"the model's tally {BLOCKS!r} does not fit its map")
    if model.overall.layout != layout_of(model.parameters):
        raise ModelError("the model's counts were made with another map, zone or intervals")
    for region in model.regions:
        _check_region(region)


def _check_region(model: Model) -> None:
    from impostor.model.habits.counting import shapes

    bounds = key_ranges(model.parameters)
    if missing := bounds.keys() - model.tallies.keys():
        raise ModelError(f"the model has no tally {min(missing)!r}")
    bounds |= {name: math.prod(shape) for name, shape in shapes(model.parameters).items()}
    # A tally that this release does not know is carried along unread.
    for name in sorted(bounds.keys() & model.tallies.keys()):
        tally, bound = model.tallies[name], bounds[name]
        if len(tally) and not 0 <= tally.key[0] <= tally.key[-1] < bound:
            raise ModelError(f"the model's tally {name!r} does not fit its map")
        if name in TIMED and (tally.total is None or (tally.total < 0).any()):
            raise ModelError(f"the model's tally {name!r} has no valid times")
    if steps := model.tallies.get("habit_step"):
        source, target = divmod(steps.key, model.grid.size)
        if (source % model.grid.size == target).any():
            raise ModelError("the model's tally 'habit_step' has a move that goes nowhere")
    if model.counts.layout != layout_of(model.parameters):
        raise ModelError("the model's counts were made with another map, zone or intervals")
    classes, cells = model.classes, model.grid.size
    if len(classes) != cells or not NO_CLASS <= classes.min() <= classes.max() < cells:
        raise ModelError("the model's semantic classes do not fit its map")


def check_model(model: Model, impostors: int = DEFAULT_IMPOSTORS) -> None:
    """Raise ModelError, saying what is needed, unless it can hide a query among `impostors`.

    One region that can is enough. The others refuse their own queries.
    """
    check_structure(model)
    model = max(model.regions, key=lambda region: len(region.visited))
    grid, needed = model.grid, impostors + 1
    if grid.size < needed:
        raise ModelError(
            f"too few cells to hide in: a batch takes {needed} and the map has {grid.size}; "
            "give a larger --bbox or a smaller --cell-size"
        )
    if len(model.visited) < needed:
        vehicles = model.parameters.min_vehicles
        raise ModelError(
            f"too little data: a batch takes {needed} cells that {vehicles} or more vehicles have "
            f"each been in, and the {model.counts.on_map:,} fixes on the map give "
            f"{len(model.visited)}; add more vehicles or more days, or try another --cell-size"
        )
