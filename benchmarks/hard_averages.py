"""Coverage of the average effect with skewed doses, wide data, and treatment by cluster."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from common import arguments, generator, in_parallel, show
from designs import Array, frame
from scipy.special import expit

import llforest as llf

Assignment = Callable[[np.random.Generator, Array, Array], Array]
N_CLUSTERS = 20

# Each design has its rows, its columns, and the treatment given x1 and the cluster.
DESIGNS: dict[str, tuple[int, int, Assignment]] = {
    "dose with a mass at zero": (
        800,
        3,
        lambda rng, x, _: rng.binomial(1, expit(1.2 * x - 0.5)) * rng.gamma(1.5, 1, len(x)),
    ),
    "dose that is a count": (800, 3, lambda rng, x, _: rng.poisson(np.exp(0.7 * x - 0.5))),
    "censored dose": (800, 3, lambda rng, x, _: np.maximum(0, x - 0.3 + rng.normal(size=len(x)))),
    "100 rows, 300 columns": (100, 300, lambda rng, x, _: rng.integers(0, 2, len(x))),
    "10 of 20 clusters treated": (800, 3, lambda rng, x, cluster: cluster < 10),
    "5 of 20 clusters treated": (800, 3, lambda rng, x, cluster: cluster < 5),
}


def replicate(name: str, rep: int) -> dict[str, float]:
    (n, d, assign), rng, clustered = DESIGNS[name], generator(name, rep), "clusters" in name
    x, cluster = rng.normal(size=(n, d)), rng.integers(0, N_CLUSTERS, n)
    w, shocks = assign(rng, x[:, 0], cluster), clustered * rng.normal(0, 0.5, (2, N_CLUSTERS))
    y = x[:, 0] + shocks[0, cluster] + w * (1 + 0.5 * x[:, 0] + shocks[1, cluster])
    options = {"clusters": cluster if clustered else None, "num_trees": 100, "num_threads": 1}
    options["global_fit"] = False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", llf.LLForestWarning)
        forest = llf.ll_causal_forest(frame(x), y + rng.normal(size=n), w, seed=rep, **options)
        low, high = forest.average_treatment_effect().conf_int().iloc[0]
    return {"coverage": low <= 1 <= high, "warned": bool(caught)}


def main() -> None:
    options = arguments(__doc__, reps=200, parts=list(DESIGNS))
    rows = {
        name: pd.DataFrame(in_parallel(partial(replicate, name), options.reps)).mean()
        for name in options.only
    }
    show(f"The ATE's 95% interval over {options.reps} draws", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
