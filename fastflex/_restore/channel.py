"""One channel of a picture while its pixels are sorted, and the windows that are sketched."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastflex._restore.domain import reach
from fastflex._restore.outliers import Place, Variance
from fastflex._restore.pixels import sample, tame_range
from fastflex._support.checks import Array

# A tile's side by the number of axes, if the PSF does not call for more.
_SIDE = {1: 1 << 16, 2: 384, 3: 96}


@dataclass(frozen=True)
class Channel:
    """One channel of a picture in working units, as far as its pixels have been sorted."""

    light: Array
    #: The pixels that say nothing, and those that say "at least" (1) or "at most" (-1) their light.
    holes: Array
    sides: Array
    psf: Array
    variance: Variance
    #: No light.
    zero: float
    threads: int

    def noise(self, window: Place) -> Array:
        """The noise's deviation over a window."""
        places = np.ravel_multi_index(tuple(np.ogrid[window]), self.light.shape)
        return np.sqrt(self.variance(places, self.light[window]))

    def black_and_white(self) -> tuple[float, float]:
        """The range of the light, without its wildest pixels."""
        some = np.sort(sample(self.light, 2048)[~sample(self.holes, 2048)])
        return tame_range(some) if some.size else (0.0, 0.0)

    def windows(self, chosen: Array, whole: bool = False) -> Iterator[tuple[Place, Place]]:
        """For each tile, a window around its chosen pixels, and the tile's own part of that.

        A `whole` window holds all of its tile.
        """
        rims, shape = 2 * np.array(reach(self.psf)) + 6, chosen.shape
        counts = np.ceil(shape / np.maximum(_SIDE[chosen.ndim], 6 * rims)).astype(int)
        cuts = [np.linspace(0, n, k + 1).astype(int) for n, k in zip(shape, counts, strict=True)]
        for tile in itertools.product(*map(itertools.pairwise, cuts)):
            first, last = np.transpose(tile)
            if (found := first + np.argwhere(chosen[tuple(map(slice, first, last))])).size:
                low, high = (first, last) if whole else (found.min(axis=0), found.max(axis=0) + 1)
                low, high = np.maximum(low - rims, 0), np.minimum(high + rims, shape)
                own = map(slice, np.maximum(first, low) - low, np.minimum(last, high) - low)
                yield tuple(map(slice, low, high)), tuple(own)
