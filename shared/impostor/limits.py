"""Bounds that the library and the services share."""

DEFAULT_IMPOSTORS = 10
MAX_IMPOSTORS = 100

# In one region. Stored state packs such a cell into 16 bits.
MAX_CELLS = 65_000
# Each region has tables of its own in every worker, of some megabytes at least.
MAX_REGIONS = 250

# The paper's window: 15 hours covers nearly every gap between two stations.
WINDOW_S = 15 * 3600

# How far a query may be ahead of the wall clock. A fast replay that starts today runs some way.
MOST_AHEAD_S = 90 * 86_400

# Distinct cells that one vehicle may ask from within one interval.
MAX_RECORDS_PER_INTERVAL = 64

# The longest that an LBS's reply may be kept: ten years.
MAX_CACHE_S = 3650 * 86_400

# How many batches an evaluation scores: all that a day of 1,700 taxis gives the attacker.
DEFAULT_MAX_BATCHES = 130_000
