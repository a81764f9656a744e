"""Sharing a machine: forks, threads, limits, the cache of compiled kernels, and Ctrl-C."""

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.special
from samples import SCHEDULES, gaussian, lasso, photograph, regression

import fastflex as ff
from fastflex._kernels import runtime
from fastflex._support import limits

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
PACKAGE, TESTS = Path(ff.__file__).parent, Path(__file__).parent
WAITING = "compiling kernels"
# It takes one small kernel.
SMALL_JOB = "import fastflex as ff; print(ff.L1(2.0)([1.0, -3.0]))"


def start(code, **variables):
    """A new interpreter, with no limit on threads but those in `variables`."""
    environment = {k: v for k, v in os.environ.items() if k not in limits.THREAD_VARIABLES}
    environment |= {"PYTHONPATH": os.pathsep.join(map(str, [PACKAGE.parent, TESTS]))}
    environment |= {name: str(value) for name, value in variables.items()}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", textwrap.dedent(code)],
        env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
    )  # fmt: skip


def finish(process):
    """The output and the errors of a process, which must succeed and not hang."""
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out.strip(), err


def run(code, **options):
    return finish(start(code, **options))


@linux_only
def test_forked_workers_solve_after_their_parent():
    out, _ = run("""
        import multiprocessing, threading
        import fastflex as ff
        from samples import gaussian, photograph

        problem = photograph(512)

        def job(_):
            x = ff.solve(problem, max_iter=12, threads=2).x
            sharp = ff.deblur(problem.image(x)[:200], gaussian(5, 1), threads=2)
            assert "fastflex" in [thread.name for thread in threading.enumerate()]
            return x.tobytes() + sharp.tobytes()

        parent = job(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print([child == parent for child in pool.map_async(job, range(2), 1).get(300)])
    """)
    assert out == "[True, True]"


@linux_only
def test_a_fork_waits_for_a_thread_that_is_loading_a_kernel():
    out, _ = run("""
        import multiprocessing, threading, time
        from numba.core.compiler_lock import global_compiler_lock
        from fastflex import L1

        def load():
            with global_compiler_lock:
                loading.set()
                time.sleep(1)

        def job():
            return L1(2.0)([1.0, -3.0])

        loading = threading.Event()
        threading.Thread(target=load).start()
        loading.wait()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(job).get(120))
    """)
    assert out == "8.0"


@pytest.mark.parametrize("kind", ["solve", "lasso", "deblur"])
def test_four_threads_at_once(kind):
    problem, small = photograph(512), lasso()
    image = np.random.default_rng(0).random((200, 200))
    job = {
        "solve": lambda _: ff.solve(problem, max_iter=12, threads=2).x,
        "lasso": lambda _: ff.solve(small, ff.schedules.Cyclic(seed=0)).x,
        "deblur": lambda _: ff.deblur(image, gaussian(5, 1), threads=2),
    }[kind]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(job, range(4)))
    np.testing.assert_array_equal(results, [job(0)] * 4)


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


@linux_only
def test_a_read_only_install_and_home():
    # Root may write anywhere, so it becomes nobody. It first loads the dependencies, with one run
    # of the real install, because nobody may be unable to read root's Python.
    code = """
        import os, sys

        def job():
            import fastflex as ff
            return ff.solve(ff.Problem(ff.LeastSquares([[2.0]], [3.0]), ff.L1(2.0))).x.round(4)

        home = os.environ.pop("LOCKED")
        if os.getuid() == 0:
            import numba
            job()
            numba.njit(lambda x: abs(x) ** 2)(1.0)
            for name in [name for name in sys.modules if name.startswith("fastflex")]:
                del sys.modules[name]
            os.setgroups([])
            os.setgid(65534)
            os.setuid(65534)
        os.environ.update(HOME=home, XDG_CACHE_HOME="", FASTFLEX_CACHE_DIR="")
        sys.path.insert(0, home)
        assert not os.access(home, os.W_OK)
        print(job())

        from fastflex import _cli
        assert _cli.__file__.startswith(home)
        print(_cli.main(["compile"]))
    """
    with tempfile.TemporaryDirectory() as home:
        shutil.copytree(PACKAGE, f"{home}/fastflex", ignore=shutil.ignore_patterns("__pycache__"))
        for path in [Path(home), *Path(home).rglob("*")]:
            path.chmod(0o555)
        out, err = run(code, LOCKED=home)
    assert out.split() == ["[1.]", "1"]
    assert WAITING in err
    assert "set FASTFLEX_CACHE_DIR to a writable folder" in err


