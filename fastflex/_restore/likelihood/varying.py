"""The data term under a PSF that varies.

The blur is exact, but N + HΓHᵀ is no filter. Its inverse is nearly each tile's own, between smooth
windows whose squares add up to 1. That completes the data, and preconditions steepest descent on
the true covariance. Outliers are sought under the one PSF that has the grid's mean power.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from fastflex._imaging.bands import source_of
from fastflex._imaging.filters import Filters
from fastflex._imaging.overlap_add import OverlapAdd, tile_weights
from fastflex._imaging.psf_grid import listed
from fastflex._restore.arrays import add_scaled, each_distinct
from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.domain import Domain, reach
from fastflex._restore.likelihood.covariance import Covariance
from fastflex._restore.likelihood.data import DataTerm
from fastflex._restore.likelihood.pixels import Pixels
from fastflex._restore.psf.grids import about_origin
from fastflex._restore.psf.varying import rms_psf
from fastflex._restore.settings import Settings
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

# The descent stops when what is left to gain is under this share of what it has gained.
_TOLERANCE, _MOST_STEPS = 0.01, 4
# The windows are averaged over these shifts. A kink would leak noise to where Γ amplifies it.
_SHIFTS = range(-5, 6)
# Under a window, each neighbouring tile counts so much beside its own.
_NEIGHBOUR = 0.2


class VaryingCovariance(Covariance):
    """That of a `grid` of PSFs, on the part of the picture that the `settings` name."""

    #: Whether `solve` applies each tile's own inverse, and not that of the mean power.
    local = False

    def __init__(
        self, grid: Array, settings: Settings, domain: Domain, filters: Filters,
        noise: Array | float,
    ) -> None:  # fmt: skip
        super().__init__(rms_psf(grid), domain, filters, noise)
        weights = []
        for axis, places in enumerate(domain.coordinates()):
            places, size = places + settings.origin[axis], settings.frame[axis]
            if settings.boundary in ("periodic", "reflect"):
                places = source_of(places, size, settings.boundary)
            weights.append(tile_weights(grid.shape[axis], size, places))
        tiles = OverlapAdd(weights, reach(listed(grid)), np.float32)
        transfers = tiles.multipliers(grid)
        self._blur, self._adjoint = tiles.plan(transfers), tiles.plan(transfers, adjoint=True)
        smooth = [sum(np.roll(rows, shift, axis=1) for shift in _SHIFTS) for rows in weights]
        windows = [rows / np.linalg.norm(rows, axis=0) for rows in smooth]
        self._local = OverlapAdd(windows, [0] * len(windows), np.float32)
        self._powers, self._noises = _local_powers(grid, self._local), self._in_windows(self.noise)
        self._inverses = [aligned(power.shape, np.float32) for power in self._powers]
        self._solve = self._local.plan(self._inverses, both=True)
        self._colours: tuple[Array | None, dict[Filters, Array]] = None, {}

    def _in_windows(self, multiplier: Array) -> dict[Filters, Array]:
        """A smooth, positive multiplier of the domain, for each shape of window."""
        kinds = {window.filters for window in self._local.windows}
        if (multiplier == multiplier.flat[0]).all():
            return dict.fromkeys(kinds, multiplier.flat[0])
        self.filters.taps(np.log(multiplier), taps := np.empty(self.domain.shape, np.float32))
        return {own: np.exp(own.of_symmetric(about_origin(taps, own.shape))) for own in kinds}

    def set(self, colour: Array, variance: float, screening: bool = False) -> None:
        super().set(colour, variance, screening)
        if self._colours[0] is not colour:
            self._colours = colour, self._in_windows(colour)

        def prior(colour: Array, noise: Array) -> Array:
            return np.minimum(np.float32(variance) * colour, np.float32(self._most) * noise)

        self._prior, noises = prior(colour, self.noise), self._noises
        priors = {own: prior(each, noises[own]) for own, each in self._colours[1].items()}
        for window, power, out in zip(
            self._local.windows, self._powers, self._inverses, strict=True
        ):
            np.divide(1, noises[window.filters] + priors[window.filters] * power, out=out)

    def blur(self, scene: Array, out: Array) -> None:
        self._blur(scene, out, self.filters.threads)

    def adjoint(self, residual: Array, out: Array) -> None:
        self._adjoint(residual, out, self.filters.threads)

    def solve(self, residual: Array, out: Array) -> float:
        if not self.local:
            return super().solve(residual, out)
        return self._solve(residual, out, self.filters.threads)

    def correction(self, dual: Array, out: Array) -> None:
        self.adjoint(dual, out)
        self.filters.apply(out, self._prior, out)

    def product(self, dual: Array, move: Array, out: Array) -> None:
        """out = (N + HΓHᵀ)·dual, and `move` its `correction`."""
        self.correction(dual, move)
        self.blur(move, out)
        if self.white:
            add_scaled(out, out, dual, float(self.noise.flat[0]), self.filters.threads)
        else:
            self.filters.apply(dual, self.noise, noise := np.empty_like(out))
            out += noise


def _inner(first: Array, second: Array) -> float:
    return float(np.einsum("...i,...i", first, second).sum(dtype=np.float64))


def _local_powers(grid: Array, local: OverlapAdd) -> list[Array]:
    """The mean |H|² under each window."""

    @cache
    def power(filters: Filters, tile: tuple[int, ...]) -> Array:
        return np.square(filters.of_kernel(grid[tile])).sum(axis=1, keepdims=True)

    tiles = np.array([*np.ndindex(grid.shape[: grid.ndim // 2])])
    powers: list[Any] = []
    for window in local.windows:
        near = tiles[np.abs(tiles - window.tile).max(axis=1) <= 1]
        shares = _NEIGHBOUR ** (near != window.tile).sum(axis=1)
        pairs = zip(near.tolist(), (shares / shares.sum()).tolist(), strict=True)
        powers.append(sum(share * power(window.filters, tuple(tile)) for tile, share in pairs))
    return powers


class _VaryingData(DataTerm):
    """With C the covariance and M what `solve` applies, the dual is λ = M(target - Hy - Cλ + M⁻¹λ).

    Each step completes the targets for that, which gives a direction of search. They are only
    roughly completed, so conjugate directions would be unstable.
    """

    covariance: VaryingCovariance

    def fit(self, scene: Array, rough: bool = False) -> None:
        self.covariance.blur(scene, blurred := np.empty_like(scene))
        self._descend(blurred, scene, rough)

    def wiener(self, out: Array) -> None:
        self._descend(np.zeros_like(out), out)

    def _descend(self, blurred: Array, out: Array, rough: bool = False) -> None:
        """out = ΓHᵀλ. `blurred` is Hy, and then has Cλ - M⁻¹λ added. A source is M⁻¹ of a dual."""
        dual, source, move, residual, work = np.zeros((5, *out.shape), np.float32)
        covariance, direction, threads, gained = self.covariance, self.dual, self.threads, 0.0
        out.fill(0)
        for _ in range(_MOST_STEPS):
            direction[...], covariance.local = blurred, True
            if rough and self._settled:
                covariance.solve(np.subtract(self.target, blurred, out=work), direction)
                self._settled = False
            else:
                self.complete(direction, work)
            covariance.local = False
            direction -= dual
            np.subtract(self.target, blurred, out=residual)
            residual -= source
            covariance.product(direction, move, work)
            slope, curvature = _inner(residual, direction), _inner(work, direction)
            if not (0 < slope < math.inf and 0 < curvature < math.inf):
                break
            step, gained = slope / curvature, gained + slope**2 / curvature
            add_scaled(out, out, move, step, threads)
            left = np.subtract(residual, step * work, out=move)
            if covariance.solve(left, left) < _TOLERANCE * gained:
                break
            work -= residual
            for total, part in ((dual, direction), (source, residual), (blurred, work)):
                add_scaled(total, total, part, step, threads)


def varying_terms(
    channels: Sequence[Pixels], estimate: Estimate, settings: Settings, shared: tuple[Any, ...],
    *others: Any,
) -> list[DataTerm]:  # fmt: skip
    """One for each channel. `shared` are the last arguments of `Covariance`, and `others` its own.

    Such a blur leaves a ripple on even light, so that of the working units' offset is taken away.
    """
    each = each_distinct(lambda grid: VaryingCovariance(grid, settings, *shared), estimate.grids)
    for pixels, covariance in zip(channels, each, strict=True):
        covariance.blur(flat := np.ones(covariance.domain.shape, np.float32), flat)
        pixels.light[...] += estimate.camera.units.zero * (flat[covariance.domain.inside] - 1)
    return [_VaryingData(*pair, *others) for pair in zip(channels, each, strict=True)]


def copies_needed(settings: Settings) -> int:
    """How many more copies of the domain a restoration holds than with one PSF."""
    axes = zip(settings.grids[0].shape, reach(settings.psfs), settings.frame, strict=False)
    overlap = math.prod(min(count, 2 + 2 * count * width / size) for count, width, size in axes)
    distinct = len({id(settings.grids[k]) for k in settings.groups[0]})
    return math.ceil(6 + (2 + 3 * distinct) * overlap)
