"""`deblur`: its arguments, and the way from them to the stages."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from fastflex._restore.calibration.estimate import ADVICE, Estimate
from fastflex._restore.results import Restoration
from fastflex._restore.settings import check_mask, check_noise, check_settings, flag, is_dask
from fastflex._restore.stages import check_memory, estimate, restore
from fastflex._support.checks import real_array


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
    gain: float | None = None,
    offset: float | None = None,
    outliers: bool = True,
    prepare_psf: bool = True,
    denoiser: Callable[[Any, float], Any] | None = None,
    full_output: bool = False,
) -> Any:
    """Deconvolve a picture that was blurred by a point spread function (PSF).

    The noise, its spectrum, the clipping and the weight of a sparse wavelet prior are estimated
    from the picture. Pixels that the blur cannot have made are set aside. The PSF and the result
    are both checked, and a `UserWarning` says what was changed if either fails. The logger
    "fastflex" says what was found, at level INFO.

    Parameters
    ----------
    image
        Real numbers in any units, with 1 to 3 axes besides `channel_axis`. NaN pixels are ignored
        and filled in. A Dask array gives a lazy Dask array.
    psf
        The image of a point, centred at index `size // 2` on every axis. It is scaled to unit sum.
        With `channel_axis` it is shared by the channels, or has that axis too. None finds it from
        the picture, as `psf.estimate` does; a volume needs one. One that varies over the frame is a
        `psf.Grid`, or a list with a `Grid` for each channel.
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
    gain, offset
        Photons for one unit of the image, and the value of no light. They convert it to counts.
        The result and `noise` stay in the image's units.
    outliers
        False trusts every pixel that is not masked or clipped.
    prepare_psf
        Remove a flat, noisy floor around the PSF's peak, and centre one symmetric peak to a
        fraction of a pixel. A stated `boundary` means a simulation, and turns both off.
    denoiser
        `denoiser(image, sigma)` takes the place of the prior. It gets and returns floats with the
        picture's axes, padded and scaled from 0 to 1, and `sigma` is on that scale. It is called
        about 12 times for a channel, or for all with `rgb`. Its steps carry no guarantee.
    full_output
        Return a `Restoration`, which also has the PSF as used, the noise, the pixels that were set
        aside and the residual.

    Returns
    -------
    array or Restoration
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
    own_mask, found_psf = np.ma.getmask(image), psf is None
    if not is_dask(image):
        image = real_array("image", image.data if np.ma.isMaskedArray(image) else image)
    full_output, progress = flag("full_output", full_output), flag("progress", progress)
    settings_for = partial(
        check_settings, image.shape, image.dtype, strength=strength, noise=noise,
        noise_model=noise_model, boundary=boundary, nonnegative=nonnegative,
        channel_axis=channel_axis, rgb=rgb, gamma=gamma, threads=threads, gain=gain, offset=offset,
        outliers=outliers, prepare_psf=prepare_psf, denoiser=denoiser,
    )  # fmt: skip
    # With no PSF yet, a point stands in, so that all else is refused before the search.
    spatial = image.ndim - (channel_axis is not None or bool(rgb))
    settings = settings_for(np.ones((1,) * spatial) if found_psf else psf)
    mask, noise = check_mask(mask, image.shape, settings), check_noise(noise, image.shape, settings)
    if own_mask is not np.ma.nomask:
        mask = own_mask if mask is None else np.logical_or(mask, own_mask)
    if found_psf:
        from fastflex._restore.psf.automatic import psf_of, unless_sharp

        settings = settings_for(psf_of(image, mask, settings, gamma))
    if is_dask(image):
        from fastflex._restore.tiling.lazy import deblur_lazily

        estimates: tuple[Estimate, ...] = ()
        run = partial(deblur_lazily, image, settings, mask, noise, full_output)
    else:
        mask, noise = (None if layer is None else np.asarray(layer) for layer in (mask, noise))
        check_memory(image.shape, settings)
        estimates = estimate([image], settings, [mask], [noise])
        options = {"residual": full_output, "progress": progress}
        run = partial(restore, image, settings, estimates, mask, noise=noise, cut=None, **options)
    restored = unless_sharp(run, image, settings, estimates, mask, noise) if found_psf else run()
    for message in dict.fromkeys(chain(settings.notes, *(e.warnings for e in restored.estimates))):
        warnings.warn(message.removesuffix(ADVICE) if found_psf else message, stacklevel=2)
    return Restoration.of(restored, settings) if full_output else restored.image
