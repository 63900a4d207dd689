"""The variance that an arm with hardly any events fails to show.

An event is an outcome other than the one that most of the arm has, such as a death, or any
earnings. An arm with none has no residuals, and so would seem to be measured exactly.
"""

import numpy as np

from llforest._typing import Floats

# As in the interval of Agresti and Coull (1998), an arm is given this many rows of each kind.
ADDED_EVENTS = 2
_MANY_EVENTS = 5


def missing_variance(outcome: Floats, own: Floats, noise: Floats) -> float:
    """Return what a few more events among an arm's `own` outcomes would add to a variance."""
    if (n_events := count_events(own)) is None:
        return 0.0
    gaps = outcome - np.median(own)
    if not gaps.any():
        return 0.0
    seen, likely = n_events / len(own), (n_events + ADDED_EVENTS) / (len(own) + 2 * ADDED_EVENTS)
    event_size = np.mean(gaps[gaps != 0] ** 2)
    return float((likely * (1 - likely) - seen * (1 - seen)) * event_size * (noise @ noise))


def count_events(outcomes: Floats) -> int | None:
    """Count the outcomes that differ from most, or return None unless they are a few."""
    if len(outcomes) < 2:
        return None
    count = int(np.count_nonzero(outcomes != np.median(outcomes)))
    return count if count < min(_MANY_EVENTS, len(outcomes) / 2) else None
