"""The workspace of a `Smooth` that has gradients, or constants, for single blocks."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastflex._problems.general import FunctionWorkspace
from fastflex._problems.palm.steps import LocallyChecked, LocalSteps
from fastflex._problems.smooth import Smooth
from fastflex._proximal.table import Active
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# `partial` and `gradient` may differ by this share of the block's gradient, by its square times the
# whole, and by what a relative change of `_NUDGE` in x does. So either may work in float32.
_AGREEMENT, _NUDGE = 3e-4, 1e-5


class BlockWorkspace(FunctionWorkspace):
    """Asks only for the blocks that move. While it is `trusting`, a step does not evaluate f.

    `entries` are the blocks as the user knows them.
    """

    def __init__(self, entries: Sequence[slice | Array], smooth: Smooth, *arguments: Any) -> None:
        super().__init__(smooth, *arguments)
        self.entries, self.trusting = entries, False
        if callable(smooth._lipschitz) and self.options.step is None:
            self.steps = LocalSteps(len(entries), self.constant)
        elif callable(smooth._lipschitz):
            self.steps = LocallyChecked(self.options.step, self.table.convex, self.constant)

    def constant(self, block: int) -> float:
        """The user's constant of this block at x."""
        if ("constant", block) not in self.known:
            self.known["constant", block] = self.function._constant(self.x, self.entries[block])
        return self.known["constant", block]

    def _partial(self, block: int) -> Array:
        if ("partial", block) not in self.known:
            here = self.table.block(block)
            found = self.function._partial(self.x, self.entries[block], here.stop - here.start)
            self.known["partial", block] = found
        return self.known["partial", block]

    def _gradient_on(self, active: Active) -> Array:
        if self.function._partials is None or len(active.blocks) == len(self.entries):
            return super()._gradient_on(active)
        return np.concatenate([self._partial(block) for block in active.blocks.tolist()])

    def gradient_parts(self) -> Iterator[tuple[Array, Array]]:
        if self.function._partials is None:
            yield from super().gradient_parts()
            return
        for block in range(len(self.entries)):
            self.refresh(active := self.active(self.everything[block : block + 1]))
            yield active.segments, self.gradient

    def moved(self, active: Active, slope: float) -> tuple[float, float]:
        if not self.trusting:
            return super().moved(active, slope)
        self.known = {}
        return self.smooth, 0.0

    def verify_partials(self) -> None:
        """Refuse a `partial` that does not give the entries of `gradient` at x."""
        if self.function._partials is None:
            return
        whole = self._gradient_on(self.active(self.everything))
        if not math.isfinite(least := _AGREEMENT**2 * _norm(whole)):
            return
        noise = None
        for block in range(len(self.entries)):
            expected = whole[self.table.block(block)]
            gap = _norm(self._partial(block) - expected)
            if gap <= (allowed := least + _AGREEMENT * _norm(expected)):
                continue
            noise = self._noise_in_gradient() if noise is None else noise
            if not gap <= allowed + _norm(noise[self.entries[block]]):
                raise ValueError(
                    f"partial(x, block) does not match gradient(x)[block] on block {block}: they "
                    f"differ by {gap:.3g}, where the latter has the norm {_norm(expected):.3g}"
                )

    def _noise_in_gradient(self) -> Array:
        """How the gradient changes when x does in its last trusted digits, in the user's order."""
        x, gradient = self.x, self.function._gradient
        shrunk = x * (1 - _NUDGE * np.random.default_rng(0).uniform(0.5, 1.5, len(x)))
        try:
            with np.errstate(all="ignore"):
                change = gradient(shrunk.astype(x.dtype)) - gradient(x)
        except (ArithmeticError, ValueError):  # x may be on the edge of the function's domain.
            return np.zeros_like(x)
        return np.where(np.isfinite(change), change, 0)


def _norm(v: Array) -> float:
    return math.sqrt(dot(v, v))
