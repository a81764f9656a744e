"""The paper's problem, solved with PyProximal and PyLops."""

from contextlib import suppress

import numpy as np
import pylops
import pyproximal
from cases import APPROX, DETAIL, EPS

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
