"""A branch's folds, changes of stability, and given values of the input."""

import numpy as np

from ..inputs import Array
from .continuation import FAINT, Piece

# Values of the input this near, against its scale, are one. A judgement: a thousand roundings.
_ROUNDING = 1e-12
# Halvings of a step. The input errs by the square of a fold's error, and a change of stability is
# only drawn.
_TO_A_FOLD = 24
_TO_A_CHANGE = 10
# A tangent with less than this along the input has no sign to go by. A judgement.
_UPRIGHT = 1e-7


def with_stations(piece: Piece, stations: Array) -> tuple[Array, Array]:
    """A piece's points and their stability, with those added at which it passes a station."""
    from scipy.optimize.elementwise import find_root

    points, folds = _with_turns(piece)
    at, slack = points[:, -1], _ROUNDING * piece.setting.scale(points)[:, -1]
    nearest = stations[np.minimum(np.searchsorted(stations, at - slack), len(stations) - 1)]
    at[:] = np.where(np.abs(nearest - at) <= slack, nearest, at)
    lows, highs = np.minimum(at[:-1], at[1:]), np.maximum(at[:-1], at[1:])
    spans = zip(
        np.searchsorted(stations, lows, "right"), np.searchsorted(stations, highs), strict=True
    )
    pairs = [(step, k) for step, span in enumerate(spans) for k in range(*span)]
    steps, targets = np.reshape(pairs, (-1, 2)).astype(int).T
    places, found = [np.arange(len(points), dtype=float)], [points]

    def excess(shares: Array, steps: Array, wanted: Array) -> Array:
        return piece.between(points[steps], points[steps + 1], shares)[:, -1] - wanted

    for part in piece.setting.system.batches(len(steps)):
        own, wanted = steps[part], stations[targets[part]]
        tolerances = {"xatol": _ROUNDING / 10}
        shares = find_root(excess, (0.0, 1.0), args=(own, wanted), tolerances=tolerances).x
        passing = piece.between(points[own], points[own + 1], shares)
        is_found = np.isfinite(passing[:, 0])
        passing[:, -1] = wanted
        places.append((own + shares)[is_found])
        found.append(passing[is_found])
    order = np.argsort(np.concatenate(places), kind="stable")
    points = np.concatenate(found)[order]
    stable = piece.stable(points)
    # At a fold or the threshold, growth is too slow to be told from none: a neighbour shows which.
    is_clear = (~stable | (piece.setting.level(points) > FAINT)) & ~np.isin(order, folds)
    if (clear := np.flatnonzero(is_clear)).size:
        stable = stable[
            clear[np.rint(np.interp(range(len(points)), clear, range(len(clear)))).astype(int)]
        ]
    return points, stable


def _with_turns(piece: Piece) -> tuple[Array, list[int]]:
    """Points between any two of which the input runs one way, and those that flank a fold."""
    points, scale = piece.points, piece.setting.scale(piece.points)
    leans, stable = piece.tangents[:, -1] / scale[:, -1], piece.stable(points)
    is_clear = piece.setting.level(points) > FAINT
    found, folds = [points[0]], []
    for at in range(len(points) - 1):
        before, after = points[at : at + 2]
        if leans[at] * leans[at + 1] < 0 and np.abs(leans[at : at + 2]).max() > _UPRIGHT:

            def has_turned(point: Array, at: int = at) -> bool:
                return bool(piece.tangent(point, piece.tangents[at])[-1] * leans[at] < 0)

            folds += [len(found), len(found) + 1]
            found += piece.bisect(before, after, has_turned, _TO_A_FOLD)
        elif stable[at] != stable[at + 1] and is_clear[at : at + 2].all():

            def has_changed(point: Array, at: int = at) -> bool:
                return bool(piece.stable(point[None])[0] != stable[at])

            found += piece.bisect(before, after, has_changed, _TO_A_CHANGE)
        found.append(after)
    return np.array(found), folds
