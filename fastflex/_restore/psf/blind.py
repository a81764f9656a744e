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

from fastflex._kernels import edges
from fastflex._kernels.runtime import launch
from fastflex._restore.psf.grids import about_origin, at_origin, difference_gains
from fastflex._restore.psf.patches import Patch
from fastflex._imaging.fourier import backward, fast_size, forward
from fastflex._solver.interface import BlockProblem, Options, Stepper
from fastflex._solver.loop import solve
from fastflex._solver.schedules import Pattern
from fastflex._solver.sets import Sets
from fastflex._support.checks import Array

_T = TypeVar("_T")

EDGES, PSF = 0, 1
_ROUND = [[EDGES]] * 3 + [[PSF]]
_SWEEPS = 12
# The shares of their last moves by which the edges and the PSF are carried on.
_EDGE_INERTIA, _PSF_INERTIA = 0.7, 0.6
# The tie without noise. It stands for the error of the PSF, which is not yet known.
_LEAST_TIE = 0.1
# The variance, in pixels², by which even a sharp picture's edges are spread.
_SOFTNESS = 0.25
# Edges that were picked from a noisy picture share its noise. Their variance is taken to be this
# many times that of a linear estimate.
_DOUBT = 3.0
# The PSF's log penalty turns from steep to flat at this share of its peak.
_FAINT = 0.02
# The weight of a move in the PSF's sum, against that of a move in one pixel.
_SUM = 0.02
_GROW = 1.2


@dataclass(frozen=True)
class Stage:
    """What is done at one scale. Weights are shares of the curvature in one pixel of the PSF."""

    #: One for each round, in units of the root mean square step of the scene.
    thresholds: tuple[float, ...]
    ridge: float
    sparsity: float


class _Tile:
    """A patch, on a periodic domain whose margin is unknown, with its scene."""

    def __init__(self, patch: Patch, shape: tuple[int, ...], threads: int) -> None:
        self.shape, self.threads = shape, threads
        self.picture = _bridged(patch.light, shape)
        self.seen = np.zeros(shape, bool)
        self.seen[: patch.light.shape[0], : patch.light.shape[1]] = ~patch.ignored
        self.steps = np.array([np.roll(self.picture, -1, axis) - self.picture for axis in (0, 1)])
        whole = self.seen & np.roll(self.seen, -1, 0) & np.roll(self.seen, -1, 1)
        self.known = whole.astype(np.float32)
        self.energy = float(np.sum(self.known * self.steps**2))
        self.data = forward(self.picture, threads)
        self.scene, self.kept = self.picture, np.empty_like(self.steps)
        self.gathered, self.pull = np.zeros((2, *shape), np.float32)
        self.fits = 0

    def fit(self, transfer: Array, stiffness: Array, tie: float, refill: bool) -> None:
        """Fit the scene to the picture and to the edges. `refill` predicts the unseen pixels."""
        spectrum = forward(self.pull, self.threads)
        edges.fit_scene(*(a.ravel() for a in (spectrum, self.data, transfer, stiffness)), tie)
        if refill:
            blurred = backward(spectrum * transfer, self.shape, self.threads)
            np.copyto(blurred, self.picture, where=self.seen)
            self.data = forward(blurred, self.threads)
        self.scene = backward(spectrum, self.shape, self.threads)

    def step_edges(self, threshold: float) -> None:
        edges.keep_edges(self.scene, threshold, True, self.kept)
        edges.gather_steps(self.kept, _EDGE_INERTIA * (self.fits > 0), self.gathered, self.pull)
        self.fits += 1

    def squared_steps(self) -> float:
        edges.keep_edges(self.scene, 0.0, False, self.kept)
        return float(np.sum(self.known * self.kept**2))

    def quadratic(self, transfer: Array, threshold: float) -> tuple[Array, Array, float, float]:
        """The spectra of the misfit's descent and curvature; the weights' sum; and the misfit."""
        edges.keep_edges(self.scene, threshold, False, self.kept)
        spectra = [forward(each, self.threads) for each in self.kept]
        misses = [backward(each * transfer, self.shape, self.threads) for each in spectra]
        weights, energy, misfit = edges.weigh_misses(self.steps, self.known, *misses, self.kept)
        down, across = (forward(each, self.threads) for each in misses)
        descent = down * spectra[0].conj() + across * spectra[1].conj()
        # The curvature takes one weight for all pixels: the mean where the picture has its steps.
        power = np.abs(spectra[0]) ** 2 + np.abs(spectra[1]) ** 2
        return descent, power * (_GROW * energy / (self.energy or 1)), weights, misfit


