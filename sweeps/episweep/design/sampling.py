"""Random and quasi-random designs along the dimension `sample`.

Latin hypercubes (McKay, Beckman and Conover 1979, Technometrics 21, 239-245) and scrambled Sobol
sequences (Sobol 1967, USSR Comput. Math. Math. Phys. 7, 86-112) come from SciPy; here each Sobol
point is moved to the middle of its cell, and the points are shuffled. The saltelli design is that
of Saltelli et al. (2010), Comput. Phys. Commun. 181, 259-270, with the rows of each base point kept
together.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Literal, cast, get_args

import numpy as np

from episweep_engine import Array, InputError, suggestion

from .distributions import Distribution, distribution
from .draws import marked

if TYPE_CHECKING:
    import xarray as xr

Method = Literal["lhs", "sobol", "saltelli", "random"]
METHODS = get_args(Method)
# SciPy's default, which allows 2^30 points.
_SOBOL_BITS = 30
# Rows at once, a power of 2. A judgement between SciPy's working memory and its cost for a call.
_PIECE = 1 << 18


def sample(
    ranges: Mapping[str, object], n: int | Sequence[int], method: Method = "lhs", seed: int = 0
) -> xr.Dataset:
    """A design of `n` draws of independent inputs, along the dimension `sample`.

    Each range is `(low, high)`, or a mapping such as
    `{"distribution": "normal", "mean": 0.5, "sd": 0.1}`. The distributions are uniform,
    log-uniform, normal, log-normal, triangular, beta and gamma.

    `method` is "lhs" (a Latin hypercube), "sobol", "random", or "saltelli", which `sobol` needs
    and which has `n * (inputs + 2)` rows. The same arguments give the same sample.

    A "sobol" or "saltelli" sample starts with every smaller one. To extend any sample, give `n` as
    batches: `n=[100, 900]` starts with the draws of `n=100`.
    """
    import xarray as xr

    batches = list(n) if isinstance(n, list | tuple) and n else [n]
    _check(ranges, batches, method, seed)
    sizes = [int(cast(int, each)) for each in batches]
    distributions = {name: distribution(name, given) for name, given in ranges.items()}
    generator = generator_for(ranges, seed)
    columns, variables = _unit_columns(method, sizes, len(ranges), generator), {}
    for (name, each), unit in zip(distributions.items(), columns, strict=True):
        values = _values(name, each, unit)
        recipe = repr((list(ranges), each.name, each.keys, sizes, method, int(seed)))
        attrs = {"sampled": name, "distribution": each.name, "sampling": method, "seed": int(seed)}
        attrs |= marked(hashlib.sha256(recipe.encode()).hexdigest()[:16], values)
        variables[name] = "sample", values, attrs
    return xr.Dataset(variables)


def generator_for(names: Iterable[str], seed: int) -> np.random.Generator:
    """With the names in the seed, samples of different inputs are not copies of each other."""
    return np.random.default_rng([seed, zlib.crc32(" ".join(names).encode())])


def check_whole(what: str, name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{what}: {name} is {value!r}. Give a whole number from {least} up.")


def _check(ranges: Mapping[str, object], batches: Sequence[object], method: str, seed: int) -> None:
    import psutil

    named = isinstance(ranges, Mapping) and all(isinstance(name, str) for name in ranges)
    if not named or not ranges:
        raise InputError('sample: give ranges by input name, such as {"beta": (0.1, 0.5)}.')
    if "sample" in ranges:
        raise InputError("sample: 'sample' is the name of the dimension. Rename that input.")
    if method not in METHODS:
        raise InputError(f"sample: unknown method {method!r}. {suggestion(str(method), METHODS)}")
    for name, value, least in (*(("n", each, 1) for each in batches), ("seed", seed, 0)):
        check_whole("sample", name, value, least)
    n = sum(int(cast(int, each)) for each in batches)
    rows = n * (len(ranges) + 2 if method == "saltelli" else 1)
    needed = 8 * rows * (len(ranges) + 3)
    if n > 1 << _SOBOL_BITS or needed > psutil.virtual_memory().total:
        raise InputError(
            f"sample: {rows:,} rows need {needed // 10**9:,} GB, and a sample is held in memory. "
            "Lower n, or cross a smaller sample with a grid."
        )


def _unit_columns(
    method: Method, batches: Sequence[int], k: int, generator: np.random.Generator
) -> Array:
    """A row in (0, 1) for each of `k` inputs, filled singly to keep the peak of memory low."""
    from scipy.stats import qmc

    n = sum(batches)
    if method == "sobol":
        return _sobol_columns(n, k, generator)
    if method == "saltelli":
        # Each base point has k + 2 rows: A, then A with each input in turn from B, then B.
        base, rows = _sobol_columns(n, 2 * k, generator), np.empty((k, n, k + 2))
        for at, (a, b) in enumerate(zip(base[:k], base[k:], strict=True)):
            rows[at] = a[:, None]
            rows[at, :, at + 1] = rows[at, :, -1] = b
        return rows.reshape(k, -1)
    columns = np.empty((k, n))
    for batch in np.split(columns, np.cumsum(batches)[:-1], axis=1):
        for column in batch:
            if method == "lhs":
                column[:] = qmc.LatinHypercube(1, rng=generator).random(len(column)).ravel()
            else:
                generator.random(out=column)
    return columns


def _sobol_columns(n: int, k: int, generator: np.random.Generator) -> Array:
    from scipy.stats import qmc

    engine = qmc.Sobol(k, bits=_SOBOL_BITS, rng=generator)
    columns = np.empty((k, n))
    for start in range(0, n, _PIECE):
        count = min(_PIECE, n - start)
        order = _nested_shuffle((count - 1).bit_length(), generator)
        columns[:, start : start + count] = engine.random(len(order))[order[:count]].T
    # The middle of each cell, since a point at exactly 0 has an infinite quantile.
    columns += 0.5 ** (_SOBOL_BITS + 1)
    return columns


def _nested_shuffle(bits: int, generator: np.random.Generator) -> Array:
    """An order for 2^bits points, in which the halves of each aligned block may change places.

    However they are scrambled, two Sobol sequences rise and fall together from row to row, so two
    samples in that order would be dependent once merged. This order keeps each block together, and
    with it the sample's evenness. The leading blocks keep their places, so that the order starts
    with that of fewer bits.
    """
    swaps, order = generator.random(1 << bits) < 0.5, np.zeros(1, int)
    for level in reversed(range(bits)):
        # Each block has the swap at its own middle row.
        is_swapped = np.r_[False, swaps[1 << level :: 2 << level][1:]]
        order = np.column_stack([2 * order + is_swapped, 2 * order + ~is_swapped]).ravel()
    return order


def _values(name: str, source: Distribution, unit: Array) -> Array:
    """`unit`, overwritten by its quantiles."""
    for start in range(0, len(unit), _PIECE):
        with np.errstate(all="ignore"):
            unit[start : start + _PIECE] = source.quantile(unit[start : start + _PIECE])
    if not np.isfinite(unit).all():
        raise InputError(f"sample: the range of {name!r} overflows. Give smaller numbers.")
    return unit
