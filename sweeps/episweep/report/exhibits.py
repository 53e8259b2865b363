"""The plots and tables that suit a design."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from episweep_engine import InputError, Model, split_entry, suffixed

from .. import plot
from ..analysis import reading
from ..analysis.dominance import Dominance
from ..analysis.economics import cost_effectiveness
from ..analysis.prcc import prcc
from ..analysis.sobol import sobol
from ..plot.selection import is_geometric, thinned
from ..plot.sheet import BLUE, RED, Sheet, axis_label, input_label, plain
from ..store.provenance import across_in
from .rows import scalar_names
from .survey import DIAGNOSTICS, Survey
from .tables import MOST_ROWS, Table, case_table, shown

_DOTS_PER_INCH = 170
_PIXELS_PER_INCH = 96
_MOST_OUTPUTS = 6
_MOST_PANELS = 12
_MOST_LINES = 7
# Judgements that keep a report quick. This many rows give a PRCC a standard error of 0.007 at most.
_MOST_IN_PRCC = 20_000
_MOST_IN_ANALYSIS = 2_000_000


class Picture(NamedTuple):
    caption: str
    data: str
    """A PNG image in base 64."""
    width: int


Exhibit = Picture | Table | str
"""A string is a remark, such as why an analysis does not apply."""


def picture(caption: str, draw: Callable[[], Figure]) -> Picture | str:
    image = io.BytesIO()
    try:
        with warnings.catch_warnings():
            # The figures carry their own notes on failed cases.
            warnings.simplefilter("ignore")
            figure = draw()
            figure.savefig(image, format="png", dpi=_DOTS_PER_INCH)
    except InputError as error:
        return f"Not drawn: {caption} {error}"
    width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
    return Picture(caption, base64.b64encode(image.getvalue()).decode(), width)


def main_outputs(ds: xr.Dataset, model: Model) -> list[str]:
    """The results worth a plot, the most telling first. An entry is spelt like `cases[old]`."""
    has_cost = any(cost.op != "number" for cost in model.costs)
    wanted = ["R0", *["objective"] * bool(across_in(ds.attrs)), *["cost"] * has_cost]
    wanted += [suffixed(each.name, "price") for each in model.constraints]
    # An output whose name was taken has an underscore added.
    wanted += [name for each in model.outputs for name in (each.name, suffixed(each.name, ""))]
    wanted += [f"endemic_{state}" for state in model.infected[:2]]
    found = {
        key
        for name in scalar_names(ds)
        if ds[name].dtype.kind == "f" and name not in DIAGNOSTICS and "input" not in ds[name].dims
        for key, _ in reading.entries(ds[name], reading.strata_of(ds, ds[name]))
    }
    return [name for name in dict.fromkeys(wanted) if name in found]


class Exhibits:
    def __init__(self, ds: xr.Dataset, survey: Survey, outputs: Sequence[str]) -> None:
        self._ds, self._survey = ds, survey
        spreads = survey.results
        self._outputs = [o for o in outputs if spreads[o].low < spreads[o].high][:_MOST_OUTPUTS]
        self._dims = [dim for dim, size in survey.sizes.items() if size > 1]
        self._sample = next((dim for dim in ("sample", "case") if dim in self._dims), None)
        effects = {dim: profile.effect for dim, profile in survey.profiles.items()}
        axes = [dim for dim in self._dims if dim not in ("sample", "case", "strategy")]
        self._axes = sorted(axes, key=lambda dim: -effects.get(dim, math.inf))
        """The dimensions of grids and scenarios, the most influential first."""

    def results(self) -> Iterator[Exhibit]:
        if 1 < self._survey.cases <= MOST_ROWS // 2:
            names = dict.fromkeys(split_entry(name)[0] for name in self._outputs)
            yield case_table(self._ds, ["status", *names], "Every case.")
        if self._outputs:
            yield from self._grids()
            yield from self._samples()
            yield from self._strategies()
        if "input" in self._ds.dims:
            slopes = [each for each in self._ds.data_vars.values() if "input" in each.dims]
            ds, where = self._slice(["sample"] * any("sample" in each.dims for each in slopes))
            yield picture(f"Local sensitivity to each input{where}.", partial(plot.tornado, ds))
        yield from self._courses()

    def failures(self) -> Iterator[Exhibit]:
        if self._survey.failures and self._survey.profiles:
            caption = "The share of the cases run that failed, at each value of each dimension."
            yield picture(caption, partial(self._profiles, None))

    def _slice(self, kept: Sequence[Hashable | None]) -> tuple[xr.Dataset, str]:
        """The result along some dimensions, at a typical point of the others."""
        ds = self._ds.isel({dim: 0 for dim, size in self._survey.sizes.items() if size == 1})
        places = {dim: self._typical(dim) for dim in self._dims if dim not in kept}
        where = ", ".join(f"{dim} = {shown(ds[dim].values[at])}" for dim, at in places.items())
        return ds.isel(places), f", at {where}" if where else ""

    def _typical(self, dim: Hashable) -> int:
        """The middle of a grid or the first label, among the points where most cases are ok."""
        size = self._survey.sizes[dim]
        wanted = (size - 1) // 2 if self._ds[dim].dtype.kind == "f" else 0
        if dim not in self._survey.profiles:
            return wanted
        ok = self._survey.profiles[dim].ok
        sound = np.flatnonzero(ok >= 0.9 * ok.max())
        return int(sound[np.argmin(np.abs(sound - wanted))])

    def _grids(self) -> Iterator[Exhibit]:
        candidates = [*self._axes, *(dim for dim in self._dims if dim == "strategy")]
        pair = sorted(candidates[:2], key=lambda dim: (dim == "strategy", -self._ds.sizes[dim]))
        is_grid = any(self._ds[dim].dtype.kind == "f" for dim in pair)
        if self._survey.profiles and (len(self._dims) > 2 or not is_grid):
            caption = f"{self._outputs[0]} along each dimension, over all values of the others."
            yield picture(caption, partial(self._profiles, self._outputs[0]))
        if is_grid:
            ds, where = self._slice([*pair, "sample"])
            for name in self._outputs:
                caption = f"{name} over {' and '.join(map(str, pair))}{where}."
                yield picture(caption, partial(plot.surface, ds, name, *map(str, pair)))

    def _profiles(self, output: str | None) -> Figure:
        """Each dimension's effect on an output, or else on the share of failures."""
        profiles = list(self._survey.profiles.items())[:_MOST_PANELS]
        label = axis_label(reading.variable(self._ds, output, "report")) if output else "Failed (%)"
        sheet = Sheet(None, len(profiles), size=(4.6, 2.8))
        for axes, (dim, profile) in zip(sheet.axes, profiles, strict=True):
            x, is_numeric = self._ds[dim].values, self._ds[dim].dtype.kind in "fiu"
            if not is_numeric:
                ticks = [plain(label) for label in x]
                x = np.arange(len(x))
                if len(x) <= 16:
                    axes.set_xticks(x, ticks, rotation=30, ha="right")
            order = np.argsort(x)
            style = ("-" if is_numeric else "") + ("o" if len(x) <= 12 or not is_numeric else "")
            if output is None:
                share = 100 * profile.failed / np.where(profile.run > 0, profile.run, np.nan)
                axes.plot(x[order], share[order], style, color=RED, markersize=3)
            else:
                band = axes.fill_between if is_numeric else partial(axes.vlines, linewidth=8)
                band(x[order], profile.low[order], profile.high[order], color=BLUE, alpha=0.15)
                axes.plot(x[order], profile.mean[order], style, color=BLUE, markersize=3)
            if is_geometric(x):
                axes.set_xscale("log")
            axes.set_xlabel(input_label(self._ds[dim]))
            axes.set_ylabel(label)
            axes.update_datalim([(x.min(), 0), (x.max(), 0)], updatey=False)
            if axes is not sheet.ax:
                axes.sharey(sheet.ax)
        sheet.note("the line is the mean of the ok cases, and the band their range" * bool(output))
        return sheet.finish()

    def _samples(self) -> Iterator[Exhibit]:
        if self._sample is None or self._ds.sizes[self._sample] < 10:
            return
        ds, where = self._slice([self._sample])
        # What belongs to a shared policy is the same in all its draws.
        outputs = [o for o in self._outputs if self._sample in ds[split_entry(o)[0]].dims]
        if not outputs:
            return
        name, size = outputs[0], ds.sizes[self._sample]
        yield picture(f"{name} against each sampled input{where}.", partial(plot.scatter, ds, name))
        is_saltelli = any(each.attrs.get("sampling") == "saltelli" for each in ds.coords.values())
        if is_saltelli and size > _MOST_IN_ANALYSIS:
            yield "The sample is too large for Sobol indices here. Use episweep.sobol."
            return
        if not is_saltelli:
            ds, note = thinned(ds, [self._sample], _MOST_IN_PRCC)
            where += f", {note}" if note else ""
        analysis, title = (sobol, "Sobol indices of") if is_saltelli else (prcc, "PRCC with")
        for name in outputs[:2]:
            draw = partial(lambda name: plot.tornado(analysis(ds, name)), name)
            yield picture(f"{title} {name}{where}.", draw)

    def _strategies(self) -> Iterator[Exhibit]:
        if "strategy" not in self._dims:
            return
        ds, where = self._slice(["strategy", *self._axes[:2]])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                point, at = self._slice(["strategy"])
                compared = cost_effectiveness(point).compute()
        except InputError as error:
            yield f"Strategies are not ranked: {error}"
            return
        yield _ranking(compared, f"Strategies against {compared.attrs.get('comparator')}{at}.")
        cloud, at = self._slice(["strategy", "sample"])
        if cloud["status"].size <= _MOST_IN_ANALYSIS:
            yield picture(f"Cost and effect{at}.", partial(plot.cost_effectiveness, cloud))
        if self._axes and ds["status"].size <= _MOST_IN_ANALYSIS:
            yield picture(f"The cheapest strategy{where}.", partial(plot.best_strategy, ds))

    def _courses(self) -> Iterator[Exhibit]:
        kept = [str(name) for name, each in self._ds.data_vars.items() if "time" in each.dims]
        if not kept:
            return
        if self._survey.cases > _MOST_LINES:
            pooled = ["sample"] if "sample" in self._dims else self._dims
            ds, where = self._slice(pooled)
            names = [name for name in kept if not name.startswith("adjoint_")] or kept
            draw = partial(plot.bands, ds, names[:_MOST_PANELS])
            yield picture(f"Trajectories across the cases{where}.", draw)
            return
        for caption, kind in (
            ("States.", plot.trajectories),
            ("Controls and their bounds.", plot.controls),
            ("Adjoints: what one more unit of each state adds to the cost.", plot.adjoints),
        ):
            drawn = picture(caption, partial(kind, self._ds))
            if isinstance(drawn, Picture) or "`keep`" not in drawn:
                yield drawn


def _ranking(compared: xr.Dataset, caption: str) -> Table:
    words = [Dominance(int(code)).name.lower() for code in compared["dominance"].values]
    table = compared[["cost", "averted", "acer", "icer"]].assign(dominance=("strategy", words))
    return case_table(table.sortby("averted"), list(map(str, table.data_vars)), caption)
