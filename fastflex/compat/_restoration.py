"""The drop-ins for scikit-image's `richardson_lucy` and `denoise_tv_chambolle`."""

import math
from typing import Any

import numpy as np

from fastflex._imaging.convolution import Fourier
from fastflex._imaging.separable import Scratch
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import chambolle
from fastflex._kernels.solver import richardson_lucy as passes
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, working_dtype
from fastflex._support.limits import allowed_threads
from fastflex.compat._convolution import PASS_WORK, same_size

# What scikit-image adds to the divisor of a Richardson-Lucy step.
_FLOOR = 1e-12
# An axis of this length is as good a last one as any.
_LONG = 128
# A thread's item in a step of denoising has at least so many planes, and so many pixels.
_SLAB_PLANES, _SLAB_PIXELS = 4, 1 << 14


def _floats(image: Any) -> Array:
    """A read-only, C-ordered image in scikit-image's precision."""
    view = np.require(image, working_dtype(image.dtype), ["C", "A", "E"]).view()
    view.flags.writeable = False  # One compiled version serves all.
    return view


def _deconvolved(observed: Array, psf: Array, count: int, least: float) -> Array:
    shape, threads, scratch = observed.shape, allowed_threads(), Scratch()
    # Where a size is even, the mirrored PSF is a pixel away from the adjoint.
    blur, odd = same_size(psf, shape), all(k % 2 for k in psf.shape)
    mirror = blur if odd else same_size(np.flip(psf), shape)
    observed = observed.reshape(-1, *(1, *shape)[-2:])
    scene = aligned(observed.shape, observed.dtype)
    scene[...] = 0.5
    if isinstance(blur, Fourier) and isinstance(mirror, Fourier):
        grid = blur.grid(scene.dtype, scratch)
        forth, back = blur.in_place(grid, False), mirror.in_place(grid, odd)
        ratio = factor = grid.buffer
        grid.view(scene.shape)[...] = scene
    else:
        ratio, factor = (aligned(scene.shape, scene.dtype) for _ in range(2))
        forth = blur.plan(factor.reshape(shape), ratio.reshape(shape), scratch)
        back = mirror.plan(ratio.reshape(shape), factor.reshape(shape), scratch, odd)
        factor[...] = scene
    divide = Call(passes.divide, observed, ratio, _FLOOR, least)
    multiply, rows = Call(passes.multiply, scene, factor), math.prod(shape[:-1])
    for _ in range(count):
        for product, call in ((forth, divide), (back, multiply)):
            product(threads)
            launch(call, rows, threads, PASS_WORK * scene.size)
    return scene.reshape(shape)


def richardson_lucy(
    image: Array,
    psf: Array,
    num_iter: int = 50,
    clip: bool = True,
    filter_epsilon: float | None = None,
) -> Array:
    """Richardson-Lucy deconvolution, from a start of 0.5, as scikit-image 0.26 does it.

    Parameters
    ----------
    image, psf
        Arrays with the same count of axes. The scene is taken as zero beyond the image.
    num_iter
        The count of steps.
    clip
        Hold the result between -1 and 1.
    filter_epsilon
        Leave out the pixels at which the blurred estimate is below this.
    """
    if image.dtype.kind == "c":
        raise ValueError("image is complex; it must be real")
    image, psf = np.atleast_1d(
        np.asarray(image), np.asarray(psf.astype(working_dtype(image.dtype)))
    )
    if psf.ndim != image.ndim or not (psf.size and image.size):
        raise ValueError(
            f"image and psf need as many axes, and some entries; their shapes are {image.shape} "
            f"and {psf.shape}"
        )
    # Rows of a few colours would leave the kernels' vectors empty.
    order = np.argsort(np.minimum(image.shape, _LONG), kind="stable")
    least = float(filter_epsilon or -math.inf)
    scene = _deconvolved(_floats(image.transpose(order)), psf.transpose(order), num_iter, least)
    scene = np.ascontiguousarray(scene.transpose(order.argsort()))
    return scene.clip(-1, 1, out=scene) if clip else scene


def _denoised(image: Array, weight: float, eps: float, max_num_iter: int) -> Array:
    image = _floats(image)
    size, threads, u = image.size, allowed_threads(), aligned(image.shape, image.dtype)
    if not size:
        return u
    strides = np.array([math.prod(image.shape[axis:]) for axis in range(image.ndim + 1)])
    plane = size // len(image)
    slab = plane * max(_SLAB_PLANES, _SLAB_PIXELS // plane)
    p = aligned((image.ndim, plane + size), image.dtype, zero=True)
    energies, work = np.empty(-(-size // slab)), 2 * PASS_WORK * p.size
    heads, rest = (
        Call(chambolle.step, image.ravel(), p, strides, weight, slab, flag, u.ravel(), energies)
        for flag in (True, False)
    )
    first = before = math.nan
    for k in range(math.ceil(min(max_num_iter, 2**62))):
        launch(heads, len(energies), threads, work * plane / slab)
        launch(rest, len(energies), threads, work)
        energy = math.fsum(energies.tolist())
        if k == 0:
            first = energy
        elif abs(before - energy) < eps * first:
            break
        before = energy
    return u


def denoise_tv_chambolle(
    image: Array,
    weight: float = 0.1,
    eps: float = 2e-4,
    max_num_iter: int = 200,
    *,
    channel_axis: int | None = None,
) -> Array:
    """Total-variation denoising by Chambolle's (2004) projection, as scikit-image 0.26 does it.

    Parameters
    ----------
    image
        An array with any count of axes. Integers are divided by the largest of their type.
    weight
        That of the total variation, beside ½‖result - image‖².
    eps, max_num_iter
        Stop when the energy changes by less than this share of its first value, or after so many
        steps.
    channel_axis
        The axis whose entries are denoised one by one.
    """
    if image.dtype.kind in "ui":
        image = np.multiply(image, 1 / np.iinfo(image.dtype).max, dtype=np.float64)
        np.maximum(image, -1, out=image)
    elif image.dtype.kind not in "fb":
        raise ValueError(f"image must hold real numbers, not {image.dtype}")
    if abs(weight) == 0:
        raise ZeroDivisionError("weight must not be zero")
    if not max_num_iter > 0:
        raise ValueError(f"max_num_iter must be positive, not {max_num_iter}")
    options = float(weight), eps, max_num_iter
    if channel_axis is None:
        return _denoised(image, *options)
    out, axis = np.empty(image.shape, working_dtype(image.dtype)), channel_axis % image.ndim
    for channel, given in zip(np.moveaxis(out, axis, 0), np.moveaxis(image, axis, 0), strict=True):
        channel[...] = _denoised(given, *options)
    return out
