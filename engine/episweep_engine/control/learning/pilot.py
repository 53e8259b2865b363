"""How a sweep learns: it solves a pilot in full, fits a prior to that, and audits the prior.

The work is asked for and not done here, so that the caller can share it out and keep it. All of it
comes before any other case is solved, so what an audit finds is learnt in time for them all.
"""

import logging
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ...inputs import Array, Inputs, select
from ...runtime.tuning import PilotTuning
from ..plan import Plan
from .audit import compare
from .fitting import basins_to_try, fit_basins
from .optimum import Optima
from .prior import Prior, Scales, farness, spread_out

_log = logging.getLogger(__name__)


class Request(NamedTuple):
    """Cases whose optima are wanted. With no prior, each is searched as widely as one alone."""

    inputs: Inputs
    size: int
    prior: Prior | None = None
    tests: bool = False
    """Whether they are solved from the prior's basins or not at all."""


class Learnt(NamedTuple):
    prior: Prior
    pilot: int
    """The cases that were first solved in full."""
    audited: int = 0
    """The further cases that were solved both in full and from a prior."""
    found: int = 0
    """How many of those had a better optimum than that prior led to."""


def pool_size(plan: Plan, count: int) -> int:
    """From how many of a sweep's cases its pilot is chosen. It is 0 if there is no pilot."""
    tuning = plan.traits.tuning.pilot
    if count <= plan.traits.choose(tuning.max_cases_alone):
        return 0
    audited = tuning.max_audits * tuning.wide_audit_factor * _audit_size(tuning, count)
    return min(audited + tuning.pool_factor * _pilot_size(tuning, count), count)


def _pilot_size(tuning: PilotTuning, count: int) -> int:
    return min(round(tuning.size_factor * count**0.5), tuning.max_size)


def _audit_size(tuning: PilotTuning, count: int) -> int:
    """It is 0 if the sweep is too small for predictions."""
    least = min(tuning.min_audit, tuning.max_audit_share * count)
    wanted = max(tuning.audit_share * _pilot_size(tuning, count), least)
    return round(wanted) if count >= min(tuning.min_cases) else 0


def learn(plan: Plan, pool: Inputs, count: int) -> Generator[Request, Optima, Learnt]:
    """The `pool` is a random sample of a sweep of `count` cases."""
    tuning = plan.traits.tuning.pilot
    points, size = Scales.of(pool)(pool), _pilot_size(tuning, count)
    # The audits take the first of the pool, and the pilot is spread over the rest.
    batch = _audit_size(tuning, count)
    shape = tuning.max_audits, tuning.wide_audit_factor, batch
    audits = np.arange(np.prod(shape)).reshape(shape)
    others = points[:, audits.size :]

    wanted = max(tuning.probe_factor * count**0.25, min(tuning.probe_share * count, size))
    wanted = max(round(wanted), plan.traits.choose(tuning.min_probes))
    probes = audits.size + spread_out(others, wanted)
    optima = yield Request(select(pool, probes), len(probes))
    is_wide = yield from _needs_wide_search(plan, select(pool, probes), optima)
    plain = Prior.plain(is_wide)
    if is_wide:  # predictions would save much, but a small audit cannot show that they are safe
        is_large = batch >= tuning.min_audit
    else:
        work = count * np.mean([each.work for each in optima if each] or [np.inf])
        is_large = count >= plan.traits.choose(tuning.min_cases) and work >= tuning.min_work
    if not (batch and is_large and plan.can_predict):
        return Learnt(plain, len(probes))
    cases = audits.size + spread_out(others, max(size, wanted))
    return (yield from _audited(plan, pool, plain, cases, audits, optima))


def _needs_wide_search(
    plan: Plan, probes: Inputs, optima: Optima
) -> Generator[Request, Optima, bool]:
    """Whether some probe is dearer without it. A gain on the first mesh may be gone by the last."""
    gainers = [case for case, each in enumerate(optima) if each and each.has_gained]
    if not gainers:
        return False
    plain = yield Request(select(probes, np.array(gainers)), len(gainers), Prior.plain(False))
    findings = compare(plan.traits, plain, [optima[case] for case in gainers])
    return not all(plain) or bool(findings.is_missed.any())


def _audited(
    plan: Plan, pool: Inputs, plain: Prior, cases: Array, audits: Array, optima: Optima
) -> Generator[Request, Optima, Learnt]:
    """Fit and audit, until an audit has nothing to teach. The first cases have their `optima`."""
    tuning = plan.traits.tuning.pilot
    prior = plain._replace(scales=Scales.of(pool))
    points, size = prior.scales(pool), len(cases)
    misses, neighbours, found = np.zeros(size, int), tuning.neighbours, 0
    for batches in audits:
        audit = batches.ravel() if prior.is_wide else batches[0]
        known, cases = points[:, cases], np.r_[cases, audit]
        new = cases[len(optima) :]
        optima = optima + (yield Request(select(pool, new), len(new), plain))
        basins, labels = fit_basins(plan, known, optima[: -len(audit)], misses)
        if not basins:
            return Learnt(plain, size)
        tries = basins_to_try(known, labels, neighbours, tuning.opposite)
        prior = prior._replace(points=known, tries=tries, basins=basins)
        tried = yield Request(select(pool, cases), len(cases), prior, tests=True)

        findings = compare(plan.traits, tried, optima)
        is_missed, is_better = findings.is_missed, findings.is_better
        more_care = findings.more_care if prior.care else 1.0
        care = prior.care and prior.care * more_care
        prior = prior._replace(care=care if care and care <= tuning.max_care else None)
        if findings.share_in_worse_basins > tuning.rare_share:
            plain, prior = plain._replace(is_wide=True), prior._replace(is_wide=True)
        found += int(is_missed[-len(audit) :].sum())
        counts = len(cases), len(basins), is_missed.sum(), is_better.sum(), prior.care
        _log.debug("Audit of %d cases in %d basins: %d dearer, %d cheaper; care %s", *counts)
        if findings.share_of_work > (tuning.work_if_missed if found else 1.0):
            return Learnt(plain, size, len(cases) - size, found)
        is_sound = is_missed.sum() <= is_better.sum() and more_care <= tuning.max_unchecked_care
        if is_sound and not is_better.any():
            break
        optima = [new if b else old for old, new, b in zip(optima, tried, is_better, strict=True)]
        misses, neighbours = (
            np.r_[misses, 0 * audit] + is_missed,
            neighbours * (2 if is_missed.any() else 1),
        )
    prior = _clear_of_ties(plan, prior, points[:, cases], optima) if is_sound else plain
    return Learnt(prior, size, len(cases) - size, found)


def _clear_of_ties(plan: Plan, prior: Prior, points: Array, optima: Optima) -> Prior:
    """Around a case whose two minima nearly tie, either may win, so cases go the full way.

    That is for a regular problem. Others have many such minima, which differ only in detail.
    """
    if not plan.traits.is_regular:
        return prior
    tuning, tries = plan.traits.tuning, prior.tries.copy()
    least, most = tuning.pilot.tie_spreads
    is_tied = [bool(each and least < each.spread < most) for each in optima]
    if any(is_tied):
        nearest = np.argsort(farness(points[:, is_tied], prior.points), axis=1, kind="stable")
        tries[nearest[:, : 2 * tuning.pilot.neighbours]] = False
    return prior._replace(tries=tries)
