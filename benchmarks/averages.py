"""Coverage of every average, in independent, clustered, weighted and 20-cluster samples."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from common import arguments, generator, in_parallel, show
from designs import Array, frame
from scipy.special import expit

import llforest as llf

N_ROWS, N_TREES, N_POPULATION = 1000, 200, 2_000_000
FORMULA = "y ~ x1 + x2 + x3 + x4"


@dataclass(frozen=True)
class Sampling:
    n_clusters: int | None = None
    weighted: bool = False


SAMPLES = {
    "independent": Sampling(),
    "clustered": Sampling(n_clusters=100),
    "weighted": Sampling(weighted=True),
    "20 clusters": Sampling(n_clusters=20),
}


def simulate(n: int, sampling: Sampling, rng: np.random.Generator) -> pd.DataFrame:
    """Draw rows whose effect, outcome, treatment and x3 each have a shock for their cluster.

    Clusters differ in size. Without clusters, each row has its own shocks. Weights are skewed, and
    favour rows with large effects. The instrument z moves `taken`, whose outcome is `y_taken`.
    """
    cluster = np.arange(n)
    if sampling.n_clusters:
        sizes = rng.lognormal(0, 0.6, sampling.n_clusters)
        cluster = rng.choice(sampling.n_clusters, n, p=sizes / sizes.sum())
    shocks = rng.normal(size=(4, cluster.max() + 1))[:, cluster]
    x1, x2 = rng.random(n), rng.exponential(size=n)
    x = np.column_stack([x1, x2, shocks[3] + rng.normal(size=n), rng.integers(0, 4, n)])
    effect = 2 * x1 + 0.5 * (x[:, 3] == 3)
    index = 1.5 * (x1 - 0.5) + 0.4 * np.tanh(x[:, 2]) - 0.2
    w, z = rng.binomial(1, expit(index + 0.4 * shocks[0])), rng.binomial(1, expit(index))
    compliance, unobserved = 0.5 + 0.4 * x1, rng.normal(size=n)
    taken = np.where(rng.random(n) < compliance, z, unobserved > 0)
    untreated = x1 + np.log1p(x2) + 0.3 * x[:, 2] + 0.5 * shocks[1]
    untreated += 0.6 * unobserved + 0.6 * rng.standard_t(6, n)
    own_effect = effect + 0.8 * shocks[2]
    return frame(x).assign(
        y=untreated + w * own_effect,
        y_taken=untreated + taken * own_effect,
        w=w,
        z=z,
        taken=taken,
        cluster=cluster,
        weight=(0.5 + x1) * rng.lognormal(0, 0.6, n) if sampling.weighted else 1.0,
        effect=effect,
        compliance=compliance,
        index=index,
    )


@cache
def truths(weighted: bool) -> dict[str, Array]:
    """Return each estimand in a large population."""
    data = simulate(N_POPULATION, Sampling(weighted=weighted), generator("population", 0))
    nodes, mass = np.polynomial.hermite_e.hermegauss(9)
    propensity = sum(m * expit(data["index"] + 0.4 * u) for u, m in zip(nodes, mass, strict=True))
    propensity /= mass.sum()
    assigned = expit(data["index"])

    def mean(weight: object) -> Array:
        return np.array([np.average(data.effect, weights=data.weight * weight)])

    ranked = data.sort_values("x1", ascending=False)
    top = (ranked.weight * ranked.effect).cumsum() / ranked.weight.cumsum()
    columns = np.column_stack([np.ones(len(data)), data.x1, data.x3])
    weighted_columns = columns.T * data.weight.to_numpy()
    return {
        "ATE": mean(1),
        "ATT": mean(propensity),
        "ATC": mean(1 - propensity),
        "overlap": mean(propensity * (1 - propensity)),
        "groups": np.concatenate([mean(data.x4 == level) for level in range(4)]),
        "groups, on the treated": np.concatenate(
            [mean(propensity * (data.x4 == level)) for level in range(4)]
        ),
        "projection": np.linalg.solve(weighted_columns @ columns, weighted_columns @ data.effect),
        "RATE": np.average(top, weights=ranked.weight) - mean(1),
        "compliers": mean(data.compliance),
        "compliers, Anderson-Rubin": mean(data.compliance),
        "overlap, instrumented": mean(data.compliance * assigned * (1 - assigned)),
        "mean of tau(X), instrumented": mean(1),
    }


def forest_options(sampling: Sampling, rep: int) -> dict[str, object]:
    return {
        "clusters": "cluster" if sampling.n_clusters else None,
        "sample_weights": "weight" if sampling.weighted else None,
        "num_trees": N_TREES,
        "num_threads": 1,
        "seed": rep,
    }


def intervals(data: pd.DataFrame, sampling: Sampling, rep: int) -> dict[str, Callable]:
    options = forest_options(sampling, rep)
    causal = llf.ll_causal_forest(FORMULA, data, treatment="w", **options)
    with warnings.catch_warnings():
        # Each average repeats any warning that bears on it.
        warnings.simplefilter("ignore", llf.LLForestWarning)
        iv = llf.ll_instrumental_forest(
            FORMULA, data.assign(y=data.y_taken), treatment="taken", instrument="z", **options
        )

    def ends(
        method: Callable, *arguments: str, weak_robust: bool = False, **named: str
    ) -> Callable:
        return lambda: method(*arguments, **named).conf_int(weak_robust=weak_robust)

    return {
        "ATE": ends(causal.average_treatment_effect),
        "ATT": ends(causal.average_treatment_effect, "treated"),
        "ATC": ends(causal.average_treatment_effect, "control"),
        "overlap": ends(causal.average_treatment_effect, "overlap"),
        "groups": ends(causal.cate_table, "x4"),
        "groups, on the treated": ends(causal.cate_table, "x4", target_sample="treated"),
        "projection": ends(causal.best_linear_projection, "x1 + x3"),
        "RATE": ends(causal.rank_average_treatment_effect, "x1"),
        "compliers": ends(iv.average_treatment_effect, "compliers"),
        "compliers, Anderson-Rubin": ends(
            iv.average_treatment_effect, "compliers", weak_robust=True
        ),
        "overlap, instrumented": ends(iv.average_treatment_effect, "overlap"),
        "mean of tau(X), instrumented": ends(iv.average_treatment_effect),
    }


def replicate(name: str, truth: dict[str, Array], rep: int) -> pd.DataFrame:
    sampling, rows = SAMPLES[name], {}
    data = simulate(N_ROWS, sampling, generator(name, rep))
    for average, interval in intervals(data, sampling, rep).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", llf.LLForestWarning)
            low, high = interval().to_numpy().T
        covered = (low <= truth[average]) & (truth[average] <= high)
        rows[average] = {"covered": covered.mean(), "warned": float(bool(caught))}
    return pd.DataFrame(rows).T


def main() -> None:
    options, columns = arguments(__doc__, reps=200, parts=list(SAMPLES)), {}
    for name in options.only:
        work = partial(replicate, name, truths(SAMPLES[name].weighted))
        draws = in_parallel(work, options.reps)
        columns[name] = sum(draws) / len(draws)
    error = np.sqrt(0.05 * 0.95 / options.reps)
    for kind, title in (
        ("covered", f"Coverage over {options.reps} draws (Monte Carlo error {error:.3f})"),
        ("warned", "Share of draws with a warning"),
    ):
        show(title, pd.DataFrame({name: table[kind] for name, table in columns.items()}))


if __name__ == "__main__":
    main()
