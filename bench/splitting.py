"""The strongest peers: ADMM, and one Fourier pass, in jitted JAX. All are tuned with hindsight."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pywt
import scipy.fft
from jax.lax import optimization_barrier as barrier

jax.config.update("jax_enable_x64", True)
RELAXATION, BLUR_WEIGHT = 1.7, 0.07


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


def _wrapped(u, axis, reach):
    ends = (
        jax.lax.slice_in_dim(u, *cut, axis=axis)
        for cut in ((u.shape[axis] - reach, None), (0, reach))
    )
    return jnp.concatenate([next(ends), u, next(ends)], axis)


def _split(u, filters, axis):
    """One axis of a periodised wavelet transform. Without barriers, XLA computes passes again."""
    size, length = u.shape[axis], len(filters[0])
    padded = barrier(_wrapped(u, axis, length // 2 - 1))
    parts = [jax.lax.slice_in_dim(padded, k, k + size - 1, 2, axis) for k in range(length)]
    return barrier([sum(map(jnp.multiply, taps, parts)) for taps in filters])


def _merge(low, high, filters, axis):
    size, reach, phases = low.shape[axis], len(filters[0]) // 4, [0, 0]
    padded = barrier([_wrapped(band, axis, reach) for band in (low, high)])
    for k, taps in enumerate(zip(*filters, strict=True), 1 - len(filters[0]) // 2):
        start = reach - k // 2
        parts = [jax.lax.slice_in_dim(band, start, start + size, 1, axis) for band in padded]
        phases[k % 2] += sum(map(jnp.multiply, taps, parts))
    merged = jnp.stack(barrier(phases), axis + 1)
    return barrier(merged.reshape(*low.shape[:axis], -1, *low.shape[axis + 1 :]))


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


def _periodic_solver(observed, psf, rho):
    """The minimiser of ½‖Au - observed‖² + ½ρ‖u - v‖², as a function of v and an unused state."""
    transfer = _transfer(observed, psf)
    inverse = 1 / (jnp.abs(transfer) ** 2 + rho)
    back = transfer.conj() * jnp.fft.rfftn(observed) * inverse
    return lambda v, state: (jnp.fft.irfftn(back + rho * inverse * jnp.fft.rfftn(v)), state), ()


def _cosine_solver(observed, psf, rho):
    """The same for a reflecting boundary and a symmetric PSF, which the DCT makes diagonal.

    The DCT is one real FFT of the shuffled picture (Makhoul, 1980), and is several times JAX's own.
    """
    (rows, columns), reach = observed.shape, len(psf) // 2
    orders = [np.append(np.arange(0, n, 2), np.arange(n - 1, 0, -2)) for n in observed.shape]
    down, across = np.arange(rows), np.arange(columns // 2 + 1)

    def gains(first, second):
        waves = (
            np.cos(np.pi / n * np.outer(k, np.arange(-reach, reach + 1)))
            for k, n in ((first, rows), (second, columns))
        )
        return next(waves) @ psf @ next(waves).T

    blurs = [gains(j, k) for j in (down, rows - down) for k in (across, columns - across)]
    turn, other = (
        np.exp(-0.5j * np.pi * (sign * down[:, None] / rows + across / columns)) for sign in (1, -1)
    )

    def forward(u):
        spectrum = jnp.fft.rfftn(u[orders[0]][:, orders[1]])
        p, q = turn * spectrum, other * spectrum[-down]
        return [(p + q).real, -(p + q).imag, (q - p).imag, (q - p).real]

    inverses = [1 / (blur**2 + rho) for blur in blurs]
    backs = [b * y * i for b, y, i in zip(blurs, forward(observed), inverses, strict=True)]

    def solve(v, state):
        a, b, c, d = (y + rho * i * z for y, i, z in zip(backs, inverses, forward(v), strict=True))
        u = jnp.fft.irfftn(jax.lax.complex(a - d, -b - c) * (turn.conj() / 2))
        return u[orders[0].argsort()][:, orders[1].argsort()], state

    return solve, ()


def _margin_solver(observed, psf, rho):
    """For any other PSF, the reflected picture and its blur are split off too, on a larger grid.

    It takes one turn of theirs (Almeida and Figueiredo, 2013), so this is ADMM on three splits.
    """
    reach, crop = len(psf) // 2, tuple(map(slice, observed.shape))
    grid = [scipy.fft.next_fast_len(n + 2 * reach, True) for n in observed.shape]
    pads = [(reach, size - n - reach) for size, n in zip(grid, observed.shape, strict=True)]

    def extend(u):
        return jnp.roll(jnp.pad(u, pads, "symmetric"), (-reach, -reach), (0, 1))

    fold, start = jax.linear_transpose(extend, observed), extend(observed)
    transfer, counts = _transfer(start, psf), fold(jnp.ones(grid))[0]
    inverse = 1 / (BLUR_WEIGHT * jnp.abs(transfer) ** 2 + rho)

    def solve(v, state):
        u, blurred, dual, blurred_dual = state
        fitted = BLUR_WEIGHT * transfer.conj() * jnp.fft.rfftn(blurred - blurred_dual)
        spectrum = (fitted + rho * jnp.fft.rfftn((extended := extend(u)) - dual)) * inverse
        w = RELAXATION * (jnp.fft.irfftn(spectrum, grid) - extended) + extended + dual
        z = (
            RELAXATION * (jnp.fft.irfftn(spectrum * transfer, grid) - blurred)
            + blurred
            + blurred_dual
        )
        blurred = z.at[crop].set((observed + BLUR_WEIGHT * z[crop]) / (1 + BLUR_WEIGHT))
        u = (fold(w)[0] + v) / (counts + 1)
        return u, (u, blurred, w - extend(u), z - blurred)

    return solve, (observed, start, jnp.zeros(grid), jnp.zeros(grid))


def _wavelet_rounds(observed, psf, weight, rho, wavelet, levels, solver):
    """The start, a round and the solution of ADMM on Wu = x."""
    (analyse, synthesise), (solve, inner) = transforms(wavelet, levels), solver(observed, psf, rho)

    def advance(state):
        x, dual, inner = state
        u, inner = solve(synthesise([a - b for a, b in zip(x, dual, strict=True)]), inner)
        bands = analyse(u)
        v = [RELAXATION * (w - a) + a + b for w, a, b in zip(bands, x, dual, strict=True)]
        dual = [jnp.zeros_like(v[0]), *(jnp.clip(b, -weight / rho, weight / rho) for b in v[1:])]
        return [a - b for a, b in zip(v, dual, strict=True)], dual, inner

    x = analyse(observed)
    return (x, [jnp.zeros_like(band) for band in x], inner), advance, lambda state: state[0]


def _variation_rounds(observed, psf, weight, rho, *_):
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


def _rounds(observed, psf, weight, rho, kind):
    return (_wavelet_rounds if kind[0] else _variation_rounds)(observed, psf, weight, rho, *kind)


def _kind(case):
    """What is compiled in: the wavelet, the levels and the linear solver."""
    symmetric = all(np.allclose(case.psf, np.flip(case.psf, axis)) for axis in (0, 1))
    reflecting = _cosine_solver if symmetric else _margin_solver
    return (
        case.wavelet,
        case.levels,
        _periodic_solver if case.boundary == "periodic" else reflecting,
    )


@partial(jax.jit, static_argnames="kind")
def _admm(observed, psf, weight, rho, count, kind):
    start, advance, solution = _rounds(observed, psf, weight, rho, kind)
    bands = solution(jax.lax.fori_loop(0, count, lambda _, state: advance(state), start))
    return jnp.concatenate([band.ravel() for band in bands])


def admm(case, rho, count):
    """x after `count` rounds, in one compiled call that spends nothing on a stopping test."""
    given = case.observed, case.psf, case.weight, rho, count
    return np.asarray(_admm(*given, _kind(case)))


@partial(jax.jit, static_argnames="kind")
def _one_round(observed, psf, weight, rho, state, kind):
    start, advance, solution = _rounds(observed, psf, weight, rho, kind)
    state = advance(start if state is None else state)
    return state, jnp.concatenate([band.ravel() for band in solution(state)])


def best_admm(case, most=200):
    """The ρ, on a ladder of √2, that reaches the target in the fewest rounds, and that count."""
    problem = case.problem()

    def count(step, most):
        given, state = (case.observed, case.psf, case.weight, 0.01 * 2 ** (step / 2)), None
        for rounds in range(1, most + 1):
            state, x = _one_round(*given, state, _kind(case))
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