def _bridged(light: Array, shape: tuple[int, ...]) -> Array:
    """`light`, extended to `shape` by straight ramps from each far edge round to the near one."""
    for axis, side in enumerate(shape):
        first, last = light.take([0], axis), light.take([-1], axis)
        shares = np.linspace(0, 1, side - light.shape[axis] + 2, dtype=np.float32)[1:-1]
        ramps = last + (first - last) * np.expand_dims(shares, 1 - axis)
        light = np.concatenate([light, ramps], axis)
    return np.ascontiguousarray(light)


@dataclass(frozen=True, eq=False)
class BlindDeblurring(BlockProblem):
    """Patches of one shape, their noise's deviation, and a first PSF. `x` is the flat PSF."""

    patches: Sequence[Patch]
    noise: float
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
        self.tiles = [_Tile(patch, self.shape, within) for patch in problem.patches]
        down, across = difference_gains(self.shape)
        self.stiffness = down + across
        self.softening = (1 - _SOFTNESS / 2 * down) * (1 - _SOFTNESS / 2 * across)
        self.previous = problem.start.astype(np.float32)
        self._adopt(self.previous)
        count = sum(float(tile.known.sum()) for tile in self.tiles) or 1
        self.unit = math.sqrt(sum(tile.energy for tile in self.tiles) / count) or 1
        self._each(lambda tile: tile.fit(self.transfer, self.stiffness, self._tie(self.unit), True))
        self.unit = math.sqrt(sum(self._each(_Tile.squared_steps)) / count) or 1

    @property
    def x(self) -> Array:
        return self.psf.ravel()

    @property
    def objective(self) -> float:
        """The weighted misfit before the last step in the PSF."""
        return self.misfit

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        threshold = self.unit * self.problem.stage.thresholds[self.round]
        for (block,) in sets:
            if block == EDGES:
                self._step_edges(threshold)
            else:
                self._step_psf(threshold)

    def _each(self, work: Callable[[_Tile], _T]) -> list[_T]:
        """The results of `work` on all tiles, which threads share."""
        results: dict[int, _T] = {}

        def task(start: int, stop: int) -> None:
            results.update((n, work(self.tiles[n])) for n in range(start, stop))

        launch(task, len(self.tiles), self.threads, 60 * len(self.tiles) * math.prod(self.shape))
        return [results[n] for n in range(len(self.tiles))]

    def _tie(self, threshold: float) -> float:
        """The noise's variance over that of the steps which are dropped."""
        return _LEAST_TIE + (self.problem.noise / threshold) ** 2

    def _adopt(self, psf: Array) -> None:
        self.psf, self.stale = psf, True
        self.transfer = forward(at_origin(psf, self.shape), self.threads) * self.softening

    def _step_edges(self, threshold: float) -> None:
        def step(tile: _Tile) -> None:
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
        doubt *= _DOUBT * self.problem.noise**2 * weights
        slope = self._lags((doubt * self.transfer - descent) * self.softening, psf.shape)
        gram = self._lags((power + doubt) * self.softening**2, tuple(2 * n - 1 for n in psf.shape))
        centre = tuple(n - 1 for n in psf.shape)
        if (curvature := float(gram[centre])) > 0:
            # The penalty is a log of the smoothed PSF, so a pixel beside bright ones is cheap.
            smooth = gaussian_filter(psf, 0.7)
            cost = stage.sparsity * np.linalg.norm(psf) * _FAINT / (smooth / smooth.max() + _FAINT)
            slope += curvature * (stage.ridge * psf + cost)
            gram[centre] += curvature * stage.ridge
            gram += curvature * _SUM
            edges.descend_psf(gram, slope, psf, _SWEEPS)
        psf = psf / psf.sum() if psf.sum() > 0 else self.psf
        self.round += 1
        ahead = psf
        if 1 < self.round < len(stage.thresholds):
            ahead = np.maximum(psf + _PSF_INERTIA * (psf - self.previous), 0)
        self.previous = psf
        self._adopt(ahead / ahead.sum())

    def _lags(self, spectrum: Array, sides: tuple[int, ...]) -> Array:
        whole = backward(spectrum.astype(np.complex64, copy=False), self.shape, self.threads)
        return about_origin(whole, sides)
