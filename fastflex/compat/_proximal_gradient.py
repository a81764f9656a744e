"""The drop-in for PyProximal's `ProximalGradient`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._problems.penalties import L1
from fastflex._support.checks import Array, integer
from fastflex._support.norms import dot
from fastflex.compat._driver import Driver, cost_test
from fastflex.compat._fused import FusedIterates, FusedProblem, pays_to_fuse
from fastflex.compat._iterates import GeneralIterates, Inertia, Iterates
from fastflex.compat._operators import Recognised, recognise
from fastflex.compat._penalties import Weighted, recognise_penalty
from fastflex.compat._recognition import is_real, kind_of, pays
from fastflex.compat._spikes import SpikeIterates

_ACCELERATIONS = (None, "None", "vandenberghe", "fista")
# On fewer coordinates, laying out a call of our prox takes longer than all of theirs.
_WORTH_COMPILED = 4096


class UnknownAcceleration(ValueError, NotImplementedError):
    """Both what fastflex raises for a bad argument, and what PyProximal raises for this one."""


@dataclass(frozen=True, eq=False)
class _Squares:
    """PyProximal's L2 on our operator: ½·sigma·‖operator·x - data‖²."""

    operator: Recognised
    data: Array
    sigma: float

    @classmethod
    def recognise(cls, proxf: Any, x: Array) -> "_Squares | None":
        if kind_of(proxf, "pyproximal") != "L2" or proxf.Op is None or proxf.q is not None:
            return None
        theirs, data, sigma = proxf.Op, proxf.b, proxf.sigma
        if not (is_real(data, sigma) and np.ndim(sigma) == 0 and sigma > 0):
            return None
        flat = (theirs.shape[1],), (theirs.shape[0],)
        shaped = getattr(theirs, "dims", None), getattr(theirs, "dimsd", None)
        if (x.shape, np.shape(data)) not in (flat, shaped):
            return None
        operator = recognise(theirs, np.result_type(x, data, np.float32))
        if operator is None:
            return None
        return cls(operator, data.astype(operator.dtype).ravel(), float(sigma))

    def __call__(self, x: Array) -> float:
        residual = self.operator.matvec(x.ravel()) - self.data
        return 0.5 * self.sigma * dot(residual, residual)

    def grad(self, x: Array) -> Array:
        residual = self.operator.matvec(x.ravel()) - self.data
        return self.sigma * self.operator.rmatvec(residual).reshape(x.shape)

    def never_backtracks(self, tau: float) -> bool:
        """Whether tau ≤ 1/β, by the bound ‖A‖ ≤ Σ|psf|. Every step then passes the test."""
        psf, transform = self.operator.psf, self.operator.transform
        assert psf is not None
        gain = transform.pyramid.gain if transform else 1
        bound = self.sigma * gain * np.abs(psf).sum(dtype=np.float64) ** 2
        return bool(tau * bound <= 1 + 1e-12)


@dataclass(eq=False)
class _Update:
    """One step on the general path."""

    proxf: Any
    proxg: Any
    penalty: Weighted | None  # Ours for `proxg`.
    tau: Any
    factors: Array
    backtracking: bool
    beta: float
    eta: float
    niterback: int

    def plain(self, x: Array, gradient: Array, factor: float) -> Array:
        v = x - self.tau * gradient
        compiled = self.penalty if v.dtype.kind == "f" and v.size >= _WORTH_COMPILED else None
        return (compiled or self.proxg).prox(v, factor * self.tau)

    def searched(self, y: Array, factor: float) -> Array:
        value, gradient = self.proxf(y), self.proxf.grad(y)
        for _ in range(self.niterback):
            x = self.plain(y, gradient, factor)
            slope = np.dot(np.ravel(gradient), np.ravel(x - y)).real
            if self.proxf(x) <= value + slope + np.linalg.norm(x - y) ** 2 / (2 * self.tau):
                break
            self.tau = self.tau * self.beta
        return x

    def __call__(self, x: Array, y: Array, k: int) -> Array:
        factor = float(self.factors[k])
        if self.backtracking:
            x = self.searched(y, factor)
        elif self.eta == 1:
            x = self.plain(y, self.proxf.grad(y), factor)
        if self.eta != 1:
            x = x + self.eta * (self.plain(x, self.proxf.grad(x), factor) - x)
        if hasattr(self.proxf, "updatexy"):  # A bilinear term keeps the iterate.
            self.proxf.updatexy(x)
        if self.backtracking:
            self.tau = _single_precision(self.tau)
        return x

    def fused(self, x: Array, inertia: Inertia) -> Iterates | None:
        """The same run on the fused kernels, if they cover it."""
        squares, penalty = self.proxf, self.penalty
        if not (isinstance(squares, _Squares) and penalty and self.eta == 1):
            return None
        psf, transform, dtype = squares.operator.psf, squares.operator.transform, squares.data.dtype
        if psf is None or not (transform or (type(penalty) is L1 and np.ndim(penalty.weight) == 0)):
            return None
        if self.backtracking and not squares.never_backtracks(self.tau):
            return None
        if inertia.kind == "fista" and len(self.factors) > 1:
            dtype = (np.ones(1, dtype) * np.float64(1)).dtype
        if transform is None:
            weight, data = float(penalty.weight), squares.data.astype(dtype)
            levels = self.factors.astype(np.float64) * (self.tau * weight)
            given = squares.operator.blur, data, x, self.tau, levels, inertia
            return SpikeIterates(*given, sigma=squares.sigma, weight=weight)
        if not pays_to_fuse(psf, x.size, len(self.factors)):
            return None
        root = math.sqrt(squares.sigma)
        problem = FusedProblem(root * psf, transform, root * squares.data.astype(dtype), penalty)
        start = transform.ours(x)
        return FusedIterates(problem, transform, start, self.tau, self.factors, inertia, x.shape)


