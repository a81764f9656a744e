"""Race a schedule of your own on the paper's problem. Copy this file, and run it with pytest.

It needs only fastflex and pytest-benchmark. Each schedule runs to the objective of 200 plain steps.
"""

import numpy as np
import pytest
import pywt.data

import fastflex as ff
from fastflex import schedules


class Doubling:
    """A schedule that is listed in advance: ever more coarse steps, up to 8, then a full one."""

    def cycles(self, problem):
        count = 1
        while True:
            yield [problem.hierarchy[0]] * count + [range(len(problem.blocks))]
            count = min(2 * count, 8)


def while_it_pays(state):
    """A rule that looks at the run: the approximation, while it gains most for its work."""
    gains = state.moved**2
    return [0] if gains[0] / state.cost([0]) > gains.sum() else range(len(gains))


SCHEDULES = {
    "Full": schedules.Full(),
    "Flex": schedules.Flex(),
    "Doubling": Doubling(),
    "Adaptive": schedules.Adaptive(while_it_pays, max_wait=6),
}
PLAIN = {"accelerate": False, "tol": 0}


@pytest.fixture(scope="module")
def race():
    truth, psf = pywt.data.camera() / 255, ff.psf.gaussian(3.5)
    noise = 0.01 * np.random.default_rng(0).standard_normal(truth.size)
    observed = (ff.Blur(truth.shape, psf) @ truth.ravel() + noise).reshape(truth.shape)
    penalties = {"approx": ff.LogSum(1e-10, eps=1e-3), "detail": ff.LogSum(1e-4, eps=1e-3)}
    problem = ff.WaveletDeblurring(observed, psf, boundary="periodic", **penalties)
    return problem, 1.0001 * ff.solve(problem, schedules.Full(), max_iter=200, **PLAIN).objective


@pytest.mark.parametrize("name", SCHEDULES)
def test_schedule(benchmark, race, name):
    problem, target = race
    result = benchmark(ff.solve, problem, SCHEDULES[name], target=target, max_iter=2000, **PLAIN)
    benchmark.extra_info.update(iterations=result.iterations, work=result.history.work[-1])
    assert result.status == "target"
    assert result.guaranteed
