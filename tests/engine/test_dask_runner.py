"""Dask: copied and sharded forests, lost workers, and clusters that start empty."""

import asyncio
import os
import pickle
import signal
import sys
import time
from collections import Counter
from dataclasses import dataclass

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status
from samples import PAPER, fit, fit_alone, noise, uniform, workers

import llforest as llf
from llforest.engine.columns import sort_columns
from llforest.engine.dask_runner import DaskRunner
from llforest.engine.factor_codes import NO_FACTORS
from llforest.engine.sharded import ShardedForest
from llforest.storage.archive import read_archive

LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
IN_PROCESS = {"processes": False, "protocol": "tcp://", **LOCAL}


@pytest.fixture(scope="module")
def client():
    with (
        # By default, a killed worker that takes over 15 seconds to come back is given up.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "600s"}),
        LocalCluster(n_workers=2, **LOCAL) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture
def sharding(monkeypatch):
    monkeypatch.setattr("llforest.engine.sharded._COPIED_SHARE", 0)


@pytest.fixture(params=["copied", "sharded"])
def either_way(request):
    if request.param == "sharded":
        request.getfixturevalue("sharding")


def assert_same_bits(client, family):
    data = workers()
    local, remote = (fit(family, data, client=each) for each in (None, client))
    assert remote.predict().equals(local.predict())
    assert remote.predict(data).equals(local.predict(data))
    if family != "quantile":
        assert remote.get_prediction().se_mean.equals(local.get_prediction().se_mean)


def test_two_workers_give_the_same_bits(client, family):
    assert_same_bits(client, family)


@pytest.mark.parametrize("family", ["instrumental", "probability"])
def test_shards_give_the_same_bits(client, sharding, family):
    assert_same_bits(client, family)


def test_several_outcomes_give_the_same_bits(client, either_way):
    formula = "y + income + weight ~ age + region"
    local, remote = (fit_alone("regression", workers(), formula, client=c) for c in (None, client))
    assert remote.predict().equals(local.predict())


def test_a_worker_that_left_before_it_got_the_data_is_passed_over(client, monkeypatch):
    departed, threads = [{"tcp://127.0.0.1:1": 1}], DaskRunner._threads
    monkeypatch.setattr(
        DaskRunner, "_threads", lambda r: departed.pop() if departed else threads(r)
    )
    columns = sort_columns(np.zeros((3, 1)), NO_FACTORS)
    assert DaskRunner(client=client).map(count_rows, Shared(columns), [1, 2], "") == [3, 6]
    assert not departed


@dataclass
class Shared:
    columns: object


def count_rows(shared, chunk, cancelled):
    return chunk * len(shared.columns.x)


def test_a_global_fit_runs_on_workers_too(client):
    local, remote = (fit("causal", workers(), global_fit=True, client=c) for c in (None, client))
    for rows in (None, workers()[:5]):
        ends = [forest.get_prediction(rows).conf_int() for forest in (local, remote)]
        assert ends[0].equals(ends[1])


def test_a_sharded_forest_answers_all_that_is_asked_of_its_trees(client, sharding):
    options = {"clusters": "firm", "sample_weights": "weight", "tree_variables": ["age", "union"]}
    data = workers()
    data.loc[::7, "age"] = np.nan
    local, remote = (fit_alone("regression", data, client=c, **options) for c in (None, client))
    assert isinstance(remote._state.forest.forest, ShardedForest)
    assert (remote.get_forest_weights() != local.get_forest_weights()).nnz == 0
    assert remote.split_frequencies().equals(local.split_frequencies())
    assert remote.get_margeff().bse.equals(local.get_margeff().bse)
    assert remote.predict(data[:1], ll_lambda=3).equals(local.predict(data[:1], ll_lambda=3))
    for index in (0, 33, 79):
        assert remote.get_tree(index).nodes.equals(local.get_tree(index).nodes)
        assert np.array_equal(*(f.get_tree(index).drawn_samples for f in (local, remote)))


@pytest.mark.parametrize("function", [llf.ll_regression_forest, llf.ll_quantile_forest])
def test_shards_with_huge_leaves_in_tiny_blocks(client, sharding, monkeypatch, function):
    monkeypatch.setattr("llforest.engine.sharded._MOST_BLOCK_BYTES", 5e7)
    x = np.floor(2 * uniform(6000, 2)).to_numpy()
    local, remote = (
        function(x, x[:, 0] + noise(6000), num_trees=60, seed=1, client=c, **PAPER)
        for c in (None, client)
    )
    assert local._state.forest.forest.largest_leaf > 300
    assert remote.predict().equals(local.predict())


def test_a_sharded_forest_saves_the_same_arrays_and_pickles(client, sharding, tmp_path):
    local, remote = (fit_alone("regression", workers(), client=c) for c in (None, client))
    local.save(tmp_path / "local.llf")
    remote.save(tmp_path / "remote.llf")
    expected, found = (read_archive(tmp_path / f"{n}.llf")["forest"] for n in ("local", "remote"))
    for key, array in expected.items():
        assert found[key].dtype == array.dtype and np.array_equal(found[key], array)
    for copy in (llf.load(tmp_path / "remote.llf"), pickle.loads(pickle.dumps(remote))):
        assert copy.predict(workers()).equals(local.predict(workers()))


def test_a_forest_outlives_its_client(client, either_way, tmp_path):
    with Client(client.cluster, set_as_default=False) as brief:
        remote = fit("regression", workers(), client=brief)
    expected = fit("regression", workers())
    assert remote.get_prediction().se_mean.equals(expected.get_prediction().se_mean)
    remote.save(tmp_path / "forest.llf")
    assert llf.load(tmp_path / "forest.llf").predict(workers()).equals(expected.predict(workers()))


@pytest.fixture
def sent(client, monkeypatch):
    """Each value that is sent to a worker, with the worker and whether it went there directly."""
    client.wait_for_workers(2, timeout=180)
    found, scatter = [], client.scatter

    def recording(data, workers, direct, **options):
        found.extend((each, workers[0], direct) for each in data)
        return scatter(data, workers=workers, direct=direct, **options)

    monkeypatch.setattr(client, "scatter", recording)
    return found


def test_each_worker_gets_the_forest_once_and_the_memory_manager_leaves_it(client, sent):
    forest = fit("regression", workers(3000), client=client, **PAPER)
    for _ in range(2):
        forest.predict(workers())
        client.amm.run_once()
        time.sleep(0.2)
    counts = Counter((type(value).__name__, worker) for value, worker, _ in sent)
    for address, keys in client.has_what().items():
        assert counts["Forest", address] == 1
        assert any(key.startswith("Forest") for key in keys)


def test_a_causal_fit_sends_the_covariates_once_and_past_the_scheduler(client, sent):
    x = uniform(2000, 20).to_numpy()
    llf.ll_causal_forest(x, noise(2000), x[:, 0] + noise(2000) > 0.5, num_trees=50, client=client)
    assert all(direct for _, _, direct in sent)
    for address in client.nthreads():
        arrays = [v for v, worker, _ in sent if worker == address and isinstance(v, np.ndarray)]
        assert sum(np.array_equal(each, x) for each in arrays) == 1
        assert not any(each.shape[0] == 2000 and each.nbytes > x.nbytes for each in arrays)


def test_workers_behind_a_firewall_get_the_data_through_the_scheduler(client, monkeypatch):
    scatter = client.scatter

    def firewalled(data, direct, **options):
        if direct:
            raise OSError("Timed out trying to connect")
        return scatter(data, direct=False, **options)

    monkeypatch.setattr(client, "scatter", firewalled)
    local, remote = (fit("regression", workers(), client=c, **PAPER) for c in (None, client))
    assert remote.predict().equals(local.predict())


def set_status(name, dask_worker):
    dask_worker.status = Status[name]


@pytest.mark.parametrize("moment", ["before", "midway"])
def test_a_paused_worker_is_passed_over(monkeypatch, either_way, moment):
    options = {"num_trees": 400, "seed": 1, **PAPER}
    expected = llf.ll_regression_forest(uniform(3000, 5), noise(3000), **options).predict()
    with (
        # The memory monitor would resume the worker.
        dask.config.set({"distributed.worker.memory.pause": False}),
        LocalCluster(n_workers=2, **IN_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        unpaused, stream = list(client.nthreads())[:1], DaskRunner.stream

        def pause():
            while unpaused:
                client.run(set_status, "paused", workers=[unpaused.pop()])

        def pause_after_a_chunk(*arguments):
            for result in stream(*arguments):
                yield result
                pause()

        if moment == "before":
            pause()
        monkeypatch.setattr(DaskRunner, "stream", pause_after_a_chunk)
        found = llf.ll_regression_forest(uniform(3000, 5), noise(3000), client=client, **options)
        assert not unpaused and found.predict().equals(expected)


def test_the_smallest_of_many_workers_sets_the_limit():
    with (
        LocalCluster(n_workers=7, memory_limit="4GB", **IN_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        runner = DaskRunner(client=client)
        assert runner.n_workers == 7
        for worker in cluster.scheduler.workers.values():
            worker.memory_limit -= 1000
            assert DaskRunner(client=client).worker_size() == (worker.memory_limit, 1)
            worker.memory_limit += 1000


def run_until_cancelled(shared, folder, cancelled):
    if folder is not None:
        (folder / "started").touch()
        wait_until(lambda: cancelled[0])
        (folder / "stopped").touch()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_an_interrupt_stops_the_tasks_that_are_running(client, tmp_path):
    client.wait_for_workers(2, timeout=180)
    chunks = DaskRunner(client=client).stream(run_until_cancelled, Shared(0), [None, tmp_path], "")
    next(chunks)
    wait_until((tmp_path / "started").exists)
    with pytest.raises(KeyboardInterrupt):
        chunks.throw(KeyboardInterrupt)
    wait_until((tmp_path / "stopped").exists)


@pytest.mark.parametrize(("victims", "moment"), [(2, "Growing"), (1, "Predicting")])
def test_workers_killed_midway_change_nothing(client, monkeypatch, either_way, victims, moment):
    x = uniform(3000, 10)
    options = {"num_trees": 400, "seed": 1, **PAPER}
    expected = llf.ll_regression_forest(x, noise(3000), **options).predict()
    client.wait_for_workers(2, timeout=180)
    alive, stream = list(client.run(os.getpid).values())[:victims], DaskRunner.stream

    def kill_after_a_chunk(runner, task, shared, chunks, label):
        for result in stream(runner, task, shared, chunks, label):
            yield result
            while alive and label.startswith(moment):
                os.kill(alive.pop(), signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)

    monkeypatch.setattr(DaskRunner, "stream", kill_after_a_chunk)
    found = llf.ll_regression_forest(x, noise(3000), client=client, **options).predict()
    assert not alive and np.array_equal(found, expected)


@pytest.mark.parametrize("moment", ["Growing", "Predicting"])
def test_a_client_that_reconnects_midway_changes_nothing(client, monkeypatch, either_way, moment):
    """A scheduler may drop its client when a worker dies, and forgets all that it held for it."""
    x, options = uniform(1000, 5), {"num_trees": 400, "seed": 1, **PAPER}
    expected = llf.ll_regression_forest(x, noise(1000), **options).predict()
    links, stream, connect = [client.scheduler_comm], DaskRunner.stream, client._ensure_connected

    async def connect_slowly(**how):
        await asyncio.sleep(0.3)
        await connect(**how)

    def drop_after_a_chunk(runner, task, shared, chunks, label):
        for result in stream(runner, task, shared, chunks, label):
            yield result
            if links and label.startswith(moment):
                client.loop.add_callback(links.pop().comm.abort)
                wait_until(lambda: client.status == "connecting")

    monkeypatch.setattr(client, "_ensure_connected", connect_slowly)
    monkeypatch.setattr(DaskRunner, "stream", drop_after_a_chunk)
    found = llf.ll_regression_forest(x, noise(1000), client=client, **options).predict()
    assert not links and np.array_equal(found, expected)


def test_an_adaptive_cluster_may_have_no_workers_at_any_time(sharding):
    expected = fit("regression", workers(), **PAPER).predict(workers())
    with LocalCluster(n_workers=0, **LOCAL) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2, interval="100ms")
        forest = fit("regression", workers(), client=client, **PAPER)
        client.restart(wait_for_workers=False)
        assert forest.predict(workers()).equals(expected)


def test_data_that_no_worker_can_hold_is_refused(client, monkeypatch):
    monkeypatch.setattr(DaskRunner, "worker_size", lambda runner: (1e5, 1))
    with pytest.raises(llf.MemoryLimitError, match=r"on each Dask worker.*larger workers"):
        fit("regression", workers(), client=client)


def test_a_long_wait_for_a_first_worker_is_reported(monkeypatch):
    monkeypatch.setattr("llforest.engine.dask_runner._QUIET_WAIT_SECONDS", 0.1)
    with (
        LocalCluster(n_workers=0, **LOCAL) as cluster,
        Client(cluster) as client,
        # The tests turn the warning into an error, which ends the wait.
        pytest.raises(llf.LLForestWarning, match="still waiting"),
    ):
        fit("regression", workers(), client=client)
