"""A resume judges what a study means, and keeps a record of who wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.stats import qmc

import episweep as es
from episweep.design import sampling
from runs.kit import MODEL, SIR, assert_same_bits, contents, stamps, write_study

HALF = Path(__file__).parents[1] / "data" / "format_1_half.zarr"
RANGES = {"beta": {"distribution": "log-normal", "mean": 0.5, "sd": 0.1}, "gamma": (0.1, 0.2)}
OPTIONS = {"elasticities": True, "progress": False}


def undo_a_block(store):
    whole = contents(store)
    sorted(store.glob("status/c*"))[0].unlink()
    return whole


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('name = "sir"', 'name = "SIR"\ndescription = "Mended"\nsource = "A paper"'),
        ("S*I/N - gamma*I", "S * I / N-(gamma*I)"),
        ("500*u^2", "5e2*u**2.0"),
        ("beta = 0.5\ngamma = 0.1", "gamma = 0.1\nunused = 3\nbeta = 0.9"),
        ('S = "N - 10"\nI = 10', 'I = 10\nS = "N - 10"'),
        (
            '[cost]\nrunning = "I + 500*u^2"',
            '[definitions]\nw = "500*u^2"\n[cost]\nrunning = "I+w"',
        ),
    ],
)
def test_an_edit_that_means_nothing_resumes(store, old, new):
    assert old in SIR
    es.threshold(MODEL, {"beta": [0.2, 0.4]}, store=store, **OPTIONS)
    whole = undo_a_block(store)
    es.threshold(
        es.parse_model(SIR.replace(old, new)), {"beta": [0.2, 0.4]}, store=store, **OPTIONS
    )
    assert contents(store) == whole


def test_a_real_edit_is_named_without_the_harmless_ones(store):
    es.threshold(MODEL, store=store)
    edited = SIR.replace("500*u^2", "400*u^2").replace("S*I/N - gamma", "S*I/N-gamma")
    with pytest.raises(es.InputError, match=r"study:\n  model.cost.running: .*400.*\nUndo"):
        es.threshold(es.parse_model('description = "New"' + edited), store=store)


def test_the_order_of_events_is_meaning(store):
    first, second = (
        '[events.a]\nat = 1\nset = { S = "S/2" }\n',
        '[events.b]\nat = 1\nset = { S = "S-1" }\n',
    )
    es.threshold(es.parse_model(SIR + first + second), store=store, compute=False)
    with pytest.raises(es.InputError, match="events are in another order"):
        es.threshold(es.parse_model(SIR + second + first), store=store, compute=False)


@pytest.fixture
def another_cpu(monkeypatch):
    """Once called, every draw comes out a rounding higher."""
    values = sampling._values
    return lambda: monkeypatch.setattr(sampling, "_values", lambda *a: np.nextafter(values(*a), 9))


def test_another_cpu_resumes_with_the_stores_values(store, another_cpu):
    def design(nudge):
        sizes = xr.DataArray(np.exp([6.0, 7.0]) * (1 + nudge), dims="town")
        return es.sample(RANGES, 20).assign(N=sizes)

    es.threshold(MODEL, design(0), store=store, **OPTIONS)
    whole = undo_a_block(store)
    another_cpu()
    es.threshold(MODEL, design(4e-16), store=store, **OPTIONS)
    assert contents(store) == whole
    with pytest.raises(es.InputError, match="input N"):
        es.threshold(MODEL, design(1e-12), store=store, **OPTIONS)


def test_another_scipy_resumes_with_the_stores_draws(store, monkeypatch):
    first = es.sample(RANGES, 20)
    es.threshold(MODEL, first, store=store, **OPTIONS)
    whole, random = undo_a_block(store), qmc.LatinHypercube.random
    monkeypatch.setattr(qmc.LatinHypercube, "random", lambda *a: random(*a)[::-1])
    assert not es.sample(RANGES, 20).equals(first)
    es.threshold(MODEL, es.sample(RANGES, 20), store=store, **OPTIONS)
    assert contents(store) == whole
    for other in (es.sample(RANGES, 20, seed=1), es.sample(RANGES | {"gamma": (0.1, 0.3)}, 20)):
        with pytest.raises(es.InputError, match="input gamma"):
            es.threshold(MODEL, other, store=store, **OPTIONS)


def test_another_cpu_extends_a_pilots_sample(store, tmp_path, another_cpu):
    pilot = es.threshold(MODEL, es.sample(RANGES, 16, "sobol"), store=store, **OPTIONS)
    another_cpu()
    for _ in range(2):  # the second run finds the pilot's draws in the new store
        design = es.sample(RANGES, 64, "sobol")
        grown = es.threshold(MODEL, design, store=tmp_path / "grown", reuse=store, **OPTIONS)
        assert grown.attrs["reused"] == 16
    assert_same_bits(grown.head(sample=16), pilot)


def test_a_half_finished_store_of_the_first_release(store, tmp_path):
    """Its sample is drawn again here, so this also holds the draws of a seed to what they were."""
    shutil.copytree(HALF, store)
    half, before = es.open_store(store).load(), stamps(store)
    study, done = write_study(tmp_path, half.attrs["study_text"]), half["status"] == es.Status.OK
    assert done.sum() == 20
    clean = es.run(study, progress=False)
    with pytest.warns(UserWarning, match=r"0\.1\.0 solved cases"):
        grown = es.run(study, reuse=store, progress=False)
    with pytest.warns(UserWarning, match=r"0\.1\.0 began this store"):
        resumed = es.run(study, store, progress=False)
    assert before.items() <= stamps(store).items() and grown.attrs["reused"] == 20
    assert "exact_policy" not in resumed and (grown["exact_policy"] == "").equals(done)
    for ds in (grown.drop_vars("exact_policy"), resumed.load()):
        xr.testing.assert_equal(ds.where(done), half.where(done))
        np.testing.assert_allclose(ds["cost"], clean["cost"], rtol=2e-4)
        versions = json.loads(ds.attrs["versions"])
        assert {versions["episweep"], versions["others"][0]["episweep"]} == {
            "0.1.0",
            es.__version__,
        }
    assert xr.open_zarr(store).attrs["versions"] == resumed.attrs["versions"]


def test_what_another_release_gave_up_on_is_tried_again(store):
    design = {"beta": [0.3, 900.0], "S_0": [-1, 900]}
    first = es.simulate(MODEL, design, steps=40, store=store, progress=False)
    assert int((first["status"] == es.Status.STIFF).sum()) == 1
    assert es.simulate(MODEL, design, steps=40, reuse=store, progress=False).attrs["reused"] == 4
    root = store / "zarr.json"
    root.write_text(root.read_text().replace(f'\\"{es.__version__}\\"', '\\"0.0.1\\"'))
    with pytest.warns(UserWarning, match=r"0\.0\.1"):
        again = es.simulate(MODEL, design, steps=40, reuse=store, progress=False)
    assert again.attrs["reused"] == 3
