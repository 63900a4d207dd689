"""scikit-learn estimators, for pipelines and as nuisance learners."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from llforest._typing import Array, Floats
from llforest.api.probability import ll_probability_forest
from llforest.api.regression import ll_regression_forest
from llforest.errors import DataError

__all__ = ["LocalLinearForestClassifier", "LocalLinearForestRegressor"]

_INPUT = {"accept_sparse": "csr", "ensure_all_finite": "allow-nan", "dtype": np.float64}


class _Estimator(BaseEstimator):
    """The options and the input path that both estimators share."""

    def __init__(
        self,
        *,
        num_trees: int = 2000,
        sample_fraction: float | None = None,
        mtry: int | None = None,
        min_node_size: int | None = None,
        honesty: bool = True,
        honesty_fraction: float | None = None,
        honesty_prune_leaves: bool | None = None,
        alpha: float | None = None,
        imbalance_penalty: float | None = None,
        ci_group_size: int = 2,
        enable_ll_split: bool | str = "auto",
        ll_split_lambda: float | None = None,
        ll_split_variables: Any = None,
        ll_split_cutoff: int | None = None,
        ll_split_weight_penalty: bool = False,
        tree_variables: Any = None,
        linear_correction_variables: Any = "lasso",
        ll_lambda: float | None = None,
        ll_weight_penalty: bool = False,
        ll_degree: int | str = "auto",
        global_fit: bool | str | None = None,
        tune_parameters: Any = "none",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        for name, value in list(locals().items()):
            if name != "self":
                setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles from before these options existed lack them.
        super().__setstate__({"tree_variables": None, "global_fit": None} | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _fit(self, function: Callable[..., Any], X: Any, y: Any, sample_weight: Any) -> None:
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight, dtype=float)
            if not sample_weight.any():
                raise DataError("Sample weights must contain at least one non-zero number.")
        options = {name: value for name, value in self.get_params().items() if value is not None}
        seed, n_jobs = options.pop("random_state", None), options.pop("n_jobs", None)
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.forest_ = function(
            self._named(X),
            y,
            sample_weights=sample_weight,
            seed=seed,
            num_threads=effective_n_jobs(n_jobs),
            progress=False,
            **options,
        )

    def _predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_INPUT)
        return np.array(self.forest_.predict(self._named(X)))

    def _named(self, X: Any) -> Any:
        X = X.toarray() if sparse.issparse(X) else X
        names = getattr(self, "feature_names_in_", None)
        return X if names is None else dict(zip(names, X.T, strict=True))


class LocalLinearForestRegressor(RegressorMixin, _Estimator):
    """`llforest.ll_regression_forest` as a scikit-learn regressor.

    The parameters are that function's options, and None leaves one at its default.
    ``random_state`` stands for ``seed``. ``n_jobs`` counts threads as scikit-learn does: None is
    one unless a joblib context says otherwise, -1 is all, and -2 all but one.

    Attributes
    ----------
    forest_ : llforest.RegressionForest
        The fitted forest, for summaries and intervals.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LocalLinearForestRegressor":
        """Fit the forest.

        Parameters
        ----------
        X : array_like or sparse matrix
            Numeric covariates, which may hold NaN.
        y : array_like
            The outcome.
        sample_weight : array_like, optional
            Non-negative weights.

        Returns
        -------
        LocalLinearForestRegressor
        """
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=4, **_INPUT)
        self._fit(ll_regression_forest, X, y, sample_weight)
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the conditional mean.

        Parameters
        ----------
        X : array_like or sparse matrix
            Covariates like those given to `fit`.

        Returns
        -------
        numpy.ndarray
        """
        return self._predict(X)


class LocalLinearForestClassifier(ClassifierMixin, _Estimator):
    """`llforest.ll_probability_forest` as a scikit-learn classifier.

    The parameters are those of `LocalLinearForestRegressor`, but ``global_fit`` must stay None.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The sorted labels, in the order of `predict_proba`'s columns.
    forest_ : llforest.ProbabilityForest
        The fitted forest, for summaries and intervals. Its classes are positions in `classes_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LocalLinearForestClassifier":
        """Fit the forest.

        Parameters
        ----------
        X : array_like or sparse matrix
            Numeric covariates, which may hold NaN.
        y : array_like
            The labels.
        sample_weight : array_like, optional
            Non-negative weights.

        Returns
        -------
        LocalLinearForestClassifier
        """
        X, y = validate_data(self, X, y, ensure_min_samples=4, **_INPUT)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        self._fit(ll_probability_forest, X, pd.Categorical(codes), sample_weight)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array_like or sparse matrix
            Covariates like those given to `fit`.

        Returns
        -------
        numpy.ndarray
        """
        return self._predict(X)

    def predict(self, X: Any) -> Array:
        """Predict the likeliest class.

        Parameters
        ----------
        X : array_like or sparse matrix
            Covariates like those given to `fit`.

        Returns
        -------
        numpy.ndarray
        """
        likeliest = self._predict(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])
