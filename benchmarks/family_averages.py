"""Coverage of average contrasts between three arms, and of two regressors' average coefficients."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from averages import FORMULA, N_POPULATION, N_ROWS, SAMPLES, Sampling, forest_options
from common import arguments, generator, in_parallel, show
from designs import Array, frame
from family_designs import LABELS, choose

import llforest as llf


def simulate(n: int, sampling: Sampling, rng: np.random.Generator) -> pd.DataFrame:
    """Draw confounded arms, and two doses whose spread and correlation vary with x1.

    Outcomes and effects have a shock for each cluster. Weights favour rows with large effects.
    """
    cluster = np.arange(n)
    if sampling.n_clusters:
        sizes = rng.lognormal(0, 0.6, sampling.n_clusters)
        cluster = rng.choice(sampling.n_clusters, n, p=sizes / sizes.sum())
    shocks = rng.normal(size=(4, cluster.max() + 1))[:, cluster]
    x1, x2, x4 = rng.random(n), rng.exponential(size=n), rng.integers(0, 4, n)
    x3 = shocks[3] + rng.normal(size=n)
    arm, chances = choose([1.5 * (x1 - 0.5), 0.6 * np.tanh(x3) - 0.3 * (x4 == 0)], rng)
    effects = np.column_stack([2 * x1 + 0.5 * (x4 == 3), 1 - np.log1p(x2)])
    own = effects + 0.6 * shocks[1:3].T
    untreated = x1 + np.log1p(x2) + 0.3 * x3 + 0.5 * shocks[0] + 0.7 * rng.standard_t(6, n)
    first = rng.gamma(4, 0.5, n) * (0.7 + 0.6 * x1)
    doses = np.column_stack([first, 0.8 * x1 * first + 0.3 * x3 + rng.normal(size=n)])
    return frame(np.column_stack([x1, x2, x3, x4])).assign(
        y=untreated + (own * (arm[:, None] == [1, 2])).sum(axis=1),
        y_doses=untreated + (own * (doses - [2, 1])).sum(axis=1),
        arm=LABELS[arm],
        cluster=cluster,
        weight=(0.5 + x1) * rng.lognormal(0, 0.6, n) if sampling.weighted else 1.0,
        **dict(zip(("w1", "w2"), doses.T, strict=True)),
        **dict(zip(("effect1", "effect2"), effects.T, strict=True)),
        **dict(zip(("e_a", "e_b", "e_c"), chances.T, strict=True)),
    )


@cache
def truths(weighted: bool) -> dict[str, Array]:
    """Return each estimand in a large population."""
    data = simulate(N_POPULATION, Sampling(weighted=weighted), generator("population", 0))
    effects, chances = data[["effect1", "effect2"]].to_numpy(), data[["e_a", "e_b", "e_c"]]

    def mean(weights: object) -> Array:
        mass = data[["weight"]].to_numpy() * np.reshape(weights, (len(data), -1))
        return (mass * effects).sum(axis=0) / mass.sum(axis=0)

    everyone = mean(np.ones(len(data)))
    groups = np.column_stack([mean(data.x4.to_numpy() == level) for level in range(4)]).ravel()
    # Each dose's variance, given the covariates and the other dose.
    precision = 1 / (0.7 + 0.6 * data.x1) ** 2 + (0.8 * data.x1) ** 2
    return {
        "contrasts": everyone,
        "c - b": np.diff(everyone),
        "contrasts, on each arm": mean(chances.to_numpy()[:, 1:]),
        "contrasts, on the baseline": mean(chances.to_numpy()[:, 0]),
        "contrasts, overlap": mean(1 / (1 / chances.to_numpy()).sum(axis=1)),
        "contrasts in groups": groups,
        "coefficients": everyone,
        "coefficients, overlap": mean(np.column_stack([1 / precision, np.ones(len(data))])),
        "coefficients in groups": groups,
    }


def replicate(name: str, truth: dict[str, Array], rep: int) -> pd.Series:
    warnings.simplefilter("ignore", llf.LLForestWarning)
    sampling = SAMPLES[name]
    data = simulate(N_ROWS, sampling, generator(name, rep))
    options = forest_options(sampling, rep) | {"num_trees": 100, "global_fit": False}
    arms = llf.ll_multi_arm_causal_forest(FORMULA, data, treatment="arm", **options)
    doses = llf.ll_lm_forest(
        FORMULA, data.assign(y=data.y_doses), regressors=["w1", "w2"], **options
    )
    estimates = {
        "contrasts": arms.average_treatment_effect(),
        "c - b": arms.average_treatment_effect().t_test("c - a = b - a"),
        "contrasts, on each arm": arms.average_treatment_effect("treated"),
        "contrasts, on the baseline": arms.average_treatment_effect("control"),
        "contrasts, overlap": arms.average_treatment_effect("overlap"),
        "contrasts in groups": arms.cate_table("x4"),
        "coefficients": doses.average_treatment_effect(),
        "coefficients, overlap": doses.average_treatment_effect("overlap"),
        "coefficients in groups": doses.cate_table("x4"),
    }
    covered = {}
    for average, found in estimates.items():
        low, high = np.asarray(found.conf_int()).T
        covered[average] = np.mean((low <= truth[average]) & (truth[average] <= high))
    return pd.Series(covered)


def main() -> None:
    options, columns = arguments(__doc__, reps=300, parts=list(SAMPLES)), {}
    for name in options.only:
        work = partial(replicate, name, truths(SAMPLES[name].weighted))
        columns[name] = sum(in_parallel(work, options.reps)) / options.reps
    error = np.sqrt(0.05 * 0.95 / options.reps)
    title = f"Coverage over {options.reps} draws (Monte Carlo error {error:.3f})"
    show(title, pd.DataFrame(columns))


if __name__ == "__main__":
    main()
