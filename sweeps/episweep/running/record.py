"""The record of what a sweep learnt from its own cases, and how that is told."""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from ..quantities import cases
from ..store.provenance import PILOT, mapping_in

if TYPE_CHECKING:
    from episweep_engine.solving import Learnt


def record_of(learnt: "Learnt | None", out_of_order: int) -> str:
    """For the result's attribute `pilot`."""
    counts = {"cases": 0, "basins": 0, "audited": 0, "found": 0, "out_of_order": out_of_order}
    if learnt:
        counts |= {"cases": learnt.pilot, "basins": len(learnt.prior.basins)}
        counts |= {"audited": learnt.audited, "found": learnt.found}
    return json.dumps(counts)


def told(attrs: Mapping[str, object]) -> Iterator[str]:
    """A line for an audit, if there was one, and a line for any cases that were out of order."""
    counts = mapping_in(attrs, PILOT) if PILOT in attrs else {}
    if counts.get("audited"):
        found = f"{counts['found']:,} had" if counts["found"] else "none had"
        end = (
            "" if counts["basins"] else " Predictions fell short, so every case was solved in full."
        )
        yield (
            f"Pilot: {cases(counts['cases'])}. Audit: {counts['audited']:,} more, of which {found} "
            f"a better optimum to learn.{end}"
        )
    if count := counts.get("out_of_order"):
        yield f"Solved again from tighter cases' optima: {cases(count)}, and others nearby."
