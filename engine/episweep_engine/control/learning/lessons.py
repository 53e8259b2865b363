"""What is learnt from cases that cost more than tighter ones, and so are in the wrong basin.

A tighter case's optimum is feasible for the looser one. So it becomes a start for that, and for the
cases around it.
"""

from collections.abc import Generator, Sequence

import numpy as np

from ...inputs import Inputs
from ..plan import Plan
from .fitting import fit_basins
from .optimum import Optima
from .pilot import Request
from .prior import Prior, Scales, farness, spread_out


def learn_lesson(
    plan: Plan, pool: Inputs, tighter: Inputs, count: int, priors: Sequence[Prior | None]
) -> Generator[Request, Optima, Prior]:
    """The `pool` is the `count` looser cases, and then a random sample of the sweep.

    The `priors` are the sweep's own and then its earlier lessons. One of them led to each
    `tighter` case's optimum.
    """
    found = []
    for at, prior in enumerate(priors):
        found.append((yield Request(tighter, count, prior, tests=at > 0)))
    optima = [
        min(filter(None, each), key=lambda optimum: optimum.cost, default=None)
        for each in zip(*found, strict=True)
    ]
    tuning, scales = plan.traits.tuning.pilot, Scales.of(pool)
    looser, sample = np.hsplit(scales(pool), [count])
    points = np.hstack([looser, sample[:, spread_out(sample, tuning.lesson_points)]])
    basins, labels = fit_basins(plan, looser, optima, apart=np.arange(count))

    # Each point tries the nearest of those optima, if it is among that point's neighbours.
    distances, rows = farness(points, points), np.arange(points.shape[1])
    nearest = np.where(labels >= 0, distances[:, :count], np.inf).argmin(axis=1)
    is_near = (distances[:, count:] < distances[rows, nearest, None]).sum(
        axis=1
    ) <= tuning.neighbours
    tries = (labels[nearest, None] == np.arange(len(basins))) & is_near[:, None]
    return Prior(scales, points, tries, basins, tuning.lesson_care, False)
