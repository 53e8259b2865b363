"""From a problem's traits to its plan: which methods, starts and rules it gets."""

from dataclasses import replace
from typing import NamedTuple

from ..runtime.doubling import CURVED, CURVED_COST, GRADED, JUMPING, Convergence
from ..runtime.kernel_runner import KernelRunner
from .attempts import Method
from .methods.forward_backward import ForwardBackward
from .methods.lbfgs import LBFGS
from .methods.newton import Newton
from .methods.sqp import SQP
from .plan import Plan
from .rules import RULES
from .starts import SOURCES, shapes
from .starts.evolved import evolved
from .starts.start import Start
from .traits import Traits


class _Methods(NamedTuple):
    """The fields of a `Plan` that name its methods."""

    start: Method
    final: Method
    large_mesh: Method
    has_newton_plan: bool = False


def make_plan(traits: Traits, runner: KernelRunner, is_ill_conditioned: bool = False) -> Plan:
    """Newton steps come first in a regular problem that `is_ill_conditioned`."""
    settings, tuning, max_nodes = traits.settings, traits.tuning, _max_newton_nodes(traits, runner)
    newton = Newton(traits, max_nodes) if max_nodes else None
    is_small = runner.layout.size <= tuning.few_variables
    methods = _methods(traits, newton, is_small, is_ill_conditioned)
    is_plain = traits.is_regular and not is_ill_conditioned
    # Even a case that seemed ill-conditioned keeps to L-BFGS in singles while that serves it. Many
    # only needed a finer mesh, and Newton steps would take three times as long.
    in_singles = traits.is_regular and _suits_singles(traits)
    first, later = _starts(traits, methods.start, is_plain)
    margin = tuning.first_cost_margin.regular if is_plain else tuning.first_cost_margin.other
    margin = (
        tuning.pilot.cost_margin * settings.rtol if traits.is_predicted and is_plain else margin
    )
    plan = Plan(
        traits,
        methods.start,
        methods.final,
        methods.large_mesh,
        single_method=LBFGS(traits, in_singles=True) if in_singles else None,
        newton_fallback=newton,
        first_starts=first,
        later_starts=later,
        is_ill_conditioned=is_ill_conditioned,
        convergence=_convergence(traits, is_plain),
        first_cost_margin=margin,
        # Across draws under a path constraint, a finer mesh is dear and seldom settles the rest.
        steady_levels=1 if settings.across and traits.has_state_path else tuning.steady_levels,
        newton_plan=make_plan(traits, runner, True) if methods.has_newton_plan else None,
    )
    rules = (rule for rule in RULES if rule.name not in tuning.rules_off and rule.suits(plan))
    return replace(plan, rules=tuple(rules))


def _methods(traits: Traits, newton: Newton | None, is_small: bool, is_forced: bool) -> _Methods:
    """`docs/design.md` has these choices as a table."""
    passes, settings, lbfgs, sqp = traits.passes, traits.settings, LBFGS(traits), SQP(traits)
    if settings.method == "fbs":
        sweep = ForwardBackward(traits)
        return _Methods(sweep, sweep, sweep)
    if settings.across:
        return _Methods(sqp, sqp, sqp)
    if newton and is_forced:
        return _Methods(newton, newton, lbfgs)
    if traits.is_regular:
        return _Methods(lbfgs, lbfgs, lbfgs, bool(newton) and not settings.steps)

    # Along a cap or a kink, L-BFGS is thousands of passes from an optimum, and SQP needs a walk
    # back for each decision there. Newton steps cost the cube of the states instead.
    if newton and is_small and (traits.has_state_path or traits.is_kinked):
        if traits.is_held and not (traits.is_kinked or any(passes.linear_controls)):
            # A barrier finds the better basins, and SQP then needs fewer meshes.
            return _Methods(newton, SQP(traits, traits.tuning.sqp.max_pieces_along_caps), newton)
        return _Methods(newton, newton, lbfgs)
    if traits.has_caps and not traits.is_held:
        return _Methods(lbfgs, lbfgs, lbfgs)

    # One control that changes freely has little to share out, and L-BFGS has far cheaper steps.
    shares = len(passes.system.u) > 1 or traits.is_held or bool(passes.path)
    is_large = len(passes.system.x) >= traits.tuning.sqp.min_states
    method = sqp if (shares and traits.is_constrained) or is_large else lbfgs
    # Outputs are first order in a switching time, which Newton steps place best.
    controls = zip(passes.system.free_controls, passes.linear_controls, strict=True)
    switches = traits.checks_outputs and any(linear and not each.held for each, linear in controls)
    return _Methods(method, newton if newton and is_small and switches else method, method)


def _max_newton_nodes(traits: Traits, runner: KernelRunner) -> int:
    """The largest mesh on which Newton steps can be taken. Every thread needs their memory."""
    tuning, settings, layout = traits.tuning, traits.settings, runner.layout
    if settings.method == "fbs" or settings.across or layout.size > tuning.max_newton_variables:
        return 0
    return tuning.max_newton_bytes // (8 * runner.packing.width * layout.record_rows)


def _suits_singles(traits: Traits) -> bool:
    passes, settings = traits.passes, traits.settings
    is_default = settings.steps is None and settings.method != "fbs" and not settings.across
    is_smooth = not (passes.system.jumps or passes.has_events or passes.integrator.is_implicit)
    is_loose = settings.rtol >= traits.tuning.min_single_rtol
    return is_default and is_smooth and is_loose


def _starts(traits: Traits, method: Method, is_plain: bool) -> tuple[tuple[Start, ...], ...]:
    """The first starts, and the later ones."""
    settings = traits.settings
    usual = tuple(start for source in SOURCES for start in source(traits))
    if settings.starts:
        usual = (*usual[: settings.starts], *evolved(traits, range(settings.starts - len(usual))))
    if is_plain and settings.method != "fbs":
        return usual[:1], usual[1:]
    may_be_linear = traits.has_only_linear_limits and not traits.is_kinked
    if isinstance(method, SQP) and may_be_linear and not settings.starts:
        count = 2 if settings.guess else 1
        return (*usual[:count], shapes.no_effort(traits)), usual[count:]
    return usual, ()


def _convergence(traits: Traits, is_plain: bool) -> Convergence:
    system = traits.passes.system
    if system.output_jumps:
        convergence = JUMPING
    elif system.jumps or system.events.hidden or not is_plain:
        convergence = GRADED
    else:
        convergence = CURVED if traits.has_outputs else CURVED_COST
    return convergence.at_order(traits.passes.integrator.order)
