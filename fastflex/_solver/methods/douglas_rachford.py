"""Douglas-Rachford splitting: the prox of a state s gives x, and a damped Newton step moves s.

    x⁺ = prox of g/ρ at s,     s ← s - α (∇²f + ρ)⁻¹ (∇f(x⁺) + ρ(s - x⁺))

x⁺ is only a proposal, and s goes on either way. A subclass holds s, and knows how to move it.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import splitting
from fastflex._proximal.table import COORDINATE_WORK, Active, PenaltyTable
from fastflex._proximal.user import user_prox, user_value
from fastflex._solver.interface import Method
from fastflex._solver.moves import Move, Proposal
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# One proposal in this many is the paper's plain step, on which the guarantee rests.
_PLAIN_EVERY = 64
# It gives up after this many proposals in a row have gained only rounding error. An opening does
# so once less than this share has been gained, in so many.
_PATIENCE, _OPENING = 8, (1e-4, 4)
# A refused proposal sets a floor under ρ, at so many times its own. Each that stands lowers that.
_RAISE, _LOWER = 2.0, 0.8
# After the first few proposals, one that gains this share of the last one's gain adds a notch to
# the `stagnation`. A refused one takes away a whole unit.
_FIRST_FEW, _STEADY, _NOTCH = 6, 0.7, 0.18


class Update(NamedTuple):
    """How the state moves next. The coming prox has the step 1/rho, and the last had 1/former."""

    rho: float
    former: float = 0.0  # With 0, the state starts afresh from x.
    curved: bool = True  # Without curvature, a fresh state is the paper's forward point.

    @property
    def carry(self) -> float:
        return self.former / self.rho


class DouglasRachford(Method, Proposal):
    """Acts on the first `count` blocks. `plain` is the paper's step, and `peak` is ‖∇²f‖."""

    saved: tuple[str, ...] = (
        "point", "total", "residual", "rho", "pending", "rho_floor", "count", "subgradient",
        "stagnation", "gain", "position",
    )  # fmt: skip
    plain: Update
    peak: float
    total: float
    #: The work of a proposal, in full plain steps.
    work = 1.0
    #: Whether the problem's numbers are within the range that its arithmetic can square.
    usable = True
    #: Whether it moves only some blocks, and hands over to all once it gains little.
    opening = False

    def __init__(
        self, table: PenaltyTable, x: Array, count: int, rho: float, certifies: bool, threads: int
    ) -> None:
        """It `certifies` if the residual of `update` is the norm of a subgradient."""
        self.table, self.point, self.certifies, self.threads = table, x, certifies, threads
        self.active, self.tau = Active(np.arange(count), table), np.empty(1)
        self.trial, self.limits = aligned(self.active.size, x.dtype), np.finfo(x.dtype)
        buffers = (x, self.trial, table.segments, table.params, self.tau)
        self.shrink = Call(splitting.shrink, *buffers, self.active.compiled, self.active.sums)
        # Of a user's penalty, only what its prox left behind is known to be one.
        self.subgradient = np.zeros(x.size if table.user_defined and not certifies else 0, x.dtype)
        self._left: dict[int, Array] = {}
        # `rho` suits the problem, and the state is ready for a prox with the step 1/`pending`.
        self.rho, self.pending, self.rho_floor = rho, rho, 0.0
        self.residual, self.count, self.stagnation, self.gain = math.inf, 0, 0.0, math.inf

    @abstractmethod
    def update(self, update: Update) -> tuple[float, float]:
        """Move the state on from x, and set `pending`. Return f(x), and the squared residual."""

    @abstractmethod
    def load_state(self) -> None:
        """Put in `trial` the point at which the prox is taken."""

    @abstractmethod
    def load_gradient(self) -> None:
        """Put ∇f(x) in `trial`."""

    @abstractmethod
    def better_rho(self, rho: float, freedom: float) -> float:
        """The next ρ, after a prox that left this share of x free."""

    def outgrown(self) -> bool:
        """Whether an opening should end, although it still gains."""
        return False

    def iterate(self, most: int) -> tuple[int, float]:
        """Propose until the objective falls. Unlike other methods, it may give up and count 0."""
        rounding = 8 * float(self.limits.eps)
        before, (least, patience) = self.total, _OPENING if self.opening else (rounding, _PATIENCE)
        for made in range(1, 1 + patience * self.usable):
            self.attempt(self.active)
            if before - self.total > least * abs(self.total):
                self.position = (self.position + 1) % min(len(self.table.kinds), 4)
                return 1, made * self.work
        return 0, patience * self.usable * self.work

    def cut_short(self) -> None:
        self.position = 0

    def make(self, active: Active) -> Move:
        self.count += 1
        if self.count % _PLAIN_EVERY == 0:
            self.update(self.plain)
        self.load_state()
        former = self.pending
        value, freedom, move = self._prox(active, 1 / former)
        if former == self.rho:
            self.rho = max(self.better_rho(former, freedom / self.point.size), self.rho_floor)
        smooth, squares = self.update(Update(self.rho, former))
        self._made = smooth + value, math.sqrt(squares if self.certifies else former**2 * move)
        return Move(smooth, smooth + value - self.total, former * move)

    def _prox(self, active: Active, tau: float) -> list[float]:
        """x ← the prox of `trial`, which gets the old x. Return the totals of the kernel's sums."""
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
        self.rho_floor *= _LOWER
        if self.count > _FIRST_FEW and -move.rise > _STEADY * self.gain:
            self.stagnation = min(self.stagnation + _NOTCH, 1.0)
        self.gain = -move.rise
        for block, left in self._left.items():
            self.subgradient[self.table.block(block)] = left

    def drop(self, active: Active) -> None:
        self.point[: self.trial.size] = self.trial
        self.rho_floor = min(_RAISE / self.tau[0].item(), self.peak)
        self.stagnation, self.gain = max(self.stagnation - 1, -0.5), math.inf

    @property
    def x(self) -> Array:
        return self.point

    @property
    def objective(self) -> float:
        return self.total

    def stationarity(self) -> float:
        if self.certifies or math.isinf(self.residual):
            return self.residual
        self.load_gradient()
        taus = np.full(len(self.table.kinds), 1 / self.plain.rho)
        known = self.point, self.trial, self.subgradient, taus
        return math.sqrt(self.table.certificate(*known, self.active.segments, self.threads))

    def exceeds(self, level: float) -> bool:
        return not (self.residual <= level and self.stationarity() <= level)
