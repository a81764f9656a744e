"""Sides, voxel sizes and centres of PSFs, and their move from one grid to another."""

import math
from typing import Any

import numpy as np

from fastflex._support.checks import Array, frozen_copy, integer, number

#: No PSF that we make has more samples.
MOST_SAMPLES = 2**26


def per_axis(name: str, value: Any, ndim: int) -> list[Any]:
    """One entry for each axis, from one for all of them or from a sequence."""
    entries = list(value) if np.ndim(value) else [value] * ndim
    if len(entries) != ndim:
        raise ValueError(f"{name} must be one number or {ndim}, one for each axis, not {value!r}")
    return entries


def lengths(name: str, value: Any, ndim: int) -> tuple[float, ...]:
    """A positive length for each axis."""
    return tuple(number(name, entry, above=0) for entry in per_axis(name, value, ndim))


def sides(name: str, value: Any, ndim: int) -> tuple[int, ...]:
    """A positive count of samples for each axis."""
    return tuple(integer(name, entry, 1) for entry in per_axis(name, value, ndim))


def checked_psf(name: str, value: Any) -> Array:
    """A caller's PSF in float64, with unit sum and odd sides, and its centre where it was."""
    psf = frozen_copy(name, value, np.float64)
    if not 1 <= psf.ndim <= 3:
        raise ValueError(f"{name} must have 1 to 3 axes, but has shape {psf.shape}")
    psf = psf / (np.abs(psf).max() or 1.0)
    if not psf.sum() > 1e-6 * np.abs(psf).sum():
        raise ValueError(f"{name} must have a positive sum")
    return fitted(psf / psf.sum(), tuple(side | 1 for side in psf.shape))