def test_eight_first_processes_leave_a_cache_that_the_next_one_uses(tmp_path):
    processes = [start(SMALL_JOB, FASTFLEX_CACHE_DIR=tmp_path) for _ in range(8)]
    outs, errs = zip(*map(finish, processes), strict=True)
    assert set(outs) == {"8.0"}
    assert max(err.count(WAITING) for err in errs) == 1
    assert {path.suffix for path in tmp_path.iterdir()} == {".kernel"}
    assert run(SMALL_JOB, FASTFLEX_CACHE_DIR=tmp_path) == ("8.0", "")

    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    out, err = run(SMALL_JOB, FASTFLEX_CACHE_DIR=tmp_path)
    assert out == "8.0"
    assert WAITING in err


def test_the_run_that_compiles_rounds_as_later_ones_do(tmp_path):
    code = """
        import fastflex as ff
        from samples import regression

        problem = ff.Problem(ff.LeastSquares(*regression()), ff.GroupL2(0.5), blocks=4)
        for schedule in (None, ff.schedules.Cyclic(seed=0)):
            print(ff.solve(problem, schedule, max_iter=12).x.tolist())
    """
    (first, compiling), later = (run(code, FASTFLEX_CACHE_DIR=tmp_path) for _ in range(2))
    assert WAITING in compiling
    assert later == (first, "")


def test_nothing_is_compiled_after_the_command_compile(tmp_path):
    command = "from fastflex._cli import main; raise SystemExit(main(['compile']))"
    out, _ = run(command, FASTFLEX_CACHE_DIR=tmp_path)
    assert out == f"Compiled {len(list(tmp_path.iterdir()))} kernels into {tmp_path}"
    kernels = {
        f"{source.stem}.{name}"
        for source in (PACKAGE / "_kernels").glob("*.py")
        for name in re.findall(r"^@kernel\b.*\ndef (\w+)", source.read_text("utf-8"), re.MULTILINE)
    }
    assert {path.name.partition("-")[0] for path in tmp_path.iterdir()} == kernels

    code = """
        import numba.core.event, varied_work

        with numba.core.event.install_recorder("numba:compile") as recorder:
            varied_work.everything()
        for _, event in recorder.buffer:
            if event.data["dispatcher"].py_func.__module__.startswith("fastflex"):
                print(event.data["dispatcher"], event.data["args"])
    """
    out, err = run(code, FASTFLEX_CACHE_DIR=tmp_path)
    assert out == ""
    assert WAITING not in err
    assert run(command, FASTFLEX_CACHE_DIR=tmp_path)[0].endswith(f"already compiled, in {tmp_path}")


def test_importing_changes_no_global_state():
    # The dependencies come first: what their own imports do is not ours to mend.
    out, err = run("""
        import gc, locale, logging, multiprocessing, os, random, signal, sys, threading
        import warnings
        import numba, numpy as np, PIL.Image, pywt
        import scipy.fft, scipy.ndimage, scipy.sparse.linalg, scipy.special

        def state():
            return {
                "environment": dict(os.environ),
                "folder": os.getcwd(),
                "path": list(sys.path),
                "hooks": (sys.excepthook, sys.stdout, sys.stderr, warnings.showwarning),
                "interpreter": (sys.getrecursionlimit(), sys.getswitchinterval(), gc.isenabled()),
                "warnings": list(warnings.filters),
                "logging": (logging.root.level, list(logging.root.handlers)),
                "signals": [signal.getsignal(number) for number in signal.valid_signals()],
                "threads": threading.active_count(),
                "start method": multiprocessing.get_start_method(allow_none=True),
                "locale": locale.setlocale(locale.LC_ALL),
                "random": (random.getstate(), repr(np.random.get_state())),
                "numpy": (np.geterr(), np.get_printoptions()),
                "denormals": (np.float64(1e-320) * np.ones(1)).tobytes(),
                "numba": {k: repr(v) for k, v in vars(numba.config).items() if k.isupper()},
                "pillow": PIL.Image.MAX_IMAGE_PIXELS,
            }

        before = state()
        from fastflex import *
        from fastflex.compat import *
        from fastflex.io import *
        from fastflex.schedules import *
        print([name for name, value in state().items() if value != before[name]])
        optional = {"astropy", "dask", "matplotlib", "pylops", "pyproximal", "zarr"}
        print(sorted(optional & set(sys.modules)))
    """)
    assert (out.splitlines(), err) == (["[]", "[]"], "")


