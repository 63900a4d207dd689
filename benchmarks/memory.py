"""A forest larger than any Dask worker; and how soon a fit that cannot fit is refused. For Unix."""

import os
import resource
import signal
import tempfile
import threading
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import psutil
from common import STANDARD, arguments, show, timed
from designs import friedman
from distributed import Client, LocalCluster

import llforest as llf

N_ROWS, N_TREES, N_WORKERS, WORKER_BYTES = 100_000, 5200, 8, 800e6


def data(n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random((n_rows, 5))
    return x, friedman(x) + rng.normal(size=n_rows)


def fit_and_predict(**options: Any) -> tuple[Any, np.ndarray]:
    x, y = data(N_ROWS)
    forest = llf.ll_regression_forest(x, y, num_trees=N_TREES, seed=1, **STANDARD, **options)
    tables = [forest.get_prediction(rows).conf_int() for rows in (None, 1 - x[:1000])]
    return forest, np.vstack(tables)


def peak_bytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)


def kill_a_worker_midway(client: Client, killed: list[int], done: threading.Event) -> None:
    """Wait until the workers hold over twice one's limit, which is most of the forest."""
    while not done.wait(1):
        if sum(client.nbytes().values()) > 2 * WORKER_BYTES:
            killed.append(next(iter(client.run(os.getpid).values())))
            os.kill(killed[0], signal.SIGKILL)
            return


def sharded() -> None:
    sizes = {"n_workers": N_WORKERS, "threads_per_worker": 1, "memory_limit": WORKER_BYTES}
    killed, done = list[int](), threading.Event()
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "600s"}),
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**sizes, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        threading.Thread(target=kill_a_worker_midway, args=(client, killed, done)).start()
        (forest, on_cluster), seconds = timed(lambda: fit_and_predict(client=client))
        done.set()
        saving = timed(lambda: forest.save(Path(folder, "forest.llf")))[1]
        found = {
            "forest / a worker's limit": forest._state.forest.forest.shards.n_bytes / WORKER_BYTES,
            "largest worker's peak / its limit": max(client.run(peak_bytes).values())
            / WORKER_BYTES,
            "client's peak / forest": peak_bytes() / forest._state.forest.forest.shards.n_bytes,
            "workers killed": len(killed),
            "seconds": seconds,
            "seconds to save": saving,
        }
        loaded = llf.load(Path(folder, "forest.llf")).get_prediction(1 - data(N_ROWS)[0][:1000])
    (_, on_threads), found["seconds on threads"] = timed(fit_and_predict)
    found["largest difference from threads"] = np.abs(on_cluster - on_threads).max()
    apart = np.abs(loaded.conf_int() - on_threads[N_ROWS:])
    found["the same, after loading"] = apart.max(axis=None)
    show("A sharded forest", pd.Series(found))


def refusal() -> None:
    x, y = data(1_000_000)
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**31, before[1]))

    def refused() -> str:
        try:
            llf.ll_regression_forest(x, y)
        except llf.MemoryLimitError as error:
            return str(error)
        raise AssertionError("The fit was not refused.")

    message, seconds = timed(refused)
    resource.setrlimit(resource.RLIMIT_AS, before)
    print(f"\nRefused after {seconds:.2f} seconds: {message}")


if __name__ == "__main__":
    parts = {"sharded": sharded, "refusal": refusal}
    for name in arguments(__doc__, reps=1, parts=list(parts)).only:
        parts[name]()
