"""The second half of the check of a PSF: a tile is restored with others, where there is a doubt.

The spectrum cannot tell a PSF from its turned self, and seldom from one a little narrower. The
objective can, as the right one leaves the sparsest scene.
"""

from functools import partial

import numpy as np

from fastflex._restore.calibration.estimate import TOO_WIDE, Estimate
from fastflex._restore.checking import Solve
from fastflex._restore.psf.grids import shrunk

# A turned PSF must lower the objective to this share, and a narrower one to the second. That is
# lower, as less blur always leaves a smoother scene.
_TURNING, _NARROWING = 0.97, 0.82
_SCALE = 0.85
_TURNED = (
    "the PSF was turned by 180°, as it then fits the picture better; it may be a kernel for "
    "correlation. Pass numpy.flip(psf)"
)


def likeliest(solve: Solve, given: Estimate) -> Estimate:
    """The estimate with the PSFs that fit a tile best."""
    trials = []
    if given.may_be_turned:
        trials.append((given.with_psfs(np.flip, _TURNED), _TURNING))
    if given.may_be_wide:
        narrower = given.with_psfs(partial(shrunk, scale=_SCALE), TOO_WIDE.format(_SCALE))
        trials.append((narrower, _NARROWING))
    value = solve(given).value if trials else 0.0
    return next((trial for trial, share in trials if solve(trial).value < share * value), given)
