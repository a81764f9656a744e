"""A picture's blur at one scale, as a problem in two blocks for `solve`.

The blocks are the scene's edges g, which are sparse, and the PSF k ≥ 0. With D for differences,

    edges:  min over u, g of  ‖k * u - y‖² + tie·‖Du - g‖² + a penalty that thresholds g
    PSF:    min over k of     ‖k * g - Dy‖², weighted, + a penalty that keeps k compact

The PSF is fitted to the strong edges alone. Fitted to all of u, it would stay a point, which
explains any picture. The threshold falls from round to round, and lets in ever fainter edges.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fastflex._imaging.filters import wrapped
from fastflex._imaging.fourier import backward, fast_size, forward
from fastflex._kernels.restore import edges
from fastflex._kernels.runtime import launch
from fastflex._restore.psf.grids import about_origin, difference_gains
from fastflex._restore.psf.noise import Noise
from fastflex._restore.psf.patches import Patch
from fastflex._restore.psf.tile import Tile
from fastflex._solver.interface import BlockProblem, Options, Stepper
from fastflex._solver.loop import solve
from fastflex._solver.schedules import Pattern
from fastflex._solver.sets import Sets
from fastflex._support.checks import Array

_T = TypeVar("_T")

EDGES, PSF = 0, 1
_ROUND = [[EDGES]] * 3 + [[PSF]]
_SWEEPS = 12
# The share of its last move by which the PSF is carried on.
_INERTIA = 0.6
# The variance, in pixels², by which even a sharp picture's edges are spread.
_SOFTNESS = 0.3
# The least threshold and the least sparsity, in deviations of the noise.
_CLEAR, _SPARSE = 4.0, 0.3
# The weight of the PSF's squared Laplacian, times its usual value, over the noise's share.
_SMOOTH = 0.002
# A step is measured against the contrast about it by this share, and otherwise against the usual.
_LOCAL = 1 / 3
# The PSF's log penalty turns from steep to flat at this share of its usual value.
_FAINT = 0.05
# The weight of a move in the PSF's sum, against that of a move in one pixel. It holds back haze.
_SUM = 0.05


@dataclass(frozen=True)
class Stage:
    """What is done at one scale. Weights are shares of the curvature in one pixel of the PSF."""

    #: One for each round, in units of the root mean square step about each pixel.
    thresholds: tuple[float, ...]
    ridge: float
    sparsity: float
    #: The tie without noise. It stands for the error of the PSF, which is not yet known.
    tie: float


def usual_value(psf: Array, smooth: Array) -> float:
    """The mean of `smooth` where the PSF's light is. A bright spot moves it less than the peak."""
    return float(np.sum(psf * smooth) / psf.sum())


@dataclass(frozen=True, eq=False)
class BlindDeblurring(BlockProblem):
    """Patches of one shape, their noise, and a first PSF. `x` is the flat PSF."""

    patches: Sequence[Patch]
    noise: Noise
    start: Array
    stage: Stage

    @property
    def blocks(self) -> Sequence[slice]:
        return slice(0, 0), slice(0, self.start.size)

    def _stepper(self, options: Options) -> Stepper:
        return _Rounds(self, options.threads)

    def solved(self, threads: int) -> Array:
        """The PSF after the stage's rounds."""
        steps = len(_ROUND) * len(self.stage.thresholds)
        result = solve(self, Pattern(_ROUND), max_iter=steps, tol=0, threads=threads)
        return result.x.reshape(self.start.shape).astype(np.float64)


