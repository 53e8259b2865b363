"""The facts about a model and its settings from which the optimiser's choices follow."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from ..compiler.objective import ObjectivePasses
from ..compiler.smoothness import has_kinks, has_singularities
from ..expressions import TIME
from ..runtime.tuning import ByKind, Tuning
from ..task import Settings

T = TypeVar("T")


@dataclass(frozen=True)
class Traits:
    """What kind of problem is to be solved, and how closely."""

    passes: ObjectivePasses
    settings: Settings
    tuning: Tuning
    is_predicted: bool = False
    """Whether cases begin from a prior."""
    care: float | None = None
    """If an audit allows them looser checks, that prior's `care`."""

    @cached_property
    def is_constrained(self) -> bool:
        """The tail of the draws' costs is posed as constraints too."""
        has_tail = self.settings.across and self.settings.risk
        return bool(self.passes.terminal or self.passes.path or has_tail)

    @cached_property
    def is_regular(self) -> bool:
        """Whether there are no constraints, and the cost is curved in every control.

        A run may ride a kink as it does a constraint, so there must be none of those either.
        """
        return not (self.is_constrained or self.is_kinked or any(self.passes.linear_controls))

    @property
    def is_kinked(self) -> bool:
        return self.passes.rounding_row is not None

    @property
    def is_held(self) -> bool:
        """Whether every control has a fixed count of decisions, whatever the mesh."""
        return min(self.passes.system.period_rows) >= 0

    @property
    def has_only_linear_limits(self) -> bool:
        return len(self.passes.linear_limits.limits) == len(self.passes.system.constraints)

    @cached_property
    def _state_paths(self) -> set[str]:
        linear = {each.name for each in self.passes.linear_limits.limits}
        return {each.name for each in self.passes.path} - linear

    @property
    def has_state_path(self) -> bool:
        """Whether some limit at all times is not linear in the decisions."""
        return bool(self._state_paths)

    @property
    def has_caps(self) -> bool:
        """Whether a run may ride such a limit. A floor only asks that a stock should last."""
        return bool(self._state_paths.difference(self.passes.floors))

    @cached_property
    def is_smooth(self) -> bool:
        """Whether a run under given controls converges at the integrator's full order."""
        system = self.passes.system
        formulas = [*system.rates, system.running_cost, *system.outputs]
        formulas += [each.expression for each in system.constraints]
        is_rough = has_kinks(formulas, system.x) or has_singularities(formulas, [*system.x, TIME])
        return not (is_rough or system.events.hidden or self.passes.pool_limits)

    @cached_property
    def has_outputs(self) -> bool:
        """Whether some result is first order in the controls' error, as a least cost is not.

        A draw's own cost is such a result, since the policy is not that draw's best. But along a
        cap, no search comes close enough for it to count.
        """
        return bool(
            self.passes.system.outputs or (self.settings.across and not self.has_state_path)
        )

    @property
    def needs_only_cost(self) -> bool:
        """Whether a predicted case shows nothing that is first order in its controls' error."""
        settings = self.settings
        shows_more = self.has_outputs or settings.keep or settings.gradients or settings.steps
        return bool(self.care and self.is_regular and not shows_more)

    @property
    def checks_outputs(self) -> bool:
        return self.has_outputs and self.settings.steps is None

    @property
    def same_cost(self) -> float:
        return self.tuning.same_constrained_cost if self.is_constrained else self.tuning.same_cost

    def choose(self, values: ByKind[T]) -> T:
        return values.regular if self.is_regular else values.other
