"""Pixels that the blur cannot have made.

A filter K keeps the frequencies that the PSF all but blocks. Scaled to a unit centre, it gives each
pixel's error when predicted from all the others. An outlier's error is far beyond the noise, and
beyond what an edge or a point of the contrast seen there would leave. The clearest outliers are
replaced by their predictions, which uncovers the next, until there are none. A large picture is
searched in blocks, so that a stubborn flaw costs only its own block more passes.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.fft

from fastflex._imaging.fourier import fast_size
from fastflex._kernels.restore.screening import window_extremes
from fastflex._restore.completion import Completion
from fastflex._restore.domain import Domain, reach
from fastflex._restore.frame import volume_shape
from fastflex._restore.pixels import fill_smoothly, sample_places
from fastflex._restore.spectrum import centred, power, squared_frequency
from fastflex._support.checks import Array

# K keeps the frequencies ω at which the PSF's gain is below this much times ω.
_BLOCKED = 0.03
# An outlier's error is this many deviations of the noise at least, and so many once it is found.
_SURE, _STILL = 6.0, 4.0
# It is this many times what a point of light would leave, and an edge leaves this share of that.
_SHARPER, _EDGE = 1.6, 0.3
# Local contrast is measured within this many pixels.
_NEAR = 2
# Rare errors may be this many times what normal noise gives, as after compression.
_HEAVY_TAILS = 1.8
# In one pass, only errors of this share of the largest nearby are judged: the rest may be echoes.
_CLEAREST = 0.35
# The passes end when no outlier is more than this many deviations beyond the least.
_MILD, _MOST_PASSES = 6.0, 16
_MARGIN = 12
_BATCH = 1 << 14
# The side of a block by the number of axes. It is also at least so many times its overlap.
_BLOCK, _HALOS = {1: 1 << 19, 2: 768, 3: 192}, 10

Place = tuple[slice, ...]

#: The noise's variance at some flat indices of the frame, if the light there were as given.
Variance = Callable[[Array, Array], Array]


def screen(
    light: Array, holes: Array, spared: Array | None, psf: Array, variance: Variance, threads: int
) -> Array:
    """Find the outliers of a channel, and overwrite them and the `holes` with predictions.

    No `spared` pixel is taken for one.
    """
    if holes.any():
        fill_smoothly(light, holes)
    excluded, found = holes if spared is None else holes | spared, np.empty(light.shape, bool)
    if len(blocks := list(_blocks(light.shape, psf))) == 1:
        return _screen_block(light, holes, excluded, psf, variance, threads)
    for outer, inner in blocks:
        block, gaps, skipped = (array[outer].copy() for array in (light, holes, excluded))
        local = partial(_in_block, variance, light.shape, outer)
        strays = _screen_block(block, gaps, skipped, psf, local, threads)
        found[outer][inner], light[outer][inner] = strays[inner], block[inner]
    return found


def _blocks(shape: tuple[int, ...], psf: Array) -> Iterator[tuple[Place, Place]]:
    """Overlapping blocks of a picture, and within each the part that it is searched for."""
    axes = []
    for size, width in zip(shape, reach(psf), strict=True):
        halo = 2 * width + _MARGIN
        count = max(round(size / max(_BLOCK[len(shape)], _HALOS * halo)), 1)
        pieces = []
        for start, stop in itertools.pairwise(size * k // count for k in range(count + 1)):
            first = max(start - halo, 0)
            pieces.append(
                (slice(first, min(stop + halo, size)), slice(start - first, stop - first))
            )
        axes.append(pieces)
    for block in itertools.product(*axes):
        yield tuple(outer for outer, _ in block), tuple(inner for _, inner in block)


def _in_block(
    variance: Variance, shape: tuple[int, ...], block: Place, places: Array, light: Array
) -> Array:
    """The variance at flat indices into a block of a frame of this shape."""
    at = np.unravel_index(places, [part.stop - part.start for part in block])
    moved = tuple(index + part.start for index, part in zip(at, block, strict=True))
    return variance(np.ravel_multi_index(moved, shape), light)


def _screen_block(
    light: Array, holes: Array, excluded: Array, psf: Array, variance: Variance, threads: int
) -> Array:
    found = np.zeros(light.shape, bool)
    if min(light.shape) < 2 * _NEAR + 1 or holes.all():
        return found
    search = _Search(light, psf, variance, threads)
    if not holes.any() and not search.outliers(excluded, found).size:
        return found
    taken, given = [np.empty(0, np.intp)], [np.empty(0, np.float32)]
    for turn in range(_MOST_PASSES):
        search.predict(holes | found)
        if not (new := search.outliers(excluded, found)).size:
            break
        found.ravel()[new] = True
        taken.append(new)
        given.append(light.ravel()[new])
        search.replace(new)
        if search.worst < _MILD and turn >= 2:
            break
    if new.size:
        search.predict(holes | found)
    places, values = np.concatenate(taken), np.concatenate(given)
    innocent = search.agrees(places, values)
    found.ravel()[places[innocent]] = False
    light.ravel()[places[innocent]] = values[innocent]
    return found


class _Search:
    """A channel whose `light` is predicted in place, and the errors of its pixels."""

    def __init__(self, light: Array, psf: Array, variance: Variance, threads: int) -> None:
        shape = tuple(fast_size(size + _MARGIN) for size in light.shape)
        self.domain = Domain(light.shape, shape, (("unknown", "unknown"),) * light.ndim)
        self.light, self.psf, self.variance = light, psf, variance
        self.data = Completion(self.domain, np.eye(1), threads)
        self.data.data.append(self.data.forward(self.domain.mirrored(light)))
        self.transfer = self.data.forward(centred(psf.astype(np.float32), shape))
        stiffness = _BLOCKED**2 * squared_frequency(shape) + np.float32(1e-12)
        self.gain = stiffness / (stiffness + power(self.transfer))
        self.centre = float(self.gain.mean())
        self.canvas = self.data.canvas()
        self.sampled = sample_places(light.shape, 4096)
        #: The errors' scale over the noise's, and the last outliers' greatest excess in that unit.
        self.scale = self.worst = 1.0
        self._point: tuple[float, float] | None = None

    def predict(self, holes: Array) -> None:
        """Predict these pixels, and the margins, from the others."""
        self.data.leave_out(holes[None], self.light[None])
        noise = math.sqrt(np.median(self._variance(self.sampled)))
        np.multiply(self.gain, self.data.data[0], out=self.canvas.spectrum)
        self.data.fill([self.canvas], [self.gain], [noise], 1e-3, 15, same_systems=True)
        self.light[holes] = self.data.values[0]

    def replace(self, places: Array) -> None:
        """Start new outliers from their surroundings, since a wild one would swamp float32."""
        self.light.ravel()[places] = self._medians(places)
        self.data.data[0] = self.data.forward(self.domain.mirrored(self.light))

    def outliers(self, excluded: Array, found: Array) -> Array:
        """The flat indices of the clearest outliers that are neither excluded nor found yet."""
        judged = self.sampled[~(excluded.ravel()[self.sampled] | found.ravel()[self.sampled])]
        if not judged.size:
            return judged
        errors = self._errors()
        sizes = np.abs(errors)
        sizes *= np.float32(1 / self.centre)
        # The noise may be correlated, and the scene leaks through K: errors set their own scale.
        deviations = np.sqrt(self._variance(judged))
        ratios = sizes.ravel()[judged] / deviations
        usual, rare = _quantile(ratios, 0.8) / 1.28, _quantile(ratios, 0.99) / 2.58
        self.scale = max(min(rare, _HEAVY_TAILS * usual), usual, 1 / math.sqrt(self.centre))
        places = np.flatnonzero(sizes > _SURE * self.scale * deviations.min())
        places = places[~(excluded.ravel()[places] | found.ravel()[places])]
        darkest = extremes(self.light, places, _NEAR)[0]
        least = _SURE * self.scale * np.sqrt(self.variance(places, darkest))
        places = places[sizes.ravel()[places] > least]
        places = places[sizes.ravel()[places] >= _CLEAREST * extremes(sizes, places, _NEAR)[1]]
        if not places.size:
            return places

        # A picture that is sharper than its PSF allows has errors at all of its edges.
        contrasts = self._contrasts(judged)
        strong = contrasts >= _quantile(contrasts, 0.75)
        shares = (
            np.maximum(ratios - 3 / math.sqrt(self.centre), 0) * deviations / (contrasts + 1e-12)
        )
        sharpness = min(4 * _quantile(shares[strong], 0.75), 0.6)
        of_contrast, of_response = self._point_errors()
        size, contrast = sizes.ravel()[places], self._contrasts(places)
        kept = size > max(_EDGE * of_contrast, sharpness) * contrast
        places, size, contrast = places[kept], size[kept], contrast[kept]

        # An outlier stands out from its surroundings on the side of its error. Its echoes do not.
        medians = self._medians(places)
        noise = self.scale * np.sqrt(
            self.variance(places, (medians + self.light.ravel()[places]) / 2)
        )
        height = np.sign(errors.flat[places]) * (self.light.ravel()[places] - medians)
        size -= _SURE * noise
        alone = (sizes.ravel()[places] == extremes(sizes, places, _NEAR)[1]) & (
            size > of_contrast * contrast
        )
        alone &= sizes.ravel()[places] < 1.5 * contrast
        kept = (size > _EDGE * of_contrast * contrast) & (
            alone | (height > size / 2 + _STILL * noise)
        )
        places, size, contrast, noise = places[kept], size[kept], contrast[kept], noise[kept]

        sure = size > of_contrast * contrast
        if not sure.all():
            sizes[...] = found
            sure |= extremes(sizes, places, 1)[1] > 0
            response = np.abs(self._errors(back=True), out=sizes)
            widths = np.minimum(reach(self.psf), _MARGIN) + 1
            sure |= size > of_response * extremes(response, places, widths)[1]
        self.worst = float((size / noise)[sure].max(initial=0))
        return places[sure]

    def agrees(self, places: Array, values: Array) -> Array:
        """Whether these values are close enough to their predictions."""
        if not places.size:
            return np.zeros(0, bool)
        allowed = _STILL * self.scale * np.sqrt(self._variance(places))
        allowed += _EDGE * self._point_errors()[0] * self._contrasts(places)
        return np.abs(values - self.light.ravel()[places]) < allowed

    def _point_errors(self) -> tuple[float, float]:
        """The most error that a point may leave, over its contrast and over its response AᵀKz."""
        if self._point is None:
            shape = tuple(
                min(n, scipy.fft.next_fast_len(2 * m + 16))
                for n, m in zip(self.domain.shape, self.psf.shape, strict=True)
            )
            transfer = scipy.fft.rfftn(centred(self.psf, shape))
            stiffness = _BLOCKED**2 * squared_frequency(shape) + 1e-12
            passed = stiffness / (stiffness + power(transfer)) * transfer
            error = _SHARPER * np.abs(scipy.fft.irfftn(passed, shape)).max() / self.centre
            response = scipy.fft.irfftn(passed * transfer.conj(), shape).flat[0]
            self._point = float(error / self.psf.max()), float(error / response)
        return self._point

    def _errors(self, back: bool = False) -> Array:
        """Kz, or AᵀKz if taken `back`, as a view that lasts until the canvas is next used."""
        spectrum = self.canvas.spectrum
        if back:
            np.conjugate(self.transfer, out=spectrum)
            spectrum *= self.gain
        np.multiply(spectrum if back else self.gain, self.data.data[0], out=spectrum)
        self.canvas.backward()
        return self.canvas.pixels[self.domain.inside]

    def _variance(self, places: Array) -> Array:
        return self.variance(places, self.light.ravel()[places])

    def _contrasts(self, places: Array) -> Array:
        low, high = extremes(self.light, places, _NEAR)
        return high - low

    def _medians(self, places: Array) -> Array:
        """The median of the light on a wide, sparse grid around each of these places."""
        shape = self.light.shape
        steps = range(-6, 7, {1: 1, 2: 2, 3: 3}[len(shape)])
        offsets = np.array(list(itertools.product(steps, repeat=len(shape)))).T[:, None]
        medians = np.empty(len(places), np.float32)
        for start in range(0, len(places), _BATCH):
            centres = np.array(np.unravel_index(places[start : start + _BATCH], shape))
            around = np.abs(centres[..., None] + offsets)
            ends = np.array(shape)[:, None, None] - 1
            around = np.ravel_multi_index(tuple(ends - np.abs(ends - around)), shape, "clip")
            middle = offsets.shape[-1] // 2
            medians[start : start + _BATCH] = np.partition(self.light.ravel()[around], middle)[
                :, middle
            ]
        return medians


def _quantile(values: Array, share: float) -> float:
    rank = int(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def extremes(values: Array, places: Array, widths: int | Array) -> tuple[Array, Array]:
    """The least and the greatest of the values within so many pixels of each flat index."""
    low, high = np.empty((2, len(places)), np.float32)
    reaches = np.array(volume_shape(np.broadcast_to(widths, values.ndim).tolist(), fill=0))
    volume = values.reshape(volume_shape(values.shape))
    window_extremes(volume, np.ascontiguousarray(places), reaches, low, high)
    return low, high
