"""One HTML page about a result, which needs no network and runs no script."""

from collections.abc import Iterator
from functools import partial
from importlib.resources import files

import xarray as xr
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from episweep_engine import DRAW_STATUS, InputError, Status
from episweep_engine.display import optimality, section_html, statement
from episweep_engine.formats import FilePath

from .. import plot
from ..analysis.reading import by_draw, check_dataset, draw_dims
from ..order.check import check_order
from ..order.sweep import Sweep
from ..store.provenance import model_of, study_text_of, versions_in
from ..tasks import TASKS
from . import tables
from .exhibits import Exhibits, Picture, main_outputs, picture
from .output import replacing
from .rerun import script
from .survey import Survey


def report(ds: xr.Dataset, path: FilePath) -> None:
    """Write a result as one self-contained HTML page.

    It has the model, the design, counts by status and where the failures lie, the plots and tables
    that suit the design, and how to run it again. The result may be unfinished, or exceed memory.
    """
    check_dataset(ds, "report")
    if "status" not in ds or 0 in ds.sizes.values():
        raise InputError(
            "report: the Dataset has no cases with a status. Pass a result of simulate, optimize, "
            "threshold, run or open_store."
        )
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    with replacing(path) as file:
        file.write(template.render(_contents(ds)))


def _contents(ds: xr.Dataset) -> dict[str, object]:
    model, task = model_of(ds), str(ds.attrs.get("task"))
    kind, order = TASKS.get(task), check_order(Sweep.of_dataset(ds, model), model)
    cases = Survey(ds[["status"]], None) if draw_dims(ds) else None
    blame = ds.get(DRAW_STATUS.name) if cases else None
    ds = by_draw(ds).drop_vars([DRAW_STATUS.name] * (blame is not None))
    outputs = main_outputs(ds, model)
    survey = Survey(ds, outputs[0] if outputs else None)
    exhibits, cases = Exhibits(ds, survey, outputs), cases or survey
    ok, pending = cases.counts[Status.OK], cases.counts[Status.PENDING]
    diagram = picture("Compartments and flows.", partial(plot.flow_diagram, model))
    # Of a policy's draws, only those that made it fail show where the trouble lies.
    at_fault = survey if blame is None else Survey(ds[["status"]].assign(status=blame), None)
    failures = [tables.failure_table(ds, at_fault), *exhibits.failures()]
    derived = optimality(model) if kind and kind.chooses_controls else []
    return {
        "model": model,
        "task": kind.title if kind else task,
        "cases": cases.cases,
        "counts": {"ok": ok, "failed": cases.cases - ok - pending, "pending": pending},
        "design": tables.design_table(ds, survey),
        "defaults": tables.defaults_table(model, survey),
        "status": [tables.status_table(cases), *failures],
        "order": order,
        "accuracy": tables.result_table(survey, diagnostics=True),
        "results": [tables.result_table(survey, diagnostics=False), *exhibits.results()]
        if ok
        else [],
        "diagram": [diagram] if isinstance(diagram, Picture) else [],
        # The only markup that is let through, and it escapes every name itself.
        "equations": [Markup(section_html(model, each)) for each in statement(model)],
        "optimality": [Markup(section_html(model, each)) for each in derived],
        "study": study_text_of(ds),
        "script": script(ds),
        "versions": "; also ".join(_versions(ds)),
    }


def _versions(ds: xr.Dataset) -> Iterator[str]:
    try:
        for versions in versions_in(ds.attrs):
            yield ", ".join(f"{name} {each}" for name, each in versions.items())
    except (AttributeError, TypeError, ValueError):
        yield "unknown versions"
