"""The sentences that a report leads with. Every number in them is computed from the result."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from episweep_engine import InputError, Settings, Status, split_entry, suffixed

from ..analysis import reading
from ..order.check import Order
from ..store.provenance import input_names
from ..store.schema import INPUT_MARK
from ..tasks import SIMULATE
from . import slopes
from .focus import Focus, solve, trajectory_name
from .influence import Influence
from .pictures import varies
from .policy import moment, policy_lines
from .survey import Survey
from .tables import region_of, status_of
from .words import amount, listed, named, setting, share, shown, span, within, words_for

# Judgements: the runners-up that a sentence can hold, and cases that place a 5th percentile.
_MOST_OTHERS, _MOST_BASELINES = 3, 2_000
# Judgements: a gain for 1% more room that is not worth having, as a share of the cost, and a share
# of the variance that is not worth naming.
_NO_GAIN, _NO_INFLUENCE = 1e-5, 0.02


class Finding(NamedTuple):
    title: str
    text: str
    details: Sequence[str] = ()
    is_warning: bool = False


class Findings:
    """`ds` has each draw as a case, and `outputs` are its results, the most telling first."""

    def __init__(
        self, ds: xr.Dataset, survey: Survey, focus: Focus, outputs: Sequence[str]
    ) -> None:
        self._ds, self._survey, self._focus, self._outputs = ds, survey, focus, outputs
        self._words = words_for(ds, survey.headline)
        self._name = within(self._words)

    def all(self, influences: Sequence[Influence]) -> list[Finding]:
        is_policy = self._focus.kind.chooses_controls and self._focus.course is not None
        found = [self._policy(), self._saving()] if is_policy else [self._range(), self._outbreak()]
        found += [self._influence(influences), self._relaxing() if is_policy else None]
        found += [Finding("Caution", each, is_warning=True) for each in self._focus.remarks]
        return list(filter(None, found))

    def case(self) -> str:
        """Which case the sentences and the first pictures are of."""
        ds, place = self._ds, self._focus.place
        dims = [dim for dim in place if ds.sizes[dim] > 1]
        if not dims:
            return ""
        rules = ["nearest to the model's own values"] * bool({*dims} - {"sample", "strategy"})
        rules += [f"with the median {self._name} of the sample"] * ("sample" in dims)
        rules += ["of the best strategy"] * ("strategy" in dims)
        case = self._focus.case
        names = [dim for dim in dims if dim in ds.coords]
        names += [
            n for n in input_names(ds) if {"sample", "case"} & {*ds[n].dims} and not case[n].ndim
        ]
        where = listed([setting(ds, name, case[name].values[()]) for name in names], "; ")
        return f"The case shown is the ok one {' and '.join(rules)}{': ' * bool(where)}{where}."

    def _policy(self) -> Finding:
        focus, text = self._focus, ""
        if "strategy" in focus.place and (count := self._ds.sizes["strategy"]) > 1:
            text = f"Of the {count:,} strategies, the best is {focus.case['strategy'].item()}."
        for dim in focus.draws:
            text += f" One policy serves all {self._ds.sizes[dim]:,} draws."
        return Finding("The best policy", text.strip(), list(policy_lines(focus)))

    def _saving(self) -> Finding | None:
        focus, title = (
            self._focus,
            "What it gains" if self._focus.model.maximize else "What it saves",
        )
        best, idle = focus.course, focus.baseline
        if best is None or idle is None or "cost" not in best:
            return None
        in_use = any(
            np.any(focus.values[suffixed(c.name, "baseline")]) for c in focus.model.controls
        )
        against = "every control at its baseline" if in_use else "no control"
        if failed := reading.status_counts(idle):
            reason = f"With {against} the run ends as {next(iter(failed))}"
            return Finding(title, f"{reason}, so there is nothing to compare with.")
        mean = " on average over the draws" * bool(focus.draws)
        text = f"Against {against}, {self._name} {self._change(idle, best, 'cost')}{mean}."
        text += self._breaches(idle, best) + self._savings_elsewhere()
        details = []
        for name in dict.fromkeys(split_entry(each)[0] for each in self._outputs):
            if (
                name != "cost"
                and name in idle
                and name in best
                and self._total(best, name) is not None
            ):
                subject = words_for(best, name).text + self._in_all(best, name)
                details.append(f"{subject}: {self._change(idle, best, name)}.")
        return Finding(title, text, details[: _MOST_OTHERS + 1])

    def _total(self, ds: xr.Dataset, name: str) -> float | None:
        """The mean over draws and the sum over strata. Peaks of strata have no sum."""
        strata = [dim for dim in ds[name].dims if dim not in self._focus.draws]
        kinds = {o.kind for o in self._focus.model.outputs if split_entry(o.name)[0] == name}
        if strata and kinds & {"peak", "peak_time"}:
            return None
        return float(ds[name].sum(strata, skipna=False).mean(skipna=False))

    def _in_all(self, ds: xr.Dataset, name: str) -> str:
        return ", summed over the groups" * bool({*ds[name].dims} - {*self._focus.draws})

    def _change(self, idle: xr.Dataset, best: xr.Dataset, name: str) -> str:
        old, new = (self._total(each, name) or 0.0 for each in (idle, best))
        unit = words_for(best, name).unit
        if not varies(np.r_[old, new]):
            return f"stays at {amount(new, unit)}"
        is_time = any(o.kind == "peak_time" and o.name == name for o in self._focus.model.outputs)
        has_ratio = old > 0 and 0 <= new < 10 * old and not is_time
        by = f" by {share(abs(new - old), old, 2)}," if has_ratio else ""
        return f"{'falls' if new < old else 'rises'}{by} {span(old, new, unit)}"

    def _breaches(self, idle: xr.Dataset, best: xr.Dataset) -> str:
        """Why the baseline is no answer, which matters most where it is the cheaper."""
        model, values = self._focus.model, self._focus.values
        broken = [
            model.labels.get(name, name)
            for name in dict.fromkeys(split_entry(each.name)[0] for each in model.constraints)
            if (slack := suffixed(name, "slack")) in best
            and idle[slack].min() < 10 * min(float(best[slack].min()), 0)
        ]
        if broken:
            return f" The baseline breaks the limit on {listed(broken)}, which the policy keeps."
        for name in (each.name for each in model.controls):
            low, usual, high = (values[suffixed(name, end)] for end in ("min", "baseline", "max"))
            if np.any((usual < low) | (usual > high)):
                return " The baseline lies outside the bounds that the policy must keep to."
        return ""

    def _savings_elsewhere(self) -> str:
        survey, ds = self._survey, self._ds
        if len(survey.rows) < 2 or "strategy" in survey.sizes or "cost" not in survey.columns:
            return ""
        rows = np.random.default_rng(0).permutation(len(survey.rows))[:_MOST_BASELINES]
        marks, inputs = {name: ds[name].attrs[INPUT_MARK] for name in input_names(ds)}, {}
        for key in sorted(survey.columns, key=lambda key: key in marks):
            base = key if key in marks else split_entry(key)[0]
            if base in marks and not np.isnan(values := survey.columns[key][rows]).any():
                inputs[marks[base] + key[len(base) :]] = xr.DataArray(values, dims="case")
        try:
            idle = solve(SIMULATE, self._focus.model, inputs, Settings())["cost"].values
        except InputError:
            return ""
        if not (inputs and (idle > 0).all()):
            return ""
        change = survey.columns["cost"][rows] / idle - 1
        is_all = len(rows) == survey.counts[Status.OK]
        ends = np.quantile(change, [0, 1] if is_all else [0.05, 0.95])
        kind = "draws" if self._focus.draws else "ok cases"
        scope = (
            f"all {len(rows):,} {kind}"
            if is_all
            else f"nine in ten of {len(rows):,} {kind} drawn at random"
        )
        if (ends < 0).all() or (ends > 0).all():
            low, high = (share(each, 1, 2) for each in np.sort(np.abs(ends)))
            size = low if low == high else f"{low} to {high}"
            return f" In {scope} it {'falls' if ends[0] < 0 else 'rises'} by {size}."
        return f" In {scope} it changes by {ends[0]:+.0%} to {ends[1]:+.0%}."

    def _range(self) -> Finding | None:
        survey, unit = self._survey, self._words.unit
        spread = survey.results.get(survey.headline or "")
        if spread is None or not spread.count:
            return None
        text = f"{self._words.text} is {amount(spread.high, unit, 4)}"
        if varies(np.r_[spread.low, spread.high]):
            text = f"{self._words.text} runs {span(spread.low, spread.high, unit)}"
            text += f", with a median of {amount(spread.quantiles(0.5)[0])}"
        elif spread.count > 1:
            text += " in every ok case"
        if survey.headline != "R0" or self._focus.kind.has_trajectories:
            return Finding("The result", f"{text}.")
        if spread.low > 1 or spread.high <= 1:
            verdict = (
                "above 1, so infection can"
                if spread.low > 1
                else "not above 1, so infection cannot"
            )
            return Finding("The result", f"{text}. That is {verdict} invade.")
        above = share(survey.above_one, spread.count)
        text += f". It is above 1, so that infection can invade, in {above} of the ok cases."
        return Finding("The result", text)

    def _outbreak(self) -> Finding | None:
        if (course := self._focus.course) is None:
            return None
        lines, infected = [], {split_entry(name)[0] for name in self._focus.model.infected}
        for state in [s for s in self._focus.states if s in infected or not infected][
            :_MOST_OTHERS
        ]:
            array = course[name := trajectory_name(course, state)]
            path = array.sum([dim for dim in array.dims if dim != "time"]).values
            (text, unit), top = words_for(course, name), int(np.argmax(path))
            text += ", summed over the groups" * (array.ndim > 1)
            if varies(np.r_[path[top], max(path[0], path[-1])]):
                peak = f"{amount(path[top], unit)} at {moment(course['time'], course['time'].values[top])}"
                lines.append(f"{text}: a peak of {peak}, and {amount(path[-1])} at the end.")
            elif varies(path):
                lines.append(f"{text}: {span(path[0], path[-1], unit)}, with no peak between.")
        return Finding("The epidemic", "", lines) if lines else None

    def _influence(self, influences: Sequence[Influence]) -> Finding | None:
        title, local = "What matters most", self._local() if len(influences) < 2 else ""
        if not influences:
            return Finding(title, local) if local else None
        first, *others = influences
        ranked = [
            f"{self._title(each)} explains {share(each.share, 1, 2)}."
            for each in others[:_MOST_OTHERS]
            if each.share >= _NO_INFLUENCE
        ]
        if others and first.share < _NO_INFLUENCE:
            return Finding(title, f"No input alone explains 2% of the variance in {self._name}.")
        text = f"{self._title(first)}."
        if others:
            size = ("" if first.is_exact else "about ") + share(first.share, 1, 2)
            text = f"{self._title(first)} explains {size} of the variance in {self._name}."
        return Finding(
            title, f"{text} {self._trend(first, bool(others))}", [*ranked, *[local] * bool(local)]
        )

    def _title(self, influence: Influence) -> str:
        if influence.name in ("scenario", "strategy"):
            return f"The {influence.name}"
        return named(words_for(self._ds, influence.name), influence.name)

    def _trend(self, influence: Influence, is_mean: bool) -> str:
        points, means, unit = influence.points, influence.means, self._words.unit
        result = f"{'the mean of ' * (is_mean or not influence.is_exact)}{self._name}"
        result = result.replace("the mean of cost", "the mean cost")
        low, high = int(np.argmin(means)), int(np.argmax(means))
        if points.dtype.kind not in "fiu":
            ends = (
                f"{amount(means[low])} for {points[low]}",
                f"{amount(means[high], unit)} for {points[high]}",
            )
            return f"{result[0].upper()}{result[1:]} runs from {ends[0]} to {ends[1]}."
        own = words_for(self._ds, influence.name).unit
        text = f"As it goes {span(points[0], points[-1], own)}, {result} goes "
        text += span(means[0], means[-1], unit)
        margin = np.ptp(means) / 10
        for at, word in ((low, "least"), (high, "greatest")):
            if min(abs(means[at] - means[0]), abs(means[at] - means[-1])) > margin:
                text += f", and is {word} ({amount(means[at])}) at {amount(points[at])}"
        return f"{text}."

    def _local(self) -> str:
        name = self._survey.headline
        if name not in ("cost", "R0") or not (found := slopes.sensitivities(self._focus)):
            return ""
        size = abs(float(self._focus.case[name].compute().mean()))
        if not size or abs(found[0].change) < _NO_GAIN * size:
            return ""
        parts = [f"{each.title}, {each.change / size:+.2%}" for each in found[:_MOST_OTHERS]]
        return f"For 1% more of one input, {self._name} changes most with: {'; '.join(parts)}."

    def _relaxing(self) -> Finding | None:
        focus, title = self._focus, "Worth relaxing"
        name = "objective" if focus.draws else "cost"
        if name not in focus.case:
            return None
        words, size = words_for(focus.case, name), abs(float(focus.case[name].compute().mean()))
        verb = f"{'raises' if focus.model.maximize else 'lowers'} {within(words)} by about"
        lines = []
        for each in slopes.relaxations(focus):
            now = f", now {amount(each.value, each.unit)}" if np.isfinite(each.value) else ""
            price = amount(abs(each.price), words.unit)
            if abs(each.change) > _NO_GAIN * size:
                gain = amount(abs(each.change), words.unit, 2)
                gain += f" ({amount(100 * abs(each.change) / size, '', 2)}%)" if size else ""
                step = "1% more room" if each.change > 0 else "1% less"
                text = f"{each.title}{now}: {step} {verb} {gain}."
                text += f" One unit is worth {price}." * bool(np.isfinite(each.price))
                is_share = each.value == 1 and np.isnan(each.price)
                lines.append(text + " That holds only if it can pass 1." * is_share)
            elif np.isnan(each.change) and abs(each.price) > _NO_GAIN * size:
                lines.append(f"{each.title}{now}: one more unit of room {verb} {price}.")
        if lines:
            return Finding(title, lines[0], lines[1 : 1 + _MOST_OTHERS])
        if focus.remarks:
            return None
        return Finding(
            title, "Nothing: no bound or limit holds the policy back, but for bounds of 0."
        )


def flagged(ds: xr.Dataset, cases: Survey, at_fault: Survey, order: Order | None) -> Finding:
    """`at_fault` has the inputs of the cases, or of the draws, that failed."""
    pending, total = cases.counts[Status.PENDING], cases.cases
    failed = total - pending - cases.counts[Status.OK]
    text = f"{failed:,} of {total:,} cases ({share(failed, total)}). They have no results."
    if total == 1 and not pending:
        text = "The case failed." if failed else "Nothing. The case passed every check."
    elif not failed:
        text = f"None of the {total - pending:,} cases{' that have run' * bool(pending)}."
    details = list(_causes(ds, cases, at_fault))
    if pending:
        details.append(f"{pending:,} cases have not run, and the rest need not be typical of them.")
    if order and order.breaks:
        details.append(f"{order.lines[0]} Such a case missed the best policy; see Status.")
    return Finding("Flagged", text, details, is_warning=bool(details))


def _causes(ds: xr.Dataset, cases: Survey, at_fault: Survey) -> Iterator[str]:
    for code, count in cases.counts.most_common():
        if code > Status.OK:
            failure, status = at_fault.failures.get(code), status_of(code)
            region = region_of(ds, at_fault, failure) if failure else []
            places = [f"{words_for(ds, name).text} = {values}" for name, values in region]
            where = f", all with {listed(places[:_MOST_OTHERS], ' and ')}" * bool(places)
            yield f"{shown(float(count), 1)} {status.meaning}{where}. {status.advice}"
