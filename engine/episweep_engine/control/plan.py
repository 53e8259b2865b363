"""The optimiser's choices for one model and its settings. `planning.py` makes them."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ..runtime.doubling import HELD, Convergence
from ..runtime.policy import Group
from .attempts import Method, Origin
from .starts.start import Start
from .traits import Traits


class Rule(NamedTuple):
    """A reason to search again. `rules/__init__.py` lists them."""

    apply: Callable[..., Any]
    """Takes a `Solver`, the attempts and what they found, and returns the candidates to go on with.
    A rule that follows whole cases is a `Restart` instead."""
    follows: Origin
    suits: Callable[["Plan"], object] = lambda plan: True

    @property
    def name(self) -> str:
        return self.apply.__name__


@dataclass(frozen=True)
class Plan:
    """Every choice that does not depend on a case's numbers. Print it to see them."""

    traits: Traits
    start_method: Method
    """For rough searches."""
    final_method: Method
    large_mesh_method: Method
    """For a mesh that those two do not fit."""
    single_method: Method | None
    """Takes the place of them all, for as long as single precision serves a case."""
    newton_fallback: Method | None
    first_starts: tuple[Start, ...]
    later_starts: tuple[Start, ...]
    """Every case gets these too, but drops each one as soon as it joins the first."""
    is_ill_conditioned: bool
    """Whether this is the plan for the cases of a regular problem in which L-BFGS gets nowhere."""
    convergence: Convergence
    first_cost_margin: float
    steady_levels: int
    newton_plan: "Plan | None"
    """The plan for the cases that L-BFGS finds hard, if Newton steps could take them."""
    rules: tuple[Rule, ...] = ()

    @property
    def is_plain(self) -> bool:
        return self.traits.is_regular and not self.is_ill_conditioned

    @property
    def can_predict(self) -> bool:
        """Whether a case may begin from a prediction. An optimum beside a trigger has no basin that
        a search keeps to, and the textbook sweep is asked for as it stands."""
        has_triggers = any(event.when for event in self.traits.passes.system.model.events)
        return not has_triggers and self.traits.settings.method != "fbs"

    @property
    def predicts_meshes(self) -> bool:
        """Whether a predicted case skips the coarse meshes.

        Without curvature, L-BFGS takes more passes the finer its mesh, so it needs them.
        """
        method = self.start_method
        is_scaled = self.traits.is_regular or method.is_second_order or method.works_in_decisions
        return is_scaled and method is self.final_method and not self.traits.settings.steps

    @property
    def starts(self) -> tuple[Start, ...]:
        return self.first_starts + self.later_starts

    def method_for(self, group: Group, is_rough: bool) -> Method:
        method = self.start_method if is_rough else self.final_method
        return method if method.fits(group) else self.large_mesh_method

    def only_integrates_on(self, group: Group) -> bool:
        """Whether such a mesh has no part in the unknowns, or in where the constraints are held."""
        return self.traits.is_held and self.method_for(group, False).works_in_decisions

    def convergence_on(self, group: Group) -> Convergence:
        usual = self.convergence
        if self.only_integrates_on(group) and self.traits.is_smooth:
            usual = HELD.at_order(self.traits.passes.integrator.order)
        if self.traits.care is None:
            return usual
        # The pilot has shown that these meshes are fine enough, which a further one would have to.
        multiple = self.traits.tuning.pilot.error_share * usual.last
        if self.is_plain:  # more care has made its meshes finer, and its searches closer
            return usual._replace(only=multiple)
        multiple *= self.traits.care
        if self.traits.has_outputs:
            return usual._replace(only=multiple)
        # A rough search leaves its cost loose, so the change from that may be small by chance.
        return Convergence(multiple, 0.0, multiple if self.predicts_meshes else np.nan)

    def __str__(self) -> str:
        lines = []
        for name in (field.name for field in fields(self)[1:]):
            value = getattr(self, name)
            if name.endswith(("starts", "rules")):
                value = ", ".join(each.name for each in value)
            elif isinstance(value, Plan):
                value = f"\n{value}".replace("\n", "\n    ")
            lines.append(f"{name}: {value}")
        return "\n".join(lines)
