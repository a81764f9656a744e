"""The loops that find a blur, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal

from fastflex._kernels.restore import edges

SHAPES = [(2, 2), (5, 3), (6, 37)]


def floats(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def steps_of(picture):
    return np.array([np.roll(picture, -1, axis) - picture for axis in (0, 1)])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("shrink", [False, True])
def test_short_steps_are_dropped(shape, shrink):
    scene, variance = floats(*shape), 0.5 + floats(*shape, seed=1) ** 2
    kept = np.empty((2, *shape), np.float32)
    edges.keep_edges(scene, variance, 1.2, shrink, kept)
    ratio = 1.2**2 * variance / (steps_of(scene) ** 2).sum(axis=0)
    np.testing.assert_allclose(
        kept, steps_of(scene) * (ratio < 1) * (1 - shrink * ratio), atol=1e-5
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_gathering_is_the_adjoint_of_the_steps(shape):
    steps, picture, old = floats(2, *shape), floats(*shape, seed=1), floats(*shape, seed=2)
    gathered, ahead = old.copy(), np.empty(shape, np.float32)
    edges.gather_steps(steps, 0.5, gathered, ahead)
    assert np.vdot(gathered, picture) == pytest.approx(np.vdot(steps, steps_of(picture)), abs=1e-4)
    np.testing.assert_allclose(ahead, 1.5 * gathered - 0.5 * old, atol=1e-5)


def test_the_scene_is_a_division():
    pull, data, transfer = floats(3, 38).view(np.complex64)
    stiffness = floats(19, seed=1) ** 2
    expected = (transfer.conj() * data + 0.3 * pull) / (abs(transfer) ** 2 + 0.3 * stiffness)
    edges.fit_scene(pull, data, transfer, stiffness, 0.3)
    np.testing.assert_allclose(pull, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("flat", [False, True])
def test_misses_are_weighted_by_their_neighbours(shape, flat):
    steps, model, trust = floats(2, *shape), floats(2, *shape, seed=1), floats(*shape, seed=2) ** 2
    if flat:
        steps[..., 1:] = model[..., 1:] = 0
    squares, strengths = (trust * (each**2).sum(axis=0) for each in (steps - model, steps))
    usual = max(squares.mean(), np.average(squares, weights=strengths) / 3)
    shares = 1 / (1 + scipy.ndimage.uniform_filter(squares, 5, mode="constant") / usual)
    expected = shares * trust * (steps - model)
    sums = edges.weigh_misses(steps, trust, float(trust.size), *model, np.empty_like(steps))
    np.testing.assert_allclose(model, expected, atol=1e-5)
    np.testing.assert_allclose(
        sums, [np.sum(shares * x) for x in (trust, strengths, squares)], 1e-4
    )


def test_the_descent_ends_at_the_nonnegative_least_squares():
    scene, picture, psf = floats(9, 8), floats(11, 12, seed=1), np.full((3, 5), 0.1, np.float32)
    matrix = np.array([scipy.signal.convolve(scene, e.reshape(3, 5)).ravel() for e in np.eye(15)]).T
    gram = np.ascontiguousarray(scipy.signal.correlate(scene, scene)[6:11, 3:12])
    slope = (matrix.T @ (matrix @ psf.ravel() - picture.ravel())).astype("f4").reshape(3, 5)
    edges.descend_psf(gram, slope, psf, 60)
    expected = scipy.optimize.nnls(matrix, picture.ravel())[0]
    assert 0 < np.count_nonzero(expected) < 15
    np.testing.assert_allclose(psf.ravel(), expected, atol=1e-5)
