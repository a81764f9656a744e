"""A rough scene, found where the picture is too far from the model for the rounds to cope.

    min over u of  Σ φ(Au - z) + Σ w·‖∇u‖

Total variation does not ring, however high an edge is. With black at 0 and white at 1, the weight w
falls as 1/u² above white, so a lamp costs no more for being bright, and is found from the skirt of
its blur. φ is quadratic within the noise and has a bounded slope beyond it, so the scene does not
bend to pixels that no blur can have made. Those then lose their say altogether. The scene also has
a floor, at no light.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._imaging.fourier import backward, forward
from fastflex._kernels import sketch as passes
from fastflex._kernels.runtime import Call, launch
from fastflex._restore.domain import Domain, reach
from fastflex._restore.frame import volume_shape
from fastflex._restore.outliers import Variance
from fastflex._restore.pixels import fill_smoothly, sample
from fastflex._restore.spectrum import centred, squared_frequency
from fastflex._restore.stencils import spread
from fastflex._support.checks import Array

# Noise counts as at least this share of white, as a sketch leaves out faint texture.
_LEAST_NOISE = 0.004
# A pixel is missed by up to so many deviations, and this share of the contrast within two pixels.
_DEVIATIONS, _CONTRAST = 5.0, 0.1
# Somewhere in a stretch of stray pixels, the sketch misses by this many times as much.
_CLEAR = 2.5
# An eager sketch follows a true scene to within this share of as much.
_CLOSE = 0.75
# Strays are one group if they are linked by reaches of so many pixels.
_NEAR = 5
# Pixels begin to lose their say after this share of the turns. The tolerance is renewed so often.
_GIVING, _EVERY = 0.2, 12
# The scene may be darker than black by this share of white, and as dark as no light.
_DARKER = 0.1
# How many times tighter the scene is tied to its floor than the steps are to their target.
_RIDGE = 0.5
# The share of the pixels at each end that is too wild to count as black or white.
_WILD = 0.002
# A tile's side by the number of axes, if the PSF does not call for more.
_SIDE = {1: 1 << 16, 2: 384, 3: 96}
# Multiply-adds, or their equal in time, for each pixel of a pass.
_WORK = 30

Place = tuple[slice, ...]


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
        wild = int(_WILD * some.size)
        return (float(some[wild]), float(some[-1 - wild])) if some.size else (0.0, 0.0)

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


@dataclass(frozen=True)
class Course:
    """How a sketch is drawn. Each pair goes geometrically from the first turn to the last."""

    turns: int
    #: How many times tighter the blur is tied to its target than the steps are to theirs.
    ratios: tuple[float, float]
    #: The size up to which a turn flattens steps.
    thresholds: tuple[float, float]
    #: The hardest that a pixel can pull, and the pull of a miss by one deviation. An edge's is 1.
    caps: tuple[float, float]
    trust: float


#: A course on which strays lose their say before the scene has bent to them.
WARY = Course(turns=48, ratios=(3, 100), thresholds=(0.3, 0.1), caps=(2, 200), trust=5)
#: A course that follows the data as far as any scene can.
EAGER = Course(turns=100, ratios=(3, 300), thresholds=(6, 0.5), caps=(1e3, 1e9), trust=15)


class Sketch:
    """The sketch of a window. `scene` and `blurred` lie over a domain, and have white at 1."""

    def __init__(
        self, channel: Channel, window: Place, black: float, white: float, course: Course
    ) -> None:
        self.black, self.span = black, white - black
        light, holes = (channel.light[window] - black) / self.span, channel.holes[window]
        self.domain, self.threads = (
            Domain.around(light.shape, channel.psf, "unknown"),
            channel.threads,
        )
        taps = centred(channel.psf.astype(np.float32), self.domain.shape)
        self._transfer = forward(taps, self.threads)
        fill_smoothly(light, holes)
        self._data = self.domain.mirrored(light)
        self._noise = np.maximum(channel.noise(window) / self.span, _LEAST_NOISE)
        self._precision = self._padded(np.where(holes, 0, course.trust / self._noise), np.float32)
        self._sides = self._padded(channel.sides[window], np.int8)
        self.scene, self.blurred = self._data.copy(), self._data.copy()
        self._floor = min((channel.zero - black) / self.span, -_DARKER)
        self._draw(course)

    def blur(self, scene: Array) -> Array:
        """The blur over the window of a scene over the domain."""
        spectrum = forward(scene, self.threads) * self._transfer
        return backward(spectrum, self.domain.shape, self.threads)[self.domain.inside]

    def missed(self, clear: float = _CLEAR) -> Array:
        """The stretches that lie beyond the tolerance, and `clear` times somewhere."""
        errors = self._misses() / self._tolerance()
        return connected(errors > 1, errors > clear)

    def failed(self) -> Array:
        """The pixels of the window that the sketch does not follow closely."""
        return self._misses() > _CLOSE * self._tolerance()

    def departures(self, light: Array) -> Array:
        """How many tolerances this light over the window lies from the blur."""
        misses = (light - self.black) / self.span - self.blurred[self.domain.inside]
        return np.abs(misses) / self._tolerance()

    def _draw(self, course: Course) -> None:
        """Take the turns of ADMM."""
        shape, ndim = self.domain.shape, self.scene.ndim
        axes = np.flatnonzero(volume_shape((1,) * ndim, fill=0))
        squares, tolerance = squared_frequency(shape), np.ones(shape, np.float32)
        fitted, pulls = self._data.copy(), np.zeros(shape, np.float32)
        pixels = self._data, self._precision, self._sides, tolerance, fitted, pulls
        steps = np.stack([np.roll(self.scene, -1, axis) - self.scene for axis in range(ndim)])
        steps = steps.reshape(ndim, *volume_shape(shape))
        step_pulls, first = np.zeros_like(steps), int(_GIVING * course.turns)
        floor = self.scene.copy(), np.zeros(shape, np.float32), self._floor
        start, end = np.transpose([course.ratios, course.thresholds, course.caps])
        plan = np.geomspace(start, end, course.turns)
        for turn, (ratio, threshold, cap) in enumerate(plan.tolist()):
            if turn >= first and (turn - first) % _EVERY == 0:
                tolerance[self.domain.inside] = self._tolerance()
            tie, giving = 1 / threshold, float(turn >= first)
            self._launch(passes.split_data, self.blurred, *pixels, ratio * tie, cap, giving)
            self._launch(passes.split_steps, self.scene, axes, steps, step_pulls, tie)
            self._launch(passes.gather, self.scene, axes, steps, step_pulls, tie, *floor, _RIDGE)
            spectra = [forward(target, self.threads) for target in (self.blurred, self.scene)]
            self._launch(passes.divide, *spectra, self._transfer, squares, ratio, _RIDGE)
            self.blurred, self.scene = (backward(each, shape, self.threads) for each in spectra)

    def _misses(self) -> Array:
        """How far each pixel lies from the blur: 0 at holes and at bounds that hold."""
        inside = self.domain.inside
        misses = self._data[inside] - self.blurred[inside]
        misses[(self._precision[inside] == 0) | (self._sides[inside] * misses < 0)] = 0
        return np.abs(misses, out=misses)

    def _tolerance(self) -> Array:
        """By how much the sketch may miss a sound pixel. Usual misses count as noise."""
        blurred = self.blurred[self.domain.inside]
        contrast = spread(blurred, np.maximum, 2) - spread(blurred, np.minimum, 2)
        usual = np.sort(sample(self._misses() / self._noise, 4096))
        scale = max(float(usual[int(0.8 * len(usual))]) / 1.28, 1)
        return _DEVIATIONS * scale * self._noise + _CONTRAST * contrast

    def _padded(self, frame: Array, dtype: type) -> Array:
        whole: Array = np.zeros(self.domain.shape, dtype)
        whole[self.domain.inside] = frame
        return whole

    def _launch(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a pass, with images and spectra laid out as volumes."""
        ndim = self.scene.ndim
        laid = [
            a.reshape(volume_shape(a.shape)) if np.ndim(a) == ndim and a.dtype != np.intp else a
            for a in arguments
        ]
        planes = volume_shape(self.domain.shape)[0]
        launch(Call(kernel, *laid), planes, self.threads, _WORK * math.prod(self.domain.shape), 1)


def confirmed(missed: Array, *signs: Array) -> Array:
    """The groups of pixels that a wary sketch `missed`, if they show each of these `signs`.

    A wary sketch outlines strays well, but it also misses fine and bright detail of the scene. So
    one sign is that an eager sketch has failed there too.
    """
    groups = spread(missed, np.maximum, _NEAR)
    for sign in signs:
        groups = connected(groups, sign)
    return missed & groups


def connected(chosen: Array, seeds: Array) -> Array:
    """The connected stretches of the chosen pixels that hold a seed."""
    import scipy.ndimage

    labels, count = scipy.ndimage.label(chosen, np.ones((3,) * chosen.ndim))
    return (np.bincount(labels[seeds & chosen], minlength=count + 1) > 0)[labels]
