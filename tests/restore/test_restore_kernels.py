"""The kernels of `deblur`, and the steps made of them, against plain NumPy twins."""

import functools
import itertools
from unittest import mock

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fastflex._kernels import runtime
from fastflex._kernels.restore import fourier, layers, leftovers, screening, stencils, whittle
from fastflex._kernels.restore.toeplitz import LANES, solve_toeplitz
from fastflex._restore import observation
from fastflex._restore.canvas import Canvas
from fastflex._restore.domain import Domain
from fastflex._restore.frame import LEVELS, band_means, shrink, volume_shape
from fastflex._restore.spectrum import scaled_transfer, squared_frequency, transfer_function
from fastflex._restore.stencils import filtered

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


def plain_share(energy, lam, eps, firm):
    with np.errstate(divide="ignore"):
        lost = np.minimum(lam / (energy + eps * np.sqrt(energy)), 1)
    return 1 - (1 - firm) * lost - firm * lost**2


def plain_filter(array, filters, shift):
    for axis, taps in enumerate(filters):
        array = sum(tap * np.roll(array, -shift * at, axis) for at, tap in enumerate(taps))
    return array


def plain_shrink(colours, tables, shares, local, index=0):
    if index == len(LEVELS):
        return colours
    level, (context, first, others, firm) = LEVELS[index], shares
    banks = list(itertools.product(level.bank, repeat=local.ndim))
    x = np.array([[plain_filter(c, bank, level.spacing) for bank in banks] for c in colours])
    scale, lam, eps = np.moveaxis(tables[index], -1, 0).reshape(3, *x.shape[:2], *[1] * local.ndim)
    energy = (scale * x) ** 2
    energy = (1 - context) * energy + context * energy[:, 1:].mean(axis=1, keepdims=True)
    if len(x) > 1:
        shared = np.reshape([first] + [others] * (len(x) - 1), (-1, *[1] * (x.ndim - 1)))
        energy = (1 - shared) * energy + shared * energy.mean(axis=0)
    centred = np.roll(local, -level.shift, range(local.ndim))
    approx = plain_shrink(x[:, 0].copy(), tables, shares, local, index + 1)
    x *= plain_share(energy / centred, lam, eps, firm)
    x[:, 0] = approx
    return np.array([
        sum(plain_filter(band, bank, -level.spacing) for band, bank in zip(c, banks, strict=True))
        for c in x
    ])  # fmt: skip


def random_tables(rng, colours, ndim):
    shapes = [(colours, len(level.bank) ** ndim, 3) for level in LEVELS]
    return [(rng.uniform(0.1, 1, shape) * [3, 0.3, 1]).astype("f4") for shape in shapes]


def as_volumes(array, ndim):
    return array.reshape(*array.shape[:-ndim], *volume_shape(array.shape[-ndim:]))


@seeded
@given(shapes(11), st.integers(1, 3), rngs, thread_counts)
@example((23, 17), 1, np.random.default_rng(0), 3)
@example((21, 41), 3, np.random.default_rng(1), 4)
@example((19, 368), 1, np.random.default_rng(2), 2)
@example((12, 739), 2, np.random.default_rng(3), 3)
def test_shrinkage_matches_its_twin(shape, colours, rng, threads):
    ndim, scene = len(shape), rng.normal(size=(colours, *shape)).astype("f4")
    local, shares = rng.uniform(0.3, 3, shape).astype("f4"), rng.random(4, "f4")
    tables = random_tables(rng, colours, ndim)
    arguments = as_volumes(scene, ndim), ndim, tables, shares, as_volumes(local, ndim)
    serial = shrink(*arguments, 1)
    expected = plain_shrink(scene.astype(float), tables, shares, local)
    assert_allclose(serial.reshape(scene.shape), expected, atol=1e-5)
    with small_pieces():
        assert_array_equal(shrink(*arguments, threads), serial)


@seeded
@given(shapes(9), rngs)
def test_the_frame_is_tight(shape, rng):
    scene = as_volumes(rng.normal(size=(1, *shape)).astype("f4"), len(shape))
    tables = [t * np.float32([1, 1e-20, 1]) for t in random_tables(rng, 1, len(shape))]
    kept = shrink(scene, len(shape), tables, rng.random(4, "f4"), np.ones_like(scene[0]), 1)
    assert_allclose(kept, scene, atol=3e-6)


