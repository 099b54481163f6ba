"""Every tuned number of the persistent generator. Any may change between releases.

Judge a change by `impostor evaluate` on several fleets. The classes that counts are filed under are
not here, since stored models depend on them: see `model.habits`, and `crowd` for stored state.
A `_PRIOR` is how many observations a guess is worth when it is mixed with counts.
"""

# Cadence

# A repeat from one cell is answered from its record, so a brisk vehicle's gaps can look long. Moves
# within one interval count up, and others down. From the first number on, it is taken to be brisk.
BRISK_MOVES, MOST_BRISK_MOVES = 2, 4.0
INTO_RECORDED = 1e-9  # what is left to a move back into a cell that the interval has shown
OUT_OF_STEP = 0.02  # for each rank of length by which its move differs from the vehicle's
# By the rank of a turn. The margin round a vehicle's cell irons out sharp ones, and the model's
# counts are made without it.
BRISK_TURNS = (1.0, 1.35, 1.0, 0.45, 0.37, 0.37)

# Choices

MOST_LISTED = 48  # destinations kept for one cell; rarer ones are sampled
# Samples for each step. Few will do, since the listed destinations hold most of the chance.
SAMPLES_BY_DISTANCE, SAMPLES_BY_POPULARITY = 12, 6
LISTED_AGAIN = 0.1  # of its unlisted weight, for a destination that has a chance of its own

# Coupling

LENGTH_SQUARES = (1, 2, 5, 12, 30, 80, 225)  # its ranks: next door, diagonal, two cells, ...
OFF_RANK = 1e-5  # what is left to the other moves, in case the chosen ones are all taken
# New impostors are matched on busyness only if a rank has this many cells for each walker.
LEAST_CELLS_A_WALKER = 8

# Taste

TASTE_RATE = 0.05  # added to its log by each of the vehicle's moves, and taken off by theirs
TASTE_KEPT = 0.998  # by each move, so that it lasts a few days
MOST_TASTE = 2.0  # so that a rank which impostors cannot match, like the busiest, does not run away

# Lines

FIDELITY_RATE = 0.1  # a bus's is learnt within an hour or two
# The least that counts. It may sink lower, so that a taxi's odd luck does not lift it over that.
LOWEST_FIDELITY, LEAST_FIDELITY, MOST_FIDELITY = -0.3, 0.15, 1.5
SURENESS = 1.0  # raises the power of a chance, as a line's steps vary less than the smoothed ones
OFF_LINE = 0.002  # is added to each cell's share of a line, as real buses go to the garage too
LINE_PRIOR = 1  # shifts through a cell that go elsewhere, so that a rare cell is no sure sign
LANDMARK_SHARE = 0.4  # with less in common, a more telling cell may belong to another line

# Anchors

# A place is the vehicle's own after so many steps there, at so many times the fleet's share.
ANCHOR_STEPS, ANCHOR_LIFT = 3, 5
ANCHOR_DOUBT_CELLS = 3  # over the root of its steps, so that a home outranks a haunt next door
# How fast the vehicle's share of moves to its own places is learnt. Where it is after hours of
# silence says most.
HABIT_RATE, HABIT_RATE_AFTER_HOURS = 0.03, 0.15
HOMING = 2  # times that share: the chance that an impostor is at its own place after a silence
# The power by which a move's chance falls with its distance from the goal, for a vehicle
# that goes only to its own places. It falls with the square of that share, so taxis hardly feel it.
PULL = 45
HOME_SHARE = 0.25  # of its steps in one place: with more, keeping to a line does not lessen that
LEAST_PULL = 0.5  # a weaker one is not worth working out
RULING_PULL = 2  # from here on the pull, not the coupling, decides where an impostor turns
GOAL_WIDENING = 0.2  # for each cell between the vehicle and its anchor

# Seating

# Walkers cannot share a cell, so the busiest cells would hold too few impostors. These make up for
# it, in units of `crowding`.
CROWDED_MOVE, CROWDED_STAY = 3, 0.5
MOST_EXPECTED = 1.2  # impostors in one cell, past which it counts as no more crowded
INTO_TAKEN = 1e-3  # for a move to a cell that is held, so that coupling looks elsewhere
LEAST_FREE = 0.15  # bounds what a cell gains by being free when others might have taken it
PARKED_STEPS = 3  # after which an impostor that makes way comes back to its cell
LONGEST_ASIDE = 4  # steps, after which it settles where it stepped aside to
WAY_SOFTENING = 0.01  # added to a square distance that may be zero

# Estimates: where the fleet is

