"""The default for a problem that knows its curvature: phases of splitting, and of plain steps.

Splitting goes on while it gains. Then FLEX-BC-PG takes over, for longer each time. Only one of the
two holds its buffers at a time.
"""

import math
from collections.abc import Callable

from fastflex._solver.interface import Delegate, Method, State
from fastflex._solver.methods.douglas_rachford import DouglasRachford
from fastflex._support.checks import Array

# The first pause has this many plain steps, and each later one so many times more.
_PAUSE, _GROWTH = 32, 3
# The most iterations of splitting in a row. It is slow on what no curvature holds, such as padding,
# where inertia gathers speed.
_LONGEST = 160


class Phases(Delegate):
    """`splitting(x, fresh)` and `plain(x)` begin a phase from x, and may keep that array.

    x is `fresh` if it is the problem's default start.
    """

    saved = ("pause", "left", "ceiling")

    def __init__(
        self, splitting: Callable[[Array, bool], DouglasRachford], plain: Callable[[Array], Method],
        x: Array, fresh: bool,
    ) -> None:  # fmt: skip
        self.new_splitting, self.new_plain, self.inner = splitting, plain, splitting(x, fresh)
        # The length of the next pause, what is left of this phase, and the objective at its start.
        self.pause, self.left, self.ceiling = _PAUSE, _LONGEST, math.inf
        self.covered = self.inner.table.exact
        if not self.inner.usable:
            self._switch(False)

    def _switch(self, splitting: bool) -> None:
        x, rho = self.inner.x, self.inner.rho if self.opening else None
        del self.inner
        if splitting:
            self.inner, self.left = self.new_splitting(x, False), _LONGEST
            self.inner.rho = rho or self.inner.rho
        else:
            self.inner, self.left, self.pause = self.new_plain(x), self.pause, _GROWTH * self.pause

    @property
    def splitting(self) -> bool:
        return isinstance(self.inner, DouglasRachford)

    @property
    def opening(self) -> bool:
        return self.splitting and self.inner.opening

    def iterate(self, most: int) -> tuple[int, float]:
        count, work = 0, 0.0
        while True:
            if self.splitting:
                over = self.left <= 0 or (self.left < _LONGEST and self.inner.outgrown())
            else:
                over = self.left <= 0 and self.inner.position == 0
            if not over:
                count, spent = self.inner.iterate(most)
                self.left, work = self.left - count, work + spent
            if count:
                return count, work
            self.ceiling = self.objective
            self._switch(self.opening or not self.splitting)

    @property
    def position(self) -> int:  # type: ignore[override]
        return self.inner.position

    def cut_short(self) -> None:
        self.inner.cut_short()

    @property
    def objective(self) -> float:
        # A new phase computes the same objective in its own way, which may round upwards.
        return min(self.inner.objective, self.ceiling)

    def state(self) -> State:
        return super().state() | {"splitting": self.splitting, "opening": self.opening}

    def restore(self, state: State) -> None:
        splitting = bool(state["splitting"])
        if splitting != self.splitting or (self.opening and not state["opening"]):
            self._switch(splitting)
        if bool(state["opening"]) != self.opening:  # The state is of another grid.
            state = state | {"spectrum": None}
        super().restore(state)
