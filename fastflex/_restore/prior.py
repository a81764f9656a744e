"""The prior's step: the scene as points on extended light, each layer shrunk in its own way.

Extended light is sparse in the wavelet frame. Points are sparse in pixels, and lie on one side of
it. Every threshold follows the local noise, and colours are judged together.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastflex._kernels.restore.frame import LAM
from fastflex._kernels.restore.layers import join, remove_points
from fastflex._kernels.runtime import Call, launch
from fastflex._restore.canvas import Canvas
from fastflex._restore.frame import shrink, volume_shape
from fastflex._restore.weights import Weights
from fastflex._support.checks import Array

# The share of a coefficient's energy that is the mean over colours: for brightness, and for a tint.
_SHARED = 0.35, 0.7
# Multiply-adds, or their equal in time, for each pixel of a pass.
_WORK = 30
_LEAST_HOLDING = 0.1


class Prior:
    """The two layers of the scene on a canvas, whose components lie on the first axis."""

    def __init__(
        self,
        canvas: Canvas,
        weights: Sequence[Weights],
        level: float,
        side: int,
        limits: tuple[float, float],
        threads: int,
    ) -> None:
        """Start with flat extended light at `level`. Points lie on `side` of it.

        `limits` bound the first component.
        """
        scene = canvas.pixels
        self.weights, self.side, self.threads, self.ndim = weights, side, threads, scene.ndim - 1
        self.shape = (len(scene), *volume_shape(scene.shape[1:]))
        self.scene = canvas.memory.reshape(*self.shape[:-1], -1)
        self.limits = np.tile(np.array([-np.inf, np.inf], np.float32), (len(scene), 1))
        self.limits[0] = limits
        self.extended, self.multiplier = (np.zeros(self.shape, np.float32) for _ in range(2))
        # Without a floor close by, the limits hardly act, and need no multiplier.
        self.holding = (
            weights[0].holding
            if np.isfinite(limits).any() and weights[0].holding > _LEAST_HOLDING
            else 0.0
        )
        planes = self.shape[1] if self.holding else 0
        self.pressure = np.zeros((len(scene), planes, *self.shape[2:]), np.float32)
        self.extended[0] = level
        self.previous: Array | None = None
        self.shares = np.array([weights[0].context, *_SHARED, weights[0].firm], np.float32)
        # The components are shrunk in units of their own Wiener errors, so they can be compared.
        self.errors = np.array([w.error for w in weights])
        self.bands = self._tables([w.bands for w in weights])

    def step(self, couplings: Sequence[float], local: Array | None) -> None:
        """Turn the scene into the point that the next fit is tied to, in place.

        `local` is the noise's variance over its mean, if it is not even.
        """
        local, first = self._laid_out(local), self.weights[0]
        rest = self._less_points(couplings[0], local)
        tables = [table.copy() for table in self.bands]
        for table in tables:
            table[..., LAM] *= np.square(couplings, dtype=np.float32)[:, None]
        del self.extended, self.multiplier  # The shrinkage is a peak of memory.
        self.extended = shrink(rest, self.ndim, tables, self.shares, local, self.threads)
        self.multiplier = np.empty_like(rest)
        inertia = 0.0 if self.previous is None else first.inertia
        if self.previous is None:
            self.previous = np.zeros_like(rest)
        layers = self.scene, rest, self.extended, self.limits, self.previous, self.multiplier
        self._launch(Call(join, *layers, self.pressure, inertia, first.memory, self.holding))

    def polish(self, local: Array | None) -> None:
        """End by taking from the scene, in place, the noise that the last fit let through."""
        scene, local = self.scene[..., : self.shape[-1]], self._laid_out(local)
        self.multiplier.fill(0)
        rest = self._less_points(self.weights[0].couplings[1], local)
        del self.extended, self.multiplier, self.previous, self.pressure
        scene -= rest
        tables = self._tables([w.polish for w in self.weights])
        scene += shrink(rest, self.ndim, tables, self.shares, local, self.threads)

    def _laid_out(self, local: Array | None) -> Array:
        if local is None:
            return np.ones((1, 1, self.shape[-1]), np.float32)
        return local.reshape(self.shape[1:])

    def _less_points(self, coupling: float, local: Array) -> Array:
        lam, eps = self.weights[0].points
        penalty = float(self.side), lam * coupling**2, eps
        self._launch(
            Call(remove_points, self.scene, self.multiplier, self.extended, local, *penalty)
        )
        return self.extended

    def _tables(self, components: Sequence[Sequence[Array]]) -> list[Array]:
        """Each level's table for all the components."""
        units = (self.errors[:, None, None] ** [-1, -2, -1]).astype(np.float32)
        return [
            np.ascontiguousarray(np.stack(level) * units) for level in zip(*components, strict=True)
        ]

    def _launch(self, call: Call) -> None:
        launch(call, self.shape[1], self.threads, _WORK * math.prod(self.shape), 1)
