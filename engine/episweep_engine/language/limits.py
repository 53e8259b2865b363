"""How large a model may be. Each limit is checked before the work that it bounds.

Each is a judgement: room for real models, against the time and memory that a mistaken file can
take. None is a measured capacity.
"""

# A formula may have enough characters for a sum over `MAX_STATES` states, at 100 a term.
MAX_FORMULA_LENGTH = 200_000
# A formula may nest this deep: the parser makes seven calls a level, and Python allows 1,000.
MAX_DEPTH = 100
# A name may fill a line. The search for a remedy for an unknown name is quadratic in its length.
MAX_NAME_LENGTH = 100
# A label or a unit may have enough characters for three lines beside an axis.
MAX_LABEL_LENGTH = 120
# A model may have enough states for an SEIR of 500 groups.
MAX_STATES = 2_048
# A model may have a control for each of those groups.
MAX_CONTROLS = 512
# A state with a larger stratum would pass the limit on states by itself.
MAX_LABELS = MAX_STATES
# A name may have enough indices for a contact matrix between groups with three strata each.
MAX_INDICES = 6
# With strata expanded, a model may have enough values and formulas for a 500 by 500 matrix.
MAX_ENTRIES = 300_000
# With strata and sums expanded, a model may have ten names, numbers and operations an entry.
MAX_TERMS = 3_000_000
# An event may list enough times, each of which is an input, for twenty years of weeks.
MAX_EVENT_TIMES = 1_024
# The time tables together may have enough rows for a century of hourly values.
MAX_SERIES_POINTS = 1_000_000
