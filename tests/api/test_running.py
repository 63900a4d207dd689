"""Imports, progress, Ctrl-C and threads."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from samples import fit, noise, uniform, workers
from threadpoolctl import threadpool_info, threadpool_limits

import llforest as llf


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


def test_a_fit_leaves_the_blas_threads_as_they_were():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    fit("regression", workers())
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = blas_threads()
        list(pool.map(lambda seed: fit("regression", workers(), seed=seed), range(6)))
        assert blas_threads() == before
