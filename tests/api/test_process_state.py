"""A call leaves the process and its files as they were."""

import os
import stat
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import joblib
import pytest
from samples import TRIAL, fit, trial

import llforest as llf
from llforest import errors
from llforest.sklearn import LocalLinearForestRegressor
from llforest.tuning import blas

DATA = trial(300)


def test_summaries_on_two_threads_leave_the_warning_filters_alone():
    forest = fit("causal", DATA.assign(w=DATA.x1 + DATA.y > 0), TRIAL)
    str(forest.summary())
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        assert len(set(pool.map(lambda _: str(forest.summary()), range(20)))) == 1
    # pandas itself can leave a filter of its deprecations behind.
    assert [each for each in warnings.filters if each not in before and each[0] != "always"] == []


def test_silence_on_one_thread_leaves_another_its_warnings():
    def complain():
        errors.warn("ours", llf.DataWarning)
        warnings.warn("theirs", stacklevel=1)

    with warnings.catch_warnings(record=True) as said, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        pool.submit(int).result()
        with errors.quietly(), errors.thread_filter("ignore", start="theirs"):
            complain()
            assert not said
            pool.submit(complain).result()
        complain()
    assert [str(each.message) for each in said] == ["ours", "theirs"] * 2


@pytest.mark.parametrize("store", [SimpleNamespace, threading.local])
def test_blas_is_limited_in_the_workers_and_restored(store, monkeypatch):
    """The limit is the process's in some builds, and each thread's in others."""
    from llforest.global_fit.indices import IndexSearch

    held, seen, model = store(), [], IndexSearch.model
    library = SimpleNamespace(
        get_num_threads=lambda: getattr(held, "count", 8),
        set_num_threads=lambda count: setattr(held, "count", count),
    )
    controller = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=[library]))
    monkeypatch.setattr(blas, "_controller", lambda: controller)
    monkeypatch.setattr(
        IndexSearch, "model", lambda own: (seen.append(library.get_num_threads()), model(own))[1]
    )
    fit("regression", DATA, TRIAL, global_fit=True, num_threads=2)
    assert set(seen) == {1} and library.get_num_threads() == 8


@pytest.mark.skipif(os.name != "posix", reason="Modes are POSIX's.")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_saving_again_keeps_the_files_permissions(mode, tmp_path):
    forest, path, plain = fit("regression", DATA, TRIAL), tmp_path / "forest", tmp_path / "plain"
    forest.save(path)
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    os.utime(path, (0, 0))
    (tmp_path / "link").symlink_to(path)
    forest.save(tmp_path / "link")
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.stat().st_mtime > 0


def test_n_jobs_counts_as_in_scikit_learn(monkeypatch):
    def threads(n_jobs):
        learner = LocalLinearForestRegressor(num_trees=60, n_jobs=n_jobs)
        return learner.fit(DATA[["x1"]], DATA.y).forest_._state.runner.num_threads

    monkeypatch.setattr("joblib._parallel_backends.cpu_count", lambda: 6)
    assert [threads(n_jobs) for n_jobs in (None, 3, -1, -2, -9)] == [1, 3, 6, 5, 1]
    with joblib.parallel_backend("threading", n_jobs=4):
        assert threads(None) == 4
