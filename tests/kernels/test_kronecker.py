"""Every vector path of the Cython kernel that this CPU can run, against dense matrices."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastflex._imaging.bands import Band, Bands
from fastflex._kernels.runtime import launch
from fastflex._kernels.transforms.kronecker import Product, instruction_sets

PAIRS = list(itertools.product((0, 1), repeat=2))
subsets = st.sets(st.sampled_from(PAIRS), min_size=1).map(sorted)


def random_bands(rng, size):
    """Bands, and the same as dense matrices."""
    grid, dense = [[], []], np.zeros((2, 2, size, size))
    for p, r in PAIRS:
        taps, lo = rng.standard_normal((size, rng.integers(1, 30))), int(rng.integers(-30, 10))
        grid[p].append(Band(taps, lo, size))
        rows, steps = np.indices(taps.shape)
        np.add.at(dense[p, r], (rows, (rows + lo + steps) % size), taps)
    return Bands(grid), dense


@pytest.mark.parametrize("path", range(len(instruction_sets())), ids=instruction_sets())
@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(1, 2), st.integers(1, 40), st.integers(1, 70) | st.just(1100)),
    given_keys=subsets,
    wanted=subsets,
    stride=st.sampled_from([1, 1, 2, -1]),
    density=st.sampled_from([1, 0.01, 0]),
    dtype=st.sampled_from([np.float32, np.float64]),
    add=st.booleans(),
)
def test_product(path, shape, given_keys, wanted, stride, density, dtype, add):
    rng = np.random.default_rng(shape)

    def stacks(keys, density=1):
        size = (*shape[:2], shape[2] * abs(stride))
        full = (rng.standard_normal(size) * (rng.random(size) < density) for _ in keys)
        return {
            key: array.astype(dtype)[..., ::stride] for key, array in zip(keys, full, strict=True)
        }

    (down, left), (across, right) = random_bands(rng, shape[1]), random_bands(rng, shape[2])
    sources, targets, against = stacks(given_keys, density), stacks(wanted), stacks(wanted[:2])
    before = {key: target.copy() for key, target in targets.items()}
    product = Product(sources, targets, against, down, across, add, path)
    product(0, product.items)

    exact = {
        (p, q): sum(left[p, r] @ source @ right[q, s].T for (r, s), source in sources.items())
        for p, q in wanted
    }
    rounding = 2000 * float(np.finfo(dtype).eps)
    for key in wanted:
        np.testing.assert_allclose(targets[key], exact[key] + add * before[key], atol=rounding)
    inner = sum((against[key] * exact[key]).sum() for key in against)
    assert product.sums.sum() == pytest.approx(inner, abs=100 * rounding)

    again = Product(sources, before, against, down, across, add, path)
    cut = int(rng.integers(again.items + 1))
    again(cut, again.items)
    again(0, cut)
    np.testing.assert_array_equal(again.sums, product.sums)
    for key in wanted:
        np.testing.assert_array_equal(before[key], targets[key])


def test_long_work_is_cut_on_one_thread_too_so_that_ctrl_c_gets_in():
    ranges = []
    launch(lambda start, stop: ranges.append(range(start, stop)), 10_000, 1, 1e11)
    assert [item for part in ranges for item in part] == list(range(10_000))
    assert max(map(len, ranges)) < 100
