"""The policies from which searches begin. `start.py` says what a start must provide.

This is multistart (Martí 2003).
"""

from collections.abc import Callable, Sequence

from ..traits import Traits
from . import given, shapes
from .start import Start

SOURCES: Sequence[Callable[[Traits], list[Start]]] = (
    given.guess,
    shapes.constants,
    shapes.one_at_a_time,
)
"""Each gives the starts, if any, that it has for a kind of problem.

Every case gets them all, unless `starts=n` takes the first n. A regular problem searches the very
first to its end, and drops each of the others once it joins that one."""
