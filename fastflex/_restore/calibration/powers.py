"""An account of a picture's power under one PSF: the scene's share, and the noise's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastflex._restore.calibration.noise import LEAST_NOISE
from fastflex._restore.calibration.noise_spectrum import find_peaks, fit_cells
from fastflex._restore.calibration.periodogram import Bins, power_of, window_for
from fastflex._restore.calibration.spectrum import Spectrum, fit_spectrum
from fastflex._restore.calibration.tiles import Tile
from fastflex._support.checks import Array

# White noise may have this many times the variance that the finest detail shows.
_MOST_WHITE = 1.44
# Noise that has so many times that, off the axes, counts as at least this share of its most.
_INTERPOLATED, _DROWNING = 80, 0.4


@dataclass(frozen=True, eq=False)
class Powers:
    """In working units."""

    psf: Array
    spectrum: Spectrum
    #: The variance of the white noise, and that which would do as much harm as all the noise.
    white: float
    variance: float
    #: N in each cell, and over a tile's half spectrum. The latter is None if it is white.
    cells: Array
    noise: Array | None
    #: The negative log-likelihood, and how much of it under white noise a true account would spare.
    cost: float = 0.0
    unexplained: float = 0.0
    #: The power of ω by which the scene's spectrum falls, where the PSF begins to hide it.
    slope: float = 0.0


class Periodogram:
    """Of one component of some tiles. `variance` is the noise's, as the finest detail shows it.

    It is known to be no lower than `least`.
    """

    def __init__(
        self, tiles: Sequence[Tile], component: Sequence[Array], variance: float, least: float
    ) -> None:
        self._least = max(least, LEAST_NOISE**2)
        self.window = window = window_for(component[0].shape)
        self.spectra = [
            window.spectrum(own, tile.clear) for own, tile in zip(component, tiles, strict=True)
        ]
        share = sum(window.total(1.0, tile.clear) for tile in tiles)
        self._power = window.periodogram(self.spectra) * (len(tiles) / share)
        self._repeats = min(share, (share + 1) / 2)
        self._seen = float(np.mean([tile.seen for tile in tiles]))
        self._peaks: tuple[Array, Array] | None = None
        #: The variance as the windows see it.
        self.guess = (
            variance * sum(window.total(tile.variances, tile.clear) for tile in tiles) / share
        )

    def explain(self, psf: Array) -> Powers:
        """The likeliest account under this PSF."""
        window, squares = self.window, self.window.squares.astype(np.float32)
        passed = window.passed(power_of(psf, window.shape))
        bins = Bins.of(window, self._power, passed, self._repeats)
        fit = fit_spectrum(bins, self.guess, known=False)
        white = variance = self._white(fit.factor)
        signal = passed * fit.spectrum.at(squares)
        if self._peaks is None:  # They are found under the first PSF, and taken out for all.
            found = find_peaks(window, self._power, passed, signal + white, white)
            self._peaks = found, self._power[found]
            if found.size:
                self._power[found] = signal[found] + white
                return self.explain(psf)
        peaks, heights = self._peaks
        cells, table = fit_cells(bins, fit.spectrum, white, window.grid), None
        if cells.noise.max() > white:
            fit = fit_spectrum(bins, cells.envelope()[bins.cells], known=True)
            cells = fit_cells(bins, fit.spectrum, white, window.grid)
            signal = passed * fit.spectrum.at(squares)
        spectrum = fit.spectrum
        if cells.noise.max() > white or peaks.size:
            noise, scene = cells.envelope(), fit.spectrum.at(bins.squares)
            own = noise[bins.cells]
            amplified = bins.counts * bins.passed * (scene / (bins.passed * scene + own)) ** 2
            variance = float(np.average(own, weights=amplified))
            # Where a picture was interpolated, the finest detail has neither noise nor scene.
            most = float(cells.noise[(slice(2, None),) * psf.ndim].max(initial=0))
            if most > _INTERPOLATED * white and variance < (least := _DROWNING * most):
                variance, drowned = least, replace(bins, power=np.maximum(bins.power, least))
                spectrum = fit_spectrum(drowned, np.maximum(own, least), known=True).spectrum
            # Frequencies with less noise have lost their signal too, and are not trusted more.
            table = np.maximum(noise, variance)[window.cells]
            table.flat[window.kept[peaks]] += heights
        at = window.cells.take(window.kept)
        mean = signal * cells.gains[at] + cells.own_noise[at]
        cost = min(self._repeats, 2) / 2 * float(np.sum(np.log(mean) + self._power / mean))
        return Powers(
            psf,
            spectrum,
            white,
            variance,
            cells.noise,
            table,
            cost + cells.penalty + fit.penalty,
            cells.unexplained,
            _slope(bins, white),
        )

    def _white(self, factor: float) -> float:
        # A predicted pixel has no noise, and cancels as much again where the PSF passes nothing.
        factor = min(factor / max(2 * self._seen - 1, 0.01), math.pow(_MOST_WHITE, self._seen**20))
        return max(self.guess * factor, self._least)


def _slope(bins: Bins, white: float) -> float:
    chosen = (bins.passed > 0.04) & (bins.passed < 0.7) & (bins.power > 2 * white)
    if np.count_nonzero(chosen) < 4:
        return 0.0
    logs = np.log(bins.squares[chosen]) / 2
    scene = np.log((bins.power - white)[chosen] / bins.passed[chosen])
    logs -= np.average(logs, weights=(trust := bins.trust[chosen]))
    return float((trust * logs) @ scene / ((trust * logs) @ logs + 1e-9))
