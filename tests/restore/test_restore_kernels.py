"""The parts of `deblur` against plain twins, dense matrices and SciPy."""

import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.optimize
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fastflex._imaging.filters import Filters
from fastflex._kernels import runtime
from fastflex._kernels.restore import shrinkage
from fastflex._kernels.restore.holes import AT_LEAST, AT_MOST, DATA, MISSING
from fastflex._kernels.restore.toeplitz import LANES, solve_toeplitz
from fastflex._restore import arrays, levels
from fastflex._restore.domain import Domain, reach
from fastflex._restore.likelihood.covariance import Covariance
from fastflex._restore.likelihood.data import DataTerm, Workspace
from fastflex._restore.likelihood.pixels import Pixels
from fastflex._restore.priors import wavelets
from fastflex._restore.priors.wavelets import WaveletPrior, bands

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=30)
rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
thread_counts = st.integers(2, 5)


def shapes(largest):
    return st.lists(st.integers(1, largest), min_size=1, max_size=3).map(tuple)


def small_pieces():
    """Let even tiny work be divided among threads."""
    return mock.patch.object(runtime.threads, "PIECE_WORK", 1)


def spectra(rng, shape, count):
    return (rng.normal(size=(count, *shape, 2)) @ [1, 1j]).astype(np.complex64)


COSINES = scipy.fft.dct(np.eye(3), norm="ortho", axis=0) / np.sqrt(3)
HAAR = np.array([[1, 1], [1, -1]]) / 2


def along(array, taps, axis, gap):
    return sum(tap * np.roll(array, -gap * at, axis) for at, tap in enumerate(taps))


def plain_shrink(planes, table, precision, context, shared, level=0):
    """`planes` has the axes component, plane, row and column."""
    if level == len(table):
        return planes
    gap = 1 << level
    banks = list(itertools.product(HAAR if level else COSINES, repeat=2))
    x = np.stack([along(along(planes, a, 2, gap), b, 3, gap) for a, b in banks], axis=1)
    scale, weight, core = np.moveaxis(table[level, :, : len(banks)], -1, 0)[..., None, None, None]
    energy = scale * x**2
    energy = (1 - context) * energy + context * energy[:, 1:].mean(axis=1, keepdims=True)
    energy = (1 - shared) * energy + shared * energy.mean(axis=0)
    approx = plain_shrink(x[:, 0].copy(), table, precision, context, shared, level + 1)
    x *= 1 - np.minimum(weight / (energy * np.roll(precision, -gap, (1, 2)) + core), 1)
    x[:, 0] = approx if level + 1 < len(table) else x[:, 0]
    return sum(along(along(x[:, k], a, 2, -gap), b, 3, -gap) for k, (a, b) in enumerate(banks))


def random_prior(shape, colours, rng, threads=1, context=0.3):
    ndim, count = len(shape), 1 if len(shape) == 3 else int(rng.integers(1, 4))
    weights = rng.uniform(0.3, 2, (count, colours, *bands(ndim, count)[0].shape[1:]))
    basis, precision = np.linalg.qr(rng.random((colours,) * 2))[0], 0.5 + rng.random(shape, "f4")
    shared = rng.random(colours) * bool(context)
    return WaveletPrior(ndim, weights, np.array(0.2), basis, context, shared, precision, threads)


