import inspect

import numpy as np
import pytest
from samples import WORKERS, fit_alone, workers

import llforest as llf

DATA = workers()


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"num.trees": 10}, "Did you mean 'num_trees'"),
        ({"min.node.size": 10}, "Did you mean 'min_node_size'"),
        ({"samplefraction": 0.2}, "Did you mean 'sample_fraction'"),
        ({"random_state": 1}, "Did you mean 'seed'"),
        ({"num_trees": 0}, "num_trees must be"),
        ({"num_trees": True}, "num_trees must be"),
        ({"num_trees": "10"}, "num_trees must be"),
        ({"honesty": "no"}, "honesty must be"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"sample_fraction": 0.8}, "ci_group_size=1"),
        ({"sample_fraction": 0.001}, "Too few rows"),
        ({"ll_lambda": -1}, "ll_lambda must be"),
        ({"ll_lambda": (1, 2)}, "one number"),
        ({"ll_degree": 3}, "ll_degree must be"),
        ({"missing": "kep"}, "Did you mean 'keep'"),
        ({"linear_correction_variables": ["agee"]}, "Did you mean 'age'"),
        ({"linear_correction_variables": [6]}, "from 0 to 5"),
        ({"linear_correction_variables": [True, False]}, "list of names"),
        ({"tune_parameters": ["min.node.size"]}, "Did you mean 'min_node_size'"),
        ({"sample_weights": -DATA.weight}, "must not be negative"),
        ({"sample_weights": [1, 2]}, "2 values, but there are 300"),
        ({"clusters": "frim"}, "Did you mean 'firm'"),
        ({"clusters": "union"}, "Too few clusters"),
        ({"sample_weights": "weight", "equalize_cluster_weights": True}, "not both"),
        ({"client": "cluster"}, "running dask"),
    ],
)
def test_bad_options_name_the_cause(options, says):
    with pytest.raises(ValueError, match=says):
        fit_alone("regression", DATA, **options)


def test_grfs_names_for_arguments_get_a_hint():
    with pytest.raises(TypeError, match="Did you mean 'w_hat'"):
        fit_alone("causal", DATA, **{"W.hat": 0.5})
    with pytest.raises(TypeError, match="belongs to ll_regression_forest"):
        llf.regression_forest(WORKERS, DATA, ll_lambda=1)
    with pytest.raises(TypeError, match="Did you mean 'll_lambda'"):
        fit_alone("regression", DATA).predict(**{"ll.lambda": 1})


def test_standard_errors_need_little_bags():
    with pytest.raises(ValueError, match="ci_group_size=2"):
        fit_alone("regression", DATA, ci_group_size=1, sample_fraction=0.7).get_prediction()


def test_a_factors_name_selects_all_its_dummies():
    params = fit_alone(
        "regression", DATA, linear_correction_variables="region", ll_lambda=1
    ).tuning_output.params
    assert params["linear_correction_variables"] == [
        "region[east]",
        "region[north]",
        "region[west]",
    ]


def test_signatures_and_docstrings_list_the_options(family):
    function = getattr(llf, f"ll_{family}_forest")
    option = inspect.signature(function).parameters["num_trees"]
    assert (option.kind, option.default) == (option.KEYWORD_ONLY, 2000)
    assert "\nll_lambda : float" in function.__doc__