def log_sum_exp(size):
    return ff.Smooth(scipy.special.logsumexp, scipy.special.softmax, size)


def test_problems_schedules_and_results_travel_to_another_process(tmp_path):
    matrix, data = regression()
    problems = [
        photograph(dtype=np.float32, wavelet="db2", levels=2, boundary="reflect"),
        photograph(psf=np.random.default_rng(0).random((15, 15))).coarse_model(np.ones(1024)),
        ff.Problem(ff.Logistic(matrix, np.sign(data)), ff.GroupL2(0.5), blocks=4),
        ff.Problem(ff.LeastSquares(ff.Blur((8, 5), gaussian(3, 1)), data[:40]), ff.Box(0, 1), 2),
        ff.Problem(log_sum_exp(4), ff.ElasticNet(0.1, 3), [[0, 2], [1, 3]]),
    ]
    runs = [(p, s, ff.solve(p, s, max_iter=12)) for p in problems for s in SCHEDULES]
    (tmp_path / "runs").write_bytes(pickle.dumps(runs))
    code = f"""
        import pickle
        import fastflex as ff

        with open({str(tmp_path / "runs")!r}, "rb") as file:
            runs = pickle.load(file)
        for problem, schedule, result in runs:
            again = ff.solve(problem, schedule, max_iter=12)
            assert (again.x == result.x).all() and again.status == result.status
            assert (again.history.objective == result.history.objective).all()
        print(len(runs))
    """
    assert run(code)[0] == str(len(runs))


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize(
    "job",
    [
        "photograph(512), ff.schedules.Flex()",
        "ff.Problem(ff.LeastSquares(*regression(200, 2000)), ff.L1(0.1), 2000), Cyclic(seed=0)",
    ],
    ids=["picture", "compiled sweeps"],
)
def test_ctrl_c_stops_a_solve_that_would_never_end_and_the_next_one_works(job):
    process = start(f"""
        import signal
        import fastflex as ff
        from fastflex.schedules import Cyclic
        from samples import photograph, regression

        signal.signal(signal.SIGINT, signal.default_int_handler)
        problem, schedule = {job}
        before = ff.solve(problem, schedule, max_iter=20, threads=2)
        cycles = []

        def announce(result):
            cycles.append(result.iterations)
            if len(cycles) == 2:
                print("running", flush=True)

        try:
            ff.solve(problem, schedule, max_iter=10**15, tol=0, threads=2, callback=announce)
        except KeyboardInterrupt:
            print((ff.solve(problem, schedule, max_iter=20, threads=2).x == before.x).all())
    """)
    assert process.stdout.readline() == "running\n", finish(process)
    process.send_signal(signal.SIGINT)
    assert finish(process)[0] == "True"


def test_ctrl_c_gets_in_between_the_pieces_of_one_long_product():
    done, interrupted = [], threading.Event()

    def piece(start, stop):
        if threading.current_thread() is threading.main_thread():
            done.append(stop - start)
            interrupted.set()
            raise KeyboardInterrupt
        interrupted.wait(60)

    # The work is that of some ten seconds.
    with pytest.raises(KeyboardInterrupt):
        runtime.launch(piece, 10_000, 2, work=1e11)
    assert 0 < sum(done) <= 500


@pytest.mark.parametrize(
    "job",
    [
        lambda image: ff.deblur(image, gaussian(5, 1)),
        lambda image: ff.solve(
            ff.WaveletDeblurring(image, gaussian(5, 1), approx=ff.Zero(), detail=ff.L1(1))
        ),
        lambda image: ff.solve(ff.Problem(log_sum_exp(image.size), ff.Zero())),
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
