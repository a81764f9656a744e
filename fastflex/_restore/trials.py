"""The second half of the check of a PSF: a tile is restored with others, where there is a doubt.

The spectrum cannot tell a PSF from its turned self, and seldom from one a little narrower. The
objective can, as the right one leaves the sparsest scene.
"""

import numpy as np

from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.checking import Solve

# A turned PSF must lower the objective to this share, and a narrower one to the second. That is
# lower, as less blur always leaves a smoother scene.
_TURNING, _NARROWING = 0.95, 0.77
_SCALES = 0.85, 0.72, 0.61, 0.52
_TURNED = (
    "the PSF was turned by 180°, as it then fits the picture better; it may be a kernel for "
    "correlation. Pass numpy.flip(psf)"
)


def likeliest(solve: Solve, given: Estimate) -> Estimate:
    """The estimate with the PSFs that fit a tile best."""
    if not (given.may_be_turned or given.may_be_wide):
        return given
    best, value, turned = given, solve(given).value, given.with_psfs(np.flip, _TURNED)
    if given.may_be_turned and solve(turned).value < _TURNING * value:
        return turned
    for scale in _SCALES if given.may_be_wide else ():
        narrower = given.narrowed(scale)
        last, value = value, solve(narrower).value
        if value >= _NARROWING * last:
            break
        best = narrower
    return best
