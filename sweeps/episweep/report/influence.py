"""Which of the things that a design varies matters most.

The measure is the share of a result's variance that each explains alone: Pearson's correlation
ratio, which for independent inputs is the first-order Sobol index. It is exact along a grid. For a
sampled input it is the adjusted R squared of a polynomial in the input's ranks.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from episweep_engine import Array, Label, split_entry

from ..store.provenance import input_names
from .pictures import varies
from .survey import Profile, Survey
from .words import MOST_DETAILS, Finding, amount, named, share, span, within, words_for

# Judgements: cases for each term of the polynomial, its highest degree, and the share of a sample
# at either end of an input that shows which way it acts.
_CASES_A_TERM, _HIGHEST_DEGREE, _END = 5, 6, 0.1
# A judgement: a smaller share of the variance is not worth naming.
_LEAST = 0.02


class Influence(NamedTuple):
    name: Hashable
    """A dimension, or an input that varies along one."""
    share: float
    points: Array
    """Values or labels. Those of a sampled input stand for a tenth of the cases each."""
    means: Array
    """Of the result at each point."""
    is_exact: bool

    @property
    def is_whole(self) -> bool:
        """Whether nothing else moves the result, so that each mean is its very value."""
        return self.is_exact and self.share > 1 - 1e-9


def influences(ds: xr.Dataset, survey: Survey) -> list[Influence]:
    """On the survey's headline, the greatest first."""
    spread = survey.results.get(survey.headline or "")
    if spread is None or not spread.variance > 0 or not varies(np.r_[spread.low, spread.high]):
        return []
    found = [
        _along(dim, ds[dim].values, profile, spread.variance)
        for dim, profile in survey.profiles.items()
        if np.count_nonzero(profile.ok) > 1
    ]
    y, inputs = survey.columns[str(survey.headline)], input_names(ds)
    for name, x in survey.columns.items():
        base = name if name in inputs else split_entry(name)[0]
        if base in inputs and any(
            d in survey.sizes.keys() - survey.profiles for d in ds[base].dims
        ):
            known = np.isfinite(y) & ~np.isnan(x)
            if known.sum() >= 2 * _CASES_A_TERM and x[known].min() < x[known].max():
                found.append(_sampled(name, x[known], y[known]))
    return sorted(found, key=lambda each: -each.share)


def _along(dim: Hashable, points: Array, profile: Profile, variance: float) -> Influence:
    known = np.flatnonzero(profile.ok)
    known = known[np.argsort(points[known])] if points.dtype.kind in "fiu" else known
    means, weights = profile.mean[known], profile.ok[known]
    between = np.average((means - np.average(means, weights=weights)) ** 2, weights=weights)
    return Influence(dim, min(float(between / variance), 1.0), points[known], means, True)


def _sampled(name: str, x: Array, y: Array) -> Influence:
    count = len(y)
    degree = min(count // _CASES_A_TERM - 1, _HIGHEST_DEGREE, len(np.unique(x)) - 1)
    terms = np.polynomial.legendre.legvander(2 * rankdata(x) / count - 1, degree)
    left = np.sum((y - terms @ np.linalg.lstsq(terms, y)[0]) ** 2) / (count - degree - 1)
    explained = max(1 - left / y.var(ddof=1), 0.0) if y.var() else 0.0
    parts = np.array_split(np.argsort(x), min(round(1 / _END), count // _CASES_A_TERM))
    points, means = (np.array([each[part].mean() for part in parts]) for each in (x, y))
    return Influence(name, float(explained), points, means, False)


def what_matters(
    ds: xr.Dataset, survey: Survey, ranked: Sequence[Influence], local: str
) -> Finding | None:
    """`local` is a sentence on the inputs of one case, if there is one."""
    title, words = "What matters most", words_for(ds, survey.headline)
    if not ranked:
        return Finding(title, local) if local else None
    first, *others = (each for each in ranked if each.share >= _LEAST or each is ranked[0])
    if first.share < _LEAST:
        text = f"No input alone explains {_LEAST:.0%} of the variance in {within(words)}."
        return Finding(title, text, [local] * bool(local))
    text = f"{_explains(ds, first)} of the variance in {within(words)}. {_trend(ds, first, words)}"
    details = [f"{_explains(ds, each)}." for each in others[:MOST_DETAILS]]
    return Finding(title, text, details + [local] * bool(local))


def _explains(ds: xr.Dataset, influence: Influence) -> str:
    name, size = influence.name, share(influence.share, 1, 2)
    subject = (
        f"The {name}" if name in ("scenario", "strategy") else named(words_for(ds, name), name)
    )
    size = "all" if influence.is_whole else size if influence.is_exact else f"about {size}"
    return f"{subject} explains {size}"


def _trend(ds: xr.Dataset, influence: Influence, words: Label) -> str:
    points, means = influence.points, influence.means
    result = within(words)
    if not influence.is_whole:
        result = "the mean cost" if result == "cost" else f"the mean of {result}"
    low, high = int(np.argmin(means)), int(np.argmax(means))
    if points.dtype.kind not in "fiu":
        least, most = amount(means[low]), amount(means[high], words.unit)
        ends = f"from {least} for {points[low]} to {most} for {points[high]}"
        return f"It takes {result} {ends}."
    text = f"As it goes {span(points[0], points[-1], words_for(ds, influence.name).unit)}, "
    text += f"{result} goes {span(means[0], means[-1], words.unit)}"
    for at, word in ((low, "least"), (high, "greatest")):
        if np.abs(means[at] - means[[0, -1]]).min() > _END * np.ptp(means):
            text += f", and is {word} ({amount(means[at])}) at {amount(points[at])}"
    return f"{text}."
