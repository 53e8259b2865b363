"""The model format: from text to a checked `Model`, without ever evaluating the text."""

from .names import canonical_name, spelt_out
from .old_stores import old_times
from .reader import parse_expression, parse_model
from .spans import refuse_beyond_tables
from .time_zero import later_by

__all__ = [
    "canonical_name",
    "later_by",
    "old_times",
    "parse_expression",
    "parse_model",
    "refuse_beyond_tables",
    "spelt_out",
]