def test_band_means_of_a_flat_spectrum_are_the_filters_squared_norms():
    fine, middle, coarse = band_means(np.ones((64, 33)), (64, 64))
    assert_allclose(fine, 1 / 9)
    assert_allclose([middle.sum(), coarse.sum()], [fine[0], middle[0]])


@seeded
@given(shapes(7), st.integers(1, 3), st.sampled_from([-1.0, 1.0]), rngs)
def test_the_layers_match_their_twins(shape, colours, side, rng):
    scene, extended, last, taken, pressed = rng.normal(
        size=(5, colours, *volume_shape(shape))
    ).astype("f4")
    local, rest = rng.uniform(0.3, 3, scene.shape[1:]).astype("f4"), extended.copy()
    pushed = scene + taken
    layers.remove_points(scene, taken, rest, local, side, 0.4, 0.5, 0, scene.shape[1])
    assert_array_equal(scene, pushed)
    heights = np.maximum(side * (scene - extended)[0], 0)
    share = plain_share(heights**2 / local, 0.4, 0.5, 1)
    assert_allclose(rest, scene - share * (scene - extended), atol=1e-5)

    light = (extended + pressed).clip(-1, 0.5)
    whole, pressure = (light + scene - rest).clip(-1, 0.5), 0.2 * (extended + pressed - light)
    multiplier = 0.7 * (scene - whole)
    tie = whole + 0.3 * (whole - last) - multiplier - pressure
    limits = np.tile(np.float32([-1, 0.5]), (colours, 1))
    layers.join(scene, rest, extended, limits, last, taken, pressed, 0.3, 0.7, 0.2, 0, len(local))
    found = [scene, extended, last, taken, pressed]
    assert_allclose(found, [tie, light, whole, multiplier, pressure], atol=1e-5)


@seeded
@given(st.integers(1, 4), rngs)
def test_patch_cost_is_the_least_over_the_gains(patches, rng):
    power, signal = rng.exponential(3, (2, patches, 40)).astype("f4")
    tried = np.linspace(-3, 3, 2001)[:, None, None]
    means = 1 + np.exp(tried) * signal
    least = ((np.log(means) + power / means).sum(axis=2) + tried[..., 0] ** 2 / 2).min(axis=0).sum()
    starts, gains = 40 * np.arange(patches + 1), np.zeros(patches)
    cost = screening.patch_cost(power.ravel(), signal.ravel(), starts, gains, 40)
    assert_allclose(cost, least, rtol=1e-4)


@seeded
@given(shapes(8), rngs)
def test_window_extremes_match_scipy(shape, rng):
    values, reach = rng.random(volume_shape(shape), "f4"), rng.integers(0, 4, 3)
    low, high = np.empty((2, values.size), "f4")
    screening.window_extremes(values, np.arange(values.size), reach, low, high)
    assert_array_equal(low, scipy.ndimage.minimum_filter(values, 2 * reach + 1).ravel())
    assert_array_equal(high, scipy.ndimage.maximum_filter(values, 2 * reach + 1).ravel())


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

    given, miss = data.copy(), data - transfer * prior
    fourier.weigh_misses(data, transfer, prior, stiffness, gain, residual, 0.3, 0, rows)
    close(gain, 0.3 * stiffness / (0.3 * stiffness + abs(transfer) ** 2))
    close([data, residual], [miss, gain * miss])

    fourier.curvatures(direction, gain, counts, sums, 0, rows)
    close(sums, (counts * gain * abs(direction) ** 2).sum(axis=1))

    move = 0.2 * direction
    fourier.descend(data, gain, direction, 0.2, 0, rows)
    close([data, direction], [miss - move, gain * (miss - move)])

    corrected = prior + transfer.conj() * direction / (0.3 * stiffness)
    fourier.correct(data, transfer, prior, stiffness, 0.3, 0, rows)
    close([data, prior], [given - move, corrected])


@seeded
@given(st.integers(1, 5), st.integers(1, 40), st.booleans(), rngs)
def test_the_sparse_term_matches_its_formula(rows, columns, even, rng):
    residual, term, energy = rng.normal(size=(3, rows, columns)).astype("f4")
    variance = rng.uniform(0.3, 3, (1 if even else rows, columns)).astype("f4")
    counts = np.empty(rows, np.intp)
    leftovers.count_beyond(residual, variance, 0.5, counts, 0, rows)
    assert_array_equal(counts, (residual**2 > 0.5 * variance).sum(axis=1))

    errors = term + 1.5 * residual
    new = errors * np.maximum(1 - 0.5 * variance / errors**2, 0)
    expected = [term - new, new, energy + 3 * new**2]
    leftovers.renew_term(residual, variance, term, energy, 1.5, 0.5, 3.0, 0, rows)
    assert_allclose([residual, term, energy], expected, rtol=1e-5, atol=1e-5)


