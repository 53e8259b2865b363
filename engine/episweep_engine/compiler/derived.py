"""What is derived from a model. It is kept between calls, since deriving it takes 20 ms."""

from collections.abc import Mapping
from functools import cached_property, lru_cache

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.simd.cpu import register_width
from episweep_kernels.simd.vectors import Packing

from ..expressions import Evaluator, substitute
from ..model import Model, Series
from .objective import ObjectivePasses
from .system import System
from .table import Tabulator
from .tracing import TracePass

# By trial: a model with up to this many states runs two registers of cases side by side, since one
# would wait on latency.
_MAX_STATES_FOR_DOUBLE_WIDTH = 8
# A judgement: a program goes back and forth among at most this many models.
_MAX_KEPT = 16


class Derived:
    """The passes of a system. Nothing here compiles."""

    def __init__(
        self,
        system: System,
        integrator: Integrator,
        keeps: bool,
        is_adaptive: bool,
        in_singles: bool,
    ) -> None:
        self.system, self._integrator = system, integrator
        self._trace_options = keeps, is_adaptive, in_singles

    @cached_property
    def tracing(self) -> TracePass:
        is_narrow = not self.system.u and len(self.system.x) <= _MAX_STATES_FOR_DOUBLE_WIDTH
        packing = Packing(register_width() * (2 if is_narrow else 1))
        # Deciding at run time whether to keep trajectories would slow long runs by a tenth.
        return TracePass(self.system, self._integrator, packing, *self._trace_options)

    @cached_property
    def trace_rows(self) -> Tabulator:
        return Tabulator(self.tracing.constants.rows)

    @cached_property
    def objective(self) -> ObjectivePasses:
        packing, is_searched = Packing(register_width()), bool(self.system.u)
        return ObjectivePasses(self.system, self._integrator, packing, is_searched)

    @cached_property
    def objective_rows(self) -> Tabulator:
        return Tabulator(self.objective.constants.rows)

    @cached_property
    def fastest_rate(self) -> Evaluator:
        return Evaluator([self.system.fastest_rate])

    @cached_property
    def first_rate(self) -> Tabulator:
        """The fastest rate in the initial states."""
        starts = dict(zip(self.system.x, self.system.leading_rows, strict=False))
        return Tabulator(substitute([self.system.fastest_rate], starts))


derive = lru_cache(_MAX_KEPT)(Derived)


@lru_cache(_MAX_KEPT)
def _unscheduled(model: Model, free: bool) -> System:
    return System(model, free, {})


def system_of(model: Model, free: bool, schedule: Mapping[str, Series]) -> System:
    """The model with its controls `free` or prescribed."""
    return System(model, free, schedule) if schedule else _unscheduled(model, free)
