"""The processors and memory that this process may use, which can be far less than the host's.

Containers and schedulers set limits through Linux's control groups. dask and joblib read only the
group at the root of the mount, but a scheduler's is further down, so here all ancestors are read.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from math import ceil, inf
from pathlib import Path, PurePosixPath

import psutil

_MEBIBYTE = 2**20
PROCESS = Path("/proc/self")
# For versions 2 and 1: the limit, the usage, and the prefix of memory.stat's totals.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


@dataclass(frozen=True)
class Room:
    """Bytes that can still be taken under one limit, its name, and how to raise it.

    A limit that `counts_reserved` memory also counts what is mapped and never touched.
    """

    size: float
    limit: str = ""
    remedy: str = ""
    counts_reserved: bool = False


def available_threads() -> int:
    """Return the least that affinity, control groups and SLURM allow."""
    process = psutil.Process()
    # macOS has no affinity.
    own = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count()
    scheduled = min(map(_from_slurm, ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")))
    return int(min(own or 1, cgroup_processors(), scheduled))


def rooms() -> list[Room]:
    """Return the room on the host, and under each kind of limit."""
    process = psutil.Process()
    used = process.memory_info()
    scheduled = _from_slurm("SLURM_MEM_PER_NODE")
    if scheduled == inf:
        scheduled = _from_slurm("SLURM_MEM_PER_CPU") * _from_slurm("SLURM_CPUS_ON_NODE")
    found = [
        Room(psutil.virtual_memory().available),
        Room(scheduled * _MEBIBYTE - used.rss, "this SLURM job's limit", "ask for more with --mem"),
        Room(cgroup_free_bytes(), "this container's or job's limit", "ask for more memory"),
    ]
    if hasattr(process, "rlimit"):
        kinds = {"-v": (psutil.RLIMIT_AS, used.vms), "-d": (psutil.RLIMIT_DATA, used.data)}
        for flag, (kind, taken) in kinds.items():
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                found.append(Room(limit - taken, f"ulimit {flag}", "raise that limit", True))
    return found


def _from_slurm(name: str) -> float:
    """Return a count, or infinity if it is not set. For memory, zero asks for the whole node."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() and int(text) else inf


def cgroup_processors() -> float:
    """Return the tightest quota of processor time, in whole processors, or infinity."""
    least = inf
    for folder in _folders(PROCESS, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            words = [word for name in names for word in _text(folder / name).split()]
            # No quota reads "max" in version 2, and -1 in version 1.
            if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
                least = min(least, ceil(int(words[0]) / int(words[1])))
    return least


def cgroup_free_bytes() -> float:
    """Return the least room under any limit on memory, or infinity."""
    least = inf
    for folder in _folders(PROCESS, "memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            limit, usage = _text(folder / limit_file), _text(folder / usage_file)
            if not limit.isdecimal():
                continue
            words = _text(folder / "memory.stat").split()
            stat = dict(zip(words[::2], words[1::2], strict=False))
            # Usage counts files that were read, which the kernel forgets before it kills anything.
            cached = sum(int(stat.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
            least = min(least, int(limit) - max(0, int(usage or 0) - cached))
    return least


@cache
def _folders(process: Path, controller: str) -> tuple[Path, ...]:
    """Return the folders of a process's group and its ancestors, in both versions."""
    groups: dict[str, PurePosixPath] = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    folders = []
    for controllers_of_mount, root, mount in _mounts(process):
        # Version 2 has one tree for all controllers, which is listed with none.
        for name in {controller, ""} & controllers_of_mount & groups.keys():
            is_inside = groups[name].is_relative_to(root) and ".." not in groups[name].parts
            below = groups[name].relative_to(root) if is_inside else PurePosixPath()
            folders += [mount / part for part in (below, *below.parents)]
    return tuple(folders)


def _mounts(process: Path) -> Iterator[tuple[set[str], str, Path]]:
    """Yield each mounted tree's controllers, the group at its top, and where it is."""
    for line in _text(process / "mountinfo").splitlines():
        where, _, what = (part.split() for part in line.partition(" - "))
        if what and what[0] in ("cgroup", "cgroup2"):
            controllers = set(what[-1].split(",")) if what[0] == "cgroup" else {""}
            yield controllers, where[3], Path(where[4].replace(r"\040", " "))


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except OSError:
        return ""
