"""Plain NumPy and SciPy versions of what the kernels compute, written from the definitions."""

import warnings
from functools import reduce

import numpy as np
import pywt
import scipy.ndimage

import fastflex as ff

MODES = {"periodic": "wrap", "reflect": "reflect", "zero": "constant"}
PADS = {"periodic": "wrap", "reflect": "symmetric", "zero": "constant"}


def matrix_of(function, size):
    return np.array([np.ravel(function(unit)) for unit in np.eye(size)]).T


def random_psf(rng, shape, rank):
    """A lopsided PSF, mostly positive, that is a sum of `rank` outer products."""
    terms = ([rng.uniform(-0.2, 1, n) for n in shape] for _ in range(rank))
    psf = sum(reduce(np.multiply.outer, term) for term in terms)
    return psf / np.abs(psf).sum()


def convolve(image, psf, boundary):
    # Padded first, because SciPy's own reflection fails for a PSF several times the image's size.
    padded = np.pad(image, [(n, n) for n in psf.shape], PADS[boundary])
    return scipy.ndimage.convolve(padded, psf)[tuple(slice(n, -n) for n in psf.shape)]


def blur_matrix(shape, psf, boundary):
    return matrix_of(lambda u: convolve(u.reshape(shape), psf, boundary), np.prod(shape))


def analyse(image, wavelet, levels, mode="constant"):
    extended = np.pad(image, [(0, -n % 2**levels) for n in image.shape], mode)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyWavelets warns of filters longer than the image.
        return pywt.ravel_coeffs(pywt.wavedecn(extended, wavelet, "periodization", levels))[0]


def wavelet_matrix(shape, wavelet, levels):
    return matrix_of(lambda u: analyse(u.reshape(shape), wavelet, levels), np.prod(shape))


def pointwise(penalty, x):
    """A separable penalty at each entry of x."""
    size = np.abs(x)
    match penalty:
        case ff.Zero():
            return 0 * size
        case ff.L1(weight):
            return weight * size
        case ff.LogSum(weight, eps):
            return weight * np.log1p(size / eps)
        case ff.L0(weight):
            return weight * (size > 0)
        case ff.MCP(w, gamma):
            return np.where(size <= gamma * w, w * size - size**2 / (2 * gamma), gamma * w**2 / 2)
        case ff.SCAD(w, gamma):
            middle = (2 * gamma * w * size - size**2 - w**2) / (2 * (gamma - 1))
            beyond = np.where(size <= gamma * w, middle, w**2 * (gamma + 1) / 2)
            return np.where(size <= w, w * size, beyond)
        case ff.ElasticNet(l1, l2):
            return l1 * size + l2 * size**2 / 2
        case ff.Box(lower, upper):
            return np.where((lower <= x) & (x <= upper), 0, np.inf)


def brute_prox(penalty, v, tau):
    """The least value of ½(p - v)² + tau·penalty(p), from ever finer grids."""

    def cost(p):
        return (p - v) ** 2 / 2 + tau * pointwise(penalty, p)

    best, width = 0.0, 2 * abs(v) + 2
    for _ in range(5):
        grid = best + width * np.linspace(-1, 1, 20_001)
        best, width = grid[np.argmin(cost(grid))], width / 1000
    return cost(best)


def prox(penalty, v, tau):
    """The prox of L1 or of the log-sum, by comparing the stationary point with zero."""
    size, lam = np.abs(v), tau * penalty.weight
    if isinstance(penalty, ff.L1):
        return np.sign(v) * np.maximum(size - lam, 0)
    eps = penalty.eps
    root = np.maximum((size - eps + np.sqrt(np.maximum((size + eps) ** 2 - 4 * lam, 0))) / 2, 0)
    gain = root * (root / 2 - size) + lam * np.log1p(root / eps)
    return np.where(gain < 0, np.sign(v) * root, 0)


def iterate(matrix, data, x, blocks, penalties, sets, steps):
    """The paper's iterates for ½‖matrix·x - data‖² + penalties."""
    x = np.array(x, float)
    for active in sets:
        gradient = matrix.T @ (matrix @ x - data)
        for block in active:
            here, tau = blocks[block], np.broadcast_to(steps, len(blocks))[block]
            x[here] = prox(penalties[block], x[here] - tau * gradient[here], tau)
        yield x.copy()


def first_sets(schedule, problem, count):
    sets = []
    for cycle in schedule.cycles(problem):
        sets += cycle
        if len(sets) >= count:
            return sets[:count]


def distance_to_critical(penalty, x, gradient):
    """The distance from zero to the subdifferential, for L1 or the log-sum."""
    slope = penalty.weight / (penalty.eps + np.abs(x) if isinstance(penalty, ff.LogSum) else 1)
    resting = np.maximum(np.abs(gradient) - slope, 0)
    return np.linalg.norm(np.where(x == 0, resting, gradient + slope * np.sign(x)))
