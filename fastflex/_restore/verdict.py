"""Whether a PSF fits the picture, and what to do if it does not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from fastflex._restore.edges import edge_width, shrunk
from fastflex._restore.likelihood import Bins, Patches
from fastflex._restore.periodogram import Periodogram
from fastflex._restore.spectrum import scaled_transfer
from fastflex._support.checks import Array

# A PSF is suspect if one of these shares of its width is likelier, by so much a frequency.
_NARROWER, _LIKELIER = (0.87, 0.67, 0.5), 0.0015
# These shares are then tried. The best must stand out from its neighbours by so much, or leave no
# more than this share of what is unexplained.
_SCALES, _PEAK, _CURED = np.geomspace(0.4, 0.95, 36).tolist(), 0.005, 0.6
# A PSF is too wide, also, if the picture's edges have less than this share of its width.
_SHARP_EDGES = 0.93
# One that is far too wide, as a FWHM taken for σ is, is measured at these shares of its width.
_FAR = 0.58, 0.45
# A PSF is wrong if its error has this share of its own power. This share of that is notable.
_WRONG, _NOTABLE = 0.5, 0.1
# It is the wrong way round if it smears edges by so much. Textures reach half of that by chance.
_TURNED = 0.016
# Evidence is 1 where it calls for a warning. Trust falls from the first on, to half at the second.
_DOUBTED, _HALVED = 0.9, 1.3

_ADVICE = (
    "; the result is cautious, and may have halos. Mend the PSF with "
    "fastflex.psf.estimate(image, start=psf), or with --refine-psf"
)
TOO_WIDE = "the picture is sharper than its PSF allows, so the PSF seems too wide" + _ADVICE
WRONG = "the PSF does not fit the picture" + _ADVICE
TURNED = (
    "the PSF does not fit the picture, and seems to be turned by 180°, as a kernel for "
    "correlation is; the result is cautious. Try numpy.flip(psf)"
)


@dataclass(frozen=True)
class Verdict:
    """How well a PSF fits."""

    #: What to tell the user if it does not.
    warning: str | None = None
    #: The share of its width that would fit better.
    scale: float = 1.0
    #: The share of the restoration's change to the picture that is worth making.
    trust: float = 1.0


@dataclass(frozen=True)
class Trial:
    """A PSF, some tiles, and the best account of their periodogram under that PSF."""

    psf: Array
    parts: Sequence[Array]
    gram: Periodogram
    patches: Patches
    noise: float
    #: What that account costs beyond a true one, or None if there is nothing to explain.
    unexplained: float | None
    #: Whether it took the noise for grainy.
    grainy: bool

    def verdict(self, error: float, smear: float) -> Verdict:
        """The verdict, given the power of the PSF's `error` and its `orientation.smear`."""
        wrong, turned = error / float(_WRONG * (self.psf**2).sum()), smear / _TURNED
        wrong *= self.unexplained is not None
        width = edge_width(self.parts, self.psf, self.noise) if wrong <= 1 else None
        scale, suspicion = width if width and width < _SHARP_EDGES else 0.0, 0.0
        # Grain favours a narrower PSF too, but does not sway the edges.
        if self.unexplained is not None and not (width and width >= _SHARP_EDGES):
            suspicion = self._gain(_NARROWER[0]) / _LIKELIER
            # A PSF that is far too wide leaves power that passes for grain or for its error.
            far = self.grainy or wrong > _NOTABLE
            gains = map(self._gain, _NARROWER[1:] if far else ())
            if max(wrong, suspicion) > 1 or any(gain > _LIKELIER for gain in gains):
                scale = self._cure(self.unexplained) or scale
            scale = self._far_scale() if far and not scale else scale
        wrong = max(wrong, min(suspicion, _HALVED))
        findings = {TOO_WIDE: scale > 0, WRONG: wrong > 1, TURNED: turned > 1}
        warning = next((message for message, found in findings.items() if found), None)
        doubt = max(wrong - _DOUBTED, turned - _DOUBTED, 0) / (_HALVED - _DOUBTED)
        return Verdict(warning, scale or 1.0, 1 / (1 + doubt**2))

    def _cure(self, unexplained: float) -> float:
        """The scale that explains the periodogram, or 0 if none does."""
        gain, best = max(((self._gain(scale), scale) for scale in _SCALES), key=itemgetter(0))
        beside = (self._gain(best * step) for step in (_NARROWER[0], 1 / _NARROWER[0]))
        if min(gain, gain - max(beside)) > _PEAK or self._left(best) < _CURED * unexplained:
            return best
        # Far from the truth, the noise that the patches assume is wrong too.
        left, best = min((self._left(scale), scale) for scale in _SCALES)
        return best if left < _CURED * unexplained else 0.0

    def _far_scale(self) -> float:
        """The edges' scale, or 0, under a PSF far too wide for any to be clean along its length."""
        for scale in _FAR:
            if width := edge_width(self.parts, shrunk(self.psf, scale), self.noise):
                return scale * width if width < 1 else 0.0
        return 0.0

    def _left(self, scale: float) -> float:
        bins = Bins(replace(self.gram, passed=self._passed(scale)))
        return bins.excess(bins.fit(self.noise))

    def _passed(self, scale: float) -> Array:
        return self.gram.grid.passed(scaled_transfer(self.psf, self.gram.grid.shape, scale))

    def _gain(self, scale: float) -> float:
        return self.patches.gain(self._passed(scale))
