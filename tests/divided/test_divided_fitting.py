"""Dealing the rows, pooled predictions, and what is refused."""

import gc
import os
import pickle
import signal
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from samples import customers, fit_divided, rmse, text

import llforest as llf
from llforest.divided import sizing
from llforest.divided.blocks import Blocks
from llforest.divided.settled import Choices
from llforest.divided.shuffling import Dealer
from llforest.engine import resources
from llforest.engine.dask_runner import DaskRunner
from llforest.engine.queries import Points
from llforest.families.fitting import FINAL
from llforest.options import Options

DATA, NEW = customers(), customers(300, 1)
QUICK = {"global_fit": False, "num_trees": 40}


@pytest.fixture(scope="module")
def forest(client):
    return fit_divided("causal", DATA, client, "y ~ center(x) + z + g", num_blocks=3)


def test_effects_are_as_good_as_in_memory(forest):
    whole = llf.ll_causal_forest("y ~ x + z + g", DATA, treatment="w", num_trees=150, seed=1)
    assert isinstance(forest, llf.CausalForest)
    truth, found = 1 + NEW.x, forest.get_prediction(NEW).summary_frame()
    assert rmse(found["mean"], truth) < 1.5 * rmse(whole.predict(NEW), truth)
    assert truth.between(found.mean_ci_lower, found.mean_ci_upper).mean() > 0.85
    assert found.mean_se.mean() < 1.5 * whole.get_prediction(NEW).se_mean.mean()
    own, expected = (each.average_treatment_effect() for each in (forest, whole))
    assert abs(own.params.iloc[0] - expected.params.iloc[0]) < expected.bse.iloc[0]


def test_a_pooled_forest_is_the_mean_of_its_blocks(client):
    forest = fit_divided("regression", DATA, client, num_blocks=3, **QUICK)
    state = forest._divided
    blocks = [each.state(state.coding) for each in state.forests.compute("")]
    points = Points(forest._rows(NEW).x)
    means, variances = zip(
        *(b.blend.with_variance(points, b.runner, False) for b in blocks), strict=True
    )
    found = forest.get_prediction(NEW, variance="delta")
    np.testing.assert_allclose(found.predicted_mean, np.mean(means, axis=0)[:, 0])
    np.testing.assert_allclose(found.se_mean**2, np.sum(variances, axis=0)[:, 0] / 9)
    own = blocks[0].problem
    others = [b.blend.estimate(Points(own.x), b.runner) for b in blocks[1:]]
    expected = np.mean([blocks[0].out_of_bag, *others], axis=0)[:, 0]
    out_of_bag = forest.predict().compute()
    np.testing.assert_allclose(out_of_bag[own.data.index], expected)
    assert out_of_bag.index.equals(DATA.index[DATA.y.notna()])
    np.testing.assert_allclose(forest.resid.compute(), DATA.y.dropna() - out_of_bag)


def test_a_dask_frame_gets_a_dask_collection(forest):
    frame, expected = dd.from_pandas(NEW, 3), forest.get_prediction(NEW)
    found = forest.predict(frame)
    assert isinstance(found, dd.Series)
    pd.testing.assert_series_equal(frame.assign(cate=found).compute().cate, forest.predict(NEW))
    # This leaves two partitions empty.
    lazy = forest.get_prediction(frame.query("id < 90"))
    pd.testing.assert_frame_equal(
        lazy.summary_frame(0.1).compute(), expected.summary_frame(0.1)[:30]
    )
    pd.testing.assert_series_equal(lazy.se_mean.compute(), expected.se_mean[:30])


def test_a_collection_outlives_its_forest(client):
    forest = fit_divided("regression", DATA, client, "y ~ x + other", missing="drop", **QUICK)
    new, own = forest.predict(dd.from_pandas(NEW, 2)), forest.predict()
    del forest
    gc.collect()
    with pytest.warns(llf.DataWarning, match="Those rows get NaN"):
        assert new.compute().isna().equals(NEW.other.isna())
    assert len(own.compute()) == len(DATA.dropna())


