"""The check itself, and how it is told. Runs, `episweep status` and the report all call it."""

import math
from typing import NamedTuple

from episweep_engine import Loosening, Model, Settings

from ..design.labelled import describe_place
from ..quantities import cases
from ..store.provenance import model_from, settings_from
from ..tasks import TASKS
from .breaks import Accuracy, Break, Breaks
from .chains import Chain, chain_along
from .columns import columns_of
from .sweep import Sweep

# Judgements: as many names as a failure shows, and more starts than most cases get unasked.
_MAX_NAMES_SHOWN = 8
_MORE_STARTS = 32

Place = tuple[int, ...]


class Order(NamedTuple):
    breaks: int
    """How many cases do worse than a tighter one."""
    lines: list[str]
    """The finding, then any details, as plain sentences."""
    pairs: list[tuple[Place, Place]]
    """The worst few, each with the cheapest case that is tighter."""

    def summary(self) -> str:
        return "\n  ".join(self.lines)


def check_order(sweep: Sweep, model: Model | None = None) -> Order | None:
    """None unless the result is of optima, along some axis that only loosens the problem."""
    kind = TASKS.get(str(sweep.attrs.get("task")))
    if not (kind and kind.chooses_controls and sweep.sizes and "cost" in sweep.arrays):
        return None
    model = model or model_from(sweep.attrs)
    columns = columns_of(sweep, model)

    def range_of(entry: str) -> tuple[float, float]:
        low, high = (float(ends[columns[entry].entries[entry]]) for ends in columns[entry].ranges)
        return low, high

    loosening, distinct = Loosening(model, columns, range_of), dict.fromkeys(columns.values())
    found = (chain_along(dim, size, distinct, loosening) for dim, size in sweep.sizes.items())
    chains = [chain for chain in found if chain]
    # In a huge design an unset value stays NaN, which hides the inputs that it follows.
    followers = (entry for entry in columns if model.inputs[entry].op != "number")
    if not chains or any(math.isnan(range_of(entry)[0]) for entry in followers):
        return None
    settings = settings_from(sweep.attrs)
    accuracy = Accuracy(_relative(model, settings), loosening.cost_size())
    breaks = Breaks(sweep, chains, accuracy, -1.0 if model.maximize else 1.0)
    lines = [f"Out of order: {cases(breaks.count)} along {_names(breaks.broken or chains)}."]
    if breaks.worst:
        infeasible = f" ({breaks.infeasible:,} infeasible)" if breaks.infeasible else ""
        harm = "lower the greatest" if model.maximize else "raise the least"
        lines[0] = f"{lines[0][:-1]}{infeasible}. Loosening cannot {harm} cost."
        lines += [_worst(sweep, breaks, breaks.worst[0]), _advice(settings)]
    if breaks.has_unread:
        lines.append("Some costs could not be read. See: episweep status STORE --verify")
    return Order(breaks.count, lines, [_pair(sweep, breaks, each) for each in breaks.worst])


def _pair(sweep: Sweep, breaks: Breaks, case: Break) -> tuple[Place, Place]:
    axis, (_, at) = list(sweep.sizes).index(case.chain.dim), breaks.cheapest_tighter(case)
    return case.place, (*case.place[:axis], at, *case.place[axis + 1 :])


def _relative(model: Model, settings: Settings) -> float:
    """How far an ok case's cost may be from its least cost, relative to itself."""
    # A constraint that is held only to rtol may buy as much again.
    relative = settings.rtol * (2 if model.is_constrained else 1)
    # A fixed mesh has no error check. It resolves a control's kinks to second order.
    return relative + (1 / settings.steps**2 if settings.steps else 0)


def _names(chains: list[Chain]) -> str:
    names = list(dict.fromkeys(label for chain in chains for label in chain.labels))
    more = len(names) - _MAX_NAMES_SHOWN
    return ", ".join(names[:_MAX_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _worst(sweep: Sweep, breaks: Breaks, case: Break) -> str:
    place, dim = dict(zip(sweep.sizes, case.place, strict=True)), case.chain.dim
    cost, at = breaks.cheapest_tighter(case)
    cost *= breaks.sign
    own, other = "is infeasible", f"{cost:.6g}"
    if math.isfinite(case.cost):
        digits = max(6, 2 - math.floor(math.log10(case.excess)))
        own, other = f"costs {breaks.sign * case.cost:.{digits}g}", f"{cost:.{digits}g}"
    return (
        f"The worst, {describe_place(place, sweep.coords)}, {own}, "
        f"but with the tighter {describe_place({dim: at}, sweep.coords)} it costs {other}."
    )


def _advice(settings: Settings) -> str:
    starts = max(_MORE_STARTS, 4 * (settings.starts or 0))
    mesh = " Or the mesh is too coarse: raise `steps` or leave them out."
    # A sweep seldom keeps the controls that a guess needs, and a store refuses other settings.
    return (
        "Such a case missed the best policy. Solve the tighter case alone, then this one with "
        f"`guess=` that result; or run again with `starts={starts}` (into a new store, if any)."
    ) + (mesh if settings.steps else "")
