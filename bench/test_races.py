"""Time to the target, set-up included, against the peers and the fixed schedules."""

import timeit
from dataclasses import replace
from functools import partial

import peers
import pytest
from cases import CASES, REFERENCE, ZERO_BOUNDARY
from races import cores, figure, race

from fastflex import schedules

FIXED = [
    schedules.Full(),
    schedules.Flex(),
    schedules.Flex(3, 4),
    schedules.Flex(5, 6),
    schedules.AlternatingFlex(),
    schedules.VCycle(),
    schedules.VCycle(4),
]


def best_fixed(case):
    """The three fixed schedules that reach the target soonest in a trial."""
    trials = {schedule: case.solve(schedule) for schedule in FIXED}
    arrived = [schedule for schedule in FIXED if trials[schedule].status == "target"]
    return sorted(arrived, key=lambda schedule: trials[schedule].history.time[-1])[:3]


def rounds_for(case):
    return int(min(max(4 / timeit.timeit(case.solve, number=1), 6), 60))


def outcome(case, iterations, image):
    return {"iterations": iterations, **case.accuracy(image)}


def our_outcome(case):
    result = case.solve()
    assert result.status == "target"
    return outcome(case, result.iterations, case.problem().image(result.x))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_against_jax(benchmark, case):
    with cores(case.threads):
        counts = {False: peers.jax_iterations(case, heavy=False)}
        counts[True] = peers.jax_iterations(case, heavy=True, most=counts[False])
        heavy, count = min(counts.items(), key=lambda entry: entry[1])
        jax = partial(peers.jax_solve, case, heavy, count)
        outcomes = {"fastflex": our_outcome(case), "JAX": outcome(case, count, jax())}
    contestants = {"fastflex": case.solve, "JAX": jax}
    if case is REFERENCE:
        contestants["FISTA"] = partial(peers.jax_solve, case, False, counts[False])
    seconds = race(benchmark, contestants, rounds_for(case), ["JAX", "FISTA"], case.threads)
    benchmark.extra_info.update(case=case.name, outcomes=outcomes)
    if case is REFERENCE:
        for rival, inertia in (("FISTA", "FISTA"), ("JAX", "its better inertia")):
            ratio = seconds[rival] / seconds["fastflex"]
            figure(benchmark, f"Time to the target: JAX with {inertia} over ours", ratio, least=7)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_against_fixed_schedules(benchmark, case):
    """Apart from the peers, which slow down whatever runs next."""
    fixed = {repr(schedule): partial(case.solve, schedule) for schedule in best_fixed(case)}
    contestants = {"fastflex": case.solve, **fixed}
    seconds = race(benchmark, contestants, rounds_for(case), threads=case.threads)
    benchmark.extra_info.update(case=case.name, fixed=min(fixed, key=seconds.get))


@pytest.mark.parametrize("case", [ZERO_BOUNDARY, REFERENCE], ids=["Convolve2D", "FFT2D"])
def test_against_pyproximal(benchmark, request, case):
    count, blur = peers.pyproximal_iterations(case), request.node.callspec.id
    theirs = partial(peers.pyproximal_solve, case, count)
    outcomes = {"fastflex": our_outcome(case), "PyProximal": outcome(case, count, theirs())}
    seconds = race(benchmark, {"fastflex": case.solve, "PyProximal": theirs}, 30, ["PyProximal"])
    benchmark.extra_info.update(case=f"{case.name}, `{blur}`", outcomes=outcomes)
    ratio = seconds["PyProximal"] / seconds["fastflex"]
    figure(benchmark, f"Time to the target: PyProximal with `{blur}` over ours", ratio, least=100)


def test_threads_and_precision(benchmark):
    alone, single = replace(REFERENCE, threads=1), replace(REFERENCE, dtype="float32")
    assert (REFERENCE.solve().x == alone.solve().x).all()
    assert our_outcome(single)["objective"] <= single.target * (1 + 1e-6)
    contestants = {"fastflex": REFERENCE.solve, "one thread": alone.solve, "float32": single.solve}
    ours, one, float32 = race(benchmark, contestants, 60).values()
    figure(benchmark, "One thread over two", one / ours, least=1.6)
    figure(benchmark, "float64 over float32", ours / float32, least=1.6)


def test_size(benchmark):
    """The same number of steps of each kind, since a larger image needs fewer to its target."""
    large = next(case for case in CASES if case.shape == (4096, 4096))
    options = {"schedule": schedules.Flex(), "target": None, "max_iter": 40, "tol": 0}
    contestants = {case.name: partial(case.solve, **options) for case in (large, REFERENCE)}
    contestants |= {f"{case.name}, default": case.solve for case in (large, REFERENCE)}
    for contestant in contestants.values():
        contestant()
    big, small, big_default, small_default = race(benchmark, contestants, 8).values()
    figure(benchmark, "Time per pixel, 4096² over 1024²: 40 steps", big / small / 16, most=1.5)
    ratio = big_default / small_default / 16
    figure(benchmark, "Time per pixel, 4096² over 1024²: to the target", ratio, most=1.5)