class _Rounds(Stepper):
    def __init__(self, problem: BlindDeblurring, threads: int) -> None:
        self.problem, self.threads, self.round, self.misfit = problem, threads, 0, math.inf
        sides = zip(problem.patches[0].light.shape, problem.start.shape, strict=True)
        self.shape = tuple(fast_size(max(side + margin, 2 * margin)) for side, margin in sides)
        within = threads if len(problem.patches) == 1 else 1
        self.tiles = [Tile(patch, self.shape, within) for patch in problem.patches]
        down, across = difference_gains(self.shape)
        self.stiffness = down + across
        self.softening = (1 - _SOFTNESS / 2 * down) * (1 - _SOFTNESS / 2 * across)
        self.previous = problem.start.astype(np.float32)
        self._adopt(self.previous)
        self._weigh_pixels()

    def _weigh_pixels(self) -> None:
        """Fit a first scene, and from it find the variance that each step is held against."""
        tiles, count = self.tiles, sum(tile.count for tile in self.tiles) or 1
        noises = [self.problem.noise.variance(tile.picture) for tile in tiles]
        pairs = list(zip(tiles, noises, strict=True))
        energy = sum(float(np.sum(tile.known * tile.steps**2)) for tile in tiles) or 1
        #: The noise's variance, as a share of the steps'.
        self.noise_share = sum(float(np.sum(tile.known * noise)) for tile, noise in pairs) / energy
        self._each(lambda tile: tile.fit(self.transfer, self.stiffness, self._tie(1), True))
        contrasts = self._each(lambda tile: tile.contrast(max(*self.psf.shape, 5)))
        seen = [each[tile.seen][::7] for each, tile in zip(contrasts, tiles, strict=True)]
        every = np.concatenate(seen)
        usual = max(float(np.median(every)) if every.size else 0, 0.05 * energy / count)
        for (tile, noise), contrast in zip(pairs, contrasts, strict=True):
            # The noise adds twice its variance to the step along each axis.
            tile.set_variance(_LOCAL * contrast + (1 - _LOCAL) * usual + 4 * noise)
        weighted = sum(float(np.sum(tile.trust * noise)) for tile, noise in pairs)
        self.noise_share = weighted / count
        self.noise_variance = weighted / (sum(float(tile.trust.sum()) for tile in tiles) or 1)

    @property
    def x(self) -> Array:
        return self.psf.ravel()

    @property
    def objective(self) -> float:
        """The weighted misfit before the last step in the PSF."""
        return self.misfit

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        least = _CLEAR * math.sqrt(self.noise_share)
        threshold = max(self.problem.stage.thresholds[self.round], least)
        for (block,) in sets:
            if block == EDGES:
                self._step_edges(threshold)
            else:
                self._step_psf(threshold)

    def _each(self, work: Callable[[Tile], _T]) -> list[_T]:
        """The results of `work` on all tiles, which threads share."""
        results: dict[int, _T] = {}

        def task(start: int, stop: int) -> None:
            results.update((n, work(self.tiles[n])) for n in range(start, stop))

        launch(task, len(self.tiles), self.threads, 60 * len(self.tiles) * math.prod(self.shape))
        return [results[n] for n in range(len(self.tiles))]

    def _tie(self, threshold: float) -> float:
        """The noise's variance over that of the steps which are dropped."""
        return self.problem.stage.tie + self.noise_share / threshold**2

    def _adopt(self, psf: Array) -> None:
        self.psf, self.stale = psf, True
        self.spectrum = forward(wrapped(psf, self.shape), self.threads)
        self.transfer = self.spectrum * self.softening

    def _step_edges(self, threshold: float) -> None:
        def step(tile: Tile) -> None:
            tile.step_edges(threshold)
            tile.fit(self.transfer, self.stiffness, self._tie(threshold), self.stale)

        self._each(step)
        self.stale = False

    def _step_psf(self, threshold: float) -> None:
        from scipy.ndimage import gaussian_filter

        parts = self._each(lambda tile: tile.quadratic(self.transfer, threshold))
        descent, power, weights, self.misfit = (sum(each) for each in zip(*parts, strict=True))
        stage, psf = self.problem.stage, self.psf.copy()
        # The edges' own variance, at each frequency, counts as curvature (Levin et al., 2011).
        doubt = self.stiffness / (
            np.abs(self.transfer) ** 2 + self._tie(threshold) * self.stiffness
        )
        doubt *= self.noise_variance * weights
        power = (power + doubt) * self.softening**2
        smooth = gaussian_filter(psf, 0.7)
        usual = usual_value(psf, smooth)
        # Noise leaves speckle in the PSF, the more the fainter it is. Its Laplacian is penalised.
        rough = self.stiffness**2 * (_SMOOTH * self.noise_share / usual * float(power.mean()))
        slope = (doubt * self.transfer - descent) * self.softening + rough * self.spectrum
        slope = self._lags(slope, psf.shape)
        gram = self._lags(power + rough, tuple(2 * n - 1 for n in psf.shape))
        centre = tuple(n - 1 for n in psf.shape)
        if (curvature := float(gram[centre])) > 0:
            # The penalty is a log of the smoothed PSF, so a pixel beside bright ones is cheap.
            sparsity = max(stage.sparsity, _SPARSE * math.sqrt(self.noise_share))
            cost = sparsity * math.sqrt(usual) * _FAINT / (smooth / usual + _FAINT)
            slope += curvature * (stage.ridge * psf + cost)
            gram[centre] += curvature * stage.ridge
            gram += curvature * _SUM
            edges.descend_psf(gram, slope, psf, _SWEEPS)
        psf = psf / psf.sum() if psf.sum() > 0 else self.psf
        self.round += 1
        ahead = psf
        if 1 < self.round < len(stage.thresholds):
            ahead = np.maximum(psf + _INERTIA * (psf - self.previous), 0)
        self.previous = psf
        self._adopt(ahead / ahead.sum())

    def _lags(self, spectrum: Array, sides: tuple[int, ...]) -> Array:
        whole = backward(spectrum.astype(np.complex64, copy=False), self.shape, self.threads)
        return about_origin(whole, sides)
