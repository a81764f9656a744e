"""The cores and memory that this process may use, which on a cluster are not the machine's."""

import math
import os
import time
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate
from pathlib import Path

import psutil

CGROUP_ROOT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK")

# Reading the limits costs more than a small job does.
_SMALL_JOB_BYTES = 64 << 20


def _words(path: str | Path) -> list[str]:
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read()).split()
    except OSError:
        return []


def _numbers(folder: str, *names: str) -> list[int]:
    """The whole numbers in these files. "max" and -1, which mean no limit, are left out."""
    return [int(word) for name in names for word in _words(f"{folder}/{name}") if word.isdecimal()]


def _cgroups(controller: str) -> Iterator[str]:
    """This process's cgroup folders and their ancestors, under versions 1 and 2."""
    for line in _words(MEMBERSHIP) or ["0::/"]:
        names, _, path = line.partition(":")[2].partition(":")
        if not names or controller in names.split(","):
            yield from accumulate(
                filter(None, path.split("/")), os.path.join, initial=f"{CGROUP_ROOT}/{names}"
            )


@lru_cache(maxsize=1)
def _quotas(*occasion: object) -> list[int]:
    """The cgroups' limits on cores. Reading them takes as long as a small solve, so it is done
    once for each `occasion`."""
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = (_numbers(folder, *files) for folder in _cgroups("cpu"))
    return [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2]


def _affinity() -> int:
    """How many cores this process may run on, or 0 if the system does not say."""
    if affinity := getattr(os, "sched_getaffinity", None):
        return len(affinity(0))
    return len(psutil.Process().cpu_affinity()) if psutil.WINDOWS else 0


def allowed_threads() -> int:
    """The least of CPU affinity, cgroup quota and the usual environment variables."""
    limits = [_affinity() or os.cpu_count() or 1]
    limits += _quotas(CGROUP_ROOT, MEMBERSHIP, int(time.monotonic()))
    for name in THREAD_VARIABLES:
        # OpenMP takes a list, one count for each depth of nesting.
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdecimal() and int(value) > 0:
            limits.append(int(value))
    return max(1, min(limits))


def _memory_in_use(folder: str) -> int:
    """What all of a cgroup's processes hold, without the page cache, which gives way to them."""
    words = _words(f"{folder}/memory.stat")
    stat = dict(zip(words[::2], words[1::2], strict=False))
    # Version 1 has the sums over a cgroup's descendants under "total_".
    kinds = ("active_file", "inactive_file")
    cache = sum(int(stat.get(f"total_{kind}", stat.get(kind, 0))) for kind in kinds)
    return sum(_numbers(folder, "memory.current", "memory.usage_in_bytes")) - cache


def allowed_memory() -> int:
    """Bytes that this process can still allocate, under the machine's, cgroup's and its limits."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for folder in _cgroups("memory"):
        if caps := _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes"):
            in_use = _memory_in_use(folder)
            limits.append(min(caps) - (in_use if in_use > 0 else used.rss))
    if hasattr(psutil, "RLIMIT_AS"):
        soft, _ = process.rlimit(psutil.RLIMIT_AS)
        if soft != psutil.RLIM_INFINITY:
            limits.append(soft - used.vms)
    return max(0, min(limits))


def require_memory(needed: float, job: str, advice: str) -> None:
    """Raise `MemoryError`, with the estimate, if `needed` more bytes are not to be had."""
    if needed > _SMALL_JOB_BYTES and needed > (allowed := allowed_memory()):
        raise MemoryError(
            f"{job} needs about {needed / 2**20:,.0f} MiB of memory, and this process has "
            f"{allowed / 2**20:,.0f} MiB left to use; {advice}"
        )
