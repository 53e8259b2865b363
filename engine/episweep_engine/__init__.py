"""From model text to answers for one block of cases, on NumPy arrays.

Callers use the names listed here, those that each subpackage lists, and `expressions`. The
subpackages are imported apart because two are slow to load: `solving` needs numba, `display` sympy.
"""

from .errors import InputError, suggestion, warn
from .flows.terms import Term, Terms
from .halting import Halt, Halted
from .inputs import Array, Inputs, moving_inputs, policy_inputs, resolve_inputs, select
from .labels import Label, label, result_label
from .loosening import Loosening
from .model import Interpolation, Model, Series, TimeZero, entries_named, split_entry, suffixed
from .notice import NOTICE
from .policy_text import exact_series
from .status import Status
from .task import (
    DRAW_STATUS,
    EXACT_POLICY,
    STATUS,
    TRAJECTORY_FLOOR,
    Settings,
    Task,
    Variable,
    blank_of,
)

__all__ = [
    "DRAW_STATUS",
    "EXACT_POLICY",
    "NOTICE",
    "STATUS",
    "TRAJECTORY_FLOOR",
    "Array",
    "Halt",
    "Halted",
    "InputError",
    "Inputs",
    "Interpolation",
    "Label",
    "Loosening",
    "Model",
    "Series",
    "Settings",
    "Status",
    "Task",
    "Term",
    "Terms",
    "TimeZero",
    "Variable",
    "blank_of",
    "entries_named",
    "exact_series",
    "label",
    "moving_inputs",
    "policy_inputs",
    "resolve_inputs",
    "result_label",
    "select",
    "split_entry",
    "suffixed",
    "suggestion",
    "warn",
]