def test_every_level_is_known_though_most_blocks_lack_one(forest):
    assert forest.predict(NEW.assign(g="rare")).notna().all()
    with pytest.warns(llf.DataWarning, match="unseen in training: 'new'"):
        forest.predict(NEW.assign(g="new"))


def test_reports_count_all_the_rows(forest):
    summary = " ".join(text(forest.summary()).split())
    assert "No. observations: 2395" in summary and "Rows dropped: 5" in summary
    assert "Blocks: 3" in summary and "Trees: 150" in summary
    assert "2,395 rows" in str(forest.describe_method()) and "3 blocks" in str(
        forest.describe_method()
    )
    # Each block has 50 trees, of which a few may not split.
    assert 100 < forest.split_frequencies(1).to_numpy().sum() <= 150


def test_the_partitions_do_not_matter(client):
    first, second = (fit_divided("causal", DATA, client, partitions=n, **QUICK) for n in (1, 7))
    assert first.predict(NEW).equals(second.predict(NEW))


def test_blocks_without_trees_still_give_their_scores(client, monkeypatch):
    monkeypatch.setattr(sizing, "_USUAL_FORESTS", 1)
    monkeypatch.setattr("llforest.divided.state._MANY_BLOCKS", 4)
    forest = fit_divided("causal", DATA, client, "y ~ x", controls="z", num_blocks=4, num_trees=50)
    found = forest.average_treatment_effect()
    assert found.nobs == 2395 and abs(found.params.iloc[0] - 1) < 3 * found.bse.iloc[0] < 0.2
    assert "blocks estimates its own propensities" in " ".join(text(found.summary()).split())
    assert "come from 1 of the 4 blocks" in " ".join(text(forest.summary()).split())


@pytest.mark.parametrize("most_listed", [0, 1000])
def test_a_cluster_stays_whole_however_its_label_is_stored(client, monkeypatch, most_listed):
    monkeypatch.setattr("llforest.divided.shuffling._FEW_CLUSTERS", most_listed)
    first, second = DATA[:1200], DATA[1200:].astype({"firm": float})
    parts = [
        dask.delayed(each.astype({"g": "category"})) for each in (first[first.g > "a"], second)
    ]
    frame = dd.from_delayed(parts, parts[1].compute()[:0], verify_meta=False)
    frame = frame.map_partitions(
        lambda d: d, meta=frame._meta.assign(g=frame.g.cat.as_unknown()._meta)
    )
    blocks = Dealer(frame, "firm", 1, DaskRunner(client=client)).deal(4).compute("")
    assert sum(each.frame.firm.nunique() for each in blocks) == 200
    assert all(list(each.frame.g.cat.categories) == ["a", "b", "c", "rare"] for each in blocks)
    found = pd.concat([each.frame for each in blocks]).sort_index()
    assert list(found.g) == list(DATA.g[found.index]) and len(found) == len(frame)


