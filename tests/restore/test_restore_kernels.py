"""The kernels of `deblur`, and the steps made of them, against plain NumPy twins."""

import functools
import itertools
from unittest import mock

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fastflex._kernels import fourier, runtime
from fastflex._kernels.toeplitz import LANES, solve_toeplitz
from fastflex._restore import observation, transform
from fastflex._restore.domain import Domain
from fastflex._restore.frame import LEVELS, band_means, shrink
from fastflex._restore.spectrum import squared_frequency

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


def plain_logsum_prox(v, lam, eps):
    root = (abs(v) - eps + np.sqrt(np.maximum((abs(v) + eps) ** 2 - 4 * lam, 0))).clip(0) / 2
    better = (root - abs(v)) ** 2 / 2 + lam * np.log1p(root / eps) < v**2 / 2
    return np.sign(v) * root * better


def plain_filter(array, filters, shift):
    for axis, taps in enumerate(filters):
        array = sum(tap * np.roll(array, -shift * at, axis) for at, tap in enumerate(taps))
    return array


def plain_shrink(array, lams, eps, index=0):
    if index == len(LEVELS):
        return array
    level, total = LEVELS[index], 0
    for band, filters in enumerate(itertools.product(level.bank, repeat=array.ndim)):
        x = plain_filter(array, filters, level.spacing)
        if band:
            x = plain_logsum_prox(x, lams[index][band], eps[index][band])
        else:
            x = plain_shrink(x, lams, eps, index + 1)
        total = total + plain_filter(x, filters, -level.spacing)
    return total


def per_band(rng, ndim, low, high):
    return [np.exp(rng.uniform(*np.log([low, high]), len(v.bank) ** ndim)) for v in LEVELS]


@seeded
@given(shapes(11), rngs, thread_counts)
def test_shrinkage_matches_its_twin(shape, rng, threads):
    scene = rng.normal(size=shape).astype(np.float32)
    lams, eps = per_band(rng, len(shape), 1e-3, 0.1), per_band(rng, len(shape), 0.01, 1)
    serial = shrink(scene, lams, eps, 1)
    assert_allclose(serial, plain_shrink(scene.astype(float), lams, eps), atol=2e-6)
    with small_pieces():
        assert_array_equal(shrink(scene, lams, eps, threads), serial)


@seeded
@given(shapes(9), rngs)
def test_the_frame_is_tight(shape, rng):
    scene, eps = rng.normal(size=shape).astype(np.float32), per_band(rng, len(shape), 0.1, 1)
    assert_allclose(shrink(scene, [0 * level for level in eps], eps, 1), scene, atol=3e-6)


def test_band_means_of_a_flat_spectrum_are_the_filters_squared_norms():
    fine, coarse = band_means(np.ones((64, 33)), (64, 64))
    assert_allclose(fine, 1 / 9, rtol=0.06)
    assert_allclose(coarse.sum(), fine[0])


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
@given(st.integers(1, 5), st.integers(1, 40), rngs)
def test_spectral_passes_match_their_formulas(rows, columns, rng):
    data, transfer, prior, direction, residual = spectra(rng, (rows, columns), 5)
    stiffness, gain = rng.uniform(0.1, 2, (2, rows, columns)).astype(np.float32)
    counts, sums = rng.integers(1, 3, columns).astype(np.float32), np.empty(rows)
    close = functools.partial(assert_allclose, rtol=1e-5, atol=1e-5)

    fourier.weigh_residual(data, transfer, prior, stiffness, 0.3, gain, residual, 0, rows)
    close(gain, 0.3 * stiffness / (0.3 * stiffness + abs(transfer) ** 2))
    close(residual, gain * (data - transfer * prior))

    turned = direction + 0.7 * prior
    fourier.turn_direction(direction, prior, 0.7, gain, counts, sums, 0, rows)
    close(direction, turned)
    close(sums, (counts * gain * abs(turned) ** 2).sum(axis=1))

    moved = [data - 0.2 * direction, residual - 0.2 * gain * direction]
    fourier.descend(data, residual, direction, gain, 0.2, 0, rows)
    close([data, residual], moved)

    corrected = prior + transfer.conj() * residual / (0.3 * stiffness)
    fourier.correct(prior, transfer, residual, stiffness, 0.3, gain, counts, sums, 0, rows)
    close(prior, corrected)
    close(sums, (counts * abs(residual) ** 2 / gain).sum(axis=1))


