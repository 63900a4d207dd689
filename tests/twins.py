"""Plain NumPy versions of the kernels, written from the method's description."""

import numpy as np
from scipy.stats import truncnorm


def local_fit(terms, y, weights, query, lam, by_term=False, w=None, z=None, readout=None):
    """Return the estimate, each row's score, and the coefficients. lam may be (tau, a).

    w and z may have K columns. The estimate is then `readout` times their K coefficients.
    """
    base = np.column_stack([np.ones(len(y)), terms - query])
    width = base.shape[1]

    def interacted(values):
        columns = [] if values is None else values.reshape(len(y), -1).T
        return np.hstack([base, *(base * column[:, None] for column in columns)])

    regressors, instruments = interacted(w), interacted(w if z is None else z)
    moments = (instruments * weights[:, None]).T @ regressors
    lambda_tau, lambda_a = np.broadcast_to(lam, 2)
    lambdas = np.where(np.arange(len(moments)) < width, lambda_a, lambda_tau) * 1.0
    lambdas[::width] = 0
    diagonal = np.abs(np.diag(moments))
    inverse = np.linalg.inv(moments + np.diag(lambdas * (diagonal if by_term else diagonal.mean())))
    theta = inverse @ instruments.T @ (weights * y)
    target = np.zeros(len(theta))
    target[::width] = [1] if w is None else [0, *([1] if readout is None else readout)]
    return target @ theta, (instruments @ (target @ inverse)) * (y - regressors @ theta), theta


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


def best_gain(x, y, least):
    """Return the largest CART gain that leaves `least` rows in each child, by running sums."""
    y, best = y - y.mean(), 0
    sizes = np.arange(1, len(y))
    for column in x.T:
        for stand_in in (-np.inf, np.inf):
            filled = np.where(np.isnan(column), stand_in, column)
            order = np.argsort(filled)
            left = np.cumsum(y[order])[:-1]
            allowed = filled[order][1:] > filled[order][:-1]
            allowed &= np.minimum(sizes, len(y) - sizes) >= least
            gains = left**2 / sizes + (y.sum() - left) ** 2 / (len(y) - sizes)
            best = max(best, gains[allowed].max(initial=0))
    return best


def rate_standard_error(scores, priorities, target):
    """Return RATE's standard error from its influence function, for distinct priorities.

    RATE is the mean of weight(rank) * score. A row moves it through its own score, and by
    raising the rank of every row behind it.
    """
    scores = scores[np.argsort(-priorities)] - scores.mean()
    n = len(scores)
    rank = (np.arange(n) + 0.5) / n
    weight, slope = (-np.log(rank) - 1, -1 / rank) if target == "AUTOC" else (0.5 - rank, -1)
    behind = np.cumsum((slope * scores)[::-1])[::-1] / n
    return np.std(weight * scores + behind) / np.sqrt(n)


def weighted_quantile(values, weights, level):
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(cumulative, level - 1e-12)]
