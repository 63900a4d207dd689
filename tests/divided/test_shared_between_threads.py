"""A worker's threads share a task's inputs, and older pandas cannot share an index safely."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from llforest.design.columns import read_column
from llforest.design.computed import parse_argument
from llforest.design.factors import learn_factor
from llforest.divided import shuffling

# With this many, a second thread arrives while the first still builds the hash table.
LEVELS = np.random.default_rng(0).permutation(200_000)


def results_of_threads(use, make_shared):
    """Yield what threads get that start together on a new object, several times over."""
    barrier = threading.Barrier(4)

    def together(shared):
        barrier.wait()
        return use(shared)

    with ThreadPoolExecutor(barrier.parties) as pool:
        for _ in range(3):
            yield from pool.map(together, [make_shared()] * barrier.parties)


def test_threads_code_a_factor_at_once():
    table = {"c": read_column(pd.Series(LEVELS), "c")}
    factor = learn_factor(parse_argument("C(c)", table, "by"), table, {})
    rows = {"c": table["c"].take(np.arange(5))}
    for codes in results_of_threads(
        lambda shared: shared.evaluate(rows),
        lambda: replace(factor, categories=pickle.loads(pickle.dumps(factor.categories))),
    ):
        assert list(codes[:, 0]) == list(LEVELS[:5])


def test_threads_give_partitions_their_categories_at_once():
    sent = pickle.dumps(shuffling.Survey([5], {"c": pd.CategoricalDtype(LEVELS)}, None))

    def label(survey):
        part = pd.DataFrame({"c": pd.Categorical(LEVELS[:5])})
        return shuffling._labelled(survey, None, np.uint64(1), 2, part, 0, 5)

    for labelled in results_of_threads(label, lambda: pickle.loads(sent)):
        assert list(labelled.c.cat.codes) == [0, 1, 2, 3, 4]
