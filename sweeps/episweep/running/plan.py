"""Everything that is decided about a study before any case is solved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from episweep_engine import InputError, Task

from ..design.checked import Design
from ..store.layout import Layout, choose_layout
from ..store.provenance import describe
from ..store.schema import Schema
from ..tasks import TASKS
from .settings import make_settings


@dataclass(frozen=True)
class Plan:
    design: Design
    task: Task
    schema: Schema
    layout: Layout
    attrs: Mapping[str, object]
    case_seconds: float
    """A guess."""

    def for_one_worker(self) -> "Plan":
        """For a run in memory, whose layout no other machine has to agree with."""
        layout = _layout(self.design, self.schema, self.case_seconds, shared=False)
        return replace(self, layout=layout)


def make_plan(
    name: str, design: Design, keywords: Mapping[str, object], study_text: str | None = None
) -> Plan:
    """Check a study and lay it out, without compiling. `name` is the task's."""
    kind = TASKS[name]
    settings = make_settings(kind, design, keywords)
    task = kind.make(design.model, settings)
    if kind.chooses_controls:
        design.refuse_crossed_bounds()
    schema = Schema(design, task)
    if design.count >= 1 << 62:
        raise InputError(f"The design has {design.count:,} cases. Use a sample instead.")
    seconds = kind.case_seconds(design.model, settings)
    attrs = describe(name, design, settings, study_text)
    return Plan(design, task, schema, _layout(design, schema, seconds), attrs, seconds)


def _layout(design: Design, schema: Schema, case_seconds: float, shared: bool = True) -> Layout:
    swept = sum(column.ndim > 0 for column in design.columns.values())
    case_bytes = schema.case_bytes + 8 * swept
    return choose_layout(schema.sizes, case_seconds, case_bytes, len(schema.fields), shared)
