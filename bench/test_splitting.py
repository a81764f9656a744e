"""Convex problems, to within 0.1% of the least objective, against ADMM in jitted JAX.

FASTFLEX_SHAKE may name a .npy file with a measured shake. The manual's figures are for the fourth
kernel of Levin, Weiss, Durand and Freeman (CVPR 2009). By default a made-up one is used.
"""

import os
import statistics
import zlib
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import splitting
from cases import Convex, disk, gaussian, shake
from races import figure, race, rounds_for

MEASURED = os.environ.get("FASTFLEX_SHAKE")
SHAKE = np.load(MEASURED) if MEASURED else shake()
BLURS = {"Gaussian": gaussian(25, 3), "Shake": SHAKE / SHAKE.sum(), "Disk": disk(7)}


def tuned(cache, case):
    """The search takes far longer than the race, so pytest keeps its answer."""
    key = f"admm/{zlib.crc32(case.observed.tobytes() + case.name.encode())}"
    if cache.get(key, None) is None:
        cache.set(key, splitting.best_admm(case))
    return cache.get(key, None)


def against_admm(benchmark, cache, case):
    rho, count = tuned(cache, case)
    theirs, result = partial(splitting.admm, case, rho, count), case.solve()
    assert max(map(case.problem().objective, (theirs(), result.x))) <= case.target
    contestants = {"fastflex": case.solve, "ADMM": theirs}
    seconds = race(benchmark, contestants, rounds_for(case.solve), ["ADMM"])
    benchmark.extra_info.update(convex=case.name, rounds=[result.iterations, count])
    print(f"\n{case.name}: {seconds['ADMM'] / seconds['fastflex']:.3g}")
    return seconds["ADMM"] / seconds["fastflex"]


@pytest.fixture(scope="module")
def ratios():
    return {}


@pytest.mark.parametrize("blur", BLURS)
@pytest.mark.parametrize("wavelet", ["haar", "db4"])
@pytest.mark.parametrize(
    ("side", "boundary"),
    [(128, "periodic"), (512, "periodic"), (512, "reflect"), (2048, "periodic")],
)
def test_wavelets(benchmark, cache, ratios, side, boundary, wavelet, blur):
    found = ratios.setdefault((side, boundary), [])
    case = Convex(blur, BLURS[blur], wavelet, (side, side), boundary)
    found.append(against_admm(benchmark, cache, case))
    if len(found) == 2 * len(BLURS):
        name = f"ADMM over ours at {side}², {boundary}, geometric mean of six"
        least = 1 if side != 512 else 3 if boundary == "periodic" else 2
        figure(benchmark, name, statistics.geometric_mean(found), least=least)


@pytest.mark.parametrize("blur", BLURS)
def test_total_variation(benchmark, cache, blur):
    against_admm(benchmark, cache, Convex(blur, BLURS[blur], None))


def test_other_boundaries_and_shapes(benchmark):
    periodic = Convex("Shake", BLURS["Shake"], "haar")
    others = {
        "a reflecting boundary": replace(periodic, boundary="reflect"),
        "a zero boundary": replace(periodic, boundary="zero"),
        "509×511 pixels": replace(periodic, shape=(509, 511)),
        "500×500 pixels": replace(periodic, shape=(500, 500)),
    }
    contestants = {"periodic": periodic.solve} | {name: each.solve for name, each in others.items()}
    assert {contestant().status for contestant in contestants.values()} == {"target"}
    seconds = race(benchmark, contestants, 15)
    for name in others:
        ratio = seconds[name] / seconds["periodic"]
        figure(benchmark, f"The shake with {name}, over periodic 512²", ratio, most=4)
