"""`estimate`: its arguments, and what it does with a picture that cannot tell its blur."""

import logging
import math
import warnings
from inspect import currentframe
from itertools import takewhile
from traceback import walk_stack
from typing import Any

import numpy as np

from fastflex._restore.calibration.encoding import Encoding
from fastflex._restore.psf.choice import fills, found_psf, has_edges, mended_psf
from fastflex._restore.psf.families import Candidate
from fastflex._restore.psf.grids import checked_psf, fitted, sides, trimmed
from fastflex._restore.psf.preparation import require_fit
from fastflex._restore.psf.regions import checked_picture
from fastflex._restore.psf.sampling import read_sample
from fastflex._support.checks import Array, thread_count

_log = logging.getLogger("fastflex")

# The sides of the regions that are read from a large picture, for one to three axes.
_REGION = {1: (1 << 16,), 2: (768, 768), 3: (64, 160, 160)}
# Unless a size is given, a blur is taken to fit this many times into a square of a region's area.
_FITS = 5
# A picture with a shorter side holds too few edges.
_SHORTEST = 24


def _warn(message: str) -> None:
    """Warn at the caller's line, whether that calls `estimate` or `deblur`."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    ours = takewhile(lambda name: name.startswith("fastflex."), modules)
    warnings.warn(message, stacklevel=1 + len(list(ours)))


def _check_axes(shape: tuple[int, ...], rgb: bool, start: Array | None) -> None:
    ndim = len(shape) - rgb
    if start is not None and start.ndim == ndim:
        return
    if ndim == 3 and shape[-1] <= 4 and not rgb:
        raise ValueError(f"image has shape {shape}; if its last axis holds colours, pass rgb=True")
    if start is not None:
        raise ValueError(
            f"start has shape {start.shape} and image has shape {shape}; start needs one axis for "
            "each of the image's, leaving out the colours"
        )
    if ndim == 3:
        raise ValueError(
            f"a volume needs a PSF, and image has shape {shape}. Give a measured one, take it from "
            "beads with psf.from_points, or compute it from the optics with psf.widefield or "
            "psf.confocal"
        )
    if ndim != 2:
        besides = " besides its colours" * rgb
        raise ValueError(f"image must have 2 axes{besides} for its blur to be found, not {shape}")


def estimated(
    image: Any, size: Any, start: Any, mask: Any, rgb: Any, gamma: Any, threads: int | None
) -> Candidate:
    """The PSF of `estimate`, and what kind it is."""
    if not isinstance(rgb, bool | np.bool_ | int):
        raise TypeError(f"rgb must be True or False, not {rgb!r}")
    image, mask = checked_picture(image, mask, rgb := bool(rgb))
    start = None if start is None else checked_psf("start", start)
    _check_axes(tuple(image.shape), rgb, start)
    ndim, encoding = image.ndim - rgb, Encoding.checked(gamma, np.dtype(image.dtype))
    if start is not None:
        require_fit(start, tuple(image.shape[:ndim]))
    bounds = None if size is None else tuple((n - 1) | 1 for n in sides("size", size, ndim))
    largest = bounds or (start.shape if start is not None else (1,))
    region = _REGION[ndim] if ndim != 2 else (max(_REGION[2][0], _FITS * max(largest)),) * 2
    sample = read_sample(image, mask, rgb, encoding, region)
    shape, found = sample.toned[0].light.shape, None
    if min(shape[-2:]) < _SHORTEST or shape[0] < _SHORTEST // 3:
        reason = f"a picture of shape {shape} is too small to tell its blur"
    elif not has_edges(sample):
        reason = "the picture has no edges that tell its blur"
    else:
        wanted = bounds or (max(math.isqrt(math.prod(shape[-2:])) // _FITS, *largest),) * ndim
        limits = tuple((min(side, n // 2) - 1) | 1 for side, n in zip(wanted, shape, strict=True))
        if start is None:
            found = found_psf(sample, limits, thread_count(threads))
            if size is None and fills(found.psf, limits):
                _warn(
                    f"the PSF that was found fills its {max(limits)} pixels, so it may be cut "
                    "short or wrong; psf.estimate takes a larger size"
                )
        else:
            found = mended_psf(sample, start, limits, thread_count(threads))
    if found is None:
        outcome = "the PSF is a point" if start is None else "the PSF is kept as it was"
        _warn(f"{reason}, so {outcome}")
        found = Candidate(np.ones((1, 1)) if start is None else start, math.nan, "unknown")
    psf = trimmed(fitted(found.psf, tuple(map(min, found.psf.shape, bounds or found.psf.shape))))
    _log.info("estimate: %s, %s", found.kind, " × ".join(map(str, psf.shape)))
    return Candidate(psf / psf.sum(), found.cost, found.kind)


def estimate(
    image: Any,
    size: Any = None,
    *,
    start: Any = None,
    mask: Any = None,
    rgb: bool = False,
    gamma: float | str = 1.0,
) -> Array:
    """The blur of an ordinary picture: camera shake, straight motion or defocus.

    A PSF of any shape is found from the picture's edges, from coarse to fine. A disk, a Gaussian, a
    line or a point takes its place if it explains the picture's spectrum about as well. A Gaussian
    is believed only if several edges show it. The kind is logged at level INFO on the logger
    "fastflex". If it is a point, `deblur` without a PSF returns the picture as it is.

    Parameters
    ----------
    image
        A picture with two axes, or with `start` one to three. NaN and clipped pixels are ignored.
        Of a large one, only the regions with most edges are used.
    size
        An upper bound on the PSF's side, or one for each axis. By default it is a fifth of the
        picture's mean side, or 153 if the picture has more than 2.4 megapixels.
    start
        A rough or measured PSF to mend. A flat background is removed, its width is fitted, and in
        2-D also its shape. Its centre of mass stays where it is, so the picture does not move.
    mask
        True on pixels to ignore.
    rgb
        The last axis holds the picture's colours, which share one PSF.
    gamma
        The picture's encoding, as for `deblur`. The PSF is that of linear light.

    Warns
    -----
    UserWarning
        If the picture is too small or has no edges. The result is then a point, or `start`.

    Examples
    --------
    >>> import numpy as np, scipy.ndimage, fastflex as ff
    >>> rng = np.random.default_rng(0)
    >>> scene = scipy.ndimage.gaussian_filter(rng.normal(size=(160, 160)), 5) > 0
    >>> blurred = scipy.ndimage.convolve(1.0 * scene, ff.psf.disk(4))
    >>> ff.psf.estimate(blurred + rng.normal(0, 0.01, scene.shape)).shape
    (9, 9)
    """
    return estimated(image, size, start, mask, rgb, gamma, None).psf
