"""Refuses a job that cannot fit, before any work is done."""

from pathlib import Path

import psutil

from llforest.engine.equation import row_width
from llforest.engine.sampling import SamplingPlan
from llforest.errors import MemoryLimitError
from llforest.options import Options

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NODE_BYTES = 16


def available_bytes() -> int:
    """Return the memory that this process can still take, within any limit set on it."""
    available = int(psutil.virtual_memory().available)
    for path in _CGROUP_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            available = min(available, limit - process.memory_info().vms)
    return available


def require(needed: float, what: str, remedy: str) -> None:
    """Raise unless `needed` bytes are available."""
    available = available_bytes()
    if needed > available:
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )


def require_for_fit(
    n_columns: int,
    n_terms: int,
    n_blocks: int,
    n_outcomes: int,
    plan: SamplingPlan,
    options: Options,
    n_workers: int,
) -> None:
    """Raise if the trees, the sorted columns and the workers' scratch would not fit."""
    n_rows, n_clusters = len(plan.cluster_rows), len(plan.cluster_starts) - 1
    share = plan.tree_clusters / n_clusters * (options.honesty_fraction if plan.honest else 1)
    split_rows = min(plan.max_split_rows, n_rows * share)
    fill_rows = min(plan.max_fill_rows, n_rows * plan.tree_clusters / n_clusters)
    rows_per_node = options.min_node_size * (1.5 if n_blocks > 1 else 0.36)
    nodes = min(2 * split_rows, split_rows / rows_per_node + 1)
    trees = options.num_trees * (_NODE_BYTES * nodes + 4 * fill_rows + n_clusters / 8 + 64)
    width = row_width(n_terms, n_outcomes)
    data = n_rows * (24 * n_columns + 16 * width)
    local_system = 80 * (n_blocks * width) ** 2
    scratch = n_workers * (plan.max_split_rows * (4 * n_columns + 250) + 40 * n_rows + local_system)
    require(
        trees + data + scratch,
        f"A forest of {options.num_trees:,} trees on {n_rows:,} rows",
        "Lower num_trees or sample_fraction, raise min_node_size, or use fewer columns.",
    )
