"""Every run is one dask graph, so dask's callbacks and its scheduler setting apply to it."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from dask.callbacks import Callback

import episweep as es
from episweep_engine.solving import Run
from runs.kit import MODEL, assert_same_bits, contents

DESIGN = {"beta": np.linspace(0.2, 0.8, 300)}
OPTIONS = {"keep": "I", "times": 3, "progress": False}


@pytest.fixture(scope="module")
def wanted():
    return es.simulate(MODEL, DESIGN, workers=1, **OPTIONS)


@pytest.mark.parametrize("way", ["memory", "store", "client", "lazy"])
def test_a_callback_sees_each_block_once(way, small_blocks, store, wanted, request):
    keywords = {"memory": {"workers": 2}, "store": {"store": store}}.get(way, {})
    keywords |= {"client": request.getfixturevalue("client")} if way == "client" else {}
    keywords |= {"compute": False, "store": store} if way == "lazy" else {}
    keys = []
    with Callback(posttask=lambda key, *_: keys.append(key)):
        found = es.simulate(MODEL, DESIGN, **keywords, **OPTIONS)
        found = found.compute(optimize_graph=False) if way == "lazy" else found
    assert sorted(key[1] for key in keys if "episweep-solve" in key[0]) == [0, 1, 2]
    assert_same_bits(found.compute(), wanted)


@pytest.fixture
def solving_threads(monkeypatch):
    names, solve = set(), Run.solve

    def noting(*arguments):
        names.add(threading.current_thread().name)
        return solve(*arguments)

    monkeypatch.setattr(Run, "solve", noting)
    return names


@pytest.mark.parametrize("setting", ["synchronous", "pool", "executor", "processes", "client"])
def test_a_run_goes_where_dask_is_set(setting, small_blocks, solving_threads, wanted, request):
    with ThreadPoolExecutor(1, thread_name_prefix="mine") as pool:
        config = {"pool": {"pool": pool}, "executor": {"scheduler": pool}}.get(setting)
        chosen = request.getfixturevalue("client") if setting == "client" else setting
        with dask.config.set(config or {"scheduler": chosen}, num_workers=1):
            assert_same_bits(es.simulate(MODEL, DESIGN, **OPTIONS), wanted)
    here = {"synchronous": threading.current_thread().name, "pool": "mine_0", "executor": "mine_0"}
    assert solving_threads == ({here[setting]} if setting in here else set())


def test_workers_keep_a_run_here_and_a_clusters_task_waits_for_no_other(client, solving_threads):
    def on_worker():
        with dask.config.set(scheduler="distributed"):
            return float(es.simulate(MODEL, keep=[])["cost"])

    with client.as_current():
        cost = float(es.simulate(MODEL, keep=[], workers=1)["cost"])
        assert solving_threads
        # With both of the worker's threads taken, a task that they submitted would never start.
        futures = [client.submit(on_worker, pure=False) for _ in range(2)]
        assert [each.result(timeout=120) for each in futures] == [cost, cost]


def test_a_scheduler_that_never_calls_back_fills_a_store_too(study, store, clean, command):
    sizes = []

    def get(graph, keys, **_):
        sizes.append(len(keys))
        return dask.get(graph, keys, callbacks=[])

    with dask.config.set(scheduler=get):
        status, text = command("run", study, "-o", store)
    assert status == 0 and "120,701 ok" in text and contents(store) == clean
    assert sizes == [len(list(store.glob("status/c*")))]


def _sweep():
    es.simulate(MODEL, DESIGN, workers=2, **OPTIONS)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_runs_after_its_parent_has():
    _sweep()
    child = multiprocessing.get_context("fork").Process(target=_sweep)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_a_plain_run_does_not_import_distributed():
    code = "import episweep as es, sys; es.threshold('sveitr'); print('distributed' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
