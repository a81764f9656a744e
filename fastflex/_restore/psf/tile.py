"""One patch's part in finding a blur: its scene, its edges, and their misfit to the picture."""

import numpy as np

from fastflex._imaging.fourier import backward, forward
from fastflex._kernels.restore import edges
from fastflex._restore.psf.grids import frequencies
from fastflex._restore.psf.patches import Patch, bridged
from fastflex._support.checks import Array

# The share of their last move by which the edges are carried on.
_INERTIA = 0.7
# The curvature is only estimated, and is taken to be this much larger.
_CAUTION = 1.4


class Tile:
    """A patch, on a periodic domain whose margin is unknown, with its scene."""

    def __init__(self, patch: Patch, shape: tuple[int, ...], threads: int) -> None:
        self.shape, self.threads = shape, threads
        self.picture = bridged(patch.light, shape)
        self.seen = np.zeros(shape, bool)
        self.seen[: patch.light.shape[0], : patch.light.shape[1]] = ~patch.ignored
        self.steps = np.array([np.roll(self.picture, -1, axis) - self.picture for axis in (0, 1)])
        whole = self.seen & np.roll(self.seen, -1, 0) & np.roll(self.seen, -1, 1)
        self.known = whole.astype(np.float32)
        self.count = float(np.count_nonzero(whole))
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
        """Threshold the scene's steps, and leave in `pull` what ties the next fit to them."""
        edges.keep_edges(self.scene, self.variance, threshold, True, self.kept)
        edges.gather_steps(self.kept, _INERTIA * (self.fits > 0), self.gathered, self.pull)
        self.fits += 1

    def contrast(self, reach: int) -> Array:
        """The mean squared step of the scene about each pixel."""
        edges.keep_edges(self.scene, self.known, 0.0, False, self.kept)
        # The transform of a triangle that goes out to `reach` on each side.
        down, across = (np.sinc(f * reach / (2 * np.pi)) ** 2 for f in frequencies(self.shape))
        smoothing = down.astype(np.float32) * across.astype(np.float32)
        squares, shares = (
            backward(forward(each, self.threads) * smoothing, self.shape, self.threads)
            for each in (self.known * (self.kept**2).sum(axis=0), self.known)
        )
        return np.maximum(squares, 0) / np.maximum(shares, 1e-2)

    def set_variance(self, variance: Array) -> None:
        """Measure the steps at each pixel against this, so that no bright part rules the rest."""
        self.variance, self.trust, self.gain = variance, self.known / variance, variance**-0.5
        self.energy = float(np.sum(self.trust * self.steps**2))

    def quadratic(self, transfer: Array, threshold: float) -> tuple[Array, Array, float, float]:
        """The spectra of the misfit's descent and curvature; the weights' sum; and the misfit."""
        edges.keep_edges(self.scene, self.variance, threshold, False, self.kept)
        spectra = [forward(each, self.threads) for each in self.kept]
        power = sum(np.abs(forward(each * self.gain, self.threads)) ** 2 for each in self.kept)
        misses = [backward(each * transfer, self.shape, self.threads) for each in spectra]
        sums = edges.weigh_misses(self.steps, self.trust, self.count, *misses, self.kept)
        weights, energy, misfit = sums
        down, across = (forward(each, self.threads) for each in misses)
        descent = down * spectra[0].conj() + across * spectra[1].conj()
        # The curvature takes one discount for all misses: the mean where the picture has its steps.
        return descent, power * (_CAUTION * energy / (self.energy or 1)), weights, misfit
