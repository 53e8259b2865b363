"""What 1% more of each bound, limit or parameter would change in one case, to first order."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from episweep_engine import label, split_entry, suffixed
from episweep_engine.expressions import evaluate

from ..analysis import reading
from .focus import Focus
from .policy import courses
from .words import named

STEP = 0.01


class Slope(NamedTuple):
    title: str
    change: float
    """In the result, for a `STEP` of the input: outwards for a bound or limit, else upwards."""
    value: float
    """The input as it is. NaN if its entries differ, or if it has no one size."""
    unit: str
    price: float = np.nan
    """Of a constraint: the gain for one more unit of room."""


def relaxations(focus: Focus) -> list[Slope]:
    """The gain from each bound and limit, the greatest first. A stratified one moves as a whole."""
    assert focus.course is not None
    found = list(_limits(focus))
    if any(each.touches_a_bound for name in focus.controls for each in courses(focus, name)):
        sign = 1 if focus.model.maximize else -1
        for end, outwards in (("max", sign), ("min", -sign)):
            bounds = {suffixed(each.name, end) for each in focus.model.controls}
            slopes = {n: outwards * s for n, s in _gradient(focus).items() if n in bounds}
            found += _by_name(focus, slopes, signed=False)
    return sorted(found, key=lambda each: -np.nan_to_num(each.change))


def sensitivities(focus: Focus) -> list[Slope]:
    """Of the cost or R0 to each parameter, the greatest first."""
    ends = ("min", "max")
    bounds = {suffixed(each.name, end) for each in focus.model.controls for end in ends}
    slopes = {name: slope for name, slope in _gradient(focus).items() if name not in bounds}
    return sorted(_by_name(focus, slopes, signed=True), key=lambda each: -abs(each.change))


def _gradient(focus: Focus) -> dict[str, float]:
    solved = focus.solved
    if solved is None or "input" not in solved.dims:
        return {}
    names = [str(name) for name in solved["input"].values]
    if "elasticity" in solved and "input" in solved["elasticity"].dims:
        sizes = np.array([float(focus.values[name]) or np.nan for name in names])
        slopes = solved["elasticity"].values * float(solved["R0"]) / sizes
    else:
        slopes = solved["cost_gradient"].values
    return {name: float(s) for name, s in zip(names, slopes, strict=True) if np.isfinite(s)}


def _by_name(focus: Focus, slopes: dict[str, float], signed: bool) -> list[Slope]:
    families: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for name, slope in slopes.items():
        families[split_entry(name)[0]].append((slope, float(np.mean(focus.values[name]))))
    found = []
    for name, pairs in families.items():
        slope, values = np.transpose(pairs)
        change = STEP * float(slope @ (values if signed else np.abs(values)))
        words = label(focus.model, name)
        found.append(Slope(named(words, name), change, _common(values), words.unit))
    return found


def _limits(focus: Focus) -> Iterator[Slope]:
    parts = Counter(each.name for each in focus.model.constraints)
    # A chain has one price for both its ends, so no one limit gives it a scale.
    limits = {
        each.name: float(np.mean(evaluate([each.limit], focus.values)[0]))
        for each in focus.model.constraints
        if parts[each.name] == 1 + each.is_equality
    }
    for name in dict.fromkeys(split_entry(each)[0] for each in parts):
        if (price := suffixed(name, "price")) not in focus.case:
            continue
        array = focus.case[price].rename(name)
        entries = reading.entries(array, reading.strata_of(focus.case, array))
        prices, sizes = np.transpose([(float(x), limits.get(key, np.nan)) for key, x in entries])
        change = STEP * float(prices @ np.abs(sizes)) if sizes.any() else np.nan
        words = label(focus.model, name)
        highest = float(prices[np.argmax(np.abs(prices))])
        yield Slope(named(words, name), change, _common(sizes), words.unit, highest)


def _common(values: np.ndarray) -> float:
    return float(values[0]) if (values == values[0]).all() else np.nan
