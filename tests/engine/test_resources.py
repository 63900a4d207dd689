"""The limits that containers, schedulers and shells put on threads and memory."""

import re
import subprocess
import sys
from math import inf

import psutil
import pytest
from samples import noise, uniform

import llforest as llf
from llforest.engine import resources

GB = 10**9
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Returns a function that lays out a process's control groups as Linux does."""

    def lay_out(membership, mounts, files):
        lines = [
            f"30 20 0:30 {root} {tmp_path / folder} rw shared:9 - {kind} none {options}"
            for root, folder, kind, options in mounts
        ]
        files = {"self/cgroup": membership, "self/mountinfo": "\n".join(lines), **files}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(resources, "PROCESS", tmp_path / "self")

    return lay_out


@linux_only
def test_version_2_limits_on_an_ancestor_count_and_cached_files_do_not(groups):
    files = {
        "fs/job/step/memory.max": "max",
        "fs/job/step/cpu.max": "max 100000",
        "fs/job/cpu.max": "250000 100000",
        "fs/job/memory.max": 8 * GB,
        "fs/job/memory.current": 7 * GB,
        "fs/job/memory.stat": f"anon {2 * GB}\nactive_file {GB}\ninactive_file {4 * GB}",
        "fs/other_job/memory.max": 1,
    }
    groups("0::/job/step", [("/", "fs", "cgroup2", "rw")], files)
    assert (resources.cgroup_processors(), resources.cgroup_free_bytes()) == (3, 6 * GB)


@linux_only
def test_version_1_in_a_container_whose_own_group_is_the_mount(groups):
    mounts = [("/docker/a", name, "cgroup", f"rw,{name}") for name in ("cpu,cpuacct", "memory")]
    files = {
        "cpu,cpuacct/cpu.cfs_quota_us": 50_000,
        "cpu,cpuacct/cpu.cfs_period_us": 100_000,
        "memory/memory.limit_in_bytes": GB // 2,
        "memory/memory.usage_in_bytes": GB // 2,
        "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB // 4}",
    }
    groups("4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n0::/", mounts, files)
    assert (resources.available_threads(), resources.cgroup_free_bytes()) == (1, GB // 4)
    with pytest.raises(llf.MemoryLimitError, match=r"0\.25 GB is available under this container"):
        llf.ll_regression_forest(uniform(50_000, 2), noise(50_000))


@linux_only
def test_groups_without_limits_or_files_limit_nothing(groups):
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000}
    groups(
        "1:cpu:/\n0::/gone", [("/", "cpu", "cgroup", "cpu"), ("/", "v2", "cgroup2", "rw")], files
    )
    assert resources.cgroup_processors() == resources.cgroup_free_bytes() == inf


@linux_only
def test_threads_follow_affinity():
    process = psutil.Process()
    allowed = process.cpu_affinity()
    try:
        process.cpu_affinity(allowed[:1])
        assert resources.available_threads() == 1
    finally:
        process.cpu_affinity(allowed)


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"])
def test_threads_follow_slurm(monkeypatch, name):
    unlimited = resources.available_threads()
    for text, expected in {"1": 1, "4096": unlimited, "": unlimited, "2(x3)": unlimited}.items():
        monkeypatch.setenv(name, text)
        assert resources.available_threads() == expected


@pytest.mark.parametrize(
    "job", [{"MEM_PER_NODE": "3000"}, {"MEM_PER_CPU": "1500", "CPUS_ON_NODE": "2"}]
)
def test_memory_follows_slurm(monkeypatch, job):
    for name, text in job.items():
        monkeypatch.setenv(f"SLURM_{name}", text)
    [room] = [room for room in resources.rooms() if "SLURM" in room.limit]
    assert room.size + psutil.Process().memory_info().rss == pytest.approx(3000 * 2**20, rel=0.01)


def test_an_impossible_job_is_refused_with_an_estimate():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*num_trees"):
        llf.ll_regression_forest(uniform(10_000, 2), noise(10_000), num_trees=10**9)


@linux_only
def test_under_ulimit_a_fit_is_refused_and_the_advised_one_runs():
    code = """
import resource, sys, numpy as np, psutil, llforest as llf
x = np.random.default_rng(0).random((4000, 2))
limit = psutil.Process().memory_info().vms + 850_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
llf.regression_forest(x, x[:, 0], num_trees=int(sys.argv[1]), num_threads=2).predict(x[:9])
"""

    def run(num_trees):
        return subprocess.run(
            [sys.executable, "-c", code, num_trees], capture_output=True, text=True
        )

    advice = re.search(
        r"under ulimit -v\. Lower num_trees to about ([\d,]+),", run("100000").stderr
    )
    assert run(advice[1].replace(",", "")).stderr == ""
