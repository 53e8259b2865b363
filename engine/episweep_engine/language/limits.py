"""How large a model may be. Each limit is checked before the work that it bounds."""

LONGEST_FORMULA = 100_000
DEEPEST_FORMULA = 100
LONGEST_NAME = 100
MOST_STATES = 1_024
MOST_CONTROLS = 256
MOST_LABELS = 1_024
MOST_INDICES = 6
MOST_ENTRIES = 100_000
"""Values and formulas in a whole model, once strata are expanded."""
MOST_TERMS = 1_000_000
"""Names, numbers and operations in a whole model, once strata and sums are expanded."""
MOST_SERIES_POINTS = 1_000_000
