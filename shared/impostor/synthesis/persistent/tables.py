"""The arrays that impostors move by, derived from a model's habit counts."""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from impostor.arrays import Floats, Ints, Records, records
from impostor.grid import Grid
from impostor.kernels import lean
from impostor.model.habits.aspects import PACE, WAITING
from impostor.model.habits.counting import shapes
from impostor.model.habits.geometry import Position, positions_on
from impostor.model.habits.motion import LAGS, MINUTES
from impostor.model.model import Model
from impostor.model.tally import Tally
from impostor.synthesis.persistent import estimates, tuning
from impostor.synthesis.persistent.crowd import RANKS
from impostor.synthesis.persistent.factors import LOG_STEP, Byte, as_bytes
from impostor.synthesis.persistent.roads import listed_roads
from impostor.synthesis.persistent.sequels import Sequel, sequels_of

QUANTILES = 1024

# Tables are narrow, so that a country's fit in memory and a city's in the processor's cache.
Single: TypeAlias = Annotated[float, np.float32]
Cell: TypeAlias = Annotated[int, np.uint16]


class Place(Position):
    share: Single  # of the fleet, over the whole day
    telling: Single  # as a landmark; see `lines`
    closed: bool  # no impostor goes there
    # Ranks: bands of cells that hold equal shares of the fleet.
    busyness: Byte
    stickiness: Byte  # how often those who have just come stay on: ranks, garages and homes


class Hourly:
    share: Single
    lift: Single  # a factor for moves into the cell


class Road:
    """A listed destination. It is open, and is not the cell that the road leaves."""

    cell: Cell
    chance: Single


class Stop:
    """A cell on a landmark's line."""

    cell: Cell
    fit: Byte  # see `line_fit`


class Reach:
    """A destination that is not listed has the weight of its distance times that of its cell."""

    weight: Single
    sampled: Single  # the chance that one sample finds it


class Landing(Reach):
    appeal: Single  # a factor that the rehearsal sets


class Sample:
    """A quantile of the offsets by distance, and of the cells by popularity."""

    rows: Annotated[int, np.int32]
    cols: Annotated[int, np.int32]
    cell: Cell


class Tables(NamedTuple):
    """Plain numbers and arrays, in C order."""

    height: int
    width: int
    open_cells: int
    places: Records[Place]  # [cell]
    hourly: Records[Hourly]  # [hour, cell]
    shares_so_far: Floats  # [hour, cell]
    stay: Floats  # [lag, aspect, context], log-odds that add up
    stay_cell: NDArray[np.uint8]  # [lag, cell, gait], one of `FACTORS` for the odds
    move: Floats  # [lag, aspect, context, outcome], factors
    junction: NDArray[np.uint8]  # [BRISK or MINUTES, cell, way in, way out], one of `FACTORS`
    first_road: Ints  # [lag * cells + cell]; its roads end where the next one's begin
    roads: Records[Road]
    first_sequel: Ints  # [(lag * cells + cell) * SEQUEL_KINDS + kind], likewise
    sequels: Records[Sequel]  # in the order of the cells before
    first_stop: Ints  # [landmark], likewise
    stops: Records[Stop]  # in the order of their cells
    reach: Records[Reach]  # [lag, rows, cols]
    land: Records[Landing]  # [lag, cell]
    samples: Records[Sample]  # [lag, quantile]


def line_fit(share: Floats | float) -> Floats:
    """For a cell where that share of the shifts pass the landmark too: a log, 0 off the line."""
    return np.rint(np.log1p(np.divide(share, tuning.OFF_LINE)) / LOG_STEP).clip(1, 255)


@lean
def crowding(hourly: Hourly, size: int) -> float:
    """Nearly 0, but about 1 for a cell so busy that a crowd of this size competes for it."""
    expected = min((size - 1) * hourly.share, tuning.MOST_EXPECTED)
    return expected * expected


def habit(model: Model, name: str) -> Tally:
    """A habit tally; an empty one where the model has none."""
    none = np.empty(0, np.int64)
    return model.tallies.get(f"habit_{name}", Tally(none, none))


def counted(model: Model, name: str, stays: bool = False) -> Floats:
    """A habit tally as a dense array, of all steps or of the stays among them."""
    tally, table = habit(model, name), np.zeros(shapes(model.parameters)[f"habit_{name}"])
    table.flat[tally.key] = tally.total if stays and tally.total is not None else tally.count
    return table


