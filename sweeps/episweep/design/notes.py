"""Columns of a table of cases that the model never reads. They stay out of stores and reports."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from episweep_engine.formats import heading

HEADER = "table_header"
"""The attribute of a design's variable that gives the heading of the column that it came from."""


def is_note(name: Hashable, dims: Sequence[Hashable], attrs: Mapping[Any, object]) -> bool:
    """For a coordinate that is no input. One that labels its dimension is a note only by name."""
    is_label = tuple(dims) == (name,)
    return HEADER in attrs and (not is_label or heading(str(attrs[HEADER])).is_notes)
