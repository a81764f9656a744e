"""Deblurring with a penalty on total variation."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fastflex._imaging.convolution import Convolution, checked_psf, convolution
from fastflex._imaging.pyramid import checked_shape
from fastflex._imaging.separable import Scratch
from fastflex._imaging.variation_admm import Model, VariationADMM
from fastflex._problems.composite import Immutable
from fastflex._solver.interface import BlockProblem, Method, Options
from fastflex._support.checks import Array, frozen_copy, number, real_array, vector, working_dtype
from fastflex._support.limits import allowed_threads, require_memory


class TVDeblurring(Immutable, BlockProblem):
    """½‖Au - observed‖² + weight·Σ‖∇u‖₂, for a blur A (Rudin, Osher and Fatemi, 1992).

    ∇ is forward differences, which wrap for a periodic boundary and are otherwise zero at the far
    edge. x is the flat image, and the default start is `observed`. `solve` takes splitting rounds
    on it, so it refuses a schedule, a step and ``accelerate=False``.

    Parameters
    ----------
    observed
        The blurred image, with one to three axes. float32 stays float32.
    psf
        The point spread function, used as given. Its centre is index ``size // 2`` on each axis.
    weight
        More gives flatter regions. For an image from 0 to 1, start from ten times the noise's
        variance.
    boundary
        "periodic", "reflect" or "zero".
    nonnegative
        Keep every pixel at or above zero.

    Examples
    --------
    >>> import fastflex as ff
    >>> problem = ff.TVDeblurring([0.0, 0.0, 1.0, 1.0], [1.0], 0.2, boundary="reflect")
    >>> problem.image(ff.solve(problem).x).round(4)
    array([0.1, 0.1, 0.9, 0.9])
    """

    _model: Model
    _psf: Array

    def __init__(
        self, observed: Any, psf: Any, weight: float, *, boundary: str = "periodic",
        nonnegative: bool = False,
    ) -> None:  # fmt: skip
        given = real_array("observed", observed)
        taps = checked_psf(psf, checked_shape("observed", given.shape), boundary)
        weight = number("weight", weight, least=0)
        if not isinstance(nonnegative, bool | np.bool_):
            raise TypeError(f"nonnegative must be True or False, not {nonnegative!r}")
        needed = given.size * working_dtype(given.dtype).itemsize
        require_memory(needed, "this problem", "use a smaller image")
        model = Model(frozen_copy("observed", given), taps, weight, boundary, bool(nonnegative))
        self._set(_model=model, _psf=np.array(psf))

    def _arguments(self) -> dict[str, Any]:
        return {**self._model._asdict(), "psf": self._psf}

    @cached_property
    def _blur(self) -> Convolution:
        model = self._model
        return convolution(model.psf, model.boundary, model.observed.shape, given=self._psf)

    @property
    def blocks(self) -> list[slice | Array]:
        """The whole image is one block."""
        return [slice(0, self._model.observed.size)]

    def image(self, x: Any) -> Array:
        """A copy of `x`, in the shape of `observed`."""
        return self._checked(x).copy()

    def objective(self, x: Any) -> float:
        """The misfit plus the penalty at `x`. It is infinite if `x` breaks `nonnegative`."""
        return self._objective(self._checked(x), Scratch(), allowed_threads())

    def _checked(self, x: Any, name: str = "x") -> Array:
        observed = self._model.observed
        return vector(name, x, observed.size, observed.dtype).reshape(observed.shape)

    def _residual(self, u: Array, scratch: Scratch, threads: int) -> Array:
        residual = scratch.like("residual", u)
        self._blur.plan(u, residual, scratch)(threads)
        return np.subtract(residual, self._model.observed, out=residual)

    def _objective(self, u: Array, scratch: Scratch, threads: int) -> float:
        model = self._model
        if model.nonnegative and u.min() < 0:
            return math.inf
        work, squares = self._residual(u, scratch, threads), scratch.like("squares", u)
        misfit = 0.5 * float(np.square(work, out=work).sum(dtype=np.float64))
        squares.fill(0)
        for axis in range(u.ndim):
            layers, slopes = np.moveaxis(u, axis, 0), np.moveaxis(work, axis, 0)
            np.subtract(layers[1:], layers[:-1], out=slopes[:-1])
            slopes[-1] = layers[0] - layers[-1] if model.boundary == "periodic" else 0
            squares += np.square(work, out=work)
        return misfit + model.weight * float(np.sqrt(squares, out=work).sum(dtype=np.float64))

    def _start_gradient(self, threads: int) -> Array:
        observed, scratch = self._model.observed, Scratch()
        gradient = np.empty_like(observed)
        self._blur.plan(self._residual(observed, scratch, threads), gradient, scratch, True)(
            threads
        )
        return gradient.ravel()

    def _stepper(self, options: Options) -> Method:
        for name, given in (
            ("a schedule", not options.automatic),
            ("step", options.step is not None),
            ("accelerate=False", not options.accelerate),
        ):
            if given:
                raise ValueError(
                    f"{name} does not apply to TVDeblurring, which is solved by splitting rounds "
                    "on the whole image; leave it out"
                )
        model, threads, scratch = self._model, options.threads, Scratch()
        images = 5 + model.observed.ndim + 6 * model.nonnegative
        images += 0 if model.boundary == "periodic" else 10
        require_memory(
            images * model.observed.nbytes, "this solve", "use float32, or a smaller image"
        )
        return VariationADMM(
            model,
            None if options.x0 is None else self._checked(options.x0, "x0"),
            threads,
            lambda u: self._objective(u, scratch, threads),
            lambda: self._start_gradient(threads),
        )

    def _is_solved(self, method: Method, options: Options, share: float, effort: int) -> bool:
        assert isinstance(method, VariationADMM)
        return method.is_within(share)

    def _identity(self, options: Options) -> Iterator[Any]:
        yield from ("total variation", *self._model)