def fitted(psf: Array, shape: tuple[int, ...]) -> Array:
    """`psf` cropped or padded with zeros to `shape`, about the index `size // 2`."""
    out = np.zeros(shape, psf.dtype)
    source, target = [], []
    for old, new in zip(psf.shape, shape, strict=True):
        before, after = min(old // 2, new // 2), min(old - old // 2, new - new // 2)
        source.append(slice(old // 2 - before, old // 2 + after))
        target.append(slice(new // 2 - before, new // 2 + after))
    out[tuple(target)] = psf[tuple(source)]
    return out


def about_origin(array: Array, shape: tuple[int, ...]) -> Array:
    """The part of a periodic array that is centred on index 0."""
    return array[np.ix_(*(np.arange(side) - side // 2 for side in shape))]


def frequencies(shape: tuple[int, ...]) -> list[Array]:
    """Open grids of a half spectrum's frequencies, in radians per pixel."""
    cycles = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return [2 * np.pi * each for each in np.ix_(*cycles)]


def difference_gains(shape: tuple[int, ...]) -> list[Array]:
    """The squared gain of the difference along each axis, on those grids."""
    return [(4 * np.sin(each / 2) ** 2).astype(np.float32) for each in frequencies(shape)]


def stacked(psfs: list[Array]) -> Array:
    """PSFs along a new first axis, padded to one shape."""
    shape = tuple(np.max([psf.shape for psf in psfs], axis=0))
    return np.array([fitted(psf, shape) for psf in psfs])


def is_wrapped(psf: Array) -> bool:
    """Whether the PSF lies around the corners, as it is laid out for an FFT.

    It then peaks at index 0, and along every axis it is dark in the middle and bright again at the
    far end, to which its other half has wrapped. A trail that merely starts in a corner is not.
    """
    if (corner := psf.flat[0]) < 0.9 * psf.max():
        return False
    spread = []
    for axis in range(psf.ndim):
        lines = np.moveaxis(psf, axis, -1)
        line, middle = lines[(0,) * (psf.ndim - 1)], lines[..., psf.shape[axis] // 2]
        if len(line) > 3 and line[1] > 1e-3 * corner:
            spread.append(middle.max() < corner / 2 and line[-1] > max(middle.flat[0], line[1] / 4))
    return bool(spread) and all(spread)


def trimmed(psf: Array) -> Array:
    """`psf` without its border of zeros, and with the same centre."""
    reaches = np.abs(np.argwhere(psf) - np.array(psf.shape) // 2).max(axis=0)
    return fitted(psf, tuple(2 * reaches + 1))


def centroid(psf: Array) -> Array:
    """The offset of the centre of mass from the centre."""
    moments = [
        np.einsum(psf, range(psf.ndim), [axis]) @ (np.arange(side) - side // 2)
        for axis, side in enumerate(psf.shape)
    ]
    return np.array(moments) / psf.sum()


def shifted(array: Array, offset: Array) -> Array:
    """`array` moved by any part of a pixel, with a windowed sinc. Zeros come in at the edges."""
    from scipy.ndimage import convolve1d

    for axis in np.flatnonzero(offset):
        reach = 5 + math.ceil(abs(offset[axis]))
        places = np.arange(-reach, reach + 1) - offset[axis]
        taps = np.sinc(places) * np.sinc(places / 5) * (np.abs(places) < 5)
        array = convolve1d(array, taps / taps.sum(), axis, mode="constant")
    return array


def placed(psf: Array, centre: Array, limits: tuple[int, ...]) -> Array:
    """A non-negative `psf`, moved by whole pixels to bring its centre of mass near `centre`.

    It is moved no farther than keeps it within sides of `limits`.
    """
    below = np.array(psf.shape) // 2
    above, reaches = np.array(psf.shape) - 1 - below, np.array(limits) // 2
    moves = np.clip(np.rint(centre - centroid(psf)), below - reaches, reaches - above).astype(int)
    return trimmed(np.roll(fitted(psf, limits), moves, tuple(range(psf.ndim))))


def recentred(psf: Array, centre: Array) -> Array:
    """`psf`, moved by a part of a pixel so that its centre of mass is at `centre`."""
    floor, psf = min(psf.min(), 0), np.pad(psf, 2)
    # Cutting off what overshoots moves the centre a little again.
    for _ in range(2):
        psf = np.maximum(shifted(psf, centre - centroid(psf)), floor)
    psf = np.where(np.abs(psf) > 1e-7 * psf.max(), psf, 0)
    return psf / psf.sum()


def registered(psfs: list[Array]) -> list[Array]:
    """Found PSFs of several channels, centred exactly, so that the channels stay aligned."""
    return [trimmed(recentred(psf, np.zeros(psf.ndim))) for psf in psfs] if psfs[1:] else psfs


def rebinned(psf: Array, ratios: tuple[float, ...], shape: tuple[int, ...]) -> Array:
    """The light of `psf` that falls in each of `shape` voxels, `ratios` times as long as its own.

    Along each axis the running sum is interpolated at the new voxels' faces, which keeps the flux.
    """
    from scipy.interpolate import CubicSpline

    for axis, (ratio, side) in enumerate(zip(ratios, shape, strict=True)):
        count = psf.shape[axis]
        faces = np.arange(count + 1) - count // 2 - 0.5
        wanted = np.clip((np.arange(side + 1) - side // 2 - 0.5) * ratio, faces[0], faces[-1])
        shares = np.diff(CubicSpline(faces, np.tri(count + 1, count, -1))(wanted), axis=0)
        psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
    return psf


def shrunk(psf: Array, scale: float) -> Array:
    """The PSF at this share of its width."""
    smaller = rebinned(psf, (1 / scale,) * psf.ndim, psf.shape).clip(min(psf.min(), 0))
    return smaller / smaller.sum()


def resample(psf: Any, spacing: Any, to: Any) -> Array:
    """A PSF on another grid. Each new voxel gets the light that falls in it.

    Parameters
    ----------
    psf
        One to three axes, centred at index `size // 2`.
    spacing, to
        Its voxel size and the wanted one, in the same unit: one number, or one for each axis.

    Examples
    --------
    >>> import fastflex as ff
    >>> ff.psf.resample(ff.psf.gaussian((6, 2, 2)), (0.1, 0.1, 0.1), (0.3, 0.1, 0.1)).shape
    (17, 17, 17)
    """
    given = checked_psf("psf", psf)
    old, new = lengths("spacing", spacing, given.ndim), lengths("to", to, given.ndim)
    ratios = tuple(after / before for before, after in zip(old, new, strict=True))
    spans = [count / ratio for count, ratio in zip(given.shape, ratios, strict=True)]
    if math.prod(span + 2 for span in spans) > MOST_SAMPLES:
        raise ValueError(f"the PSF would be too large at {new}; give spacing and to in one unit")
    result = rebinned(given, ratios, tuple(math.ceil(span - 1e-6) | 1 for span in spans))
    # The spline overshoots beside a sharp edge.
    result = np.maximum(result, 0) if given.min() >= 0 else result
    return result / result.sum()
