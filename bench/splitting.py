"""The strongest peers: ADMM, and one Fourier pass, in jitted JAX. All are tuned with hindsight."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pywt

jax.config.update("jax_enable_x64", True)
RELAXATION = 1.7


def _transfer(observed, psf):
    padded = jnp.zeros_like(observed).at[tuple(map(slice, psf.shape))].set(psf)
    return jnp.fft.rfftn(jnp.roll(padded, [-(n // 2) for n in psf.shape], range(psf.ndim)))


def _butterflies(parts):
    """The Haar transform of 2^d arrays, which is its own inverse."""
    parts, span = list(parts), 1
    while span < len(parts):
        for i in (i for i in range(len(parts)) if not i & span):
            parts[i], parts[i + span] = parts[i] + parts[i + span], parts[i] - parts[i + span]
        span *= 2
    return [part * len(parts) ** -0.5 for part in parts]


def _haar_analysis(u, levels):
    details = []
    for _ in range(levels):
        corners = itertools.product((0, 1), repeat=u.ndim)
        u, *bands = _butterflies(u[tuple(slice(r, None, 2) for r in c)] for c in corners)
        details = bands + details
    return [u, *details]


def _haar_synthesis(bands):
    u, ndim = bands[0], bands[0].ndim
    for first in range(1, len(bands), 2**ndim - 1):
        parts = _butterflies([u, *bands[first : first + 2**ndim - 1]])
        for axis in reversed(range(ndim)):
            shape = (*parts[0].shape[:axis], -1, *parts[0].shape[axis + 1 :])
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [jnp.stack(pair, axis + 1).reshape(shape) for pair in pairs]
        (u,) = parts
    return u


def _split(u, filters, axis):
    """One axis of a periodised wavelet transform, as rolls of the even and the odd pixels."""
    phases = [jax.lax.slice_in_dim(u, r, None, 2, axis) for r in (0, 1)]
    lead = 1 - len(filters[0]) // 2
    rolled = [jnp.roll(phases[k % 2], -(k // 2), axis) for k in range(lead, lead + len(filters[0]))]
    return [sum(tap * part for tap, part in zip(taps, rolled, strict=True)) for taps in filters]


def _merge(low, high, filters, axis):
    phases = [0, 0]
    for k, (a, b) in enumerate(zip(*filters, strict=True), 1 - len(filters[0]) // 2):
        phases[k % 2] += jnp.roll(a * low + b * high, k // 2, axis)
    return jnp.stack(phases, axis + 1).reshape(*low.shape[:axis], -1, *low.shape[axis + 1 :])


def transforms(wavelet, levels):
    """Analysis and synthesis of a picture, on lists of bands in fastflex's order."""
    if wavelet == "haar":
        return partial(_haar_analysis, levels=levels), _haar_synthesis
    filters = pywt.Wavelet(wavelet).filter_bank[2:]

    def analyse(u):
        details = []
        for _ in range(levels):
            u, *bands = (b for half in _split(u, filters, 0) for b in _split(half, filters, 1))
            details = bands + details
        return [u, *details]

    def synthesise(bands):
        u = bands[0]
        for a, b, c in zip(bands[1::3], bands[2::3], bands[3::3], strict=True):
            u = _merge(_merge(u, a, filters, 1), _merge(b, c, filters, 1), filters, 0)
        return u

    return analyse, synthesise


def _wavelet_rounds(observed, psf, weight, rho, wavelet, levels):
    """The start, a round and the solution of ADMM on Wu = x."""
    analyse, synthesise = transforms(wavelet, levels)
    transfer = _transfer(observed, psf)
    inverse = 1 / (jnp.abs(transfer) ** 2 + rho)
    back = transfer.conj() * jnp.fft.rfftn(observed) * inverse

    def advance(state):
        x, dual = state
        pull = jnp.fft.rfftn(synthesise([a - b for a, b in zip(x, dual, strict=True)]))
        bands = analyse(jnp.fft.irfftn(back + rho * inverse * pull, observed.shape))
        v = [RELAXATION * (w - a) + a + b for w, a, b in zip(bands, x, dual, strict=True)]
        dual = [jnp.zeros_like(v[0]), *(jnp.clip(b, -weight / rho, weight / rho) for b in v[1:])]
        return [a - b for a, b in zip(v, dual, strict=True)], dual

    x = analyse(observed)
    return (x, [jnp.zeros_like(band) for band in x]), advance, lambda state: state[0]


