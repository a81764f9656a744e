"""The drop-in for PyProximal's `PrimalDual`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex.compat._driver import cost_test, iterate
from fastflex.compat._recognition import pays
from fastflex.compat._stacks import recognise_stack


class _General:
    """A `Stack`'s members, through the user's own objects."""

    def __init__(self, proxf: Any, proxg: Any, A: Any, x: Array, y: Array, z: Array | None) -> None:
        self.proxf, self.proxg, self.matvec, self.rmatvec = proxf, proxg, A.matvec, A.rmatvec
        self.x, self.ahead, self.y, self.z = x.copy(), x, y.copy(), z

    def dual(self, mu: float) -> None:
        self.y = self.proxg.proxdual(self.y + mu * self.matvec(self.ahead), mu)

    def primal(self, tau: float, theta: float) -> None:
        before, slope = self.x, self.rmatvec(self.y)
        self.x = self.proxf.prox(before - tau * (slope if self.z is None else slope + self.z), tau)
        self.ahead = self.x + theta * (self.x - before)


def _steps(given: Any, niter: int) -> list[float]:
    """One for each iteration. PyProximal rounds them to float32, and the iterates follow."""
    rounded = np.asarray(given, np.float32).ravel()
    if (rounded[:niter] <= 0).any():
        raise ValueError(f"tau and mu must be positive, not {given}")
    return rounded.tolist() * (niter if rounded.size == 1 else 1)


def PrimalDual(
    proxf: Any,
    proxg: Any,
    A: Any,
    x0: Array,
    tau: float | Array,
    mu: float | Array,
    y0: Array | None = None,
    z: Array | None = None,
    theta: float = 1.0,
    niter: int = 10,
    gfirst: bool = True,
    tol: float | None = None,
    rtol: float | None = None,
    callback: Callable[..., None] | None = None,
    callbacky: bool = False,
    returny: bool = False,
    show: bool = False,
    itershow: tuple[int, int, int] = (10, 10, 10),
) -> Array | tuple[Array, Array]:
    """Minimise proxf(x) + proxg(A·x) + ⟨z, x⟩ by Chambolle and Pock's steps, as in PyProximal 0.13.

    Parameters
    ----------
    proxf, proxg, A
        Terms with ``prox(x, tau)`` and ``proxdual(y, mu)``, and an operator.
    x0, y0
        The primal start, and the dual one, which is zero by default.
    tau, mu
        The primal and dual steps: one, or one for each iteration. Their bound is not checked.
    z
        The slope of a linear term.
    theta
        The dual step looks this share of the last move beyond x.
    niter
        The most iterations.
    gfirst
        Take the dual step first.
    tol, rtol
        Stop when the objective changes by less than the share `tol`, or is below `rtol` times its
        first value.
    callback, callbacky
        Called after each iteration with x, or with x and y.
    returny
        Return x and y.
    show, itershow
        Print the first so many iterations, the last so many, and one in so many.
    """
    if niter is None or niter < 0:
        raise ValueError(f"niter must be a count, not {niter}")
    taus, mus = _steps(tau, niter), _steps(mu, niter)
    problem = proxf, proxg, A, x0, np.zeros(A.shape[0], x0.dtype) if y0 is None else y0, z
    worthwhile = np.isscalar(theta) and pays(x0.size, niter)
    run = (worthwhile and recognise_stack(*problem)) or _General(*problem)

    def cost() -> float:
        return float(proxf(run.x) + proxg(run.matvec(run.x)) + (0 if z is None else z @ run.x))

    finished = cost_test(cost, tol, rtol)

    def step(k: int) -> bool:
        if gfirst:
            run.dual(mus[k])
        run.primal(taus[k], theta)
        if not gfirst:
            run.dual(mus[k])
        stop = finished()
        if callback is not None:  # It may keep what it is given, or edit that in place.
            states = (run.x, run.y)[: 1 + bool(callbacky)]
            callback(*(copies := [state.copy() for state in states]))
            for state, copy in zip(states, copies, strict=True):
                state[...] = copy
        return stop

    iterate(step, niter, cost, itershow if show else None)
    return (run.x, run.y) if returny else run.x
