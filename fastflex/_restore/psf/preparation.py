"""The one preparation of a PSF as people bring it: its background and its centre.

A PSF that needs neither is returned itself, after a few passes over it.
"""

import math
from functools import reduce
from typing import Any

import numpy as np

from fastflex._restore.psf.grids import centroid, fitted, is_wrapped, shifted
from fastflex._support.checks import Array

# A PSF with a shorter side has no rim to tell its background.
_SHORTEST = 7
# A background matters from this share of the light on. It is flat if it rises inwards by less than
# the second share, or without noise by a fifth of that.
_MATTERS, _FLAT = 0.02, 0.25
# Light stands this many deviations above the noise, and a peak this many: on an offset, and on a
# floor near 0, which the faint parts of a shake resemble.
_SIGNIFICANT, _PEAKS = 4, (10, 50)
# The sides of the boxes in which ever fainter light is sought. A part that has less than this share
# of the largest one's light is dropped.
_BOXES, _SLIGHT = (3, 7, 15), 0.05
# The centre is found from what is above this share of the peak, and is known to this many pixels.
_BODY, _PRECISION = 0.01, 0.03
# A symmetric peak shares all but this much of its light with its mirror image. A trail is this
# many times as long as it is wide.
_ASYMMETRY, _TRAIL = 0.12, 3.5
# No PSF is too wide that keeps half of its light within this many pixels.
_NEAR = 16
_WRAPPED = (
    "psf peaks at index 0 and wraps round its edges, as after numpy.fft.ifftshift, but its centre "
    "is taken to be at index size // 2; pass numpy.fft.fftshift(psf), or --centre-psf"
)


def prepared(psf: Array, shape: tuple[int, ...], wanted: bool) -> tuple[Array, tuple[str, ...]]:
    """One channel's PSF for a picture of this `shape`, and what to tell the user of it."""
    psf, notes = corrected(psf, wanted)
    require_fit(psf, shape)
    return psf, notes


def corrected(
    psf: Array, wanted: bool, subtract: bool = False, centre: bool = False
) -> tuple[Array, tuple[str, ...]]:
    """The PSF without its background and centred, and a note on each change.

    `subtract` and `centre` force their step, on any PSF. A move of up to half a pixel is not told.
    """
    notes = []
    if (wrapped := is_wrapped(psf)) and not (wanted or centre):
        notes.append(_WRAPPED)
    elif wrapped:
        psf = np.fft.fftshift(psf)
        notes.append("the PSF peaks at index 0, as after numpy.fft.ifftshift, and was centred")
    level, noise = background(psf, subtract) if wanted or subtract else (0, 0)
    told = f"a flat background of {100 * level / psf.max():.2g}% of the PSF's peak" if level else ""
    if subtract or (level and noise):
        psf = without_background(psf, level, noise)
        notes += [f"{told} was removed"] * (not subtract)
    elif level * psf.size > psf.sum() / 2:
        notes.append(
            f"{told} has no noise, and is taken for haze; if it is a camera's offset, subtract it, "
            "as --subtract-psf-background does"
        )
    if not psf.sum() > 0:
        raise ValueError(f"the PSF sums to {psf.sum():g}, and needs a positive sum")
    if (wanted or centre) and (offset := _peak_offset(psf, centre)).any():
        psf = _centred(psf, offset)
        if np.abs(offset).max() > 0.5 + 2 * _PRECISION and not centre:
            listed = ", ".join(f"{each:.3g}" for each in offset.round(1) + 0)
            notes.append(f"the PSF's peak lies ({listed}) pixels off centre, and was centred")
    return psf, tuple(notes)


