"""The team of threads, and the kernels that it runs without the GIL."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from fastflex._kernels.runtime import PIECE_WORK, Call, launch

MUCH = 100 * PIECE_WORK


@numba.njit(nogil=True)
def count_visits(visits, amount, bad, start, stop):
    if start <= bad < stop:
        raise ValueError("a bad item")
    for i in range(start, stop):
        visits[i] += amount


def through_python(call, *rest):
    launch(lambda start, stop: call(start, stop), *rest)


def visit(run, count, threads, work=MUCH, bad=-1):
    visits = np.zeros(count + 1)
    run(Call(count_visits, visits, 0.5, bad), count, threads, work)
    return visits.tolist()


@pytest.mark.parametrize("run", [launch, through_python])
@pytest.mark.parametrize("threads", [1, 2, 3, 9])
@pytest.mark.parametrize("work", [0, MUCH, 1000 * MUCH])
def test_each_item_is_done_once(run, threads, work):
    for count in (0, 1, 2, 7, 100, 1001):
        assert visit(run, count, threads, work) == [0.5] * count + [0]


@pytest.mark.parametrize("run", [launch, through_python])
@pytest.mark.parametrize("bad", [0, 50, 99])
def test_an_error_in_any_piece_reaches_the_caller(run, bad):
    with pytest.raises(ValueError, match="a bad item"):
        visit(run, 100, 3, bad=bad)
    assert visit(run, 100, 3) == [0.5] * 100 + [0]


def test_callers_share_the_team():
    def caller(count):
        runs = [launch] * 200
        return all(visit(run, count, 3) == [0.5] * count + [0] for run in runs)

    with ThreadPoolExecutor(4) as callers:
        assert all(callers.map(caller, [5, 64, 300, 1000]))


def test_a_caller_does_not_wait_for_members_that_another_holds():
    held, done = threading.Barrier(3, timeout=30), threading.Event()

    def hold(start, stop):
        held.wait()
        assert done.wait(30)

    with ThreadPoolExecutor(1) as other:
        holder = other.submit(launch, hold, 2, 2, MUCH)
        held.wait()
        assert visit(launch, 100, 2) == [0.5] * 100 + [0]
        done.set()
        holder.result()


def test_idle_members_sleep():
    visit(launch, 100, 3)
    members = [thread for thread in threading.enumerate() if thread.name == "fastflex"]
    assert len(members) >= 2
    # A member that stayed awake would take a whole core.
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.1)
        if time.process_time() - before < 0.002:
            return
    pytest.fail("the members keep using the CPU")