def _variation_rounds(observed, psf, weight, rho, wavelet, levels):
    """The same for ADMM on ∇u = d."""
    transfer, axes = _transfer(observed, psf), range(observed.ndim)
    waves = jnp.ix_(
        *map(jnp.fft.fftfreq, observed.shape[:-1]), jnp.fft.rfftfreq(observed.shape[-1])
    )
    inverse = 1 / (jnp.abs(transfer) ** 2 + rho * sum(4 * jnp.sin(jnp.pi * w) ** 2 for w in waves))
    back = transfer.conj() * jnp.fft.rfftn(observed) * inverse

    def slopes(u):
        return [jnp.roll(u, -1, axis) - u for axis in axes]

    def advance(state):
        _, d, dual = state
        pull = sum(jnp.roll(d[k] - dual[k], 1, k) - (d[k] - dual[k]) for k in axes)
        u = jnp.fft.irfftn(back + rho * inverse * jnp.fft.rfftn(pull), observed.shape)
        v = [RELAXATION * (g - a) + a + b for g, a, b in zip(slopes(u), d, dual, strict=True)]
        kept = jnp.minimum(weight / rho * jax.lax.rsqrt(sum(part**2 for part in v) + 1e-300), 1)
        return u, [(1 - kept) * part for part in v], [kept * part for part in v]

    start = observed, slopes(observed), [jnp.zeros_like(observed) for _ in axes]
    return start, advance, lambda state: [state[0]]


def _rounds(observed, psf, weight, rho, wavelet, levels):
    method = _wavelet_rounds if wavelet else _variation_rounds
    return method(observed, psf, weight, rho, wavelet, levels)


@partial(jax.jit, static_argnames=("wavelet", "levels"))
def _admm(observed, psf, weight, rho, count, wavelet, levels):
    start, advance, solution = _rounds(observed, psf, weight, rho, wavelet, levels)
    bands = solution(jax.lax.fori_loop(0, count, lambda _, state: advance(state), start))
    return jnp.concatenate([band.ravel() for band in bands])


def admm(case, rho, count):
    """x after `count` rounds, in one compiled call that spends nothing on a stopping test."""
    given = case.observed, case.psf, case.weight, rho, count
    return np.asarray(_admm(*given, case.wavelet, case.levels))


@partial(jax.jit, static_argnames=("wavelet", "levels"))
def _one_round(observed, psf, weight, rho, state, wavelet, levels):
    start, advance, solution = _rounds(observed, psf, weight, rho, wavelet, levels)
    state = advance(start if state is None else state)
    return state, jnp.concatenate([band.ravel() for band in solution(state)])


def best_admm(case, most=200):
    """The ρ, on a ladder of √2, that reaches the target in the fewest rounds, and that count."""
    problem = case.problem()

    def count(step, most):
        given, state = (case.observed, case.psf, case.weight, 0.01 * 2 ** (step / 2)), None
        for rounds in range(1, most + 1):
            state, x = _one_round(*given, state, case.wavelet, case.levels)
            if problem.objective(np.asarray(x)) <= case.target:
                return rounds
        return most + 1

    best, fewest = 0, count(0, most)
    for direction in (-1, 1):
        step = best + direction
        while abs(step) < 16 and (rounds := count(step, min(fewest, most))) <= fewest:
            best, fewest, step = step, rounds, step + direction
    assert fewest <= most
    return 0.01 * 2 ** (best / 2), fewest


@partial(jax.jit, static_argnames="levels")
def _fourier_pass(observed, psf, levels):
    transfer = _transfer(observed, psf)
    gain = (transfer.conj() + 1e-3) / (jnp.abs(transfer) ** 2 + 1e-3)
    low, *details = _haar_analysis(jnp.fft.irfftn(gain * jnp.fft.rfftn(observed)), levels)
    bands = [low, *(jnp.where(jnp.abs(band) > 0.1, band, 0) for band in details)]
    return jnp.concatenate([band.ravel() for band in bands])


def fourier_pass(case):
    """x from one damped inverse filter and a hard threshold, both set for the reference."""
    return np.asarray(_fourier_pass(case.observed, case.psf, case.levels))
