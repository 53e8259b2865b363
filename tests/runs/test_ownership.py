"""A store that is deleted and begun again is neither written nor read by its earlier study."""

import itertools
import os
import shutil

import fsspec
import numpy as np
import pytest

import episweep as es
from episweep.store.bucket import Bucket
from episweep_engine.solving import Run
from runs.kit import MODEL, SIR, assert_same_bits, contents

CORRECTED = es.parse_model(SIR.replace("gamma = 0.1", "gamma = 0.2"))
DESIGN = {"beta": np.linspace(0.2, 0.8, 300)}
QUIET = {"workers": 1, "progress": False}
GONE = "no longer holds this study"


def begin_again(store):
    shutil.rmtree(store)
    es.simulate(CORRECTED, DESIGN, store=store, compute=False)
    return contents(store)


def test_a_writer_stops_whichever_write_the_change_comes_before(
    tmp_path, small_blocks, monkeypatch
):
    move, clean = os.replace, es.simulate(CORRECTED, DESIGN, **QUIET)
    es.simulate(MODEL, DESIGN, store=tmp_path / "first", **QUIET)
    for survived in range(len(contents(tmp_path / "first"))):
        store, writes, begun = tmp_path / str(survived), itertools.count(-survived), {}

        def moving(source, target, store=store, writes=writes, begun=begun):
            if next(writes) == 0:
                begun |= begin_again(store)
            move(source, target)

        with monkeypatch.context() as patch, pytest.raises(es.InputError, match=GONE):
            patch.setattr(os, "replace", moving)
            es.simulate(MODEL, DESIGN, store=store, **QUIET)
        assert contents(store) == begun
    assert_same_bits(es.simulate(CORRECTED, DESIGN, store=store, **QUIET).compute(), clean)


def test_a_writer_stops_if_the_change_comes_while_it_solves(store, monkeypatch):
    solve, begun = Run.solve, {}

    def solving(*arguments):
        begun.update(begun or begin_again(store))
        return solve(*arguments)

    monkeypatch.setattr(Run, "solve", solving)
    with pytest.raises(es.InputError, match=GONE):
        es.simulate(MODEL, DESIGN, store=store, **QUIET)
    assert contents(store) == begun


@pytest.mark.parametrize("compute", [True, False])
@pytest.mark.parametrize("scheduler", ["threads", "client"])
def test_a_result_reads_nothing_of_a_later_study(store, compute, scheduler, request):
    chosen = request.getfixturevalue("client") if scheduler == "client" else scheduler
    old = es.simulate(MODEL, DESIGN, store=store, compute=compute, progress=False)
    for change in (
        lambda: shutil.rmtree(store),
        lambda: es.simulate(CORRECTED, DESIGN, store=store, compute=False),
        lambda: es.simulate(CORRECTED, DESIGN, store=store, **QUIET),
    ):
        change()
        before = contents(store)
        with pytest.raises((es.InputError, OSError), match="deleted, moved or begun again"):
            old["cost"].compute(scheduler=chosen)
        assert contents(store) == before and store.exists() == bool(before)


def test_a_run_whose_blocks_were_deleted_does_not_say_that_it_finished(
    store, small_blocks, monkeypatch
):
    solve, calls = Run.solve, itertools.count()

    def solving(*arguments):
        if len(list(store.glob("status/c*"))) == 2 and next(calls) == 0:
            shutil.rmtree(store)
            es.simulate(MODEL, DESIGN, store=store, compute=False)
        return solve(*arguments)

    monkeypatch.setattr(Run, "solve", solving)
    with pytest.raises(es.InputError, match="has lost blocks"):
        es.simulate(MODEL, DESIGN, store=store, **QUIET)
    finished = es.simulate(MODEL, DESIGN, store=store, **QUIET).compute()
    assert_same_bits(finished, es.simulate(MODEL, DESIGN, **QUIET))


def test_a_result_outlives_the_finishing_of_its_own_store(store, tmp_path):
    es.simulate(MODEL, {"beta": DESIGN["beta"][:5]}, store=tmp_path / "pilot", **QUIET)
    es.simulate(MODEL, DESIGN, store=store, compute=False)
    early = es.open_store(store)
    assert es.simulate(MODEL, DESIGN, store=store, reuse=tmp_path / "pilot").attrs["reused"] == 5
    assert_same_bits(early.compute(), es.simulate(MODEL, DESIGN, **QUIET))


def test_nothing_is_reused_from_a_source_that_has_changed_hands(store):
    es.simulate(MODEL, DESIGN, store=store, **QUIET)
    lazy = es.simulate(MODEL, DESIGN, reuse=store, compute=False)
    shutil.rmtree(store)
    es.simulate(CORRECTED, DESIGN, store=store, **QUIET)
    with pytest.warns(UserWarning, match=GONE):
        assert_same_bits(lazy.compute(), es.simulate(MODEL, DESIGN, **QUIET))


def test_an_object_store_gets_back_what_was_put_too_late(tmp_path, monkeypatch):
    url, memory = f"memory://{tmp_path.name}.zarr", fsspec.filesystem("memory")
    put, begun = Bucket._put, {}

    def putting(self, key, *arguments):
        if key == "cost/c.0" and not begun:
            memory.rm(url, recursive=True)
            es.simulate(CORRECTED, DESIGN, store=url, compute=False)
            begun.update(memory.cat(memory.find(url)))
        put(self, key, *arguments)

    monkeypatch.setattr(Bucket, "_put", putting)
    with pytest.raises(es.InputError, match=GONE):
        es.simulate(MODEL, DESIGN, store=url, **QUIET)
    assert memory.cat(memory.find(url)) == begun
