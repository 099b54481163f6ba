"""What a query says about the step that the crowd must take."""

from typing import NamedTuple

from impostor.kernels import lean
from impostor.model.habits import motion
from impostor.model.habits.motion import BRISK, LONG_BREAK, MINUTES, RECENT_PLACES, Track
from impostor.synthesis.persistent import tuning
from impostor.synthesis.persistent.crowd import Traits


class Moment(NamedTuple):
    cell: int  # the vehicle's
    hour: int
    lag: int
    moved: bool
    # A new batch within an interval shows that the vehicle moved, so every impostor must too.
    lockstep: bool
    recorded: int  # how many of each walker's latest places have had a batch in this interval
    same_shift: bool  # as the query before


@lean
def learn_moment(
    real: Track, traits: Traits, cell: int, hour: int, gap_s: int, same_interval: bool
) -> Moment:
    """Classify the step, and learn the vehicle's cadence."""
    moved, lag = cell != real.cell, motion.lag_of(gap_s, traits.seldom)
    if lag == MINUTES and (same_interval or traits.brisk >= tuning.BRISK_MOVES):
        lag = BRISK
    if not same_interval:
        traits.seldom = motion.seldom_after(traits.seldom, gap_s)
    if moved:
        brisk = traits.brisk + (1 if same_interval else -1)
        traits.brisk = max(0.0, min(brisk, tuning.MOST_BRISK_MOVES))
    recorded = int(traits.batches) if same_interval else 0
    traits.batches = min(recorded + 1, RECENT_PLACES)
    lockstep = same_interval or lag == BRISK
    return Moment(cell, hour, lag, moved, lockstep, recorded, lag < LONG_BREAK)
