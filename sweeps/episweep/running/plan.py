"""Everything that is decided about a study before any case is solved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from episweep_engine import InputError, Model, Settings, Task
from episweep_engine.language import refuse_beyond_tables

from ..design.checked import Design
from ..design.labelled import Arrays
from ..store.layout import Layout, choose_layout
from ..store.provenance import describe
from ..store.schema import Schema, has_exact_policy
from ..tasks import TASKS
from .settings import make_settings, read_switch

if TYPE_CHECKING:
    from episweep_engine.solving import Learner

MAX_CARRIED_POLICIES = 10_000
"""The cases of the largest sweep that carries each exact policy. A judgement: at some kilobytes
each, they would make the store of a larger one many times the size that was asked for."""
# A judgement, which only sizes blocks: from this many cases, a pilot saves this factor in time.
_MANY_CASES = 4096
_GAIN_OF_PREDICTION = 4


@dataclass(frozen=True)
class Plan:
    design: Design
    settings: Settings
    task: Task
    schema: Schema
    layout: Layout
    attrs: Mapping[str, object]
    case_seconds: float
    """A guess."""

    @property
    def case_bytes(self) -> int:
        return _case_bytes(self.design, self.schema)

    @property
    def carries_policy(self) -> bool:
        return has_exact_policy(self.schema.fields)

    @property
    def learns(self) -> bool:
        """Whether its cases may learn from each other. Policies for draws are too few and dear."""
        chooses_controls = TASKS[str(self.attrs["task"])].chooses_controls
        return chooses_controls and self.settings.pilot and not self.settings.across

    @property
    def learner(self) -> "Learner":
        """The task, if it `learns`."""
        return cast("Learner", self.task)

    @property
    def has_pilot(self) -> bool:
        return self.learns and self.learner.pool_size(self.design.count) > 0

    def for_one_worker(self) -> "Plan":
        """For a run in memory, whose layout no other machine has to agree with."""
        layout = _layout(self.design, self.schema, self.case_seconds, shared=False)
        return replace(self, layout=layout)

    def redone(
        self, model: Model, given: Arrays, settings: Settings, may_carry_policy: bool = True
    ) -> "Plan":
        design = Design(model, given, across=settings.across)
        name, text = str(self.attrs["task"]), self.attrs.get("study_text")
        may_carry_policy = may_carry_policy and self.carries_policy
        text = str(text) if text else None
        return plan_with(name, design, settings, self.schema.is_compact, text, may_carry_policy)


def make_plan(
    name: str, design: Design, keywords: Mapping[str, object], study_text: str | None = None
) -> Plan:
    """Check a study and lay it out, without compiling. `name` is the task's."""
    compact = read_switch("compact", keywords.get("compact", False))
    if keywords.get("across") is not None and "across" in TASKS[name].keywords:
        design = Design(design.model, design.given, across=keywords["across"])
    others = {key: value for key, value in keywords.items() if key != "compact"}
    return plan_with(name, design, make_settings(TASKS[name], design, others), compact, study_text)


def plan_with(
    name: str,
    design: Design,
    settings: Settings,
    compact: bool = False,
    study_text: str | None = None,
    may_carry_policy: bool = True,
) -> Plan:
    kind = TASKS[name]
    carries = may_carry_policy and kind.chooses_controls and design.count <= MAX_CARRIED_POLICIES
    task = kind.make(design.model, replace(settings, carries_policy=carries))
    refuse_beyond_tables(design.model, design.values_of, in_time=kind.has_trajectories)
    if kind.chooses_controls:
        design.refuse_crossed_bounds()
    schema = Schema(design, task, compact)
    if design.count >= 1 << 62:
        raise InputError(f"The design has {design.count:,} cases. Use a sample instead.")
    seconds = kind.case_seconds(design.model, settings) * _draw_count(design)
    if kind.chooses_controls and settings.pilot and design.count >= _MANY_CASES:
        seconds /= _GAIN_OF_PREDICTION
    attrs = describe(name, design, settings, study_text, schema.is_compact)
    return Plan(design, settings, task, schema, _layout(design, schema, seconds), attrs, seconds)


def _draw_count(design: Design) -> int:
    return math.prod(design.draws.values())


def _case_bytes(design: Design, schema: Schema) -> int:
    arrays = sum(column.ndim > 0 for column in design.columns.values())
    return schema.case_bytes + 8 * arrays * _draw_count(design)


def _layout(design: Design, schema: Schema, case_seconds: float, shared: bool = True) -> Layout:
    case_bytes = _case_bytes(design, schema)
    arrays, fills_lanes = len(schema.fields), bool(design.draws)
    return choose_layout(
        schema.sizes, case_seconds, case_bytes, arrays, shared, fills_lanes=fills_lanes
    )
