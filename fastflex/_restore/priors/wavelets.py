"""Student's t on the coefficients of a tight, undecimated frame.

    R(u) = Σ λ/2·log(1 + E/ε²)

E is a coefficient's square over the local variance of the noise, mixed with those of the other
bands and colours at its place. The step is a reweighted one: a coefficient loses the share
λs²/(E + ε²) of itself, or all. The first level has the three cosines of three taps on each axis.
Pictures and signals have a second, of Haar's pair at twice the spacing.
"""

from functools import cache

import numpy as np

from fastflex._kernels.restore.shrinkage import Shrink
from fastflex._kernels.runtime import launch
from fastflex._restore.arrays import as_volume
from fastflex._restore.priors import Prior
from fastflex._support.checks import Array

_COSINES = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])
# Multiply-adds, or their equal in time, for each pixel of each component.
_WORK = 80


@cache
def bands(ndim: int, levels: int) -> tuple[Array, Array]:
    """The squared norm of each band's filter, and the mean ω² that it passes.

    Their axes are the level, the filter across planes, and the band within a plane.
    """
    angles = 2 * np.pi * np.arange(64) / 64
    gains = np.abs(_COSINES @ np.exp(1j * np.outer(range(3), angles))) ** 2
    across = (
        (gains.mean(axis=1), (gains * (2 - 2 * np.cos(angles))).mean(axis=1))
        if ndim == 3
        else (np.ones(1), np.zeros(1))
    )
    sums = np.zeros((2, levels, len(across[0]), 9))
    for level in range(levels):
        if level:
            gains = gains[0] * (1 + np.array([[1], [-1]]) * np.cos(angles * 2**level)) / 2
        own = gains.mean(axis=1), (gains * (2 - 2 * np.cos(angles))).mean(axis=1)
        absent = np.eye(len(gains))[0], np.zeros(len(gains))
        axes = across, own if ndim > 1 else absent, own
        for moment, chosen in ((0, None), (1, 0), (1, 1), (1, 2)):
            factors = (pair[axis == chosen] for axis, pair in enumerate(axes))
            sums[moment, level, :, : len(gains) ** 2] += np.einsum("i,j,k", *factors).reshape(
                sums.shape[2], -1
            )
    norms = np.where(sums[0] > 0, sums[0], 1)
    return norms, sums[1] / norms


class WaveletPrior(Prior):
    """`weights` and `cores` are λ and ε², by level, component and then as `bands` has them.

    The components are `basis @ colours`. `context` and `shared` are the shares of E that come from
    the other bands, and for each component from all of them. `precision` is the inverse of the
    noise's local variance, as a share of the usual, or None.
    """

    def __init__(
        self, ndim: int, weights: Array, cores: Array, basis: Array, context: float, shared: Array,
        precision: Array | None, threads: int,
    ) -> None:  # fmt: skip
        across = _COSINES if ndim == 3 else np.ones((1, 1))
        mix = np.einsum("ac,bp->abcp", basis, across).reshape(-1, len(basis), len(across))
        self._mix = mix.astype(np.float32, order="C")
        table = np.stack(
            np.broadcast_arrays(1 / bands(ndim, len(weights))[0][:, None], weights, cores), axis=-1
        )
        table[:, :, 0, 0, 1] = 0  # The lowpass band is free.
        self._table = table.reshape(len(table), len(mix), 9, 3)
        self._shared = shared.repeat(len(across)).astype(np.float32) if len(basis) > 1 else None
        self._precision = None if precision is None else as_volume(precision)
        self._context, self._threads = context, threads

    @classmethod
    def hard(cls) -> "WaveletPrior":
        """The prior of one picture, whose step is a garrote at s."""
        ones = np.ones((2, 1, 1, 9))
        return cls(2, ones, 0 * ones, np.ones((1, 1)), 0.0, np.zeros(1), None, 1)

    def _run(self, scene: Array, variance: float, out: Array | None) -> Array:
        shape = len(scene), *as_volume(scene[0]).shape
        table = (self._table * [1, variance, 1]).astype(np.float32)
        arrays = scene.reshape(shape), None if out is None else out.reshape(shape), self._precision
        job = Shrink(*arrays, self._mix, self._shared, table, self._context)
        launch(job, job.items, self._threads, _WORK * scene[0].size * len(self._mix))
        return job.values

    def step(self, scene: Array, variance: float, out: Array) -> None:
        self._run(scene, variance, out)

    def value(self, scene: Array, variance: float) -> float:
        return float(self._run(scene, variance, None).sum()) / variance