@seeded
@given(shapes(60), st.integers(1, 6), st.integers(1, 3), rngs)
def test_filters_match_scipy(shape, width, stride, rng):
    array, axis = rng.normal(size=shape).astype("f4"), int(rng.integers(len(shape)))
    taps = rng.normal(size=min(width, shape[axis]))
    windows = np.lib.stride_tricks.sliding_window_view(array, len(taps), axis)
    expected = (windows @ taps).take(range(0, windows.shape[axis], stride), axis)
    assert_allclose(filtered(array, taps, axis, stride), expected, atol=1e-5)

    volume, window, out = as_volumes(np.array([array, rng.random(shape), array], "f4"), len(shape))
    stencils.windowed_laplacian(volume, window, out)
    assert_allclose(out, window * scipy.ndimage.laplace(volume, mode="nearest"), atol=1e-5)

    sides = np.minimum(width, volume.shape)
    cells = np.lib.stride_tricks.sliding_window_view(volume.astype(float), sides)
    expected = cells[:: sides[0], :: sides[1], :: sides[2]].var(axis=(3, 4, 5))
    stencils.cell_variances(volume, width, found := np.empty(expected.shape))
    assert_allclose(found, expected, atol=1e-12)


@seeded
@given(shapes(9), rngs)
def test_a_psf_twice_as_wide_has_gaps_between_its_pixels(shape, rng):
    psf = rng.random(2 * rng.integers(3, size=len(shape)) + 1)
    wide = np.zeros(2 * np.array(psf.shape) - 1)
    wide[(slice(None, None, 2),) * psf.ndim] = psf
    assert_allclose(scaled_transfer(psf, shape, 2.0), transfer_function(wide, shape), atol=1e-4)


@seeded
@given(rngs)
def test_fisher_scoring_matches_its_twin(rng):
    squares, passed, power, trust = rng.uniform(0.1, 3, (4, 30))
    bins, theta = np.stack([squares, np.log(squares) / 2, passed, power, trust], 1), rng.random(7)

    def log_mean(t):
        scene = (np.exp(t[0]) * squares ** (t[1] / 2) + np.exp(t[2])) * np.exp(-t[3] * squares)
        return np.log(passed * scene + np.exp(t[4] - t[5] * squares - t[6] * squares**2) + 0.1)

    slopes = np.array([log_mean(theta + 1e-20j * unit).imag * 1e20 for unit in np.eye(7)])
    ratios, score, information = power / np.exp(log_mean(theta)), np.zeros(7), np.eye(7)
    cost = whittle.whittle(bins, 0.1, theta, score, information)
    assert_allclose(cost, trust @ (log_mean(theta) + ratios))
    assert_allclose(score, slopes @ (trust * (ratios - 1)))
    assert_allclose(information, np.eye(7) + (slopes * trust) @ slopes.T)

    limits = theta + rng.integers(2, size=(2, 7)) * [[-1], [1]]
    free, expected = np.where(score > 0, limits[1], limits[0]) != theta, np.zeros(7)
    expected[free] = np.linalg.solve(information[free][:, free], score[free])
    whittle.bounded_step(theta, limits, score, information, step := np.empty(7))
    assert_allclose(step, expected, atol=1e-12)


@seeded
@given(shapes(12), st.booleans(), rngs)
def test_a_canvas_is_transformed_in_place(shape, stack, rng):
    stack = stack and len(shape) > 1
    canvas, pixels = Canvas(shape, 1, stack), rng.normal(size=shape)
    canvas.memory.fill(np.nan)
    canvas.pixels[...] = pixels
    canvas.forward()
    assert_allclose(canvas.spectrum, scipy.fft.rfftn(pixels, shape[stack:]), atol=1e-4)
    canvas.backward()
    assert_allclose(canvas.pixels, pixels, atol=1e-5)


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
        seen = observation.Observation([psf], domain, np.eye(1), threads)
        spectrum = seen.forward(prior)
        seen.observe(frame[None], [spectrum], ignored[None])
        seen.fit([spectrum], [stiffness], [0.2], [1e-5])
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
