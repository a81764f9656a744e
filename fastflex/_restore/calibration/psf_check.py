"""The one check of a PSF: whether the picture is likelier under a narrower one, or a turned one."""

import math

import numpy as np

from fastflex._imaging.filters import wrapped
from fastflex._imaging.fourier import backward, forward
from fastflex._restore.calibration.periodogram import power, squared_frequency
from fastflex._restore.calibration.powers import Periodogram, Powers
from fastflex._restore.calibration.scene import Scene
from fastflex._restore.psf.grids import shrunk

# A narrower PSF must gain this much log-likelihood, and leave this share of what is unexplained.
_EVIDENCE, _CURED = 25.0, 0.3
# Noise that was smoothed looks like a narrower Gaussian too. So either the best width stands out,
# as a disk's zeros make it, or the scene would have to fall by less than this power of ω.
_CRISPEST = -1.7
# Not even points have a spectrum that rises by this power.
_RISING = 0.7
# These shares of the width are tried first, and the rest only on a doubt.
_PROBES, _SCALES = (0.87, 0.67), np.geomspace(0.93, 0.36, 14)
# Of the scales that gain all but this share of the most, the largest is taken. A narrower Gaussian
# always fits, with a softer scene.
_AS_GOOD = 0.1
# No PSF is doubted on fewer pixels. So many tiles are compared for its direction.
_FEWEST, _TILES = 2500, 2
# A slight excess of width does harm to a scene with a background, or with noise under this share of
# its contrast. It leaves less than this softness. Beyond this sparsity, the scene is points.
_QUIET, _CRISP, _POINTS = 0.01, 0.3, 3.0
# A PSF may be turned if that leaves the restored Laplacian sparser by this much.
_TURNED = 0.004


def best_width(periodogram: Periodogram, given: Powers, sky: bool) -> float:
    """The share of the PSF's width that the picture bears out.

    Under a `sky`, a scene as crisp as points is no cause for doubt.
    """
    tried = {1.0: given}

    def gain(scale: float) -> float:
        if scale not in tried:
            tried[scale] = periodogram.explain(shrunk(given.psf, scale))
        return given.cost - tried[scale].cost

    # A PSF that is too wide leaves power that no scene explains, however crisp.
    coloured = given.noise is not None
    if math.prod(periodogram.window.shape) < _FEWEST or (
        given.spectrum.softness > 0.1 and not coloured
    ):
        return 1.0
    if not coloured and max(map(gain, _PROBES)) < _EVIDENCE:
        return 1.0
    most = max(map(gain, scales := _SCALES.tolist()))
    if given.slope > _RISING:  # The scene is points, under the width that leaves it flat.
        best = next((scale for scale in scales if tried[scale].slope < _RISING / 4), 1.0)
        return best if gain(best) > _EVIDENCE else 1.0
    best = next(scale for scale in scales if gain(scale) >= most - _AS_GOOD * abs(most))
    for step in (_SCALES[1] / _SCALES[0]) ** np.array([0.5, 0.25]):
        best = max((best, best * step, best / step), key=gain)
    cured = tried[best].unexplained < _CURED * given.unexplained + _EVIDENCE
    peaked = gain(best) > 2 * gain(best * _PROBES[0])
    crisp = given.slope > _CRISPEST and not sky
    fits = gain(best) > (1 + coloured) * _EVIDENCE and cured and (peaked or crisp)
    # At the narrow end of the search, it is rather that something in the picture was not blurred.
    return best if fits and _SCALES[-1] < best < _SCALES[0] * 1.03 else 1.0


def may_be_wide(shape: tuple[int, ...], powers: Powers, scene: Scene) -> bool:
    """Whether a picture that is not of points has unexplained power, or a very crisp scene."""
    if len(shape) != 2 or math.prod(shape) < _FEWEST or scene.sparsity > _POINTS:
        return False
    exposed = bool(scene.background.side) or powers.variance < _QUIET**2
    crisp = powers.spectrum.softness < _CRISP and not powers.spectrum.featureless
    return powers.noise is not None or (exposed and crisp)


def may_be_turned(periodogram: Periodogram, powers: Powers) -> bool:
    """Whether the PSF, turned by 180°, gathers the edges better. No power spectrum can tell."""
    psf, shape, spectra = powers.psf, periodogram.window.shape, periodogram.spectra
    if math.prod(shape) < _FEWEST or np.allclose(psf, np.flip(psf), 0, 0.05 * psf.max()):
        return False
    transfer, sizes = forward(wrapped(psf, shape), 1), np.full(2, 1e-30)
    scene = powers.spectrum.at(squared_frequency(shape).astype(np.float32))
    transfer *= scene / (power(transfer) * scene + np.float32(3 * powers.variance))
    for spectrum in spectra[:: math.ceil(len(spectra) / _TILES)]:
        sizes += [
            np.abs(backward(spectrum * gains, shape, 1)).sum()
            for gains in (transfer.conj(), transfer)
        ]
    return math.log(sizes[0] / sizes[1]) > _TURNED
