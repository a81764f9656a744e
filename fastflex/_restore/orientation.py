"""Whether a PSF is the right way round.

Half a turn, as between convolution and correlation, leaves its power as it is, so no spectrum can
tell. But the wrong phases smear every edge that the right ones gather.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastflex._restore.canvas import Canvas
from fastflex._restore.periodogram import Grid
from fastflex._restore.spectrum import Spectrum, power, transfer_function
from fastflex._support.checks import Array

# So many tiles are compared, through a Wiener filter for so many times the noise's variance.
_TILES, _CAUTION = 4, 3.0


def smear(
    parts: Sequence[Array], grid: Grid, psf: Array, spectrum: Spectrum, noise: float
) -> float:
    """The logarithm of the restored Laplacians' mean size, over that with the PSF turned.

    Both have the same energy, so the smaller is the sparser.
    """
    if np.allclose(psf, np.flip(psf), 0, 0.01 * psf.max()):
        return 0.0
    shape = grid.shape
    turned, scene = transfer_function(psf.astype(np.float32), shape), spectrum.on(shape)
    turned *= scene / (power(turned) * scene + np.float32(_CAUTION * noise**2))
    canvas, sizes = Canvas(shape, 1), np.full(2, 1e-30)
    for part in parts[:: math.ceil(len(parts) / _TILES)]:
        grid.transform(part, canvas)
        seen = canvas.spectrum.copy()
        for index, gains in enumerate((turned.conj(), turned)):
            np.multiply(seen, gains, out=canvas.spectrum)
            canvas.backward()
            sizes[index] += np.abs(canvas.pixels).sum()
    return math.log(sizes[0] / sizes[1])
