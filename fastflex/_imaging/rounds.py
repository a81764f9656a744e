"""Douglas-Rachford rounds for wavelet deblurring: a damped Newton step, and then a prox."""

import math

import numpy as np

from fastflex._imaging.balance import Balance
from fastflex._imaging.margins import beyond
from fastflex._imaging.misfit import Misfit, Turn
from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.separable import Scratch
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import rounds, step
from fastflex._solver.interface import State
from fastflex._solver.moves import Move
from fastflex._solver.spells import Splitting
from fastflex._solver.steps import SAFETY
from fastflex._solver.table import (
    COORDINATE_WORK,
    Active,
    PenaltyTable,
    user_prox,
    user_value,
)
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# One round in this many is the paper's plain step, on which the guarantee rests.
_PLAIN_EVERY = 64
# The most over-relaxation that a concave penalty gets.
_CAUTIOUS_ALPHA = 1.3
# A refused round sets a floor under ρ, at so many times its own. Each round that stands eases it.
_RAISE, _EASE = 2.0, 0.8
# After the first few rounds, one that gains this share of the last one's gain adds a notch to the
# `creep`. A refused round takes away a whole unit.
_FIRST_FEW, _STEADY, _NOTCH = 6, 0.7, 0.18


class WaveletRounds(Splitting):
    """A round takes the prox of the state as the new x, and then moves the state.

    It acts on the coefficients of a `scale`. The state lives in the `misfit`, but for the pixels
    that pad an awkward shape. No data bear on those, so their state is simply an `extra` array.
    """

    saved: tuple[str, ...] = (
        "point", "total", "residual", "rho", "pending", "wary", "count", "extra",
        "subgradient", "creep", "gain",
    )  # fmt: skip

    def __init__(
        self, misfit: Misfit, balance: Balance, pyramid: Pyramid, table: PenaltyTable, x: Array,
        scale: int,
    ) -> None:  # fmt: skip
        self.point, self.table, self.threads = x, table, misfit.threads
        self.misfit, self.balance = misfit, balance
        self.exact = pyramid.defect < 1e-14  # Whether Wᵀ undoes W to the last digits.
        self.certifies = misfit.certifies and self.exact
        self.plain = Turn(balance.peak * misfit.excess / SAFETY, curved=False)
        image, scratch = misfit.grid.view(pyramid.shapes[scale]), Scratch()
        self.trial, self.padding = aligned(image.size, x.dtype), beyond(image, pyramid.shape)
        self.extra = np.zeros(sum(part.size for part in self.padding), x.dtype)
        self.analysis = pyramid.analysis(scale, image, self.trial, scratch)
        self.synthesis = pyramid.synthesis(scale, x, image, scratch)
        self.everything = Active(np.arange(pyramid.hierarchy[scale][-1] + 1), table)
        self.tau = np.empty(1)
        buffers = (x, self.trial, table.segments, table.params, self.tau)
        self.shrink = Call(rounds.shrink, *buffers, self.everything.compiled, self.everything.sums)
        # Of a penalty that is not ours, only what its prox left behind is known to be one.
        self.subgradient = np.zeros(
            x.size if table.user_defined and not self.certifies else 0, x.dtype
        )
        self._left: dict[int, Array] = {}

        # `rho` suits the problem, and the state is ready for a prox with the step 1/`pending`.
        gentle = misfit.gentle * balance.peak if balance.cautious else 0.0
        self.rho = self.pending = max(balance.first, gentle)
        self.residual, self.wary, self.count = math.inf, 0.0, 0
        self.creep, self.gain = 0.0, math.inf

    def begin(self, fresh: bool) -> None:
        """Evaluate x. The first round is a Newton step if x is the default start, else plain."""
        turn = Turn(self.rho, pace=self.misfit.pace(0)._replace(alpha=1.0)) if fresh else self.plain
        is_observed = fresh and not self.padding and self.exact
        smooth = self.misfit.begin(turn if is_observed else None)
        self._settle(self._turn(turn)[0] if smooth is None else smooth, fresh)

    def _settle(self, smooth: float, fresh: bool) -> None:
        """Take note of f at the start."""
        self.total = smooth + float(self.table.values(self.point, self.threads).sum())
        bound, peak = math.sqrt(2 * smooth * self.plain.rho), self.balance.peak
        self.slope_bound, largest = (
            bound if fresh else math.inf,
            float(np.finfo(self.trial.dtype).max),
        )
        self.usable = bound < largest and 1e12 / largest < peak < largest

    def start_slope(self) -> float:
        return self.misfit.start_slope()

    def _turn(self, turn: Turn) -> tuple[float, float]:
        """Move the state on from x. Return f(x), and the squared residual."""
        self.synthesis(self.threads)
        padded = 0.0
        if self.padding:
            pixels = np.concatenate([part.ravel() for part in self.padding])
            gap = self.extra - pixels
            self.extra[:] = pixels + turn.carry * (1 - turn.pace.alpha) * gap
            padded = turn.former**2 * dot(gap, gap)
        smooth, squares = self.misfit.turn(turn)
        self.pending = turn.rho
        return smooth, squares + padded

    def _forward_point(self) -> None:
        """Put in `trial` the coefficients at which the prox is taken."""
        self.misfit.emit()
        at = 0
        for part in self.padding:
            part[...], at = self.extra[at : at + part.size].reshape(part.shape), at + part.size
        self.analysis(self.threads)

    def make(self, active: Active) -> Move:
        self.count += 1
        if self.count % _PLAIN_EVERY == 0:
            self._turn(self.plain)
        self._forward_point()
        former = self.pending
        value, freedom, move = self._shrink(active, 1 / former)
        if former == self.rho:
            self.rho = max(self.balance.better(former, freedom / self.point.size), self.wary)
        pace = self.misfit.pace(max(self.creep, 0))
        if self.balance.cautious:
            pace = pace._replace(alpha=min(pace.alpha, _CAUTIOUS_ALPHA))
        smooth, squares = self._turn(Turn(self.rho, former, pace))
        self._made = smooth + value, math.sqrt(squares if self.certifies else former**2 * move)
        return Move(smooth, smooth + value - self.total, former * move)

    def _shrink(self, active: Active, tau: float) -> list[float]:
        """x ← the prox of `trial`, which gets the old x. Return the totals of `rounds.shrink`."""
        self.tau[0], count = tau, len(active.compiled)
        launch(self.shrink, count, self.threads, active.size * COORDINATE_WORK)
        for row, block in enumerate(active.user_defined.tolist(), count):
            here, penalty = self.table.block(block), self.table.user_defined[block]
            v, old = self.trial[here], self.point[here].copy()
            new = user_prox(penalty, v, tau)
            # The slopes of such a prox can only be probed for.
            nudge = 1e-3 * np.abs(v).mean() * np.random.default_rng(0).choice([-1, 1], v.size)
            answer = dot(user_prox(penalty, v + nudge, tau) - new, nudge)
            freedom = v.size * answer / (dot(nudge, nudge) or 1.0)
            if self.subgradient.size:
                self._left[block] = (v - new) / tau
            self.point[here], self.trial[here] = new, old
            value = user_value(penalty, self.point[here], projected=True)
            active.sums[row, :3] = value, freedom, dot(new - old, new - old)
        return np.add.reduce(active.sums[:, :3]).tolist()

    def keep(self, active: Active, move: Move) -> None:
        self.total, self.residual = self._made
        self.wary *= _EASE
        if self.count > _FIRST_FEW and -move.rise > _STEADY * self.gain:
            self.creep = min(self.creep + _NOTCH, 1.0)
        self.gain = -move.rise
        for block, left in self._left.items():
            self.subgradient[self.table.block(block)] = left

    def drop(self, active: Active) -> None:
        self.point[: self.trial.size] = self.trial
        self.wary = min(_RAISE / self.tau[0].item(), self.balance.peak)
        self.creep, self.gain = max(self.creep - 1, -0.5), math.inf

    def stationarity(self) -> float:
        if self.certifies or math.isinf(self.residual):
            return self.residual
        self.synthesis(self.threads)
        self.misfit.gradient()
        for part in self.padding:
            part.fill(0)
        self.analysis(self.threads)
        if not self.finished:
            self.misfit.recall()
        gradient, table = self.trial, self.table
        taus = np.full(len(table.kinds), 1 / self.plain.rho)
        arguments = (self.point, gradient, table.segments, table.params, taus)
        squares = table.run(step.certify, arguments, self.everything.compiled, self.threads).sum()
        for here in map(table.block, table.user_defined):
            squares += dot(part := gradient[here] + self.subgradient[here], part)
        return math.sqrt(squares)

    def state(self) -> State:
        return super().state() | self.misfit.state()

    def restore(self, state: State) -> None:
        if (
            "subgradient" not in state
        ):  # Format 3 has none, so it is not known until a round stands.
            unknown = {"residual": math.inf} if self.subgradient.size else {}
            state = state | {
                "subgradient": self.subgradient,
                "creep": 0,
                "gain": math.inf,
                **unknown,
            }
        super().restore(state)
        if bool(state.get("opening")) == self.opening:
            self.misfit.restore(state)
        else:  # This call has an x0 and so no opening, and the splitting starts anew from x.
            self._turn(self.plain)
