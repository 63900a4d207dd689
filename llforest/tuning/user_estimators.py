"""Cross-fits a scikit-learn estimator that the user gave for a nuisance."""

import inspect
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from llforest._typing import Floats, Ints
from llforest.design.coding import is_binary
from llforest.engine.memory import with_all_dummies
from llforest.engine.sample import Sample
from llforest.engine.sampling import derive_seed
from llforest.errors import DataError, DataWarning, OptionError, warn
from llforest.options import Options

N_FOLDS = 5


def is_estimator(value: Any) -> bool:
    """Whether an argument is an estimator, and not values."""
    return callable(getattr(value, "fit", None))


def _weight_keyword(estimator: Any) -> str | None:
    """Return the name under which weights reach a model, through any pipelines and wrappers."""
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        keyword = _weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if all(each.kind != each.VAR_KEYWORD for each in parameters.values()):
        return None
    inner = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    return "sample_weight" if inner is None else _weight_keyword(inner)


@dataclass(frozen=True, eq=False)
class UserEstimator:
    """Predicts each fold of clusters from clones that are fitted on the others."""

    estimator: Any
    argument: str
    sample: Sample
    options: Options

    def mean(self, values: Floats) -> Floats:
        """Estimate E[values | X]."""
        if not self.is_classifier:
            return self._cross_fit(values, None)[:, 0]
        if not is_binary(values):
            raise OptionError(
                f"{self.argument} is a classifier, but what it predicts has more than two values. "
                "Give a regressor."
            )
        return self._cross_fit(values.astype(int), 2)[:, 1]

    def chances(self, codes: Ints) -> Floats:
        """Estimate each class's probability, as rows x classes."""
        n_classes = int(codes.max()) + 1
        if self.is_classifier:
            return self._cross_fit(codes, n_classes)
        means = np.column_stack([self.mean(1.0 * (codes == k)) for k in range(n_classes)])
        means = np.maximum(means, 1e-12)
        return np.asarray(means / means.sum(axis=1, keepdims=True))

    @cached_property
    def _template(self) -> Any:
        """An unfitted copy, whose unset seeds follow the forest's."""
        from sklearn.base import clone

        try:
            template = clone(self.estimator)
        except TypeError as error:
            raise OptionError(
                f"{self.argument} must be a scikit-learn estimator, or values. {error}"
            ) from None
        seed = derive_seed(self.options.seed, self.argument) % 2**31
        params = template.get_params()
        unset = [key for key in params if key.endswith("random_state") and params[key] is None]
        return template.set_params(**dict.fromkeys(unset, seed))

    @cached_property
    def is_classifier(self) -> bool:
        """Whether it predicts probabilities."""
        from sklearn.base import is_classifier

        has_chances = hasattr(self._template, "predict_proba")
        if not has_chances and is_classifier(self._template):
            raise OptionError(
                f"{self.argument} is a classifier without predict_proba, and labels are no "
                "estimate of a probability. Wrap it in CalibratedClassifierCV."
            )
        return has_chances

    @cached_property
    def _weight_keyword(self) -> str | None:
        """The name under which the estimator takes weights, if it is to get any."""
        if np.ptp(self._weight[self._weight > 0]) == 0:
            return None
        if (keyword := _weight_keyword(self._template)) is None:
            self._report_unweighted()
        return keyword

    def _report_unweighted(self) -> None:
        warn(
            f"The estimator for {self.argument} takes no sample_weight, so it is fitted without "
            "the weights. The forest and its averages still use them.",
            DataWarning,
        )

    def _fitted(self, x: Floats, target: Floats | Ints, weight: Floats) -> Any:
        from sklearn import config_context
        from sklearn.base import clone

        # Without routing, weights reach every part that takes them, whether or not it asked.
        with config_context(enable_metadata_routing=False):
            if (keyword := self._weight_keyword) is not None:
                try:
                    return clone(self._template).fit(x, target, **{keyword: weight})
                except (TypeError, ValueError) as error:
                    # An ensemble finds out only now that one of its members takes none.
                    if not re.search("sample.weight", str(error)):
                        raise
                    self._report_unweighted()
                    vars(self)["_weight_keyword"] = None
            return clone(self._template).fit(x, target)

    @cached_property
    def _x(self) -> Floats:
        return with_all_dummies(self.sample, f"The estimator for {self.argument}")

    @cached_property
    def _weight(self) -> Floats:
        weight = self.sample.averaging_weights(self.options.equalize_cluster_weights)
        return weight / weight[weight > 0].mean()

    @cached_property
    def _folds(self) -> Ints:
        clusters = self.sample.clusters
        used = np.unique(clusters[self._weight > 0])
        rng = np.random.default_rng(derive_seed(self.options.seed, "learners"))
        fold_of = np.zeros(clusters.max() + 1, int)
        fold_of[used] = rng.permutation(len(used)) % N_FOLDS
        return np.asarray(fold_of[clusters])

    def _cross_fit(self, target: Floats | Ints, n_classes: int | None) -> Floats:
        found = np.zeros((len(target), n_classes or 1))
        for own in (self._folds == fold for fold in np.unique(self._folds)):
            train = np.flatnonzero(~own & (self._weight > 0))
            found[own] = self.predict(target, train, np.flatnonzero(own), n_classes)
        return found

    def predict(
        self, target: Floats | Ints, train: Ints, rows: Ints, n_classes: int | None = None
    ) -> Floats:
        """Fit a clone on some rows, and return one column at others, or one for each class."""
        x, found = self._x, np.zeros((len(rows), n_classes or 1))
        try:
            model = self._fitted(x[train], target[train], self._weight[train])
            if n_classes is None:
                found[:, 0] = np.ravel(model.predict(x[rows]))
            else:
                found[:, model.classes_] = model.predict_proba(x[rows])
        except (ValueError, TypeError) as error:
            gaps = " It has missing values: put an imputer in a pipeline." * bool(np.isnan(x).any())
            raise DataError(
                f"The estimator for {self.argument} failed on the covariate matrix, an array in "
                f"which factors are dummies.{gaps} It said: {error}"
            ) from error
        if not np.isfinite(found).all():
            raise DataError(
                f"The estimator for {self.argument} predicted missing or infinite values."
            )
        return found
