"""Imports, progress, Ctrl-C, memory and Dask."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from samples import PAPER, fit, noise, uniform, workers
from threadpoolctl import threadpool_info, threadpool_limits

import llforest as llf
from llforest.engine.dask_runner import DaskRunner


def test_importing_loads_nothing_heavy():
    heavy = "{'statsmodels', 'matplotlib', 'dask', 'distributed', 'sklearn'}"
    code = f"import sys, llforest; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_progress_is_shown_on_request_and_not_in_a_log(capsys):
    fit("regression", workers())
    assert capsys.readouterr().err == ""
    fit("regression", workers(), progress=True)
    assert "Growing trees" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_the_work_and_leaves_no_thread(request):
    # A shell's background jobs start with the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))

    def working():
        return any(thread.name.startswith("llforest") for thread in threading.enumerate())

    def interrupt():
        while not working():
            time.sleep(0.01)
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        llf.regression_forest(uniform(50_000, 20), noise(50_000), seed=1)
    assert not working()


def test_an_impossible_job_is_refused_with_an_estimate():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*num_trees"):
        llf.ll_regression_forest(uniform(10_000, 2), noise(10_000), num_trees=10**9)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def test_two_workers_give_the_same_bits(client, family):
    data = workers()
    local, remote = fit(family, data), fit(family, data, client=client)
    assert remote.predict().equals(local.predict())
    assert remote.predict(data).equals(local.predict(data))
    if family != "quantile":
        assert remote.get_prediction().se_mean.equals(local.get_prediction().se_mean)


def test_a_global_fit_runs_on_workers_too(client):
    local, remote = (fit("causal", workers(), global_fit=True, client=c) for c in (None, client))
    for rows in (None, workers()[:5]):
        ends = [forest.get_prediction(rows).conf_int() for forest in (local, remote)]
        np.testing.assert_allclose(*ends, rtol=1e-9)


def test_data_is_sent_once(client, monkeypatch):
    sent, scatter = [], client.scatter
    monkeypatch.setattr(
        client, "scatter", lambda data, **k: sent.extend(data) or scatter(data, **k)
    )
    fit("regression", workers(), client=client, **PAPER).predict(workers())
    kinds = [type(part).__name__ for part in sent]
    assert kinds.count("SortedColumns") == kinds.count("Forest") == 1


@pytest.mark.parametrize("victims", [1, 2])
def test_workers_killed_midway_change_nothing(client, monkeypatch, victims):
    x = uniform(3000, 10)
    options = {"num_trees": 400, "seed": 1, **PAPER}
    expected = llf.ll_regression_forest(x, noise(3000), **options).predict()
    client.wait_for_workers(2)
    alive, submit = list(client.run(os.getpid).values())[:victims], DaskRunner._submit

    def kill_after_a_chunk(*arguments):
        for result in submit(*arguments):
            yield result
            while alive:
                os.kill(alive.pop(), signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)

    monkeypatch.setattr(DaskRunner, "_submit", kill_after_a_chunk)
    found = llf.ll_regression_forest(x, noise(3000), client=client, **options).predict()
    assert not alive and np.array_equal(found, expected)


def test_a_fit_leaves_the_blas_threads_as_they_were():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    fit("regression", workers())
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = blas_threads()
        list(pool.map(lambda seed: fit("regression", workers(), seed=seed), range(6)))
        assert blas_threads() == before
