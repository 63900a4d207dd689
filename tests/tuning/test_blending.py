"""A learner joins the blend through the protocol alone."""

from dataclasses import dataclass

import numpy as np
import pytest
from samples import TRIAL, fit, rmse, trial

from llforest.families import fitting
from llforest.tuning.blending import with_learners

DATA = trial(400).assign(y=lambda d: np.sin(9 * d.x1 * d.x2) + d.y - d.x1 - d.w)


@dataclass
class KnownCurve:
    """Least squares on the one term that is true, which no other learner can find."""

    sample: object = None
    size: float = 0.0

    name = "known curve"
    used_columns = np.array([0, 1])

    def fit(self, objective):
        term, y = self.term(objective.sample.x)[:, 0], objective.targets[:, 0]
        return [KnownCurve(objective.sample, term @ y / (term @ term))]

    @staticmethod
    def term(x):
        return np.sin(9 * x[:, :1] * x[:, 1:2])

    @property
    def out_of_bag(self):
        return self.size * self.term(self.sample.x)

    def estimate(self, points, runner):
        return self.size * self.term(points.x)

    def with_variance(self, points, runner, is_bias_aware):
        return self.estimate(points, runner), np.zeros((len(points.x), 1))


def test_a_third_learner_gets_its_share_of_the_estimates_and_a_line_in_the_summary(monkeypatch):
    without = fit("regression", DATA, TRIAL)
    monkeypatch.setattr(
        fitting,
        "with_learners",
        lambda forest, others, *rest: with_learners(forest, [*others, KnownCurve()], *rest),
    )
    forest, new = fit("regression", DATA, TRIAL), trial(500, seed=5)
    truth = np.sin(9 * new.x1 * new.x2)
    assert rmse(forest.predict(new), truth) < 0.2 < 0.5 < rmse(without.predict(new), truth)
    found = forest.get_prediction(new)
    assert np.asarray(found.predicted_mean) == pytest.approx(forest.predict(new).to_numpy())
    assert "% the known curve's" in " ".join(str(forest.summary()).split())
