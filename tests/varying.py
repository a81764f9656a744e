"""A blur that varies over the frame, by its definition."""

import itertools
import math

import numpy as np
import scipy.signal

PADDING = {"periodic": "wrap", "reflect": "symmetric", "zero": "constant"}


def blurred(scene, psfs, boundary="reflect"):
    counts, sides = psfs.shape[: scene.ndim], psfs.shape[scene.ndim :]
    total, pads = 0, [(side - 1 - side // 2, side // 2) for side in sides]
    for tile in np.ndindex(counts):
        hats = [
            np.interp(
                np.arange(size) + 0.5, (np.arange(count) + 0.5) * size / count, np.eye(count)[k]
            )
            for k, count, size in zip(tile, counts, scene.shape, strict=True)
        ]
        padded = np.pad(scene * math.prod(np.ix_(*hats)), pads, PADDING[boundary])
        total = total + scipy.signal.fftconvolve(padded, psfs[tile], "valid")
    return total


def matrix(shape, psfs, boundary):
    units = np.eye(math.prod(shape)).reshape(-1, *shape)
    return np.array([blurred(unit, psfs, boundary).ravel() for unit in units]).T


def grid_of(psf_at, counts):
    """`psf_at` takes a place from -1 to 1 along each axis."""
    places = itertools.product(*(np.linspace(-1, 1, count) for count in counts))
    psfs = list(itertools.starmap(psf_at, places))
    sides = np.max([psf.shape for psf in psfs], axis=0)
    psfs = [np.pad(psf, [(n, n) for n in (sides - psf.shape) // 2]) for psf in psfs]
    return np.reshape(psfs, (*counts, *sides))
