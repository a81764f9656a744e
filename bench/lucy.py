"""The peer of `deblur`: Richardson-Lucy as a well-read user would write it.

It works in float32 with stored spectra. It has the inertia of Biggs and Andrews (1997), and a free
scene beyond the frame (Bertero and Boccacci, 2005). It is told all that `deblur` is told.
"""

import math
from functools import partial

import numpy as np
import scipy.fft


def transfer(psf, shape, workers=1):
    kernel = np.zeros(shape, np.float32)
    places = [(np.arange(m) - m // 2) % n for m, n in zip(psf.shape, shape, strict=True)]
    np.add.at(kernel, np.ix_(*places), psf / psf.sum())
    return scipy.fft.rfftn(kernel, workers=workers)


def products(psf, frame, shape, workers):
    """The blur on a periodic domain, and its adjoint. `psf` may be the `psfs` of a `Grid`."""

    def filtered(values, gains):
        spectrum = scipy.fft.rfftn(values, workers=workers)
        spectrum *= gains
        return scipy.fft.irfftn(spectrum, shape, workers=workers, overwrite_x=True)

    if psf.ndim == len(frame):
        forward = transfer(psf, shape, workers)
        return partial(filtered, gains=forward), partial(filtered, gains=forward.conj())
    places = [
        np.roll(np.arange(m) - (m - n) // 2, -((m - n) // 2))
        for n, m in zip(frame, shape, strict=True)
    ]
    tiles = []
    for tile in np.ndindex(psf.shape[: len(frame)]):
        hats = (
            np.interp((at + 0.5) * count / n - 0.5, range(count), np.eye(count)[k])
            for k, count, n, at in zip(tile, psf.shape, frame, places, strict=False)
        )
        tiles.append((math.prod(np.ix_(*hats)).astype(np.float32), transfer(psf[tile], shape)))
    return (
        lambda scene: sum(filtered(share * scene, gains) for share, gains in tiles),
        lambda ratio: sum(share * filtered(ratio, gains.conj()) for share, gains in tiles),
    )


def iterates(image, psf, periodic=False, weights=1.0, workers=1):
    """The scenes over the frame, from a flat start. `weights` scale each pixel's likelihood."""
    sizes = zip(image.shape, psf.shape[-image.ndim :], strict=True)
    shape = [n if periodic else scipy.fft.next_fast_len(n + m - 1, real=True) for n, m in sizes]
    blur, adjoint = products(psf, image.shape, shape, workers)
    frame, ratio = tuple(map(slice, image.shape)), np.zeros(shape, np.float32)
    ratio[frame] = weights = np.float32(weights)
    seen, data = adjoint(ratio), weights * image.clip(0).astype(np.float32)
    seen = (seen > 0.01 * seen.max()) / np.maximum(seen, 0.01 * seen.max())
    ahead = scene = np.full(shape, image.mean(), np.float32)
    floor, move = np.float32(1e-6 * image.mean()), None
    while True:
        np.divide(data, np.maximum(blur(ahead)[frame], floor), out=ratio[frame])
        last, scene = scene, ahead * np.where(seen, adjoint(ratio) * seen, 1)
        yield scene[frame]
        before, move = move, scene - ahead
        share = 0 if before is None else np.vdot(move, before) / (np.vdot(before, before) + 1e-30)
        ahead = np.maximum(scene + np.float32(np.clip(share, 0, 1)) * (scene - last), scene / 5)


def best_gain(case, most=1000):
    """Its gain on a `Case`, stopped where the truth says that it is best."""
    options, best, when = case.options, -np.inf, 0
    gamma, noise = options.get("gamma", 1), options.get("noise")
    weights = (noise.min() / noise) ** 2 if np.ndim(noise) else 1.0
    periodic = options.get("boundary") == "periodic"
    scenes = iterates(case.observed.clip(0) ** gamma, case.psf, periodic, weights)
    for count, scene in zip(range(most), scenes, strict=False):
        best, when = max((best, when), (case.gain(scene.clip(0) ** (1 / gamma)), count))
        if count > 1.2 * when + 10:
            break
    return best
