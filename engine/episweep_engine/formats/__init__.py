"""The one reader of text, TOML and tables, as people and spreadsheets save them."""

from .calendar import DAY, UNEVEN, Hints, Times, date_at, moment, one_date, seconds_in, spelt
from .headings import heading
from .layout import TOTAL_TOLERANCE, is_total
from .periods import periods
from .series import course, outside_the_run, repeated
from .tables import Table, parse_table, read_table
from .text import FilePath, folded, read_text
from .time_column import foreign_unit, holds_values, name_disorder, read_times
from .toml import TomlDocument, TooManyMistakes
from .toml_scan import KeyPath

__all__ = [
    "DAY",
    "TOTAL_TOLERANCE",
    "UNEVEN",
    "FilePath",
    "Hints",
    "KeyPath",
    "Table",
    "Times",
    "TomlDocument",
    "TooManyMistakes",
    "course",
    "date_at",
    "folded",
    "foreign_unit",
    "heading",
    "holds_values",
    "is_total",
    "moment",
    "name_disorder",
    "one_date",
    "outside_the_run",
    "parse_table",
    "periods",
    "read_table",
    "read_text",
    "read_times",
    "repeated",
    "seconds_in",
    "spelt",
]
