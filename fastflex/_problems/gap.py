"""How far an objective lies above its least: a duality gap, completed by Newton's decrement.

A convex f lies above its tangent plane, and a loss above any share s of that plane. The least of
that share plus the penalties is one prox with an endless step, and bounds the objective from below.
Along coordinates that no penalty holds, the bound is finite only where ∇f vanishes. So the plane is
taken at the end of a Newton step on those, by conjugate gradients.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from fastflex._kernels.solver import prox
from fastflex._proximal.table import PenaltyTable
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# In units of each coordinate's own curvature, none is taken to be below this: there it is rounding.
_FLAT = float(np.finfo(np.float64).eps)
# A subgradient that is off by rounding alone is forgiven, up to this share. That costs its square.
FORGIVEN = 3e-3
# What is not convex need only be critical: directions that curve less than this do not count.
_CRITICAL = 1e-6
# The penalties that hold every coordinate, if no weight is zero.
_NORMS = (prox.L1, prox.ELASTIC, prox.GROUP)
# Curvatures that are found by probing count as equal within this factor.
_ALIKE = 64.0


class Gap:
    """At x, where `evaluate` gives f and ∇f. All vectors are in the order of the `table`.

    `curvatures` is the diagonal of ∇²f, roughly, or None if it has to be probed for. The gradient
    of a `quadratic` f is probed far away, where that loses fewest digits. A `guarded` f is called
    only within the bounds.
    """

    def __init__(
        self, evaluate: Callable[[Array], tuple[float, Array]], table: PenaltyTable, x: Array,
        known: tuple[float, Array], curvatures: Array | float | None, quadratic: bool,
        guarded: bool, threads: int,
    ) -> None:  # fmt: skip
        self.evaluate, self.table, self.threads = evaluate, table, threads
        self.dtype, self.eps = x.dtype, float(np.finfo(x.dtype).eps)
        self.x, self.gradient = (np.asarray(each, np.float64) for each in (x, known[1]))
        self.penalty = float(table.values(self.x, threads, projected=True).sum())
        self.objective, self.size = known[0] + self.penalty, abs(known[0]) + abs(self.penalty)
        self.curvatures, self.quadratic = curvatures, quadratic
        self.flat = 100 * self.eps if guarded else _FLAT  # A user's gradient rounds as x does.
        self.clips = guarded and not table.user_defined and prox.BOX in table.kinds

    def is_within(self, share: float, steps: int, stationarity: float) -> bool:
        """Whether the excess is shown to be at most this share of the objective, or rounding."""
        table, allowed = self.table, share * abs(self.objective)
        bounded = bool(table.convex.all())  # Otherwise a long prox leaves this valley.
        if not 0 < self.size < math.inf:
            return self.size == 0
        if bounded and self._gap(self.gradient, allowed) <= allowed:
            return True
        if abs(self.objective) <= self.rounding**2:
            return True
        # Where the stationarity settles what follows, the subgradient is spared.
        if not table.may_be_convex and self._is_critical(
            stationarity * np.max(self._scale), allowed
        ):
            return True
        held_everywhere = bounded and table.params[1:].all() and np.isin(table.kinds, _NORMS).all()
        if held_everywhere and not self._is_critical(stationarity * np.min(self._scale), allowed):
            return False
        subgradient = table.subgradient(self.x, self.gradient, self._scale**2)
        allowed, residual = allowed + self.rounding**2, self.gradient + subgradient
        critical = self._is_critical(self._slope(residual), allowed)
        if not table.may_be_convex:
            return critical
        # The Newton step is on what no penalty holds. If that fails, it is on all that is free.
        free = (residual != 0) | ((self.x != 0) & (self.gradient == 0))
        unheld = free & (subgradient == 0) if bounded else free
        noise = min(2 * self.rounding, FORGIVEN * self._slope(subgradient))

        def gap(chosen: Array, residual: Array) -> float:
            left = residual * ~chosen
            left *= 1 - noise / max(self._slope(left), noise, 1e-300)
            return self._gap(left - subgradient, allowed) if bounded else 0.0

        for chosen in [unheld, free] if critical and (unheld != free).any() else [unheld]:
            if gap(chosen, residual) <= allowed:
                gain, move, change = self._newton(residual, chosen, allowed / 5, steps)
                if change is None:
                    return critical
                if gain <= allowed and gain + gap(chosen, residual + change) <= allowed:
                    return True
                if critical and not table.exact:
                    # A user's penalty may curve where f is flat, so its own values must decide.
                    return self._fall(move) <= allowed / 100
        return False

    def _fall(self, move: Array) -> float:
        """The most by which the objective is seen to fall along a move."""
        best, tau = self.objective, 1e-5 * float(np.min(self._scale)) ** 2
        for share in 4.0 ** -np.arange(8):
            self.table.prox(trial := self.x + share * move, tau)  # That keeps any constraint.
            with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                penalty = self.table.values(trial, self.threads, projected=True).sum()
                best = min(best, self.evaluate(trial.astype(self.dtype))[0] + penalty)
        return self.objective - best

    def _gap(self, gradient: Array, allowed: float) -> float:
        """The duality gap, with the least s that costs only three quarters of what is `allowed`."""
        slack = min(0.75 * allowed / self.size, 1.0)
        tau = 1e60 / max(float(gradient.max()), -float(gradient.min()), 1e-200)
        change = self.table.prox(far := self.x.copy(), tau, slope := (1 - slack) * gradient)
        fall = self.penalty - float(self.table.values(far, self.threads, projected=True).sum())
        fall -= dot(slope, change)
        gap = slack * (self.size - abs(self.penalty)) + abs(fall)
        return gap if gap >= 0 else math.inf

    def _is_critical(self, slope: float, allowed: float) -> bool:
        return bool(slope <= math.sqrt(2 * _CRITICAL * allowed) + 2 * self.rounding)

    def _newton(
        self, residual: Array, chosen: Array, allowed: float, steps: int
    ) -> tuple[float, Array, Array | None]:
        """A bound on what a Newton step on the `chosen` gains, that step, and its change in ∇f.

        The bound is infinite unless it is within `allowed`. The change is None if f is not convex.
        """
        scale = self._scale * chosen
        direction = left = -residual * scale
        gain, (move, change), first = 0.0, np.zeros((2, left.size)), dot(left, left)
        squares, goal = first, 2 * self.flat * allowed
        for k in range(steps):
            if squares <= 2 * self.flat * (allowed - gain):
                return gain + squares / (2 * self.flat), move, change
            # With more unknowns than steps, only a steady rate can get there.
            behind = k >= 10 and squares > first * (goal / first) ** (k / steps)
            if not gain <= allowed or (behind and np.count_nonzero(chosen) > steps):
                break
            product, length = self._hessian(scale * direction), dot(direction, direction)
            curvature = dot(scale * direction, product)
            if curvature < -(self.eps ** (1 / 3)) * length and not self.quadratic:
                return math.inf, move, None
            step = squares / (abs(curvature) + self.flat * length)
            gain, change = gain + step * squares / 2, change + step * product
            move += step * scale * direction
            left = left - step * (scale * product + self.flat * direction)
            former, squares = squares, dot(left, left)
            direction = left + squares / former * direction
        return math.inf, move, change

    @cached_property
    def rounding(self) -> float:
        """The length of x's last digits."""
        return 2 * self.eps * self._length(self.x)

    def _length(self, vector: Array, scale: Array | float | None = None) -> float:
        scaled = vector / (self._scale if scale is None else scale)
        return math.sqrt(dot(scaled, scaled))

    def _slope(self, gradient: Array) -> float:
        return self._length(gradient, 1 / self._scale)

    def _hessian(self, direction: Array, scale: Array | None = None) -> Array:
        """∇²f·direction, from a difference of gradients. It is NaN if f is not defined near x."""
        root, far = math.sqrt(self.size), self._length(self.x, scale)
        reach = root + far if self.quadratic else 1e-3 * root + 1e3 * self.eps * far
        for step in reach / self._length(direction, scale) * 16.0 ** -np.arange(12):
            probe = self.x + step * direction
            if self.clips:
                self.table.prox(probe, 1e-300)
            # The user's function, at a point that the user did not choose.
            with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                value, gradient = self.evaluate(probe.astype(self.dtype))
                if math.isfinite(value) and np.isfinite(gradient).all():
                    return (gradient - self.gradient) / step
        return np.full_like(direction, np.nan)

    @cached_property
    def _scale(self) -> Array | float:
        """One over the root of each coordinate's curvature.

        If need be, Ruiz's equilibration finds it from random products (Bradley and Murray, 2011).
        """
        if self.curvatures is not None:
            known = np.asarray(self.curvatures)
            return 1 / np.sqrt(np.where(known > 0, known, known.max() or 1.0))
        rng, sizes = np.random.default_rng(0), np.abs(self.x)
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        scale = np.where(sizes > 0, sizes, typical) / math.sqrt(self.size)
        for _ in range(8):
            probe = scale * rng.standard_normal(scale.size)
            answer = np.nan_to_num(np.abs(scale * self._hessian(probe, scale)), nan=1.0)
            scale = scale / np.sqrt(np.maximum(answer, 1e-12))
        ratios = scale / np.median(scale)
        return scale / ratios.clip(_ALIKE**-0.5, _ALIKE**0.5)
