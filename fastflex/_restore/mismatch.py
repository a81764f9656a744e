"""Power that neither the blurred scene nor white noise explains.

It may be noise that compression or resampling has made grainy, or it may come from an error in the
PSF. Either way it is allowed for as noise, which makes the result cautious.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from fastflex._restore.likelihood import Bins, Patches, white_equivalents
from fastflex._restore.orientation import smear
from fastflex._restore.periodogram import Periodogram
from fastflex._restore.spectrum import Spectrum
from fastflex._restore.verdict import Trial, Verdict
from fastflex._support.checks import Array

# The gain in log-likelihood at which grain is half believed. It must also be this share of what is
# left unexplained, or a fine texture would pass for grain.
_GRAINY, _LEFT = 100, 0.75
# White noise may be this many times what the finest detail shows. More has leaked through the
# window, as has a misfit of more than so many times the noise.
_MOST_WHITE, _MOST_MISFIT = 1.2, 6
# An error of less than this share changes nothing.
_NEGLIGIBLE = 1e-4
# No PSF is doubted on fewer pixels, or for less than this share of the picture's contrast.
_FEWEST, _MARKED = 10000, 0.003


@dataclass(frozen=True)
class Powers:
    """What a component's power is made of, in working units."""

    spectrum: Spectrum
    #: The white noise that would do as much harm as the picture's own.
    noise: float
    #: κ, the power of the PSF's error, and the white noise that would do as much harm.
    psf_error: float = 0.0
    misfit: float = 0.0
    verdict: Verdict = field(default_factory=Verdict)


@dataclass(frozen=True)
class Known:
    """What the camera's model says of some tiles."""

    #: The root mean square of the noise in the finest detail, and whether it is even.
    noise: float
    even: bool
    #: The share of the pixels that are data.
    seen: float


def explain(gram: Periodogram, parts: Sequence[Array], psf: Array, known: Known) -> Powers:
    """The powers in these tiles, whose periodogram is `gram`."""
    finest, seen = known.noise, known.seen
    bins = Bins(gram)
    fit = white_fit = bins.fit(finest)
    # A predicted pixel has no noise, and cancels as much again where the PSF passes nothing.
    noise = fit.noise / math.sqrt(max(2 * seen - 1, 0.01))
    noise = min(noise, finest * _MOST_WHITE ** (seen**20))
    if not known.even:  # The window sees mostly the middle of a tile.
        noise = max(noise, min(finest, 1.5 * noise))
    patches = Patches(gram, fit)
    # Predictions at holes would pass for an error of the PSF.
    trust = seen**8
    error = gross = patches.psf_error() * trust
    misfit, doubted = 0.0, bins.excess(fit) * seen**8 > _GRAINY / 2
    # A stack is far from the same in all directions, and that would pass for grain.
    if doubted and psf.ndim < 3:
        start = replace(fit, noise=3 * fit.noise, grain=(0.5, 0.05))
        grainy = bins.fit(finest, start=start, grainy=True, rival=fit.cost - _GRAINY / 3)
        needed = max(_GRAINY, _LEFT * bins.excess(grainy))
        belief = 1 / (1 + (needed / max((fit.cost - grainy.cost) * seen**8, 1)) ** 4)
        noise *= max(white_equivalents(bins, grainy, 0.0)[0] / noise, 1) ** belief
        if belief > 0.5:
            fit, patches = grainy, Patches(gram, grainy)
            error = patches.psf_error() * trust
    left, is_grainy = bins.excess(fit), fit is not white_fit
    if error > _NEGLIGIBLE * (psf**2).sum():
        fit = replace(fit, spectrum=bins.fit(finest, error, start=fit, grainy=is_grainy).spectrum)
        misfit = white_equivalents(bins, fit, error)[1]
    believed = min(misfit, _MOST_MISFIT * noise)
    error *= (believed / misfit) ** 2 if misfit else 0.0

    powers = Powers(fit.spectrum, noise, error, believed)
    if parts[0].size < _FEWEST:
        return powers
    # What a picture without noise leaks through the window is no evidence.
    marked = math.hypot(noise, believed) > _MARKED
    trial = Trial(psf, parts, gram, patches, noise, left if marked and doubted else None, is_grainy)
    turned = smear(parts, gram.grid, psf, fit.spectrum, math.hypot(noise, believed))
    return replace(powers, verdict=trial.verdict(marked * max(error, gross), turned))
