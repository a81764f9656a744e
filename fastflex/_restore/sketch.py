"""A rough scene, found where the picture is too far from the model for the rounds to cope.

    min over u of  Σ φ(Au - z) + Σ w·‖∇u‖

Total variation does not ring, however high an edge is. With black at 0 and white at 1, the weight w
falls as 1/u² above white, so a lamp costs no more for being bright, and is found from the skirt of
its blur. φ is quadratic within the noise and has a bounded slope beyond it, so the scene does not
bend to pixels that no blur can have made. Those then lose their say altogether. The scene also has
a floor, at no light.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._imaging.fourier import backward, forward
from fastflex._kernels.restore import sketch as passes
from fastflex._kernels.runtime import Call, launch
from fastflex._restore.canvas import Canvas
from fastflex._restore.channel import Channel
from fastflex._restore.domain import Domain
from fastflex._restore.frame import AXES, volume_shape
from fastflex._restore.outliers import Place
from fastflex._restore.pixels import fill_smoothly, sample
from fastflex._restore.spectrum import squared_frequency, transfer_function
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
# Multiply-adds, or their equal in time, for each pixel of a pass.
_WORK = 30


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
        self.domain = Domain.around(light.shape, channel.psf, "unknown")
        self.threads = channel.threads
        psf = channel.psf.astype(np.float32)
        self._transfer = transfer_function(psf, self.domain.shape, self.threads)
        fill_smoothly(light, holes)
        self._data = self.domain.mirrored(light)
        self._noise = np.maximum(channel.noise(window) / self.span, _LEAST_NOISE)
        self._precision = self.domain.padded(np.where(holes, 0, course.trust / self._noise))
        self._sides = self.domain.padded(channel.sides[window], np.int8)
        self._canvas = Canvas((2, *self.domain.shape), self.threads, stack=True)
        self._canvas.pixels[...] = self._data
        self.scene, self.blurred = self._canvas.pixels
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
        shape, canvas = volume_shape(self.domain.shape), self._canvas
        axes = np.array(AXES[self.scene.ndim])
        scene, blurred = canvas.memory.reshape(2, *shape[:-1], -1)
        spectra = canvas.spectrum.reshape(2, *shape[:-1], -1)[::-1]
        symbols = self._transfer, squared_frequency(self.domain.shape)
        transfer, squares = (each.reshape(spectra[0].shape) for each in symbols)
        data, tolerance = self._data.reshape(shape), np.ones_like(self._data)
        given = (each.reshape(shape) for each in (self._precision, self._sides, tolerance))
        pixels = data, *given, data.copy(), np.zeros_like(data)
        steps = np.stack([np.roll(data, -1, axis) - data for axis in axes])
        edges, floor = (axes, steps, np.zeros_like(steps)), (data.copy(), np.zeros_like(data))
        first = int(_GIVING * course.turns)
        start, end = np.transpose([course.ratios, course.thresholds, course.caps])
        plan = np.geomspace(start, end, course.turns)
        for turn, (ratio, threshold, cap) in enumerate(plan.tolist()):
            if turn >= first and (turn - first) % _EVERY == 0:
                tolerance[self.domain.inside] = self._tolerance()
            tie, giving = 1 / threshold, float(turn >= first)
            self._launch(passes.split_data, blurred, *pixels, ratio * tie, cap, giving)
            self._launch(passes.split_steps, scene, *edges, tie)
            self._launch(passes.gather, scene, *edges, tie, *floor, self._floor, _RIDGE)
            canvas.forward()
            self._launch(passes.divide, *spectra, transfer, squares, ratio, _RIDGE)
            canvas.backward()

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

    def _launch(self, kernel: Callable[..., None], *arguments: Any) -> None:
        planes = volume_shape(self.domain.shape)[0]
        launch(Call(kernel, *arguments), planes, self.threads, _WORK * self._data.size, 1)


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
