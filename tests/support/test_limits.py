"""A job keeps to the threads and the memory that its machine allows it."""

import os

import numpy as np
import psutil
import pytest
from processes import linux_only, run
from samples import gaussian, photograph
from scipy.special import logsumexp, softmax

import fastflex as ff
from fastflex._kernels import runtime
from fastflex._support import limits


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A machine of eight cores. Call it to put this process in cgroups with these files."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    for name in limits.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)

    def join(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return join


def threads_used(monkeypatch):
    """How many threads a solve of a large picture works on, by default."""
    monkeypatch.setattr(runtime.threads, "_pool", runtime.threads._Pool())
    ff.solve(photograph(512), max_iter=2)
    return 1 + runtime.threads._pool.team.size


def version_1(quota):
    files = {"cpu.cfs_quota_us": quota, "cpu.cfs_period_us": 100000}
    return "3:cpu,cpuacct:/job", {f"cpu,cpuacct/job/{name}": text for name, text in files.items()}


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/", {"cpu.max": "100000 100000"}, 1),
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000"}, 1),
        ("0::/job", {"job/cpu.max": "250000 100000", "other/cpu.max": "100000 100000"}, 3),
        ("0::/job", {"job/cpu.max": "max 100000"}, 8),
        (*version_1(100000), 1),
        (*version_1(-1), 8),
    ],
)
def test_a_cgroups_quota_limits_the_threads(node, monkeypatch, membership, files, threads):
    node(membership, files)
    assert limits.allowed_threads() == threads
    assert min(threads, 2) <= threads_used(monkeypatch) <= threads


@pytest.mark.parametrize(
    ("name", "value", "threads"),
    [
        ("OMP_NUM_THREADS", "1", 1),
        ("OMP_NUM_THREADS", "4,2", 4),
        ("OMP_NUM_THREADS", "", 8),
        ("OMP_NUM_THREADS", "0", 8),
        ("SLURM_CPUS_PER_TASK", "1", 1),
        ("SLURM_CPUS_PER_TASK", "64", 8),
        ("SLURM_JOB_CPUS_PER_NODE", "4(x2)", 8),
    ],
)
def test_the_environment_limits_the_threads(node, monkeypatch, name, value, threads):
    monkeypatch.setenv(name, value)
    assert limits.allowed_threads() == threads
    assert min(threads, 2) <= threads_used(monkeypatch) <= threads


@pytest.mark.slow
@linux_only
def test_an_affinity_of_one_core_starts_no_thread():
    out, _ = run("""
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import fastflex as ff
        from samples import gaussian, photograph

        problem = photograph(512)
        ff.deblur(problem.image(ff.solve(problem, max_iter=4).x), gaussian(5, 1))
        print(len(os.listdir("/proc/self/task")))
    """)
    assert out == "1"


@pytest.mark.parametrize(
    "job",
    [
        lambda image: ff.deblur(image, gaussian(5, 1)),
        lambda image: ff.solve(
            ff.WaveletDeblurring(image, gaussian(5, 1), approx=ff.Zero(), detail=ff.L1(1))
        ),
        lambda image: ff.solve(ff.Problem(ff.Smooth(logsumexp, softmax, image.size), ff.Zero())),
    ],
    ids=["deblur", "wavelets", "smooth"],
)
@pytest.mark.parametrize("cgroups", [1, 2])
def test_a_job_beyond_its_cgroups_memory_is_refused_with_the_estimate(node, job, cgroups):
    image = np.ones((2048, 2048))
    limit = psutil.Process().memory_info().rss + 80 * 2**20
    if cgroups == 1:
        node("5:memory:/job", {"memory/job/memory.limit_in_bytes": limit})
    else:
        node("0::/job/step", {"job/memory.max": limit, "job/step/memory.max": "max"})
    with pytest.raises(MemoryError, match=r"needs about [\d,]+ MiB of memory, .* \d+ MiB left"):
        job(image)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": 9000,
                "job/memory.current": 8000,
                "job/memory.stat": "anon 4000\nshmem 1000\nactive_file 1000\ninactive_file 2000",
            },
        ),
        ("0::/job", {"job/memory.max": "max", "job/memory.high": 5000, "job/memory.current": 1000}),
        (
            "5:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": 9000,
                "memory/job/memory.usage_in_bytes": 8000,
                "memory/job/memory.stat": "inactive_file 7\ntotal_inactive_file 3000",
            },
        ),
    ],
)
def test_a_shared_cgroup_leaves_what_its_processes_do_not_hold(node, membership, files):
    node(membership, files)
    assert limits.allowed_memory() == 4000


@pytest.mark.slow
@linux_only
def test_a_job_is_refused_under_ulimit_and_fits_in_what_it_asks_for():
    out, _ = run("""
        import re, resource
        import numpy as np, psutil
        import fastflex as ff
        from samples import gaussian

        def problem(side):
            image = np.random.default_rng(0).random((side, side))
            return ff.WaveletDeblurring(image, gaussian(5, 1), approx=ff.Zero(), detail=ff.L1(1))

        def allow(megabytes):
            limit = psutil.Process().memory_info().vms + megabytes * 2**20
            resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))

        ff.solve(problem(64), max_iter=8)
        large = problem(2048)
        allow(50)
        try:
            ff.solve(large, max_iter=8, threads=1)
        except MemoryError as error:
            allow(int(re.search(r"needs about (\\d+) MiB", str(error))[1]) + 10)
            print(ff.solve(large, max_iter=8, tol=0, threads=1).status)
    """)
    assert out == "max_iter"
