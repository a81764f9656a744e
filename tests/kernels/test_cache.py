"""The cache of compiled kernels: read-only, shared, damaged, and the same as no cache."""

import shutil
import tempfile
from pathlib import Path

import pytest
from processes import PACKAGE, finish, linux_only, run, start

WAITING = "compiling kernels"
# It takes one small kernel.
SMALL_JOB = "import fastflex as ff; print(ff.L1(2.0)([1.0, -3.0]))"


@pytest.mark.slow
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
            import numba, fastflex._cli.executors, fastflex._cli.warmup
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
    assert out.split() == ["[1.]", "1"], err
    assert WAITING in err
    assert "set FASTFLEX_CACHE_DIR to a writable folder" in err


@pytest.mark.slow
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


@pytest.mark.slow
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