def _single_precision(tau: Any) -> Any:
    """PyProximal rounds its step to float32, and the iterates follow."""
    rounded = np.atleast_1d(np.asarray(tau, np.float32))
    return rounded.item() if rounded.size == 1 else rounded


def ProximalGradient(
    proxf: Any,
    proxg: Any,
    x0: Array,
    epsg: float | Array = 1.0,
    tau: float | None = None,
    backtracking: bool = False,
    beta: float = 0.5,
    eta: float = 1.0,
    niter: int = 10,
    niterback: int = 100,
    acceleration: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    callback: Callable[[Array], None] | None = None,
    show: bool = False,
    itershow: tuple[int, int, int] = (10, 10, 10),
) -> Array:
    """Minimise proxf(x) + epsg·proxg(x) by forward-backward steps, as PyProximal 0.13 does.

    Parameters
    ----------
    proxf, proxg
        The smooth term, which has ``grad(x)``, and the penalty, which has ``prox(x, tau)``.
    x0
        The start.
    epsg
        The penalty's factor: one, or one for each iteration.
    tau
        The step, which is not checked against its bound. None backtracks from 1.
    backtracking, beta, niterback
        Multiply the step by `beta`, up to `niterback` times an iteration, until it is safe.
    eta
        Go this share of the way to each new point.
    niter
        The most iterations.
    acceleration
        None, "vandenberghe" or "fista". There is no safeguard.
    tol, rtol
        Stop when the objective changes by less than the share `tol`, or is below `rtol` times its
        first value.
    callback
        Called with x after each iteration.
    show, itershow
        Print the first so many iterations, the last so many, and one in so many.
    """
    niter, x = integer("niter", niter, 0), np.array(x0)
    if acceleration not in _ACCELERATIONS:
        raise UnknownAcceleration(
            f"Acceleration should be None, 'vandenberghe' or 'fista', not {acceleration!r}"
        )
    if np.size(epsg) == 1:
        factors = np.ravel(epsg * np.ones(max(niter, 1), np.float32))
    elif len(factors := np.asarray(epsg, np.float32)) < niter:
        raise ValueError(
            f"epsg has {len(factors)} entries, but niter is {niter}; give one for each"
        )
    factors = factors[: max(niter, 1)]
    step = _single_precision(1.0 if tau is None else tau)
    if not (np.greater(step, 0).all() and factors.min() > 0):
        raise ValueError(f"tau and epsg must be positive, not {tau} and {epsg}")
    backtracking = backtracking or tau is None
    if backtracking:
        integer("niterback", niterback, 1)

    penalty = None
    if pays(x.size, niter) and isinstance(step, float) and is_real(x):
        proxf = _Squares.recognise(proxf, x) or proxf
        if isinstance(proxf, _Squares) or x.size >= _WORTH_COMPILED:
            penalty = recognise_penalty(proxg, x.shape)
    update = _Update(proxf, proxg, penalty, step, factors, backtracking, beta, eta, niterback)
    inertia = Inertia(acceleration)
    driver = Driver(GeneralIterates(x, update, inertia, proxf, proxg), update.fused(x, inertia))

    def cost() -> float:
        iterates = driver.iterates
        factor = factors[max(iterates.count - 1, 0)].item()
        return float(iterates.smooth() + np.sum(factor * iterates.penalty()))

    finished = cost_test(cost, tol, rtol)
    return driver.run(niter, finished, cost, callback, itershow if show else None)
