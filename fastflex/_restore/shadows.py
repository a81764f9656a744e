"""Shadows beside bright things, in an encoded picture that does not quite follow the model.

A few per cent of the bright light is then misplaced. That is more than all the light of a shadow,
and the encoding is steepest there, so it would show as black and coloured rings.
"""

import numpy as np

from fastflex._support.checks import Array

# The share of the surrounding light that may be misplaced.
_MISPLACED = 0.35
# A doubtful pixel has at least this share of the darkest light that was seen around it.
_DARKEST = 0.5


def calm_shadows(
    scene: Array, seen: Array, width: float, misfit: float, clipped: Array | None
) -> None:
    """Give doubtful pixels of the scene the hue that was seen, and no less light than is likely.

    Both arrays are light, with colours on the first axis. The PSF's deviation is `width`, and the
    share `misfit` of the data's errors is not noise. Around `clipped` highlights, all is in doubt.
    `seen` is overwritten.
    """
    import scipy.ndimage

    tiny = 1e-6 * float(seen.max())
    if tiny <= 0:
        return
    side, brightness = 2 * round(2 * width) + 1, scene.mean(axis=0, dtype=np.float32)
    doubt = np.full(brightness.shape, misfit, np.float32)
    if clipped is not None:
        near = scipy.ndimage.maximum_filter(clipped, 3 * side).astype(np.float32)
        doubt = np.maximum(doubt, scipy.ndimage.uniform_filter(near, side))
        del near
    given = np.maximum(seen, tiny, out=seen)
    grey = given.mean(axis=0)
    error = _MISPLACED * doubt * scipy.ndimage.uniform_filter(grey, 2 * side + 1) + tiny
    weakest = (
        np.divide(scene, given, dtype=np.float32).min(axis=0) * grey
    )  # The brightness that the weakest colour implies.
    doubtful = 1 / (1 + (np.maximum(weakest, 0) / error) ** 4)
    least = _DARKEST * doubt * scipy.ndimage.minimum_filter(grey, side)
    # A dark line on a bright ground is darker than anything seen, and rightly so.
    least /= 1 + (least / (_DARKEST * error)) ** 4
    given *= np.maximum(brightness, least) / grey
    given -= scene
    scene += np.multiply(given, doubtful, out=given)
