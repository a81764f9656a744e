"""Douglas-Rachford rounds for wavelet deblurring: a damped Newton step, and then a prox."""

import math

import numpy as np

from fastflex._imaging.balance import Balance
from fastflex._imaging.grid import peak_power
from fastflex._imaging.margins import beyond, brightened
from fastflex._imaging.misfit import EmbeddedMisfit, Misfit, PeriodicMisfit, Turn
from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.separable import Scratch
from fastflex._kernels import rounds, step
from fastflex._kernels.runtime import Call, launch
from fastflex._solver.interface import State
from fastflex._solver.moves import Active, Move
from fastflex._solver.spells import Splitting
from fastflex._solver.steps import SAFETY
from fastflex._solver.table import COORDINATE_WORK, PenaltyTable, foreign_prox, foreign_value
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# One round in this many is the paper's plain step, on which the guarantee rests.
_PLAIN_EVERY = 64
# The most over-relaxation that a concave penalty gets.
_CAUTIOUS_ALPHA = 1.3
# A refused round sets a floor under ρ, at so many times its own. Each round that stands eases it.
_RAISE, _EASE = 2.0, 0.8


class WaveletRounds(Splitting):
    """A round takes the prox of the state as the new x, and then moves the state.

    The state lives in the `misfit`, but for the pixels that pad an awkward shape. No data bear on
    those, so their state is simply an `extra` array. `fresh` says that x is the default start.
    """

    saved = ("point", "total", "residual", "rho", "pending", "wary", "count", "extra")

    def __init__(
        self, observed: Array, psf: Array, boundary: str, pyramid: Pyramid, table: PenaltyTable,
        threads: int, x: Array, fresh: bool,
    ) -> None:  # fmt: skip
        self.point, self.table, self.threads = x, table, threads
        self.misfit: Misfit = (
            PeriodicMisfit(observed, psf, pyramid.extended, threads)
            if boundary == "periodic"
            else EmbeddedMisfit(observed, psf, boundary, pyramid.extended, threads)
        )
        self.certifies = self.misfit.certifies and pyramid.defect < 1e-14
        grid = self.misfit.grid
        powers = grid.powers(self.misfit.transfer)
        peak, cautious = peak_power(psf, grid.shape), not table.convex.all()
        self.balance = Balance(powers, peak, cautious)
        self.alpha = min(self.misfit.alpha, _CAUTIOUS_ALPHA) if cautious else self.misfit.alpha
        self.plain = Turn(peak * self.misfit.excess / SAFETY, curved=False)
        image, scratch = grid.view(pyramid.extended), Scratch()
        self.trial, self.padding = aligned(x.size, x.dtype), beyond(image, observed.shape)
        self.extra = np.zeros(x.size - observed.size, x.dtype)
        self.analysis = pyramid.analysis(pyramid.levels, image, self.trial, scratch)
        self.synthesis = pyramid.synthesis(pyramid.levels, x, image, scratch)
        self.everything, self.tau = Active(np.arange(len(table.kinds)), table), np.empty(1)
        buffers = (x, self.trial, table.segments, table.params, self.tau)
        self.shrink = Call(rounds.shrink, *buffers, self.everything.compiled, self.everything.sums)

        # `rho` suits the problem, and the state is ready for a prox with the step 1/`pending`.
        self.rho, self.pending = max(self.misfit.first * peak, self.balance.first), 0.0
        self.residual, self.wary, self.count = math.inf, 0.0, 0
        self._begin(observed, psf, boundary, fresh)

    def _begin(self, observed: Array, psf: Array, boundary: str, fresh: bool) -> None:
        """Evaluate x. The first round is a Newton step if x is `fresh`, and else a plain one."""
        turn = Turn(self.rho) if fresh else self.plain
        shortcut = fresh and self.certifies and not self.padding
        if isinstance(self.misfit, PeriodicMisfit):
            smooth, squares = self.misfit.load(turn if shortcut else None)
        if not shortcut:
            smooth, squares = self._turn(turn)
        if fresh and boundary == "zero":  # x stays the start, but the state may begin anywhere.
            self.misfit.grid.view(observed.shape)[...] = brightened(observed, psf)
            self.misfit.turn(turn)
        self.pending = turn.rho
        self.total = smooth + float(self.table.values(self.point, self.threads).sum())
        self.start_slope = math.sqrt(squares) if fresh and self.certifies else None
        self.slope_bound = math.sqrt(2 * smooth * self.plain.rho) if fresh else math.inf
        largest = float(np.finfo(observed.dtype).max)
        self.usable = math.isfinite(smooth + squares) and self.balance.peak * largest > 1e12

    def _turn(self, turn: Turn) -> tuple[float, float]:
        """Move the state on from x. Return f(x), and the squared residual."""
        self.synthesis(self.threads)
        padded = 0.0
        if self.padding:
            pixels = np.concatenate([part.ravel() for part in self.padding])
            gap = self.extra - pixels
            self.extra[:] = pixels + turn.carry * (1 - turn.alpha) * gap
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
        smooth, squares = self._turn(Turn(self.rho, former, self.alpha))
        self._made = smooth + value, math.sqrt(squares)
        return Move(smooth, smooth + value - self.total, former * move)

    def _shrink(self, active: Active, tau: float) -> list[float]:
        """x ← the prox of `trial`, which gets the old x. Return the totals of `rounds.shrink`."""
        self.tau[0], count = tau, len(active.compiled)
        launch(self.shrink, count, self.threads, active.size * COORDINATE_WORK)
        for row, block in enumerate(active.foreign.tolist(), count):
            here, penalty = self.table.block(block), self.table.foreign[block]
            v, old = self.trial[here], self.point[here].copy()
            new = foreign_prox(penalty, v, tau)
            # The slopes of such a prox can only be probed for.
            nudge = 1e-3 * np.abs(v).mean() * np.random.default_rng(0).choice([-1, 1], v.size)
            answer = dot(foreign_prox(penalty, v + nudge, tau) - new, nudge)
            freedom = v.size * answer / (dot(nudge, nudge) or 1.0)
            self.point[here], self.trial[here] = new, old
            value = foreign_value(penalty, self.point[here], projected=True)
            active.sums[row, :3] = value, freedom, dot(new - old, new - old)
        return np.add.reduce(active.sums[:, :3]).tolist()

    def keep(self, active: Active, move: Move) -> None:
        self.total, self.residual = self._made
        self.wary *= _EASE

    def drop(self, active: Active) -> None:
        self.point[:] = self.trial
        self.wary = min(_RAISE / self.tau[0].item(), self.balance.peak)

    def stationarity(self) -> float:
        if self.certifies or math.isinf(self.residual):
            return self.residual
        # A plain step's forward point gives the gradient, and uses up the state.
        state = {} if self.finished else {k: np.copy(v) for k, v in self.state().items()}
        self._turn(self.plain)
        self._forward_point()
        gradient, table = np.subtract(self.point, self.trial, out=self.trial), self.table
        gradient *= self.plain.rho
        if state:
            self.restore(state)
        taus = np.full(len(table.kinds), 1 / self.plain.rho)
        arguments = (self.point, gradient, table.segments, table.params, taus)
        squares = table.run(step.certify, arguments, self.everything.compiled, self.threads)
        # For a penalty that is not ours, only the splitting knows a subgradient.
        return math.hypot(math.sqrt(squares.sum()), self.residual if table.foreign else 0.0)

    def state(self) -> State:
        return super().state() | self.misfit.state()

    def restore(self, state: State) -> None:
        super().restore(state)
        if state["spectrum"].shape[-1] == self.misfit.spectrum.shape[-1]:
            self.misfit.restore(state)
        else:  # A CPU with other vectors laid out the state, so the splitting starts anew from x.
            self._turn(self.plain)
