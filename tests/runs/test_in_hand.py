"""Slow blocks: solved in slices, shared by threads, stopped at once, and taken up again."""

import copy
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest

import episweep as es
from episweep.running import blocks, progress
from episweep.running.plan import Plan
from episweep.running.work import Work
from episweep_engine import Halt, Halted, Settings
from episweep_engine.control.learning.guide import NO_GUIDE
from episweep_engine.halting import current_halt
from episweep_engine.runtime import kernel_runner
from episweep_engine.solving import Run
from runs.kit import MODEL, SIR, STUDY, assert_same_bits, contents, finish, start, write_study

DESIGN = {"beta": np.linspace(0.2, 0.8, 60)}
OPTIONS = {"keep": "I", "times": 3}


@pytest.fixture
def slow(monkeypatch):
    """Every case seems slow. Takes a function to call with the count of each slice so far."""
    monkeypatch.setattr(blocks, "_SLICE_SECONDS", 1e-9)
    monkeypatch.setattr(blocks.BlockRunner, "_slice_seconds", 1e-9)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.005)
    solve, counts = Run.solve, []

    def watch(before_slice):
        def solving(self, inputs, count, guide=NO_GUIDE):
            if guide.optima is None:  # the pilot's cases are in no block
                before_slice(counts)
                counts.append(count)
            return solve(self, inputs, count, guide)

        monkeypatch.setattr(Run, "solve", solving)
        return counts

    return watch


@pytest.fixture
def ctrl_c():
    """SIGINT raises KeyboardInterrupt, even where the tests were started with it ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError


def test_progress_moves_within_a_block_and_slices_change_no_bit(slow, monkeypatch, capsys):
    whole, said = es.optimize(MODEL, DESIGN, progress=False, workers=1, **OPTIONS), []
    monkeypatch.setattr(progress, "_MIN_LOG_SECONDS", 0)
    monkeypatch.setattr(progress, "_MAX_LOG_SECONDS", 0)

    def until_told(counts):
        line = f"{sum(counts)} of 60 cases"
        wait_until(lambda: said.append(capsys.readouterr().err) or line in said[-1])

    counts = slow(until_told)
    assert_same_bits(es.optimize(MODEL, DESIGN, workers=1, **OPTIONS), whole)
    assert counts[:5] == [1, 2, 4, 8, 8] and sum(counts) == 60


def test_threads_share_one_slow_block(slow):
    whole, seen = es.simulate(MODEL, DESIGN, **OPTIONS), set()

    def until_three_threads_have_come(counts):
        if counts:  # the first slice, which shows that the block is slow, goes alone
            seen.add(threading.get_ident())
            wait_until(lambda: len(seen) == 3)

    counts = slow(until_three_threads_have_come)
    assert_same_bits(es.simulate(MODEL, DESIGN, workers=3, **OPTIONS), whole)
    assert sum(counts) == 60 and len(seen) == 3


@pytest.mark.parametrize("death", ["stop", "kill"])
def test_a_slow_block_goes_on_from_its_draft(slow, store, tmp_path, monkeypatch, death):
    options = {"workers": 1, "compact": True, **OPTIONS}
    es.simulate(MODEL, DESIGN, store=tmp_path / "clean", **options)

    def interrupt(counts):
        if len(counts) == 5:
            if death == "kill":
                patch.setattr(blocks.BlockRunner, "_save", lambda self, work: None)
            raise KeyboardInterrupt

    counts = slow(interrupt)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if death == "kill":
            patch.setattr(blocks, "_DRAFT_SECONDS", 0)
        es.simulate(MODEL, DESIGN, store=store, **options)
    assert sum(counts) == 23 and (es.open_store(store)["status"] == es.Status.PENDING).all()
    slow(lambda _: None)
    es.simulate(MODEL, DESIGN, store=store, **options)
    assert sum(counts) == 60 and contents(store) == contents(tmp_path / "clean")


def test_a_damaged_draft_is_passed_over(store, tmp_path):
    es.simulate(MODEL, DESIGN, store=store, **OPTIONS)
    whole = contents(store)
    (store / "status/c.0").rename(store / "status/draft.0")
    es.simulate(MODEL, DESIGN, store=store, **OPTIONS)
    assert contents(store) == whole


@pytest.mark.parametrize("driver", [kernel_runner.run_cases, kernel_runner.solve_cases])
def test_a_halted_kernel_leaves_its_cases_undone(driver, monkeypatch):
    real, written = kernel_runner.lane_driver, []

    def halting(wanted, packing):
        compiled = real(wanted, packing)

        def drive(*arguments):
            last = arguments[-1]
            answers = last.summary if driver is kernel_runner.run_cases else last.controls
            answers[:] = -7.0
            current_halt().set()
            compiled(*arguments)
            written.append((answers != -7.0).any())

        return drive if wanted is driver else compiled

    monkeypatch.setattr(kernel_runner, "lane_driver", halting)
    with Halt().heeded(), pytest.raises(Halted):
        Run(MODEL, Settings(), free=True).solve(DESIGN, 60)
    assert written == [False]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_signal_does_not_wait_for_work_that_cannot_be_halted(tmp_path, store):
    prelude = f"""
