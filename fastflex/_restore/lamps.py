"""Sources so bright that the camera clipped their blur: lamps, windows, glints and stars.

Only the skirt of such a blur is seen, and the rounds would need thousands of steps to find the
source from it. So it is sketched first. What the sketch has above white is taken to be the lamps,
and the rounds are left with a scene of ordinary contrast. White that no lamp explains is paint.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastflex._imaging import fourier
from fastflex._restore.channel import Channel
from fastflex._restore.domain import Domain
from fastflex._restore.outliers import Place
from fastflex._restore.sketch import EAGER, WARY, Sketch, confirmed, connected
from fastflex._restore.spectrum import transfer_function
from fastflex._restore.stars import find_stars
from fastflex._restore.stencils import spread
from fastflex._support.checks import Array

# A lamp is sought where this share of a pixel's squared PSF falls on clipped pixels. It may extend
# to where the second share does.
_HIDDEN, _PARTLY_HIDDEN = 0.25, 0.12
# Glare of this share of white dazzles.
_DAZZLING = 0.05
# Somewhere in paint, a wary sketch misses by so many tolerances.
_GROSS = 5.0
# Paint is soft if this share of it is not white. Its rim departs by the second, in tolerances.
_SOFT, _FAINT = 0.15, 0.3
# A lamp is built up slowly, from the little that is seen of it.
_COURSE = replace(EAGER, turns=150, thresholds=(8, 1.2))
# A brief course is enough for what is merely overexposed, up to so many times white.
_BRIEF, _MILD = replace(EAGER, turns=30, thresholds=(2, 0.3)), 3.0


@dataclass(frozen=True)
class Lamps:
    """The lamps of a channel over its frame, and the `glare` that the blur makes of them."""

    light: Array
    glare: Array
    #: The clipped pixels whose light has been found.
    sketched: Array
    #: The pixels at which an error in the glare could pass for a stray.
    dazzled: Array


def take_lamps(channel: Channel, steep: Array) -> Lamps | None:
    """Take the lamps' glare from a channel, write the light that was clipped, and make paint holes.

    A `steep` stretch of white meets the picture in a step. It is paint unless it is a lamp's.
    """
    light, psf, threads, bright = channel.light, channel.psf, channel.threads, channel.sides > 0
    domain = Domain.around(light.shape, psf, "unknown")
    hidden = _hidden(bright, psf, domain, threads)[domain.inside]
    black, white = channel.black_and_white()[0], float(np.median(light[bright]))
    if hidden.max() <= _HIDDEN or white <= black:
        channel.holes[steep] = True
        return None
    stars, starred = find_stars(channel, hidden)
    lamps = Lamps(stars, np.zeros_like(light), np.zeros_like(bright), np.zeros_like(bright))
    if starred.any():
        lamps.glare[...] = _convolved(stars, psf, domain, threads)[domain.inside]
        light -= lamps.glare
        hidden = _hidden(bright & ~starred, psf, domain, threads)[domain.inside]
    sources, steep = hidden > _HIDDEN, steep & ~starred
    del hidden
    rest = replace(channel, holes=channel.holes | starred)
    for window, own in channel.windows(sources):
        sketch, paint = _sketch(rest, window, steep[window], black, white)
        channel.holes[window] |= paint
        _take(sketch, rest, window, own, lamps)
        del sketch
    channel.holes[steep & ~lamps.sketched] = True
    lamps.sketched[channel.holes] = False
    np.greater(lamps.glare, _DAZZLING * (white - black), out=lamps.dazzled)
    return lamps if lamps.sketched.any() or starred.any() else None


def _sketch(
    channel: Channel, window: Place, steep: Array, black: float, white: float
) -> tuple[Sketch, Array | bool]:
    """The sketch of a window, and the paint that it leaves out as holes."""
    draw = partial(Sketch, channel, window, black, white)
    if (sketch := draw(_BRIEF)).scene[sketch.domain.inside].max() <= _MILD:
        return sketch, False
    del sketch
    if not (failed := (sketch := draw(_COURSE)).failed()).any():
        return sketch, False
    paint = confirmed(draw(WARY).missed(_GROSS), failed)
    if not (paint := connected(paint | steep, paint)).any():
        return sketch, False
    channel.holes[window] |= spread(paint, np.maximum, 1)
    sketch = draw(_COURSE)
    departures = sketch.departures(channel.light[window])
    return sketch, _outlined(paint, channel.sides[window] > 0, departures)


def _take(sketch: Sketch, channel: Channel, window: Place, own: Place, lamps: Lamps) -> None:
    """Move to `lamps` what a sketch has above white, in its `own` part of the window."""
    domain, light = sketch.domain, channel.light[window]
    clipped, mine = (channel.sides[window] > 0) & ~channel.holes[window], _with_margins(own, domain)
    found = clipped & mine[domain.inside]
    shares = _hidden(clipped, channel.psf, domain, channel.threads)
    mine[domain.inside] &= shares[domain.inside] > _PARTLY_HIDDEN
    excess = np.maximum(sketch.scene - 1, 0) * mine * np.float32(sketch.span)
    glare = sketch.blur(excess)
    blurred = sketch.black + sketch.span * sketch.blurred[domain.inside]
    np.maximum(light, blurred, out=light, where=found)
    light -= glare
    lamps.glare[window] += glare
    lamps.light[window] += excess[domain.inside]
    lamps.sketched[window] |= found


def _outlined(paint: Array, bright: Array, departures: Array) -> Array:
    """The paint's white pixels, and if its edge is soft, those around that depart from a sketch."""
    if np.count_nonzero(paint & ~bright & (departures > 1)) <= _SOFT * np.count_nonzero(paint):
        return paint & bright
    return paint & bright | spread(paint, np.maximum, 1) & (departures > _FAINT)


def _with_margins(part: Place, domain: Domain) -> Array:
    """A part of the frame as a mask of the domain, with the margins that it borders on."""
    mask = np.ones(domain.shape, bool)
    for axis, (span, size) in enumerate(zip(part, domain.frame, strict=True)):
        lines = mask.swapaxes(0, axis)
        middle = (size + len(lines)) // 2
        if span.start > 0:
            lines[: span.start] = lines[middle:] = False
        if span.stop < size:
            lines[span.stop : middle] = False
    return mask


def _hidden(bright: Array, psf: Array, domain: Domain, threads: int) -> Array:
    """For each pixel of the domain, the share of its squared PSF that falls on bright pixels."""
    return _convolved(bright, psf**2 / (psf**2).sum(), domain, threads, adjoint=True)


def _convolved(
    frame: Array, taps: Array, domain: Domain, threads: int, adjoint: bool = False
) -> Array:
    """The convolution over the domain of a frame with zeros beyond it."""
    spectrum = fourier.forward(domain.padded(frame), threads)
    transfer = transfer_function(taps.astype(np.float32), domain.shape, threads)
    spectrum *= np.conjugate(transfer, out=transfer) if adjoint else transfer
    del transfer
    return fourier.backward(spectrum, domain.shape, threads)
