"""The sketch's kernels against plain NumPy, and its windows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from restoration_cases import gaussian, wrapped

from fastflex._kernels.restore import sketch as passes
from fastflex._restore.channel import Channel
from fastflex._restore.frame import volume_shape
from fastflex._restore.sketch import EAGER, WARY, Sketch

every_shape = pytest.mark.parametrize("shape", [(1,), (9,), (5, 1), (6, 7), (3, 4, 5)])
RELAX = passes.RELAXATION


def arrays(count, shape):
    return np.random.default_rng(0).normal(size=(count, *shape)).astype(np.float32)


def channel_of(light, psf, threads=1):
    holes, sides = np.zeros(light.shape, bool), (light >= 1).astype(np.int8)
    return Channel(light, holes, sides, psf, lambda _, at: 0 * at + 0.004**2, 0.0, threads)


@every_shape
def test_the_data_s_pass(shape):
    blurred, data, precision, tolerance, fitted, pulls, sides = arrays(7, volume_shape(shape))
    precision, sides = 9 * np.abs(precision), sides.clip(-1, 1).astype(np.int8)
    limit = 2 / (1 + ((blurred - data) / tolerance) ** 4)
    free = RELAX * blurred + (1 - RELAX) * fitted + pulls / 3
    force = (free - data) * 3 * precision / (3 + precision)
    force = force.clip(-limit * (sides >= 0), limit * (sides <= 0))
    pixels = data, precision, sides, tolerance, fitted, pulls
    passes.split_data(blurred, *pixels, 3.0, 2.0, 1.0, 0, len(data))
    assert_allclose(
        [pulls, fitted, blurred], [force, free - force / 3, free - force / 1.5], 0, 1e-5
    )


@every_shape
def test_the_steps_passes(shape):
    axes, ndim = np.flatnonzero(volume_shape((1,) * len(shape), 0)), len(shape)
    scene, lifted, lifts, *rest = arrays(3 + 2 * ndim, volume_shape(shape))
    steps, pulls = np.array(rest[:ndim]), np.array(rest[ndim:])
    ahead = np.array([np.roll(scene, -1, axis) for axis in axes])
    free = RELAX * (ahead - scene) + (1 - RELAX) * steps + pulls / 3
    cost = np.maximum(np.maximum(ahead.max(axis=0), scene), 1) ** -2
    force = free * np.minimum(3, cost / np.linalg.norm(free, axis=0))
    passes.split_steps(scene, axes, steps, pulls, 3.0, 0, len(scene))
    assert_allclose([pulls, steps], [force, free - force / 3], 0, 1e-5)

    free = RELAX * scene + (1 - RELAX) * lifted + lifts / 1.5
    above, targets = np.maximum(free, -0.25), steps - pulls / 3
    total = sum(np.roll(each, 1, axis) - each for each, axis in zip(targets, axes, strict=True))
    total += 0.5 * (2 * above - free)
    passes.gather(scene, axes, steps, pulls, 3.0, lifted, lifts, -0.25, 0.5, 0, len(scene))
    assert_allclose([lifted, lifts, scene], [above, 1.5 * (free - above), total], 0, 1e-5)


def test_the_division():
    real, imaginary = arrays(6, (3, 2, 5)).reshape(2, 3, 3, 2, 5)
    (blurred, scene, transfer), squares = real + 1j * imaginary, real[0] ** 2
    sharp = (3 * transfer.conj() * blurred + scene) / (3 * np.abs(transfer) ** 2 + squares + 0.5)
    passes.divide(blurred, scene, transfer, squares, 3.0, 0.5, 0, 3)
    assert_allclose([scene, blurred], [sharp, sharp * transfer], 0, 1e-5)


@every_shape
def test_the_greatest_bends(shape):
    light, found = arrays(1, volume_shape(shape))[0], np.empty(3, np.float32)
    passes.greatest_bends(light, found)
    assert_allclose(found, [np.abs(np.diff(light, 2, a)).max(initial=0) for a in range(3)], 1e-5)


@pytest.mark.parametrize("shape", [(1000, 30), (70_000,), (200, 9, 100)])
def test_each_chosen_pixel_has_one_window(shape):
    chosen = np.random.default_rng(0).random(shape) < 0.001
    channel, owners = channel_of(np.zeros(shape), gaussian(*[1] * len(shape))), np.zeros(shape)
    for window, own in channel.windows(chosen):
        owners[window][own] += 1
    assert owners.max() == owners[chosen].min() == 1


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_clipped_box_is_sketched_and_a_painted_one_is_missed(ndim):
    scene, psf = np.full((28,) * ndim, 0.3), gaussian(*[1.3] * ndim)
    box, window = (slice(12, 16),) * ndim, (slice(0, 28),) * ndim
    painted = scene.astype(np.float32)
    painted[(slice(12, 14),) * ndim], scene[box] = 0.9, 4
    light = wrapped(scene, psf).clip(0, 1).astype(np.float32)
    sketch = Sketch(channel_of(light, psf), window, 0.0, 1.0, EAGER)
    assert not sketch.failed().any()
    assert sketch.scene[box].mean() > 2.5
    assert sketch.scene[window].sum() == pytest.approx(scene.sum(), rel=0.15)
    assert_array_equal(Sketch(channel_of(light, psf, 3), window, 0, 1, EAGER).scene, sketch.scene)
    assert_array_equal(Sketch(channel_of(painted, psf), window, 0, 1, WARY).missed(), painted > 0.5)