def test_a_killed_worker_changes_nothing(client, monkeypatch):
    expected = fit_divided("causal", DATA, client, num_blocks=6, **QUICK)
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "600s"}),
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        alive, compute = list(own.run(os.getpid).values())[:1], Blocks.compute

        def kill_midway(blocks, label):
            if label == "Fitting blocks":
                compute(blocks.holding(blocks.parts[:1]), "")
                os.kill(alive.pop(), signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)
            return compute(blocks, label)

        monkeypatch.setattr(Blocks, "compute", kill_midway)
        found = fit_divided("causal", DATA, own, num_blocks=6, **QUICK)
        assert found.predict(NEW).equals(expected.predict(NEW)) and not alive
        assert found.cate_table("arm").bse.equals(expected.cate_table("arm").bse)
    with pytest.raises(llf.OptionError, match="client is closed"):
        found.predict(NEW)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y + z ~ x"}, "one outcome"),
        ({"formula": "y ~ x | firm"}, "cannot absorb fixed effects"),
        ({"formula": "y ~ xx"}, "no column 'xx'"),
        ({"formula": "y ~ I(x - x.mean())"}, "depends on the other rows"),
        ({"formula": "I(y - y.mean()) ~ x"}, "depends on the other rows"),
        ({"treatment": "other > other.median()"}, "depends on the other rows"),
        ({"treatment": "I(w + 2 * (g == 'rare'))", "num_blocks": 5}, "so rare that some blocks"),
        ({"treatment": DATA.w}, "must name columns"),
        ({"clusters": ["firm", "g"]}, "one column's name"),
        ({"clusters": "firm", "num_blocks": 20}, "16 clusters"),
        ({"divide_data": False, "num_blocks": 2}, "num_blocks is for divide_data"),
    ],
)
def test_what_cannot_be_divided_says_why(client, options, message):
    with pytest.raises(ValueError, match=message):
        fit_divided("causal", DATA, client, **QUICK | options)


def test_it_needs_a_dask_frame_a_client_and_one_of_three_families(client):
    with pytest.raises(llf.OptionError, match="needs a formula and a Dask data frame"):
        llf.regression_forest("y ~ x", DATA, divide_data=True, client=client)
    with pytest.raises(llf.OptionError, match="needs client="):
        fit_divided("regression", DATA, None)
    with pytest.raises(llf.OptionError, match="Only regression, causal and multi-arm"):
        fit_divided("quantile", DATA, client)


@pytest.mark.parametrize(
    "ask",
    [
        lambda f: f.test_heterogeneity(),
        lambda f: f.get_forest_weights(NEW),
        lambda f: f.policy_tree(),
        lambda f: f.cate_table(),
        lambda f: f.cate_table(DATA.x),
        lambda f: f.average_treatment_effect(subset=[1, 2]),
        lambda f: f.variable_importance(method="drop"),
        lambda f: f.predict(NEW, ll_lambda=1),
        pickle.dumps,
    ],
)
def test_nothing_is_answered_from_the_sample_alone(forest, ask):
    with pytest.raises(llf.OptionError, match="process"):
        ask(forest)


def test_a_frame_is_collected_only_if_there_is_room(monkeypatch):
    frame, options = dd.from_pandas(DATA, 40), {"num_trees": 60, "seed": 1}
    found, expected = (llf.regression_forest("y ~ x", each, **options) for each in (frame, DATA))
    assert np.array_equal(found.predict(), expected.predict())
    monkeypatch.setattr(resources, "rooms", lambda: [resources.Room(1e5)])
    with pytest.raises(llf.MemoryLimitError, match=r"the first 480 rows.*divide_data=True"):
        llf.regression_forest("y ~ x", frame)


def test_blocks_grow_until_the_workers_are_full():
    assert sizing.count_blocks((10**6, 20), None, (16e9, 1), None) == 4
    assert sizing.count_blocks((10**8, 20), None, (16e9, 1), None) == 40
    assert sizing.count_blocks((10**8, 20), None, (16e9, 4), None) > 120
    with pytest.raises(llf.MemoryLimitError, match="too few clusters"):
        sizing.count_blocks((10**8, 20), 50, (16e9, 1), None)


@pytest.mark.parametrize(
    ("penalty", "in_block", "given", "leaf"),
    [
        (0.1, 4, (), 10),
        ((0.1, 1), 4, (), 30),
        ((0.1, 1), 1, (), 5),
        (0.1, 4, ("min_node_size",), 5),
    ],
)
def test_leaves_grow_with_a_block_unless_their_size_was_given(penalty, in_block, given, leaf):
    choices = Choices({(FINAL, 3): {"min_node_size": 5, "ll_lambda": penalty}})
    assert choices.rescale(Options(given=given), in_block, 8)["min_node_size"] == leaf