BLURS = 6  # of 3×3 cells, for a cell's wider surroundings
NEAR_SHARE, WIDE_SHARE = 0.7, 0.3
# The surroundings add at most this to a count, and half of it at the second number. A thin cell is
# then lifted, and the quiet neighbour of a busy one hardly is.
MOST_FROM_AROUND, HALF_FROM_AROUND = 3, 6
FLOOR, FLOOR_DOUBLES_AT = 0.002, 10  # for every cell, and the mean count at which it is twice that
TRAFFIC_SHARE, TRAFFIC_PRIOR = 0.1, 100  # driving through, as a guess at presence
LANDING_PRIOR = 200  # all traffic, as a guess at one lag's destinations
POPULARITY_POWER = 0.75  # below 1, since steps to popular cells are mostly listed
NEXT_HOUR_SHARE = 0.5  # of the hours before and after, in each hour's counts
CLASS_PRIOR, CELL_HOUR_PRIOR = 200, 40
LEAST_LIFT = 0.2  # an empty hour may only have been withheld, so no cell is ever ruled out
LIFT_POWER = 0.7  # below 1, since a walker's last cell already follows the hour

# Estimates: staying

USUAL_STAY, USUAL_STAY_PRIOR = 0.4, 5  # with no counts at all
PACE_PRIOR, CELL_STAY_PRIOR = 10, 4
STICKY_STAYS, STICKY_PRIOR = 3, 10  # an unknown cell holds three arrivals in ten

# Estimates: roads

HOP_FROM_MINUTES = 0.3  # the weight of five-minute steps among the hops, for fleets with slow fixes
STEP_DISCOUNT = 0.3  # taken off each count, as a step seen rarely was seen by luck
STEP_PRIOR = 15  # goes to unlisted destinations
# For steps of some minutes: the prior, and how much of it goes to the guess from the streets.
GUESS_PRIOR, GUESS_SHARE = 100, 0.8
MOST_HOPS = 7  # in a wander: five minutes' drive on cells of a kilometre
STREET_PRIOR = 10  # hops from a cell, at which half of a wander is believed
COMPOSED_PRIOR = 200  # steps from a cell, at which they say as much as a wander
UNCOMPOSED = 0.5  # the weight of a step with no hop, beside one before and one after
WITHHELD_SHARE = 0.9  # of the steps that too few vehicles made, for composed ones never seen
LEAST_UNSEEN = 0.1  # keeps a sliver of unseen steps from getting all of that
LEAST_CHANCE = 0.001  # of a listed destination
# Smoothing leaves impostors off the main roads more often than vehicles, so the listed chances take
# back this share of the rest.
TAKEN_BACK = 0.3
WITHHELD_COUNT = 1.5  # a pattern with no count may have been made by up to two vehicles
PASS_PRIOR, TURN_PRIOR = WITHHELD_COUNT, 8  # junctions say less about a step of some minutes
FITTING_ROUNDS = 3  # of the junctions' margins, after which they hardly change

# Sequels: their priors given the cell before, and given the terminus. They grow by this power where
# most moves were withheld, since the few that are published are then there by luck.
SEQUEL_PRIORS, SEQUEL_DOUBT = (6, 10), 3
SEQUEL_DISCOUNT = 0.5  # like STEP_DISCOUNT
LEAST_OTHER_ROADS = 0.02  # keeps a sliver of other roads from getting all that was withheld

# With no counts at all: how far a step of each lag goes, and how its chance falls past that.
REACH_M = (500, 900, 1500, 2500, 1500, 2500, 3000, 3000)
REACH_POWER = -2.5
REACH_PRIOR, REACH_PRIOR_SHARE = 10, 0.01
REACH_BANDS = 4  # of distance, for each factor of e

# Rehearsal

ROUNDS, COOLING_ROUNDS = 16, 5  # each delays a model's loading; the last ones settle the noise
# Six aspects all correct a move's length at once. Any faster, and they overshoot and swing.
RATE, MOMENTUM = 0.22, 0.6
MOST_GAP = 2  # in one round, as a logarithm
# A round's steps at each cadence: these, one for so many counted, and no more than the last.
LEAST_STEPS, COUNTED_A_STEP, MOST_STEPS = 300, 8, (3000, 9000, 2000, 1500)
HOURS_A_ROUND = 5  # each starts later in the day, so that short ones cover all hours
# A walker lives as long as the fleet's tracks, in five-minute steps, but within these.
SHORTEST_LIFE, LONGEST_LIFE, LEAST_LIFE_STEPS = 100, 600, 24
LEAST_SILENCES = 0.005  # of steps, so that their weights are fitted at all
STAY_GAP_PRIOR, RATIO_PRIOR, TRIES_PRIOR = 0.5, 3, 10
SHRINKING = 0.5  # draws a factor with little evidence towards no effect
