"""Mending the cases that the order check shows to be in a wrong basin, and others like them.

Each lesson is kept before any case changes, and a case takes an answer only if that is cheaper. So
a run that is killed here, or several that do this at once, end with the same store.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from episweep_engine import Array, Status

from ..design.checked import at_places, drawn
from ..order.check import Order
from ..store.protocol import Store
from .learning import Course
from .plan import Plan
from .session import Session

if TYPE_CHECKING:
    from episweep_engine.solving import Prior

# A judgement: each lesson passes over the whole sweep, and the first mends nearly all that any can.
_MAX_LESSONS = 4
# A judgement: a lesson's points are chosen from this many cases.
_POOL = 1024
_MENDED = "mended"

Arrays = dict[str, Array]


class Result(NamedTuple):
    """A finished result, wherever it is held."""

    store: Store | None
    check: Callable[[], Order | None]
    read: Callable[[int], Arrays]
    write: Callable[[int, Arrays], None]


def mend(
    plan: Plan, result: Result, session: Session, prior: "Prior | None"
) -> tuple[Order | None, int]:
    """The order check afterwards, and how many cases it found at first."""
    from episweep_engine.solving import Prior, packed, unpacked

    store, lessons, counts = result.store, list[Prior](), list[int]()
    # A block that has been solved again since needs the lessons too.
    if store and not session.has_solved and (done := store.recall(_MENDED)):
        return result.check(), int(done)
    while True:
        name = f"lesson.{len(lessons)}"
        if (data := store.recall(name) if store else None) is None:
            order = result.check()
            is_stuck = len(lessons) == _MAX_LESSONS or (order and order.breaks in counts)
            if not (order and order.breaks) or is_stuck:
                break
            lesson = _lesson(plan, order, session.course, [prior, *lessons])
            data = b"%d\n%s" % (order.breaks, packed(lesson))
            data = store.remember(name, data) if store else data
        count, _, data = data.partition(b"\n")
        counts.append(int(count))
        lessons.append(unpacked(Prior, data))
        session.try_lesson(lessons[-1], partial(_take_cheaper, plan, result))
    if store and lessons:
        store.remember(_MENDED, b"%d" % counts[0])
    return order, counts[0] if counts else 0


def _lesson(plan: Plan, order: Order, course: Course, priors: list["Prior | None"]) -> "Prior":
    columns, shape = plan.design.columns, plan.layout.shape
    looser, tighter = (
        at_places(columns, [*np.transpose(each)]) for each in zip(*order.pairs, strict=True)
    )
    sample = drawn(columns, shape, min(_POOL, plan.design.count))
    pool = {name: np.r_[each, sample[name]] if each.ndim else each for name, each in looser.items()}
    return course.follow(plan.learner.learn_lesson(pool, tighter, len(order.pairs), priors))


def _take_cheaper(plan: Plan, result: Result, block: int, found: Mapping[str, Array]) -> None:
    held, sign = result.read(block), -1 if plan.design.model.maximize else 1
    gain = sign * (held["cost"] - found["cost"])
    is_better = (gain > plan.settings.rtol * np.abs(held["cost"])) | (held["status"] != Status.OK)
    is_better &= found["status"] == Status.OK
    if is_better.any():
        for name, values in held.items():
            values[is_better] = found[name][is_better]
        result.write(block, held)
