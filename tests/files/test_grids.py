"""A grid's values can be selected as they are typed, whatever arithmetic made them."""

from decimal import Decimal

import numpy as np
import pytest

import episweep as es
from episweep.design import axes
from runs.kit import MODEL


def typed(first, step, count):
    return [float(Decimal(first) + k * Decimal(step)) for k in range(count)]


@pytest.mark.parametrize(
    ("first", "step", "count"),
    [
        ("5", "0.1", 50),
        ("-1", "0.1", 21),
        ("-0.3", "0.1", 4),
        ("1", "-0.05", 21),
        ("2000", "0.01", 300),
        ("1e-6", "1e-7", 91),
        ("0.995", "0.00001", 500),
        ("-7", "0.001", 20_001),
    ],
)
def test_even_steps_are_as_typed(first, step, count):
    wanted, size = typed(first, step, count), float(step)
    for values in (
        np.arange(wanted[0], wanted[-1] + size / 2, size),
        np.linspace(wanted[0], wanted[-1], count),
        np.cumsum([wanted[0], *[size] * (count - 1)]),
        axes.spaced(wanted[0], wanted[-1], count),
    ):
        assert es.grid(x=values)["x"].values.tolist() == wanted


def test_logarithmic_and_joined_axes_are_as_typed():
    powers = [float(f"1e{k}") for k in range(-30, 9)]
    for values in (np.logspace(-30, 8, 39), np.exp(np.log(10) * np.arange(-30, 9))):
        assert es.grid(x=values)["x"].values.tolist() == powers
    joined = np.r_[np.arange(5, 8, 0.1), np.arange(8, 20, 0.7), np.inf]
    wanted = [*typed("5", "0.1", 30), *typed("8", "0.7", 18), np.inf]
    assert es.grid(x=joined)["x"].values.tolist() == wanted


@pytest.mark.parametrize("values", [[0, 1e-20, 1], [1, 1 + 1e-13], [1 / 3, 2 / 3, np.pi], [1e-300]])
def test_values_that_are_meant_stay(values):
    assert es.grid(x=values)["x"].values.tolist() == values


def test_a_store_whose_grid_kept_its_noise_resumes(tmp_path, monkeypatch):
    values, store = np.arange(-0.3, 0.35, 0.1)[3:], tmp_path / "old.zarr"
    assert 0 < values[0] < 1e-15
    with monkeypatch.context() as as_in_0_2:
        as_in_0_2.setattr(axes, "as_typed", lambda values: values)
        es.simulate(MODEL, {"beta": values}, store=store, compute=False)
    resumed = es.simulate(MODEL, {"beta": values}, store=store, progress=False)
    assert resumed["beta"].values.tolist() == values.tolist()
    assert (resumed["status"] == es.Status.OK).all()
