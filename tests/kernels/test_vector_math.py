import numba
import numpy as np
import pytest

from episweep_kernels.simd import vector_math
from episweep_kernels.simd.formulas import formula
from episweep_kernels.simd.rows import allocate
from episweep_kernels.simd.vectors import Packing

NAMES = ["exp", "log", "sin", "cos", "tanh", "power", "minimum", "maximum"]
WIDTH = 4
SPECIAL = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, np.inf, -np.inf, np.nan, 800.0, -800.0, 1e-300]


@formula(Packing(WIDTH), (len(NAMES),), inline=True)
def every_function(number, x, y):
    functions = [getattr(vector_math, name) for name in NAMES]
    return [f(x[0]) for f in functions[:5]] + [f(x[0], y[0]) for f in functions[5:]]


@numba.njit(error_model="numpy")
def apply_all(x, y, results, count):
    for row in range(count):
        results[8 * row] = every_function(x[row], y[row])


@formula(Packing(WIDTH).single, (len(NAMES),), inline=True)
def every_function_in_singles(number, x, y):
    functions = [getattr(vector_math, name) for name in NAMES]
    return [f(x[0]) for f in functions[:5]] + [f(x[0], y[0]) for f in functions[5:]]


@numba.njit(error_model="numpy")
def apply_in_singles(x, y, results):
    results[0] = every_function_in_singles(x[0], y[0])


def test_singles_are_right_to_a_few_roundings():
    x, y, results = allocate([1, 1, len(NAMES)], Packing(WIDTH).single)
    for arguments in np.random.default_rng(3).uniform(0.1, 9, (200, 2, 2 * WIDTH)):
        x.array[0], y.array[0] = arguments
        apply_in_singles(x, y, results)
        exact = x.array[0].astype(float), y.array[0].astype(float)
        for row, name in enumerate(NAMES):
            expected = getattr(np, name)(*exact[: 1 if row < 5 else 2])
            # The rounding of y*log(x), up to 20 in size, is carried into a power.
            rtol = 3e-7 * (20 if name == "power" else 1)
            atol = 2e-7 if name in ("sin", "cos") else 0
            np.testing.assert_allclose(results.array[row], expected, rtol, atol, err_msg=name)


def computed(name, x, y=1.0):
    count = len(x) // WIDTH
    first, second, results = allocate([count, count, 8 * count], Packing(WIDTH))
    first.array.flat, second.array.flat = x, y
    apply_all(first, second, results, count)
    return results.array[NAMES.index(name) :: 8].ravel()


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("exp", -700, 709), ("exp", -1, 1), ("tanh", -25, 25), ("tanh", -1e-8, 1e-8), ("log", 0.5, 2)],
)
def test_relative_error_is_a_few_roundings(name, low, high):
    x = np.random.default_rng(0).uniform(low, high, 20_000)
    np.testing.assert_allclose(computed(name, x), getattr(np, name)(x), rtol=1e-15)


def test_log_and_power_over_every_magnitude():
    random = np.random.default_rng(1)
    x, y = 10 ** random.uniform(-300, 300, 20_000), random.uniform(-1, 1, 20_000)
    np.testing.assert_allclose(computed("log", x), np.log(x), rtol=1e-15)
    # The rounding of y*log(x), up to 700 in size, is carried into the result.
    np.testing.assert_allclose(computed("power", x, y), x**y, rtol=700 * 4e-16)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_waves_far_from_zero(name):
    x = np.random.default_rng(2).uniform(-1e5, 1e5, 20_000)
    np.testing.assert_allclose(computed(name, x), getattr(np, name)(x), rtol=0, atol=1e-15)


@pytest.mark.parametrize("name", NAMES)
def test_special_values_match_numpy(name):
    exponents = [0.0, 1.0, 2.0, -3.0, 0.5] if name == "power" else SPECIAL
    x, y = (grid.ravel() for grid in np.meshgrid(SPECIAL, exponents))
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*(x, y)[: 1 if NAMES.index(name) < 5 else 2])
    defined = ~((x == -np.inf) & (y == 0.5))  # C calls this infinite; it has no real value
    np.testing.assert_allclose(computed(name, x, y)[defined], expected[defined], rtol=1e-12)
