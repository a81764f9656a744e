"""One iteration of the reference experiment: beside PyProximal's and the machine's limit."""

from functools import partial

import numpy as np
import peers
import pytest
from cases import REFERENCE, ZERO_BOUNDARY
from pyproximal.optimization.primal import ProximalGradient
from races import figure, race

import fastflex as ff
from fastflex import schedules
from fastflex._solver.interface import Options


def test_against_pyproximal(benchmark):
    """Ours pays for its set-up within 100 iterations. Theirs is spared it, by a difference."""
    smooth, penalty, start, _ = peers.pyproximal_terms(ZERO_BOUNDARY)
    options = {"step": peers.STEP, "accelerate": False, "max_iter": 100, "tol": 0, "threads": 2}
    ours = partial(ff.solve, REFERENCE.problem(), **options)
    theirs = partial(ProximalGradient, smooth, penalty, start, tau=peers.STEP)
    contestants = {
        "Flex": partial(ours, schedules.Flex()),
        "Full": partial(ours, schedules.Full()),
        "PyProximal, 1": partial(theirs, niter=1),
        "PyProximal, 11": partial(theirs, niter=11),
    }
    assert contestants["Full"]().objective == pytest.approx(52.766601)
    flex, full, one, eleven = race(benchmark, contestants, 9, list(contestants)[2:]).values()
    each = (eleven - one) / 10
    figure(benchmark, "An iteration: PyProximal over `Full`", each / (full / 100), least=15)
    figure(benchmark, "An iteration: PyProximal over `Flex`", each / (flex / 100), least=40)


@pytest.mark.parametrize(
    ("name", "blocks", "count", "least"),
    [("full", [0, 1, 2, 3], 166e6, 0.6), ("coarse", [0], 21.5e6, 0.5)],
)
def test_against_the_matrix_product(benchmark, name, blocks, count, least):
    """The product has no zeros to skip. The whole step adds the prox and the objective."""
    stepper = REFERENCE.problem()._stepper(Options(threads=2))
    rng, blocks = np.random.default_rng(0), np.array(blocks)
    dense = REFERENCE.problem()._stepper(Options(threads=2)).workspace
    dense.delta[:] = rng.standard_normal(dense.delta.size)
    matrix = rng.standard_normal((1024, 1024))
    out = np.empty_like(matrix)

    def ten(function, *arguments):
        return lambda: [function(*arguments) for _ in range(10)]

    contestants = {
        "step": ten(stepper.step, blocks),
        "product": ten(dense._product, dense.active(blocks)),
        "NumPy": ten(np.matmul, matrix, matrix, out),
    }
    seconds = race(benchmark, contestants, 20, ["NumPy"])
    for part, what in (("product", "its banded product"), ("step", "as a whole")):
        share = count / seconds[part] / (1024**3 / seconds["NumPy"])
        figure(benchmark, f"{name.capitalize()} step, {what}", share, least=least)