def tables_from(model: Model) -> Tables:
    """Tables that still need their rehearsal."""
    grid = model.grid

    def spread(counts: Floats) -> Floats:
        return estimates.spread(counts.reshape(grid.rows, grid.cols), grid.open)

    landed, present = counted(model, "land"), counted(model, "presence")
    traffic = spread(landed.sum(axis=0) + np.bincount(model.visited, minlength=grid.size))
    guess = traffic * (tuning.TRAFFIC_SHARE * present.sum() + tuning.TRAFFIC_PRIOR)
    usual = spread(present.sum(axis=0) + guess)
    land = np.array([spread(counts + tuning.LANDING_PRIOR * traffic) for counts in landed])

    seen, stays = counted(model, "stay"), counted(model, "stay", stays=True)
    stay = np.zeros_like(seen)
    stay[:, PACE] = estimates.pace_odds(seen[:, PACE], stays[:, PACE])
    seen, stays = counted(model, "stay_cell"), counted(model, "stay_cell", stays=True)
    moves = model.tallies["moves_all_day"]
    roads = listed_roads(habit(model, "step"), counted(model, "leave"), moves, grid.cols)
    roads = _passable(roads, grid)
    stops, telling = estimates.lines(habit(model, "line"), grid.size)
    junctions = [
        estimates.junction_factors(counted(model, "pass"), tuning.PASS_PRIOR),
        estimates.junction_factors(counted(model, "turn"), tuning.TURN_PRIOR),
    ]
    first_sequel, sequels = sequels_of(habit(model, "sequel"), habit(model, "prequel"), roads)
    reach = estimates.reach(counted(model, "reach"), grid.cell_size_m)
    sampled, offsets = map(np.array, zip(*map(_offsets, reach), strict=True))
    popular = [_quantiles(shares) for shares in land]
    lift = estimates.hourly_lift(present, model.classes)
    share = lift * usual / (lift * usual).sum(axis=1, keepdims=True)
    return Tables(
        height=grid.rows,
        width=grid.cols,
        open_cells=int(grid.open.sum()),
        places=_places(grid, usual, telling, seen, stays),
        hourly=records(Hourly, share.shape, share=share, lift=lift**tuning.LIFT_POWER),
        shares_so_far=share.cumsum(axis=1).astype(np.float32, order="C"),
        stay=stay,
        stay_cell=as_bytes(estimates.cell_odds(seen, stays, traffic).swapaxes(1, 2)),
        move=np.ones(shapes(model.parameters)["habit_move"], np.float32),
        junction=as_bytes(np.log(junctions)),
        first_road=roads.indptr.astype(np.uint32),
        roads=records(Road, len(roads.data), cell=roads.indices, chance=roads.data),
        first_sequel=first_sequel,
        sequels=sequels,
        first_stop=stops.indptr.astype(np.uint32),
        stops=records(Stop, len(stops.data), cell=stops.indices, fit=line_fit(stops.data)),
        reach=records(Reach, reach.shape, weight=reach, sampled=sampled),
        land=records(
            Landing, land.shape, weight=land**tuning.POPULARITY_POWER, sampled=land, appeal=1
        ),
        samples=records(
            Sample, (LAGS, QUANTILES), rows=offsets[..., 0], cols=offsets[..., 1], cell=popular
        ),
    )


def _places(
    grid: Grid, usual: Floats, telling: Floats, seen: Floats, stays: Floats
) -> Records[Place]:
    came, lingered = (counts[MINUTES, :WAITING].sum(axis=0) for counts in (seen, stays))
    sticky = (lingered + tuning.STICKY_STAYS) / (came + tuning.STICKY_PRIOR)
    levels = {"busyness": _levels(usual, usual), "stickiness": _levels(sticky, usual)}
    return positions_on(grid, Place, closed=~grid.open, share=usual, telling=telling, **levels)


def _passable(roads: sparse.csr_array, grid: Grid) -> sparse.csr_array:
    source = np.repeat(np.arange(roads.shape[0]) % grid.size, np.diff(roads.indptr))
    roads.data *= grid.open[roads.indices] & (roads.indices != source)
    roads.eliminate_zeros()
    return roads.sorted_indices()


def _offsets(reach: Floats) -> tuple[Floats, Ints]:
    """Where to look for unlisted destinations: each offset's chance, and their quantiles."""
    height, width = reach.shape
    quadrant = reach * np.sqrt(np.hypot(*np.indices(reach.shape))) + 1e-30
    rows, cols = np.mgrid[1 - height : height, 1 - width : width].reshape(2, -1)
    offsets = np.c_[rows, cols][np.argsort(rows**2 + cols**2, kind="stable")]
    weights = quadrant[np.abs(offsets[:, 0]), np.abs(offsets[:, 1])]
    return quadrant / weights.sum(), offsets[_quantiles(weights)]


def _quantiles(weights: Floats) -> Ints:
    points = (np.arange(QUANTILES) + 0.5) / QUANTILES * weights.sum()
    return np.searchsorted(np.cumsum(weights), points)


def _levels(value: Floats, share: Floats) -> Ints:
    order = np.argsort(value, kind="stable")
    level = np.empty(len(share), np.int64)
    middle = np.cumsum(share[order]) - share[order] / 2
    level[order] = np.minimum(middle * RANKS, RANKS - 1)
    return level
