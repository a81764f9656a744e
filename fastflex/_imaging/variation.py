"""Deblurring with a penalty on total variation."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastflex._imaging.convolution import Convolution, checked_psf, convolution
from fastflex._imaging.observation import Deblurring, checked_observation
from fastflex._imaging.psf_grid import Grid, kept, values_of
from fastflex._imaging.separable import Scratch
from fastflex._imaging.variation_admm import Model, VariationADMM
from fastflex._imaging.variation_varying import VaryingADMM
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import variation
from fastflex._solver.interface import Method, Options
from fastflex._support.checks import Array, number, vector
from fastflex._support.limits import allowed_threads, require_memory


class TVDeblurring(Deblurring):
    """½‖Au - observed‖² + weight·Σ‖∇u‖₂, for a blur A (Rudin, Osher and Fatemi, 1992).

    ∇ is forward differences, which wrap for a periodic boundary and are otherwise zero at the far
    edge. x is the flat image, and the default start is `observed`. `solve` runs ADMM
    on it, so it refuses a schedule, a step and ``accelerate=False``.

    Parameters
    ----------
    observed
        The blurred image, with one to three axes. float32 stays float32.
    psf
        The point spread function, used as given. Its centre is index ``size // 2`` on each axis.
        One that varies is a `psf.Grid`. None is no blur, for denoising.
    weight
        More gives flatter regions. For an image from 0 to 1, start from ten times the noise's
        variance.
    boundary, mask
        As in `WaveletDeblurring`.
    nonnegative
        Keep every pixel at or above zero.

    Examples
    --------
    >>> import fastflex as ff
    >>> problem = ff.TVDeblurring([0.0, 0.0, 1.0, 1.0], None, 0.2, boundary="reflect")
    >>> problem.image(ff.solve(problem).x).round(4)
    array([0.1, 0.1, 0.9, 0.9])
    """

    _model: Model
    _psf: Array | Grid | None

    def __init__(
        self, observed: Any, psf: Any, weight: float, *, boundary: str | None = None,
        nonnegative: bool = False, mask: Any = None,
    ) -> None:  # fmt: skip
        seen = checked_observation(observed, psf, boundary, mask)
        weight, blurs = number("weight", weight, least=0), psf is not None
        if not isinstance(nonnegative, bool | np.bool_):
            raise TypeError(f"nonnegative must be True or False, not {nonnegative!r}")
        taps = (
            checked_psf(psf, seen.image.shape, seen.boundary)
            if blurs
            else np.ones((1,) * seen.image.ndim)
        )
        self._set(_seen=seen, _psf=kept(psf) if blurs else None)
        self._set(_model=Model(seen, taps, weight, bool(nonnegative), blurs))

    def _arguments(self) -> dict[str, Any]:
        options = {"weight": self._model.weight, "nonnegative": self._model.nonnegative}
        return {**self._seen.arguments(), "psf": self._psf, **options}

    @cached_property
    def _blur(self) -> Convolution:
        psf, shape = self._model.psf, self._seen.image.shape
        return convolution(psf, self.boundary, shape, given=psf if self._psf is None else self._psf)

    @property
    def blocks(self) -> list[slice | Array]:
        """The whole image is one block."""
        return [slice(0, self._seen.image.size)]

    def image(self, x: Any) -> Array:
        """A copy of `x`, in the shape of `observed`."""
        return self._checked(x).copy()

    def objective(self, x: Any) -> float:
        """The misfit plus the penalty at `x`. It is infinite if `x` breaks `nonnegative`."""
        return self._objective(self._checked(x).copy(), Scratch(), allowed_threads())

    def _checked(self, x: Any, name: str = "x") -> Array:
        observed = self._seen.image
        return vector(name, x, observed.size, observed.dtype).reshape(observed.shape)

    def _residual(self, u: Array, scratch: Scratch, threads: int) -> tuple[Array, float]:
        """The residual of `u`, and its squared norm."""
        residual = scratch.like("residual", u)
        self._blur.plan(u, residual, scratch)(threads)
        cells = residual[(None,) * (3 - u.ndim)]
        return residual, self._seen.subtraction(cells, cells.shape)(threads)

    def _objective(self, u: Array, scratch: Scratch, threads: int) -> float:
        if self._model.nonnegative and u.min() < 0:
            return math.inf
        cells, sums = u[(None,) * (3 - u.ndim)], np.empty(u.size // u.shape[-1])
        call = Call(variation.total, cells, self.boundary == "periodic", sums)
        launch(call, len(sums), threads, 3 * u.nbytes)
        return self._residual(u, scratch, threads)[1] / 2 + self._model.weight * float(sums.sum())

    def _start_gradient(self, scratch: Scratch, threads: int) -> Array:
        residual = self._residual(self._seen.image, scratch, threads)[0]
        self._blur.plan(residual, gradient := np.empty_like(residual), scratch, True)(threads)
        return gradient.ravel()

    def _stepper(self, options: Options) -> Method:
        for name, given in (
            ("a schedule", not options.automatic),
            ("step", options.step is not None),
            ("accelerate=False", not options.accelerate),
        ):
            if given:
                raise ValueError(
                    f"{name} does not apply to TVDeblurring, which is solved by ADMM "
                    "on the whole image; leave it out"
                )
        model, threads, scratch = self._model, options.threads, Scratch()
        images = 5 + self._seen.image.ndim + 6 * model.nonnegative
        method: Callable[..., VariationADMM] = VariationADMM
        if isinstance(self._psf, Grid):
            method, images = partial(VaryingADMM, self._blur, self._psf.psfs), images + 16
        images += 0 if self._seen.is_circulant else 8
        require_memory(
            images * self._seen.image.nbytes, "this solve", "use float32, or a smaller image"
        )
        return method(
            model,
            None if options.x0 is None else self._checked(options.x0, "x0"),
            threads,
            lambda u: self._objective(u, scratch, threads),
            lambda: self._start_gradient(scratch, threads),
        )

    def _is_solved(self, method: Method, options: Options, share: float, effort: int) -> bool:
        assert isinstance(method, VariationADMM)
        return method.is_within(share)

    def _identity(self, options: Options) -> Iterator[Any]:
        seen, psf, weight, nonnegative, blurs = self._model
        psf = psf if self._psf is None else values_of(self._psf)
        yield from ("total variation", seen.image, psf, weight, seen.boundary, nonnegative)
        yield from (*seen.identity(), *["no blur"] * (not blurs))
