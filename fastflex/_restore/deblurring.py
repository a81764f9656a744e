"""`deblur`: its arguments, and the way from them to the stages."""

import warnings
from typing import Any

import numpy as np

from fastflex._restore.camera import Reading
from fastflex._restore.psf.grids import warn_if_wrapped
from fastflex._restore.settings import check_mask, check_noise, check_settings, flag, is_dask
from fastflex._restore.stages import check_memory, estimate, restore
from fastflex._support.checks import real_array

_FOUND_MISFIT = "the PSF that was found does not fit the picture well; the result is cautious"


def deblur(
    image: Any,
    psf: Any = None,
    *,
    strength: float = 1.0,
    noise: Any = None,
    noise_model: str = "auto",
    boundary: str = "unknown",
    nonnegative: bool = False,
    mask: Any = None,
    channel_axis: int | None = None,
    rgb: bool = False,
    gamma: float | str = 1.0,
    threads: int | None = None,
    progress: bool = False,
) -> Any:
    """Restore a picture that was blurred by a point spread function (PSF).

    The scene is taken to be points on extended light that is sparse in wavelets. The noise, the
    clipping, the PSF's own error and the weights are estimated from the picture. Pixels that the
    blur cannot have made are set aside. The logger "fastflex" says what was found, at level INFO,
    and a PSF that does not fit gives a `UserWarning`.

    Parameters
    ----------
    image
        Real numbers in any units, with 1 to 3 axes besides `channel_axis`. NaN pixels are ignored
        and filled in. A Dask array gives a lazy Dask array.
    psf
        The image of a point, centred at index `size // 2` on every axis. It is scaled to unit sum.
        With `channel_axis` it is shared by the channels, or has that axis too. None finds it from
        the picture, as `psf.estimate` does; a volume needs one.
    strength
        Multiplies the automatic regularisation: more is smoother, less is sharper and noisier.
    noise
        The noise's standard deviation in the image's units, or an array with that of each pixel.
        None estimates it. For counts it is the read noise on top of Poisson's, by default none.
    noise_model
        "auto" lets the variance grow with the signal, and "gaussian" keeps it even. "poisson" says
        that the image holds counts; the result is then non-negative.
    boundary
        "unknown" estimates the scene beyond the frame. "periodic", "reflect" and "zero" are the
        modes `wrap`, `reflect` and `constant` of `scipy.ndimage.convolve`.
    nonnegative
        Seek a scene with no negative values.
    mask
        True on pixels to ignore and fill in, as in `numpy.ma`. The channels may share one.
    channel_axis
        The axis of colours or other channels. Without `rgb`, none affects another.
    rgb
        The channels are one picture's colours, and are restored together. They lie on the last
        axis, unless `channel_axis` names another.
    gamma
        The picture's encoding: an exponent, or "srgb". White is 1 for floats, and the type's
        maximum for integers. The blur is undone in linear light, and the result is encoded again.
    threads
        By default, all that the process is allowed. It does not change the result.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    array
        The scene, in the image's shape and units, neither clipped nor rescaled. It is float32 for
        float32 and for integers of up to 16 bits, and float64 otherwise.

    Raises
    ------
    MemoryError
        At the start, if the job cannot fit in the memory that the process is allowed.

    Examples
    --------
    >>> import numpy as np, scipy.ndimage, fastflex as ff
    >>> scene = np.pad(np.ones((20, 20)), 22)
    >>> blurred = scipy.ndimage.uniform_filter(scene, 5)
    >>> sharp = ff.deblur(blurred, np.ones((5, 5)))
    >>> bool(np.abs(sharp - scene).max() < 0.05)
    True
    """
    found_psf = psf is None
    if found_psf:
        from fastflex._restore.psf.automatic import psf_of

        psf = psf_of(
            image, mask=mask, channel_axis=channel_axis, rgb=rgb, gamma=gamma, threads=threads
        )
    own_mask = np.ma.getmask(image)
    if not is_dask(image):
        image = real_array("image", image.data if np.ma.isMaskedArray(image) else image)
    settings = check_settings(
        image.shape,
        image.dtype,
        psf,
        strength=strength,
        noise=noise,
        noise_model=noise_model,
        boundary=boundary,
        nonnegative=nonnegative,
        channel_axis=channel_axis,
        rgb=rgb,
        gamma=gamma,
        threads=threads,
    )
    mask, progress = check_mask(mask, image.shape, settings), flag("progress", progress)
    noise = check_noise(noise, image.shape, settings)
    for each in {id(each): each for each in settings.psfs}.values():
        warn_if_wrapped(each, stacklevel=3)
    if is_dask(image):
        from fastflex._restore.lazy import deblur_lazily

        return deblur_lazily(image, settings, mask, noise)
    if own_mask is not np.ma.nomask:
        mask = own_mask if mask is None else np.logical_or(mask, own_mask)
    mask = None if mask is None else np.asarray(mask)
    noise = None if noise is None else np.asarray(noise)
    check_memory(image.shape, settings)
    readings: list[Reading] = []
    estimates = estimate([image], settings, [mask], [noise], readings)
    for message in dict.fromkeys(found.warning for found in estimates if found.warning):
        warnings.warn(_FOUND_MISFIT if found_psf else message, UserWarning, stacklevel=2)
    return restore(
        image, settings, estimates, mask, noise=noise, readings=readings, progress=progress
    )