@seeded
@given(shapes(11), st.integers(1, 3), rngs, thread_counts, st.sampled_from([16, 32, 64]))
@example((53, 17), 1, np.random.default_rng(0), 3, 32)
@example((19, 368), 3, np.random.default_rng(1), 2, 64)
def test_shrinkage_matches_its_twin(shape, colours, rng, threads, width):
    prior, scene = random_prior(shape, colours, rng, threads), rng.random((colours, *shape), "f4")
    volume, mix = scene.reshape(colours, *(1, 1, *shape)[-3:]), prior._mix
    planes = sum(
        np.einsum("ac,c...", mix[..., k], np.roll(volume, -k, 1)) for k in range(mix.shape[2])
    )
    planes, precision = (
        np.moveaxis(planes, -1, 0),
        np.roll(prior._precision, -(mix.shape[2] // 2), 0),
    )
    shared = 0 if colours == 1 else prior._shared.reshape(-1, 1, 1, 1, 1)
    shrunk = plain_shrink(planes, prior._table * [1, 0.1, 1], precision, 0.3, shared)
    expected = sum(
        np.roll(np.einsum("ac,a...", mix[..., k], shrunk), k, 0) for k in range(mix.shape[2])
    )
    out = np.empty_like(scene)
    narrow = mock.patch.object(wavelets, "Shrink", lambda *args: shrinkage.Shrink(*args, width))
    with small_pieces(), narrow:
        prior.step(scene, 0.1, out)
    assert_allclose(out, np.moveaxis(expected, -1, 0).reshape(scene.shape), atol=1e-5)


@pytest.mark.parametrize("shape", [(90,), (30, 33), (5, 9, 11)])
def test_the_priors_step_descends_on_its_value(shape):
    rng = np.random.default_rng(0)
    prior, scene = random_prior(shape, 1, rng, context=0), rng.random((1, *shape), "f4")
    prior.step(scene, 0.05, shrunk := np.empty_like(scene))
    way = np.float32(0.01) * (scene - shrunk)
    change = prior.value(scene + way, 0.05) - prior.value(scene - way, 0.05)
    assert change == pytest.approx(2 * np.vdot(scene - shrunk, way) / 0.05, rel=0.02)


@seeded
@given(st.integers(1, 20), st.integers(1, 3 * LANES), rngs)
def test_toeplitz_solves_match_dense_ones(size, systems, rng):
    columns = scipy.fft.ifft(rng.uniform(0.1, 1, (50, systems)), axis=0)[:size].astype("F", "C")
    (sides,) = spectra(rng, (size, systems), 1)
    solved, groups = sides.copy(), -(-systems // LANES)
    for start, stop in itertools.pairwise([0, rng.integers(groups + 1), groups]):
        solve_toeplitz(columns, 0.25, solved, int(start), int(stop))
    for column, side, x in zip(columns.T, sides.T, solved.T, strict=True):
        matrix = scipy.linalg.toeplitz(column) + 0.25 * np.eye(size)
        assert_allclose(matrix @ x, side, atol=1e-5)


@seeded
@given(shapes(20), rngs)
def test_filters_match_scipy(shape, rng):
    kernel, image = rng.random(rng.integers(1, 6, len(shape))), rng.random(shape, "f4")
    filters, out = Filters(shape, 1), np.empty_like(image)
    for adjoint, plain in ((False, scipy.ndimage.convolve), (True, scipy.ndimage.correlate)):
        product = filters.apply(image, filters.of_kernel(kernel), out, adjoint)
        assert_allclose(out, plain(image, kernel, mode="wrap"), rtol=1e-4)
        assert product == pytest.approx(np.vdot(image, out), rel=1e-4)


@seeded
@given(shapes(9), rngs)
def test_halving_and_doubling_match_scipy(shape, rng):
    coarse = rng.random(shape, "f4")
    fine = arrays.resample(coarse, [arrays.doubles(np.arange(2 * n), n) for n in shape], 1)
    expected = scipy.ndimage.zoom(coarse, 2, order=1, mode="nearest", grid_mode=True)
    assert_allclose(fine, expected, atol=1e-6)
    means = fine.reshape([m for n in shape for m in (n, 2)]).mean(
        tuple(range(1, 2 * len(shape), 2))
    )
    assert_allclose(
        arrays.resample(fine, [arrays.halves(2 * n) for n in shape], 1), means, atol=1e-6
    )


def test_a_coarse_psf_is_the_blur_between_binned_pixels():
    rng = np.random.default_rng(0)
    psf, coarse = rng.random((3, 7, 6)), rng.random((4, 8, 9))
    blurred = scipy.ndimage.convolve(np.kron(coarse, np.ones((1, 2, 2))), psf, mode="wrap")
    expected = blurred.reshape(4, 8, 2, 9, 2).mean(axis=(2, 4))
    assert_allclose(scipy.ndimage.convolve(coarse, levels._binned(psf), mode="wrap"), expected)


@seeded
@given(shapes(4), st.sampled_from(["unknown", "periodic"]), rngs, thread_counts)
def test_a_fit_is_the_least_squares_scene_under_weights_and_bounds(shape, boundary, rng, threads):
    psf = rng.random(rng.integers(1, 4, len(shape)))
    psf /= psf.sum()
    domain = Domain.around(shape, reach([psf]), boundary)
    light, near = (rng.normal(size=s).astype(np.float32) for s in (shape, domain.shape))
    kinds = rng.choice(np.int8([DATA, DATA, DATA, MISSING, AT_LEAST, AT_MOST]), shape)
    weights = np.where(kinds == DATA, rng.choice(np.float32([1, 0.2]), shape), np.float32(1))

    def fitted(threads):
        covariance = Covariance(psf, domain, Filters(domain.shape, threads), 0.5)
        covariance.set(np.ones_like(covariance.inverse), 2.0)
        term = DataTerm(
            Pixels(light, kinds, weights), covariance, 0.5, None, Workspace(domain.shape)
        )
        with mock.patch("fastflex._restore.likelihood.data._TOLERANCE", 1e-9):
            for _ in range(8):
                term.fit(move := near.copy())
        return near + move

    def objective(flat):
        scene, misses = flat.reshape(near.shape), np.zeros(near.shape)
        miss = light - scipy.ndimage.convolve(scene, psf, mode="wrap")[domain.inside]
        misses[domain.inside] = miss * weights * (kinds != MISSING) * (kinds * miss >= 0) / 0.5
        gradient = (scene - near) / 2 - scipy.ndimage.correlate(misses, psf, mode="wrap")
        return (misses[domain.inside] * miss).sum() / 2 + np.square(
            scene - near
        ).sum() / 4, gradient.ravel()

    expected = scipy.optimize.minimize(
        objective, near.ravel(), jac=True, method="L-BFGS-B", tol=1e-12
    ).x
    assert_allclose((serial := fitted(1)).ravel(), expected, atol=3e-3)
    with small_pieces():
        assert_array_equal(fitted(threads), serial)
