"""Which boundary a picture has, if its user does not say.

A periodic blur carries the scene across the seam where opposite edges meet, and spreads whatever
jump the scene has there over several layers of pixels. A real frame has all of it in one.
"""

import numpy as np

from fastflex._support.checks import Array

# The seam's squared jump must be this many times what the PSF explains, beside the largest near it.
# Few lines need more. A PSF that explains the second figure hardly blurs, and tells nothing.
_MARGIN, _SHARPEST = 2.0, 50.0
# It must exceed the largest inside by so many times the scatter that noise gives it.
_DEVIATIONS = 20.0
# A shorter axis has too little inside to compare with.
_SHORTEST = 8
# About so many lines across the seam are looked at, for each other axis.
_LINES = 200


def boundary_of(observed: Array, psf: Array | None) -> str:
    """It reflects if opposite edges differ by more than a periodic blur can explain."""
    axes = [axis for axis, length in enumerate(observed.shape) if length >= _SHORTEST]
    return "reflect" if any(_has_seam(observed, psf, axis) for axis in axes) else "periodic"


def _squares(layers: Array) -> Array:
    return np.square(layers).reshape(len(layers), -1).sum(axis=1)


def _jumps(layers: Array, order: int = 1) -> Array:
    """The mean squared difference between layers, over the pixels that are not NaN."""
    steps = np.diff(layers.astype(np.float64), order, axis=0)
    known = steps == steps
    return _squares(np.where(known, steps, 0)) / np.maximum(_squares(1.0 * known), 1)


def _sharpness(psf: Array, length: int) -> float:
    """The most by which a blurred edge, line or point has one squared jump above all its others."""
    wrapped = np.zeros((min(len(psf) + 2, length), psf[0].size))
    np.add.at(wrapped, np.arange(len(psf)) % len(wrapped), psf.reshape(len(psf), -1))
    ratios = [
        np.sort(_squares(spread - a * np.roll(spread, 1, 0) - b * np.roll(spread, -1, 0)))[-2:]
        for spread in (wrapped, wrapped.sum(axis=1))
        for share in np.linspace(0, 1, 6)  # Of an edge's overshoot. A whole one makes a line.
        for a, b in ((share, 0), (0, share), (share / 2, share / 2))
    ]
    return max(top / second if second else np.inf for second, top in ratios)


def _has_seam(observed: Array, psf: Array | None, axis: int) -> bool:
    layers = np.moveaxis(observed, axis, 0)
    layers = layers[(slice(None), *(slice(None, None, 1 + n // _LINES) for n in layers.shape[1:]))]
    reach, margin = (1, 1.0) if psf is None else (psf.shape[axis], _MARGIN + 8 / layers[0].size)
    reach = min(reach, len(layers) // 2 - 1)
    near = _jumps(layers[np.arange(-reach - 1, reach + 1)])
    seam, near[reach] = near[reach], 0
    if not seam > margin * near.max():
        return False  # This spares most simulations a pass over the picture.
    lines = np.count_nonzero(np.isfinite(layers[0] + layers[-1]))
    scatter = np.median(_jumps(layers, 2)) / 3 / lines**0.5
    if not seam > _jumps(layers).max() + _DEVIATIONS * scatter:
        return False
    if psf is None:
        return True
    sharpness = _sharpness(np.moveaxis(psf / np.abs(psf).max(), axis, 0), len(layers))
    return bool(sharpness < _SHARPEST and seam > margin * sharpness * near.max())