@seeded
@given(st.integers(1, 5), st.integers(1, 40), rngs)
def test_poisson_step_takes_the_prox_of_the_likelihood(rows, columns, rng):
    blurred, multiplier = rng.normal(size=(2, rows, columns)).astype(np.float32)
    counts = rng.poisson(2, blurred.shape).astype(np.float32)
    counts[rng.random(counts.shape) < 0.2] = np.nan
    point = 3 + 2 * (blurred + multiplier.astype(float))
    y = (point - 1.5 + np.sqrt((point - 1.5) ** 2 + 6 * counts)) / 2
    lit = counts > 0
    assert_allclose((y - point)[lit] + 1.5 * (1 - counts[lit] / y[lit]), 0, atol=1e-9)
    y = np.where(np.isnan(counts), point, y)

    fourier.poisson_step(blurred, counts, multiplier, 3.0, 2.0, 1.5, 0, rows)
    assert_allclose(multiplier, (point - y) / 2, atol=1e-5)
    assert_allclose(blurred, (y - 3) / 2 - multiplier, atol=1e-5)


@seeded
@given(shapes(4), st.sampled_from(["unknown", "periodic"]), st.booleans(), rngs, thread_counts)
def test_scene_step_is_the_least_squares_solution(shape, boundary, masked, rng, threads):
    psf = rng.random(rng.integers(1, 4, len(shape)))
    psf /= psf.sum()
    domain = Domain.around(shape, psf, boundary)
    frame, prior = (rng.normal(size=s).astype(np.float32) for s in (shape, domain.shape))
    ignored = rng.random(shape) < 0.3 * masked
    ignored.flat[0] = False

    stiffness = 1 + squared_frequency(domain.shape)

    def step(threads):
        seen = observation.Observation(frame, ignored if masked else None, psf, domain, threads)
        spectrum = seen.forward(prior)
        seen.fit(spectrum, stiffness, 0.2, noise=1e-5)
        return seen.backward(spectrum)

    # A row of the blur is the correlation of the PSF with the observed pixel.
    rows = np.zeros(((~ignored).sum(), *domain.shape))
    rows[(range(len(rows)), *np.nonzero(~ignored))] = 1
    rows = scipy.ndimage.correlate(rows, psf[None], mode="wrap")
    axes = range(1, rows.ndim)
    spread = scipy.fft.irfftn(scipy.fft.rfftn(rows, axes=axes) / (0.2 * stiffness), domain.shape)
    rows, spread = (array.reshape(len(rows), prior.size) for array in (rows, spread))
    misses = frame[~ignored] - rows @ prior.ravel()
    move = spread.T @ np.linalg.solve(rows @ spread.T + np.eye(len(rows)), misses)
    serial = step(1)
    assert_allclose(serial.ravel(), prior.ravel() + move, atol=2e-3)
    with small_pieces():
        assert_array_equal(step(threads), serial)


@seeded
@given(
    st.lists(st.sampled_from([1, 2, 3, 5, 16, 18, 25, 27, 40]), min_size=1, max_size=2),
    st.sampled_from([16, 18, 25, 32, 45, 60, 75, 128]),
    rngs,
    thread_counts,
)
def test_transforms_match_scipy(leading, last, rng, threads):
    array = rng.normal(size=(*leading, last)).astype(np.float32)
    with mock.patch.object(transform, "_LEAST_SIZE", 1), small_pieces():
        spectrum = transform.forward(array, 1)
        assert_allclose(spectrum, scipy.fft.rfftn(array), atol=2e-6 * np.sqrt(array.size))
        assert_array_equal(transform.forward(array, threads), spectrum)
        serial = transform.backward(spectrum.copy(), array.shape, 1)
        assert_allclose(serial, array, atol=3e-6)
        assert_array_equal(transform.backward(spectrum, array.shape, threads), serial)