def require_fit(psf: Array, shape: tuple[int, ...]) -> None:
    """Refuse a PSF that throws most of its light farther than the picture is wide.

    A volume's planes all hold about as much light, so only the last two axes count.
    """
    reach = max(*shape, _NEAR)
    near: list[Any] = [...]
    near += [slice(max(n // 2 - reach, 0), n // 2 + reach + 1) for n in psf.shape[-2:]]
    if psf[*near].sum() < psf.sum() / 2:
        raise ValueError(
            f"the PSF, of shape {psf.shape}, is far wider than the image's "
            f"{' × '.join(map(str, shape))} pixels; a formula's lengths are in pixels"
        )


def _rim(psf: Array, depth: int = 0) -> tuple[Any, ...]:
    """The index of the outer eighth of the rows and columns, or of an eighth further in.

    A volume has it only near focus, since elsewhere the cone of light reaches it.
    """
    lines = [np.minimum(np.arange(n), np.arange(n)[::-1]) // max(n // 8, 1) for n in psf.shape[-2:]]
    frame = reduce(np.minimum.outer, lines) == depth
    if psf.ndim < 3:
        return (frame,)
    focus, reach = psf.argmax() // frame.size, len(psf) // 16
    return slice(max(focus - reach, 0), focus + reach + 1), frame


def _deviation(values: Array) -> float:
    """Of normal noise, from four fifths of it. In whole counts, the median may well be 0."""
    return float(np.quantile(np.abs(values), 0.8)) / 1.28 if values.size else 0.0


def _level(rim: Array) -> float:
    """The mean, but for light that reaches the rim."""
    middle = np.partition(rim, rim.size // 2, None)[rim.size // 2]
    return float(rim.mean(where=np.abs(rim - middle) <= _SIGNIFICANT * _deviation(np.diff(rim))))


def _noise(rim: Array, level: float) -> float:
    """The deviation of the rim's noise, or 0 if what varies there is light."""
    if not (bends := np.diff(rim, 2)).size:
        return 0.0
    # Noise differs from its neighbours, unlike wings, and from its mirror image, unlike rings.
    noise = min(_deviation(bends) / math.sqrt(6), _deviation(rim - rim[..., ::-1]) / math.sqrt(2))
    # It is everywhere, unlike a trail that crosses the rim.
    even = np.median(np.abs(bends)) > _deviation(bends) / 2.5
    return noise if even and noise > max(_deviation(rim - level) / 2, 1e-6 * abs(level)) else 0.0


def background(psf: Array, always: bool = False) -> tuple[float, float]:
    """The level of a flat floor around a peak, and its noise. Wings fall on, and give zeros.

    With `always` it is the level of the rim, whatever that is.
    """
    if not always and min(psf.shape[-2:]) < _SHORTEST:
        return 0.0, 0.0
    level = _level(rim := psf[_rim(psf)])
    if not always and abs(level) * psf.size < _MATTERS * psf.sum():
        return 0.0, 0.0
    noise = _noise(rim, level)
    if always:
        return level, noise
    rise = abs(_level(psf[_rim(psf, 1)]) - level)
    if noise:
        flat = rise < _FLAT * abs(level) + noise / 2
    else:
        flat = max(rise, _deviation(rim - level)) < _FLAT / 5 * level
    peak = psf.max() - level > (_PEAKS[int(level < 2 * noise)] * noise or level / 2)
    return (level, noise) if flat and peak else (0.0, 0.0)


def without_background(psf: Array, level: float, noise: float) -> Array:
    """`psf` less this level and this noise. The fainter its light, the more it is smoothed.

    Clipping alone would leave the noise's positive half as a new floor, and a threshold would take
    the wings.
    """
    from scipy.ndimage import label, uniform_filter

    rest, rim = psf - level, _rim(psf)
    if not noise:
        return rest.clip(0)
    light, seen = np.zeros_like(rest), np.zeros(psf.shape, bool)
    for side in _BOXES:
        sides = [min(side, n) for n in psf.shape]
        mean = uniform_filter(rest, sides, mode="constant")
        # A sensor's stripes do not average out as its noise does.
        lit = mean > _SIGNIFICANT * max(noise / math.sqrt(math.prod(sides)), _deviation(mean[rim]))
        found = np.where(lit, rest if side == _BOXES[0] else mean, 0)
        light, rest, seen = light + found, rest - found, seen | lit
    # Hot pixels and other beads lie apart, with little of the light.
    parts = label(seen)[0]
    sums = np.bincount(parts.ravel(), light.ravel())
    return light.clip(0) * (sums > _SLIGHT * sums.max())[parts]


def _body(psf: Array) -> tuple[Array, Array]:
    """The bright part of a PSF in the least box, and the offset of that box's centre."""
    low, high = max(psf.min(), 0), psf.max()
    bright = psf > (least := low + _BODY * (high - low))
    lines = (bright.any(tuple(np.delete(range(psf.ndim), axis))) for axis in range(psf.ndim))
    box = [slice(line.argmax(), len(line) - line[::-1].argmax()) for line in lines]
    middles = [(part.start + part.stop) // 2 for part in box]
    return (psf[*box] - least).clip(0) / (high - least), middles - np.array(psf.shape) // 2


def _peak_offset(psf: Array, always: bool) -> Array:
    """From the centre to one symmetric peak, as far as the peak's own skew leaves no doubt."""
    symmetric = psf.size % 2 and np.array_equal(psf, np.flip(psf))
    if symmetric or psf.min() == psf.max():
        return np.zeros(psf.ndim)
    body, origin = _body(psf)
    # The centroid of a skewed peak's k-th power is off its mode in proportion to 1/k.
    offset = origin + centroid(body**2)
    doubt = 5 * np.abs(origin + centroid(body**3) - offset) + _PRECISION
    whole = np.rint(offset) * (always | (np.abs(offset) > doubt))
    offset = np.where(np.abs(offset - whole) > doubt, offset, whole)
    return offset if always or not offset.any() or _is_one_peak(body) else np.zeros(psf.ndim)


def _is_one_peak(body: Array) -> bool:
    """Whether the brightest plane holds one symmetric spot: no trail, no pair and no box."""
    from scipy.ndimage import label

    plane = body[body.argmax() // body[0].size] if body.ndim == 3 else body
    if body.size > 1 and body.min() > 1 - 1e-6:
        return False
    plane = np.pad(plane, [(n // 2 + 1, n // 2 + 2 - n % 2) for n in plane.shape])
    centre = centroid(plane**2)
    places = np.indices(plane.shape).reshape(plane.ndim, -1)
    spreads = np.linalg.eigvalsh(np.atleast_2d(np.cov(places, ddof=0, aweights=plane.ravel())))
    mirrored = shifted(np.flip(plane), 2 * centre)
    return bool(
        label(plane > 0.4, np.ones((3,) * plane.ndim))[1] == 1
        and (body.ndim == 3 or spreads[-1] + 1 / 12 < _TRAIL**2 * (spreads[0] + 1 / 12))
        and np.abs(plane - mirrored).sum() < 2 * _ASYMMETRY * plane.sum()
    )


def _centred(psf: Array, offset: Array) -> Array:
    """`psf` with the place at `offset` as its centre. It grows, so that no light is lost."""
    whole = np.rint(offset).astype(int)
    room = np.abs(whole) + (offset != whole)
    wider = fitted(psf, tuple((np.array(psf.shape) | 1) + 2 * room))
    moved = shifted(np.roll(wider, -whole, tuple(range(psf.ndim))), whole - offset)
    return np.maximum(moved, min(psf.min(), 0), out=moved)
