"""Ctrl-C stops a solve soon, and spoils nothing."""

import threading

import pytest
from processes import finish, press_ctrl_c, start

from fastflex._kernels import runtime


@pytest.mark.slow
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
    press_ctrl_c(process)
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
