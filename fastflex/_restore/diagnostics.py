"""Statistics of a result that tell of harm, without the truth. All are pure numbers.

On tiles, u is the scene, b its blur, r the residual, and d = u - b the change.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fastflex._imaging.fourier import forward
from fastflex._restore.arrays import each_distinct
from fastflex._restore.calibration.periodogram import power, power_of, window_for
from fastflex._restore.calibration.tiles import tile_places
from fastflex._restore.minimising import Solution
from fastflex._support.checks import Array

# Local energies are summed over blocks of this side, by the number of axes.
_BLOCK = {1: 32, 2: 8, 3: 4}
# The quiet part of a picture is this share of its blocks.
_QUIET = 0.2
# The PSF is weak, and then blocks, below these shares of the power.
_WEAK, _BLOCKING = 0.1, 0.001
# Fewer pixels show nothing, and nor does less change than this, in working units.
_FEWEST, _NEGLIGIBLE = 2500, 2e-5


class Diagnostics(NamedTuple):
    """Ratios are given by their logarithms. Correlations and shares are as they are."""

    axes: float
    #: From the estimate: the share of its width that was left to the PSF, the log-likelihood that
    #: white noise fails to explain in each cell, and how far the scene is objects on a background.
    width: float
    unexplained: float
    objects: float
    #: r² over the noise's variance, and over d².
    misfit: float
    misfit_to_change: float
    #: d² over the variance of b, and over the error that the Wiener estimate expects.
    change: float
    change_to_error: float
    #: d² over its part where the PSF is not weak, and where it does not block.
    amplified: float
    extrapolated: float
    #: The mean |H|² under the residual's spectrum, over that under white noise.
    residual_passed: float
    #: What u has beyond the range of b, over d², on the lesser and the greater side. Points and
    #: edges leave that range on one side, and rings on both.
    rings: float
    peaks: float
    #: Mean over root mean square: of |r|, of |∇b|, and of |∇u| over that of |∇b|.
    residual_spread: float
    slope_spread: float
    scattering: float
    #: The same for |d|, and the size of d's skewness. Noise is Gaussian, unlike print or stars.
    change_spread: float
    skewness: float
    #: The total variation of u, over that of b.
    variation: float
    #: The correlations of r with d, and with b's Laplacian.
    residual_with_change: float
    residual_with_curvature: float
    #: Those of d's local energy with the slopes', and with the residual's.
    change_at_edges: float
    change_at_residual: float
    #: d² in the quiet part, as a share of its mean. Amplified noise is everywhere.
    floor: float


def diagnose(solution: Solution) -> Diagnostics | None:
    """Those of a finite solution, unless it is too small or too like its input."""
    objective, estimate = solution.objective, solution.objective.estimate
    frame, means, blocks = objective.domain.frame, [], []
    places = list(tile_places(frame, estimate.psfs[0], 2))
    tiles = [
        (own[at], data.target[at] - residual[at], residual[at], data.pixels.kinds[at] == 0, k)
        for k, (data, own, residual) in enumerate(
            zip(objective.data, solution.scene, solution.residuals, strict=True)
        )
        for at in places
    ]
    if math.prod(frame) < _FEWEST or min(tiles[0][0].shape) < 2 + _BLOCK[len(frame)]:
        return None
    low, high = min(tile[1].min() for tile in tiles), max(tile[1].max() for tile in tiles)
    psfs = [data.covariance.psf for data in objective.data]
    passed = each_distinct(lambda psf: power_of(psf, tiles[0][0].shape).astype("f4"), psfs)
    for scene, blurred, residual, known, k in tiles:
        scene = scene if known.all() else np.where(known, scene, blurred)
        change, slopes = scene - blurred, _squared_slopes(blurred)
        means.append(
            _spectral(change, residual, passed[k])
            | _spatial(scene, blurred, residual, change, slopes)
            | {"under": _energy(np.minimum(scene - low, 0))}
            | {"over": _energy(np.maximum(scene - high, 0))}
        )
        blocks.append([_blocks(a) for a in (_inner(change) ** 2, slopes, _inner(residual) ** 2)])
    mean = {name: sum(each[name] for each in means) / len(means) + 1e-30 for name in means[0]}
    local = np.concatenate(blocks, axis=1) + np.float64(1e-30)
    at_edges, at_residual = np.sqrt(local[0] * local[1:]).mean(axis=1) / np.sqrt(
        local[0].mean() * local[1:].mean(axis=1)
    )
    d, r, variance, log = mean["d²"], mean["r²"], objective.tuning.variance, math.log
    if d + r < _NEGLIGIBLE:
        return None
    lesser, greater = sorted([mean["under"], mean["over"]])
    spread = log(mean["∇b"] / mean["∇b²"] ** 0.5)
    return Diagnostics(
        len(frame), estimate.width, log(max(estimate.unexplained, 0) + 0.3),
        objective.tuning.objects, log(r / variance + 1e-4), log(r / d + 1e-7),
        log(d / mean["variance"]), log(d / estimate.error**2),
        log(mean["D²"] / mean["strong"]), log(mean["D²"] / mean["passed"]),
        log(mean["R²H²"] / mean["R²"]), log(lesser / d + 1e-4), log(greater / d + 1e-4),
        log(mean["r"] / r**0.5), spread, log(mean["∇u"] / mean["∇u²"] ** 0.5) - spread,
        log(mean["d"] / d**0.5), math.log1p(4 * abs(mean["d³"]) / d**1.5),
        log(mean["∇u"] / mean["∇b"]), mean["rd"] / (r * d) ** 0.5,
        mean["rΔb"] / (r * mean["Δb²"]) ** 0.5, at_edges, at_residual,
        np.quantile(local[0], _QUIET) / local[0].mean(),
    )  # fmt: skip


def _spatial(u: Array, b: Array, r: Array, d: Array, slopes: Array) -> dict[str, Any]:
    sharp = _squared_slopes(u)
    curvature = reduce(np.add, (np.add(*pair) for pair in _neighbours(b))) - 2 * b.ndim * _inner(b)
    means = {
        "d": np.abs(d), "d³": d * d * d, "r": np.abs(r), "rd": r * d, "rΔb": _inner(r) * curvature,
        "∇b": np.sqrt(slopes), "∇b²": slopes, "∇u": np.sqrt(sharp), "∇u²": sharp,
    }  # fmt: skip
    energies = {"d²": d, "r²": r, "Δb²": curvature, "variance": b - b.mean()}
    return {name: float(each.mean()) for name, each in means.items()} | {
        name: _energy(each) for name, each in energies.items()
    }


def _spectral(change: Array, residual: Array, passed: Array) -> dict[str, Any]:
    taper = window_for(change.shape).taper
    d, r = (power(forward(each * taper, 1)) for each in (change, residual))
    strong, unblocked = (d * np.square(passed / (passed + each)) for each in (_WEAK, _BLOCKING))
    means = {"D²": d, "strong": strong, "passed": unblocked, "R²H²": r * passed}
    return {name: float(each.mean()) for name, each in means.items()} | {
        "R²": float(r.mean() * passed.mean())
    }


def _energy(values: Array) -> float:
    return float(np.square(values).mean())


def _inner(tile: Array) -> Array:
    return tile[(slice(1, -1),) * tile.ndim]


def _neighbours(tile: Array) -> list[list[Array]]:
    """The pixels after and before the inner ones, along each axis."""
    inner, sides = (slice(1, -1),) * tile.ndim, (slice(2, None), slice(-2))
    return [[tile[(*inner[:k], side, *inner[k + 1 :])] for side in sides] for k in range(tile.ndim)]


def _squared_slopes(tile: Array) -> Array:
    return reduce(np.add, (np.square(after - before) for after, before in _neighbours(tile)))


def _blocks(values: Array) -> Array:
    """The sum over each block."""
    side = _BLOCK[values.ndim]
    for axis, size in enumerate(values.shape):
        parts = (values.swapaxes(0, axis)[k : size // side * side : side] for k in range(side))
        values = reduce(np.add, parts).swapaxes(0, axis)
    return values.ravel()
