"""The kernels serve forked children, and several callers at once."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from processes import linux_only, run
from samples import gaussian, lasso, photograph

import fastflex as ff


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