import os, threading, time
from episweep_engine.compiler import cache
def compiling(*_):
    time.sleep(0.2)
    os.kill(os.getpid(), {int(signal.SIGTERM)})
    threading.Event().wait()
cache._execute = compiling
"""
    status, text = finish(
        start("run", write_study(tmp_path, STUDY), "-o", store, "--workers", 1, prelude=prelude)
    )
    assert status == 1 and "again to resume" in text


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_stop_reaches_a_clusters_workers(client, store, monkeypatch, ctrl_c):
    def stall():
        from episweep_engine.halting import current_halt
        from episweep_engine.solving import Run

        def solving(self, inputs, count, solve=Run.solve):
            if hasattr(self, "has_solved"):
                Run.solve = solve
                while True:
                    current_halt().check()
                    time.sleep(0.01)
            self.has_solved = True
            return solve(self, inputs, count)

        Run.solve = solving

    def interrupt_once_told(self, count):
        self.done += count
        if count:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    client.run(stall)
    monkeypatch.setattr(progress.Progress, "advance", interrupt_once_told)
    with pytest.raises(KeyboardInterrupt):
        es.simulate(MODEL, DESIGN, store=store, client=client, **OPTIONS)
    busy = lambda dask_worker: dask_worker.state.executing_count  # noqa: E731
    wait_until(lambda: (store / "status/draft.0").exists() and not any(client.run(busy).values()))


@pytest.mark.parametrize("clone", [lambda m: pickle.loads(pickle.dumps(m)), copy.deepcopy])
def test_a_copy_of_a_model_is_the_model(clone):
    assert_same_bits(es.optimize(clone(MODEL)), es.optimize(MODEL))
    chain = "".join(f'd{at + 1} = "sin(d{at}) + gamma"\n' for at in range(700))
    deep = es.parse_model(f'{SIR}[definitions]\nd0 = "I"\n{chain}')
    assert clone(deep).definitions == deep.definitions


def test_a_misspelt_keyword_is_refused_even_as_none():
    with pytest.raises(es.InputError, match="Did you mean 'store'"):
        es.threshold(MODEL, stroe=None)
    with pytest.raises(es.InputError, match="rtol applies to simulate and optimize"):
        es.threshold(MODEL, rtol=None)


def test_a_block_far_slower_than_the_last_is_begun_again_in_slices(small_blocks, monkeypatch):
    design = {"beta": np.linspace(0.2, 0.8, 300)}
    whole = es.simulate(MODEL, design, progress=False, **OPTIONS)
    solve, counts, limit = Run.solve, [], Halt.heeded_for

    def solving(self, inputs, count):
        counts.append(count)
        if counts.count(100) == 1 and count == 100:
            wait_until(current_halt().check)
        return solve(self, inputs, count)

    def soon_for_a_whole_block(self, seconds):
        return limit(self, 0.01 if sum(counts) == 100 else 600)

    monkeypatch.setattr(Run, "solve", solving)
    monkeypatch.setattr(Halt, "heeded_for", soon_for_a_whole_block)
    monkeypatch.setattr(blocks, "_SLICE_SECONDS", 600)
    monkeypatch.setattr(blocks.BlockRunner, "_slice_seconds", 600)
    monkeypatch.setattr(Plan, "for_one_worker", lambda self: self)
    assert_same_bits(es.simulate(MODEL, design, workers=1, **OPTIONS), whole)
    assert counts == [1, 99, 100, 8, 32, 60, 1, 8, 36, 55]


def test_a_block_that_has_proved_slow_ignores_that_others_were_quick():
    work = Work(0, (600,), {"beta": np.arange(600.0)}, (), solve=None)
    count = work.take(whole=False, may_leap=True)[2]
    work.pace(count, seconds=10.0, wanted=3.0)
    assert work.take(whole=True, may_leap=True)[2] <= 8


def test_the_time_left_grows_while_nothing_finishes(monkeypatch, capsys):
    clock = iter([0, 1, 5, 41])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    bar = progress.Progress(1000, 0, shown=True)
    for count in (100, 400, 0):
        bar.advance(count)
    assert capsys.readouterr().err.splitlines() == [
        "500 of 1,000 cases, 100 a second, 5.0 s left",
        "500 of 1,000 cases, 10 a second, 50 s left",
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_halts_a_lazy_query_and_the_next_one_runs(monkeypatch, ctrl_c):
    lazy, halted = es.simulate(MODEL, DESIGN, compute=False)["cost"], threading.Event()

    def interrupted(self, inputs, count):
        time.sleep(0.2)  # Python misses a signal that comes in the instant before it waits
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        with suppress(Halted):
            wait_until(current_halt().check)
        halted.set()
        raise Halted

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "solve", interrupted)
        lazy.compute(scheduler="threads")
    assert halted.wait(30)
    np.testing.assert_array_equal(lazy, es.simulate(MODEL, DESIGN)["cost"])
