"""The same problems, solved with PyProximal and PyLops, and with JAX."""

import itertools
from contextlib import suppress
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
from cases import APPROX, DETAIL, EPS
from scipy.optimize import brentq

jax.config.update("jax_enable_x64", True)
STEP = 0.99


class _TwoWeights(pyproximal.ProxOperator):
    """PyProximal's `Log`, with the approximation's own weight. Its `VStack` is slower to set up."""

    def __init__(self, case):
        super().__init__(None, False)
        self.shape, self.corner = case.shape, tuple(slice(n >> case.levels) for n in case.shape)
        self.approx, self.detail = map(log_penalty, (APPROX, DETAIL))

    def __call__(self, x):
        corner = x.reshape(self.shape)[self.corner]
        return self.detail(x) + self.approx(corner) - self.detail(corner)

    def prox(self, x, tau):
        corner, out = x.reshape(self.shape)[self.corner], self.detail.prox(x, tau)
        out.reshape(self.shape)[self.corner] = self.approx.prox(corner, tau)
        return out


def log_penalty(weight, eps=EPS):
    return pyproximal.Log(weight * np.log1p(1 / eps), 1 / eps)


def pylops_operators(case):
    """The blur and the wavelet transform. `Convolve2D` has a zero boundary only."""
    wavelet = pylops.signalprocessing.DWT2D(case.shape, wavelet="haar", level=case.levels)
    if case.boundary == "periodic":
        fourier = pylops.signalprocessing.FFT2D(case.shape, real=True, engine="scipy")
        return fourier.H * pylops.Diagonal(case.transfer, dtype=complex) * fourier, wavelet
    offset = [n // 2 for n in case.psf.shape]
    return pylops.signalprocessing.Convolve2D(case.shape, case.psf, offset=offset), wavelet


def pyproximal_terms(case):
    """Smooth term, penalty, start and wavelet transform."""
    blur, wavelet = pylops_operators(case)
    data = case.observed.ravel()
    # "cgls" spares it a product that only the prox of L2 would use.
    smooth = pyproximal.L2(blur * wavelet.H, data, solver="cgls")
    return smooth, _TwoWeights(case), wavelet @ data, wavelet


def pyproximal_solve(case, iterations, callback=None):
    """FISTA with inertia k/(k+3), for a given number of iterations."""
    smooth, penalty, start, wavelet = pyproximal_terms(case)
    x = pyproximal.optimization.primal.ProximalGradient(
        smooth, penalty, start, tau=STEP, niter=iterations, acceleration="vandenberghe",
        callback=callback and (lambda x: callback(smooth(x) + penalty(x))),
    )  # fmt: skip
    return (wavelet.H @ x).reshape(case.shape)


def pyproximal_iterations(case):
    """How many iterations PyProximal needs to reach the target."""
    objectives = []

    def note(objective):
        objectives.append(objective)
        if objective <= case.target:
            raise StopIteration

    with suppress(StopIteration):
        pyproximal_solve(case, 300, note)
    return len(objectives)


@cache
def _threshold(lam):
    if lam <= EPS**2:
        return lam / EPS

    def gain(v):
        p = (v - EPS + np.sqrt(max((v + EPS) ** 2 - 4 * lam, 0))) / 2
        return p * (p / 2 - v) + lam * np.log1p(p / EPS)

    return brentq(gain, 2 * np.sqrt(lam) - EPS, lam / EPS, xtol=1e-15)


def _butterflies(parts):
    """The Haar transform of 2^d arrays, which is its own inverse."""
    parts, span = list(parts), 1
    while span < len(parts):
        for i in (i for i in range(len(parts)) if not i & span):
            parts[i], parts[i + span] = parts[i] + parts[i + span], parts[i] - parts[i + span]
        span *= 2
    return [part * len(parts) ** -0.5 for part in parts]


def haar_analysis(u, levels):
    details = []
    for _ in range(levels):
        corners = itertools.product((0, 1), repeat=u.ndim)
        u, *bands = _butterflies(u[tuple(slice(r, None, 2) for r in c)] for c in corners)
        details = bands + details
    return [u, *details]


def haar_synthesis(bands):
    u, ndim = bands[0], bands[0].ndim
    for first in range(1, len(bands), 2**ndim - 1):
        parts = _butterflies([u, *bands[first : first + 2**ndim - 1]])
        for axis in reversed(range(ndim)):
            shape = (*parts[0].shape[:axis], -1, *parts[0].shape[axis + 1 :])
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [jnp.stack(pair, axis + 1).reshape(shape) for pair in pairs]
        (u,) = parts
    return u


def _prox(v, lam, threshold):
    size = jnp.abs(v)
    root = (size - EPS + jnp.sqrt(jnp.maximum((size + EPS) ** 2 - 4 * lam, 0))) / 2
    return jnp.where(size > threshold, jnp.copysign(root, v), 0)


@partial(jax.jit, static_argnames="levels")
def _jax_setup(observed, psf, levels):
    padded = jnp.zeros_like(observed).at[tuple(map(slice, psf.shape))].set(psf)
    transfer = jnp.fft.rfftn(jnp.roll(padded, [-(n // 2) for n in psf.shape], range(psf.ndim)))
    back = jnp.fft.irfftn(transfer.conj() * jnp.fft.rfftn(observed))
    return jnp.abs(transfer) ** 2, haar_analysis(back, levels), haar_analysis(observed, levels)


@partial(jax.jit, static_argnames=("heavy", "levels"), donate_argnames=("x", "y"))
def _jax_step(x, y, power, offset, step, thresholds, inertia, heavy, levels):
    """One FFT and its inverse: the gradient step is the filter 1 - τ|H|², plus a constant.

    FISTA's `y` is the extrapolated point, and a heavy ball's is the push.
    """
    spectrum = (1 - step * power) * jnp.fft.rfftn(haar_synthesis(x if heavy else y))
    forward, new = haar_analysis(jnp.fft.irfftn(spectrum), levels), []
    for k, (v, b, push) in enumerate(zip(forward, offset, y, strict=True)):
        point = v + step * b + push if heavy else v + step * b
        new.append(_prox(point, step * (DETAIL if k else APPROX), thresholds[k > 0]))
    pushes = [inertia * (a - b) for a, b in zip(new, x, strict=True)]
    return new, pushes if heavy else [a + push for a, push in zip(new, pushes, strict=True)]


_jax_image = jax.jit(haar_synthesis)


def jax_solve(case, heavy, iterations, callback=None):
    """FISTA, or fastflex's heavy ball with no safeguard. It spends nothing on a stopping test."""
    power, offset, x = _jax_setup(case.observed, case.psf.astype(case.dtype), case.levels)
    y, step = [jnp.zeros_like(band) if heavy else band.copy() for band in x], STEP
    for k in range(1, iterations + 1):
        inertia, thresholds = k / (k + 3), (_threshold(step * APPROX), _threshold(step * DETAIL))
        x, y = _jax_step(x, y, power, offset, step, thresholds, inertia, heavy, case.levels)
        step = STEP * (1.8 * (1 + inertia) if heavy else 1)
        if callback and callback(np.concatenate([np.ravel(band) for band in x])):
            break
    return np.asarray(_jax_image(x))


def jax_iterations(case, heavy, most=300):
    """How many iterations JAX needs to reach the target, or `most` if it does not."""
    problem, objectives = case.problem(), []

    def reached(x):
        objectives.append(problem.objective(x))
        return objectives[-1] <= case.target

    jax_solve(case, heavy, most, reached)
    return len(objectives)
