"""Plain NumPy versions of the kernels, written from the method's description."""

import numpy as np
from scipy.stats import truncnorm


def local_fit(terms, y, weights, query, lam, by_term=False, w=None, z=None):
    """Return the estimate, each row's score, and the coefficients. lam may be (tau, a)."""
    base = np.column_stack([np.ones(len(y)), terms - query])
    z = w if z is None else z
    regressors = base if w is None else np.hstack([base, base * w[:, None]])
    instruments = base if w is None else np.hstack([base, base * z[:, None]])
    moments = (instruments * weights[:, None]).T @ regressors
    lambdas = np.repeat(np.broadcast_to(lam, 1 if w is None else 2)[::-1], base.shape[1]) * 1.0
    lambdas[:: base.shape[1]] = 0
    diagonal = np.abs(np.diag(moments))
    inverse = np.linalg.inv(moments + np.diag(lambdas * (diagonal if by_term else diagonal.mean())))
    theta = inverse @ instruments.T @ (weights * y)
    target = 0 if w is None else base.shape[1]
    return theta[target], (instruments @ inverse[target]) * (y - regressors @ theta), theta


def leaf_weights(leaves, n_rows):
    weights = np.zeros(n_rows)
    for leaf in leaves:
        weights[leaf] += 1 / max(1, len(leaf))
    return weights / weights.sum()


def little_bags_variance(scores, leaves, group):
    bags = [leaves[i : i + group] for i in range(0, len(leaves), group)]
    psi = np.array([[scores[leaf].mean() for leaf in bag] for bag in bags if all(map(len, bag))])
    between = psi.mean(axis=1).var()
    noise = (psi.var() - between) / (group - 1)
    spread = max(between, noise) * np.sqrt(2 / len(psi))
    return truncnorm.mean(-(between - noise) / spread, np.inf, between - noise, spread)


def goes_right(values, node):
    return np.where(np.isnan(values), node["feature"] % 2 == 1, values > node["threshold"])


def leaves_of(forest, query, skip_cluster=None):
    """Walk each tree in Python. A tree that drew `skip_cluster` gives an empty leaf."""
    found = []
    for index in range(forest.n_trees):
        nodes, rows = forest.tree(index)
        node = nodes[0]
        while node["feature"] >= 0:
            node = nodes[node["child"] + int(goes_right(query[node["feature"] // 2], node))]
        drawn = np.unpackbits(forest.drawn[index], bitorder="little")
        in_bag = skip_cluster is not None and drawn[skip_cluster]
        found.append(rows[:0] if in_bag else rows[node["child"] :][: ~node["feature"]])
    return found


def all_splits(x):
    """Yield every way to send a node's rows right, with missing values on either side."""
    for column in x.T:
        missing = np.isnan(column)
        for value in np.unique(column[~missing]):
            yield (column > value) | missing
            yield column > value


def gain(labels, weights, right, penalty):
    labels = labels - np.average(labels, axis=0, weights=weights)
    return sum(
        np.sum((weights[side] @ labels[side]) ** 2) / weights[side].sum() - penalty / side.sum()
        for side in (right, ~right)
    )


def weighted_quantile(values, weights, level):
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(cumulative, level - 1e-12)]
