"""Optimisation under a tuning of our choice, which the public functions do not offer."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import xarray as xr

from episweep.design.checked import Design
from episweep.running.driver import run_in_memory
from episweep.running.plan import make_plan
from episweep.running.schedulers import scheduler_for
from episweep_engine import Model
from episweep_engine.solving import Across, Learner, Tuning


def optimize_with(tuning: Tuning, model: Model, inputs=None, **keywords) -> xr.Dataset:
    """As `episweep.optimize`, in memory and on one thread."""
    plan = make_plan("optimize", Design(model, inputs), keywords)
    settings = replace(plan.settings, carries_policy=plan.carries_policy)
    task = (Across if settings.across else Learner)(model, settings, tuning)
    done = run_in_memory(replace(plan, task=task), scheduler_for(workers=1), progress=False)
    return done.plan.schema.dataset(done.arrays, done.plan.attrs)


def without(*rules: str) -> Tuning:
    return Tuning(rules_off=frozenset(rules))


@contextmanager
def rules_fired() -> Iterator[Counter[str]]:
    """Counts the attempts that each rule makes, from the engine's log."""
    counts, logger, handler = (
        Counter[str](),
        logging.getLogger("episweep_engine"),
        logging.Handler(),
    )

    def count(record: logging.LogRecord) -> None:
        if record.msg.startswith("%s: %d"):
            counts[record.args[0]] += record.args[1]

    level, handler.emit = logger.level, count
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield counts
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
