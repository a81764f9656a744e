"""What was laid over the picture after the blur: text, scratches, dust, bad lines and borders.

Their pixels vouch for each other, so none stands out alone as an outlier does. But their edges are
sharper than the PSF allows, and a sketch of the scene cannot follow them.
"""

from dataclasses import replace

import numpy as np

from fastflex._kernels.restore.sketch import greatest_bends
from fastflex._restore.channel import Channel
from fastflex._restore.frame import AXES, volume_shape
from fastflex._restore.outliers import extremes
from fastflex._restore.sketch import EAGER, WARY, Sketch, confirmed
from fastflex._restore.stencils import spread
from fastflex._support.checks import Array

# A bend is a second difference. Few blurred photographs have one of this share of their range, and
# one that has outliers is searched from the second share on.
_SHARPEST, _SUSPECT = 0.55, 0.3
# A bright point may bend more. Over the contrast within two pixels, an overlay's bend is this many
# times a point's, or at least the second share.
_POINT, _STEP = 1.4, 0.8
# Noise adds so many of its deviations to a bend.
_NOISE = 5 * 6**0.5
# A border is flat to within this share of the range. Compression makes it ring by the second share,
# for so many pixels beside the picture.
_FLAT, _RINGING, _RIM = 0.01, 0.08, 6
# It has so many pixels on the frame's edge, and this share of its outline is too sharp.
_LEAST_EDGE, _SEAM = 8, 0.3
# What covers more than this share of the frame is a sky around sharp objects.
_MOST_BORDER = 0.75


def find_overlays(
    channel: Channel, predicted: Array, outliers: Array, fills: Array
) -> tuple[Array, Array] | None:
    """The pixels of overlays, and those of them that are a border, if anything is too sharp.

    `predicted` is the channel's light with predictions at its holes and `outliers`. Among the holes
    are the `fills`, whose rim may be a blend of fill and picture.
    """
    black, white = channel.black_and_white()
    sharpest = _SUSPECT if outliers.any() else _SHARPEST
    if white <= black or (sharp := _too_sharp(channel, predicted, white - black, sharpest)) is None:
        return None

    def strays_beside(holes: Array) -> Array:
        """The pixels that a sketch cannot follow, in the tiles where something is too sharp."""
        strays, rest = np.zeros(holes.shape, bool), replace(channel, holes=channel.holes | holes)
        for window, own in channel.windows(sharp, whole=True):
            if (missed := Sketch(rest, window, black, white, WARY).missed()).any():
                failed = Sketch(rest, window, black, white, EAGER).failed()
                found = confirmed(missed, failed, sharp[window] | outliers[window])
                strays[window][own] = (found | missed & spread(fills[window], np.maximum, 2))[own]
        return strays

    strays = strays_beside(outliers)
    seams = strays | outliers | sharp if strays.any() else outliers
    if (border := _border(channel, seams, white - black)).any():
        strays = strays_beside(border)
    return strays | border, border


def _too_sharp(channel: Channel, light: Array, span: float, sharpest: float) -> Array | None:
    """Where the light bends more than the blur of a scene of this range would, if anywhere."""
    sharp, psf, greatest = None, np.pad(channel.psf, 2), np.zeros(3, np.float32)
    greatest_bends(light.reshape(volume_shape(light.shape)), greatest)
    for axis, bend in enumerate(greatest.take(AXES[light.ndim])):
        taps = np.abs(np.diff(psf, 2, axis))
        if bend <= (most := span * min(taps.sum() / 2, sharpest)):
            continue
        bends = np.zeros(light.shape, np.float32)
        bends.swapaxes(0, axis)[1:-1] = np.abs(np.diff(light, 2, axis)).swapaxes(0, axis)
        places = np.flatnonzero((bends > most) & ~channel.holes)
        sizes = bends.ravel()[places]
        sizes -= _NOISE * np.sqrt(channel.variance(places, light.ravel()[places]))
        low, high = extremes(light, places, 2)
        point = min(_POINT * taps.max() / channel.psf.max(), _STEP) * (high - low)
        if (places := places[(sizes > most) & (bends.ravel()[places] > point)]).size:
            sharp = np.zeros(light.shape, bool) if sharp is None else sharp
            sharp.ravel()[places] = True
    return sharp


def _border(channel: Channel, strays: Array, span: float) -> Array:
    """The darkest or the lightest flat stretches at the frame's edge, if strays outline them."""
    import scipy.ndimage

    light, border = channel.light, np.zeros(strays.shape, bool)
    edge = np.ones(light.shape, bool)
    edge[(slice(1, -1),) * light.ndim] = False
    if not strays.any() or not edge.any():
        return border
    seams, everywhere = spread(strays, np.maximum, 1), tuple(slice(0, n) for n in light.shape)
    noise, best = 3 * channel.noise(everywhere), _SEAM
    for level in np.quantile(light[edge], [0.05, 0.95]).tolist():
        away = np.abs(light - level) - noise
        labels, count = scipy.ndimage.label(away < _FLAT * span)
        flat = (np.bincount(labels[edge & (labels > 0)], minlength=count + 1) >= _LEAST_EDGE)[
            labels
        ]
        flat |= spread(flat, np.maximum, _RIM) & (away < _RINGING * span)
        # A line across flat ground does not bound it.
        closed = spread(spread(flat, np.maximum, 2), np.minimum, 2)
        labels, count = scipy.ndimage.label(closed)
        outline = closed & spread(~closed & ~channel.holes, np.maximum, 1)
        length, sharp = (
            np.bincount(labels[part], minlength=count + 1) for part in (outline, outline & seams)
        )
        shares = sharp / np.maximum(length, 1)
        # Flat sky beside a border shares its seam, but has other edges too.
        if shares.max() > best and (found := (shares > _SEAM)[labels]).mean() < _MOST_BORDER:
            border, best = found, float(shares.max())
    return border & ~channel.holes
