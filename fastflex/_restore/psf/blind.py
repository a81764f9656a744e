"""A sharp picture and its blur, found in turn, from coarse to fine."""

import numpy as np
import scipy.fft

from fastflex._restore.psf.grids import centroid, fitted, rebinned, shifted, trimmed
from fastflex._support.checks import Array


def _spectrum(psf: Array, shape: tuple[int, ...]) -> Array:
    return scipy.fft.rfft2(np.fft.ifftshift(fitted(psf.astype(np.float32), shape)))


def _round(picture: Array, psf: Array, weight: float) -> Array:
    shape, data = picture.shape, scipy.fft.rfft2(picture)
    slopes = sum(np.abs(_spectrum(np.array(d), shape)) ** 2 for d in ([[1, -1]], [[1], [-1]]))
    blur, scene, coupling = _spectrum(psf, shape), picture, 2 * weight
    while coupling < 100:
        steps = np.array([np.roll(scene, -1, axis) - scene for axis in (0, 1)])
        steps *= (steps**2).sum(axis=0) > weight / coupling
        pull = scipy.fft.rfft2(sum(np.roll(steps[a], 1, a) - steps[a] for a in (0, 1)))
        sharp = (blur.conj() * data + coupling * pull) / (np.abs(blur) ** 2 + coupling * slopes)
        scene, coupling = scipy.fft.irfft2(sharp, shape), 3 * coupling
    gram, target = slopes * np.abs(sharp) ** 2 + 2, slopes * sharp.conj() * data
    point, step = psf, 1 / float(np.max(gram))
    for n in range(40):
        slope = scipy.fft.irfft2(gram * _spectrum(point, shape) - target, shape)
        moved = np.maximum(point - step * fitted(np.fft.fftshift(slope), psf.shape), 0)
        point, psf = moved + n / (n + 3) * (moved - psf), moved
    psf = (
        np.where(psf >= 0.05 * psf.max(), psf, 0)
        if psf.any()
        else fitted(np.ones((1, 1)), psf.shape)
    )
    return psf / psf.sum()


def find(picture: Array, side: int, start: Array | None, threads: int) -> Array:
    """The PSF of a picture whose values span about 1."""
    from scipy.ndimage import zoom

    count = max(int(2 * np.log2(side / 5)), 0) if start is None else 0
    psf, weight = np.ones((1, 1)) if start is None else start, 4e-3
    for level in range(count, -1, -1):
        scale = 2 ** (-level / 2)
        shape = (int(side * scale) | 1,) * 2
        psf = np.maximum(rebinned(psf, (2**-0.5 if level < count else 1,) * 2, shape), 0)
        small = np.pad(
            zoom(picture, scale, order=1), shape[0], "linear_ramp", end_values=picture.mean()
        )
        for _ in range(5):
            psf, weight = _round(small, psf, weight), weight / 1.1
        psf = psf if start is not None else shifted(psf, -np.rint(centroid(psf)))
    psf = np.where(psf > 1e-6, psf, 0).astype(np.float64)
    return trimmed(psf / psf.sum())
