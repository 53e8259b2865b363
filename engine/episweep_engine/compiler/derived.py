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
    """A model's passes, with its controls `free` or prescribed. Nothing here compiles."""

    def __init__(
        self,
        model: Model,
        integrator: Integrator,
        free: bool,
        keeps: bool,
        is_adaptive: bool,
        schedule: Mapping[str, Series] | None = None,
    ) -> None:
        self.system, self._integrator = System(model, free, schedule or {}), integrator
        self._free, self._keeps = free, keeps
        self.is_adaptive = is_adaptive

    @cached_property
    def tracing(self) -> TracePass:
        is_narrow = not self._free and len(self.system.x) <= _MAX_STATES_FOR_DOUBLE_WIDTH
        packing = Packing(register_width() * (2 if is_narrow else 1))
        # Deciding at run time whether to keep trajectories would slow long runs by a tenth.
        return TracePass(self.system, self._integrator, packing, self._keeps, self.is_adaptive)

    @cached_property
    def objective(self) -> ObjectivePasses:
        packing = Packing(register_width())
        return ObjectivePasses(self.system, self._integrator, packing, is_searched=self._free)

    @cached_property
    def trace_rows(self) -> Tabulator:
        return Tabulator(self.tracing.constants.rows)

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


_remembered = lru_cache(_MAX_KEPT)(Derived)


def derive(
    model: Model,
    integrator: Integrator,
    free: bool,
    keeps: bool,
    is_adaptive: bool,
    schedule: Mapping[str, Series],
) -> Derived:
    if schedule:
        return Derived(model, integrator, free, keeps, is_adaptive, schedule)
    return _remembered(model, integrator, free, keeps, is_adaptive)
