"""The paper's experiment and its variants: the time to the target, set-up included."""

from dataclasses import replace
from functools import partial

import peers
import pytest
import splitting
from cases import CASES, REFERENCE, ZERO_BOUNDARY
from races import figure, race, rounds_for

from fastflex import schedules
from fastflex._support import buffers


def outcome(case, result):
    assert result.status == "target"
    return {"iterations": result.iterations, **case.accuracy(case.problem().image(result.x))}


def test_against_one_fourier_pass(benchmark):
    def cold():
        buffers.spare.clear()
        return REFERENCE.solve()

    theirs = partial(splitting.fourier_pass, REFERENCE)
    assert REFERENCE.problem().objective(theirs()) <= REFERENCE.target
    assert outcome(REFERENCE, cold())["psnr"] >= 25.93
    contestants = {"fastflex": REFERENCE.solve, "cold": cold, "JAX": theirs}
    ours, first, jax = race(benchmark, contestants, 40, ["JAX"]).values()
    figure(benchmark, "The inverse filter in JAX over ours", jax / ours, least=1.5)
    name = "The same, without the 64 MiB of freed memory that we keep for reuse"
    figure(benchmark, name, jax / first, least=1)


@pytest.mark.parametrize("case", [ZERO_BOUNDARY, REFERENCE], ids=["Convolve2D", "FFT2D"])
def test_against_pyproximal(benchmark, request, case):
    count, blur = peers.pyproximal_iterations(case), request.node.callspec.id
    theirs = partial(peers.pyproximal_solve, case, count)
    assert case.solve().status == "target"
    seconds = race(benchmark, {"fastflex": case.solve, "PyProximal": theirs}, 30, ["PyProximal"])
    name = f"PyProximal's FISTA with `{blur}` over ours, {case.boundary} boundary"
    figure(benchmark, name, seconds["PyProximal"] / seconds["fastflex"], least=250)


@pytest.mark.parametrize("case", [*CASES, ZERO_BOUNDARY], ids=lambda case: case.name)
def test_against_the_papers_schedule(benchmark, case):
    contestants = {"default": case.solve, "Flex": partial(case.solve, schedules.Flex())}
    outcomes = {name: outcome(case, contestant()) for name, contestant in contestants.items()}
    race(benchmark, contestants, rounds_for(contestants["Flex"]), threads=case.threads)
    benchmark.extra_info.update(case=case.name, outcomes=outcomes)


def test_threads(benchmark):
    alone = replace(REFERENCE, threads=1)
    assert (REFERENCE.solve().x == alone.solve().x).all()
    two, one = race(benchmark, {"two": REFERENCE.solve, "one": alone.solve}, 200).values()
    figure(benchmark, "One thread over two", one / two, least=1.6)


def test_precision(benchmark):
    """Each runs twice in a row, since memory of one size is let go when another is asked for."""
    single = replace(REFERENCE, dtype="float32")
    assert outcome(single, single.solve())["objective"] <= single.target * (1 + 1e-6)
    contestants = {"float64": REFERENCE.solve, "cold": single.solve, "float32": single.solve}
    ours, _, float32, _ = race(benchmark, contestants | {"again": REFERENCE.solve}, 60).values()
    figure(benchmark, "float64 over float32", ours / float32, least=1.6)


def test_size(benchmark):
    large = next(case for case in CASES if case.shape == (4096, 4096))
    runs = {
        "to the target": {},
        "40 steps of `Flex`": {"schedule": schedules.Flex(), "target": None, "max_iter": 40},
    }
    contestants = {
        f"{case.name}, {run}": partial(case.solve, **options)
        for run, options in runs.items()
        for case in (large, REFERENCE)
    }
    for contestant in contestants.values():
        contestant()
    seconds = race(benchmark, contestants, 6)
    for run in runs:
        ratio = seconds[f"{large.name}, {run}"] / seconds[f"{REFERENCE.name}, {run}"] / 16
        figure(benchmark, f"Time per pixel, 4096² over 1024²: {run}", ratio, most=1.5)
