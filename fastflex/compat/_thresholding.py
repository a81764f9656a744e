"""The drop-ins for PyLops's `ista` and `fista`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._problems.penalties import L0, L1
from fastflex._support.checks import Array, choice, integer
from fastflex._support.limits import allowed_threads
from fastflex.compat._driver import Driver
from fastflex.compat._fused import FusedIterates, FusedProblem, pays_to_fuse
from fastflex.compat._iterates import GeneralIterates, Inertia, Iterates
from fastflex.compat._operators import Recognised, recognise
from fastflex.compat._recognition import is_real, pays
from fastflex.compat._spikes import SpikeIterates

# Half thresholding (Xu, Chang, Xu and Zhang, 2012) sends |v| ≤ _HALF·level^(2/3) to zero.
_HALF = 54 ** (1 / 3) / 4


def _soft(v: Array, level: Any) -> Array:
    phase = np.exp(1j * np.angle(v)) if np.iscomplexobj(v) else np.sign(v)
    return np.maximum(np.abs(v) - level, 0.0) * phase


def _hard(v: Array, level: Any) -> Array:
    return np.where(np.abs(v) <= math.sqrt(2 * level), 0, v)


def _half(v: Array, level: Any) -> Array:
    out, kept = np.zeros_like(v), ~(np.abs(v) <= _HALF * level ** (2 / 3))
    angle = np.arccos(np.minimum(level / 8 * (np.abs(v[kept]) / 3) ** -1.5, 1))
    out[kept] = 2 / 3 * v[kept] * (1 + np.cos(2 / 3 * (np.pi - angle)))
    return out


# Each threshold, and the level at which it sends the sizes up to a given one to zero.
_THRESHOLDS: dict[str, tuple[Callable[[Array, Any], Array], Callable[[Any], Any]]] = {
    "soft": (_soft, lambda size: size),
    "hard": (_hard, lambda size: 0.5 * size**2),
    "half": (_half, lambda size: (size / _HALF) ** 1.5),
}
_KINDS = (*_THRESHOLDS, *(f"{kind}-percentile" for kind in _THRESHOLDS))


@dataclass(eq=False)
class _Run:
    """The arguments that `ista` and `fista` share."""

    Op: Any
    y: Array
    x0: Array | None
    niter: int
    SOp: Any
    eps: float
    alpha: Any
    eigsdict: dict[str, Any] | None
    tol: float
    rtol: float
    rtol1: float
    threshkind: str
    perc: float | None
    decay: Any
    monitorres: bool
    show: bool
    itershow: tuple[int, int, int]
    callback: Callable[[Array], Any] | None
    preallocate: bool
    accelerated: bool

    def __post_init__(self) -> None:
        self.y, self.niter = np.asarray(self.y), integer("niter", self.niter, 0)
        choice("`threshkind`", self.threshkind, _KINDS)  # Errors have the original's key words.
        if self.threshkind not in _THRESHOLDS and self.perc is None:
            raise ValueError(f"Provide a percentile to keep, as perc, with {self.threshkind!r}")
        shape = (int(self.Op.shape[1]), *self.y.shape[1:])
        self.start = np.zeros(shape, self.Op.dtype) if self.x0 is None else np.array(self.x0)
        if self.y.shape[:1] != (self.Op.shape[0],) or self.start.shape[0] != shape[0]:
            raise ValueError(
                f"Op has shape {self.Op.shape}, so y and x0 need as many rows as it has rows and "
                f"columns; their shapes are {self.y.shape} and {self.start.shape}"
            )
        if self.start.ndim != self.y.ndim:
            raise ValueError(f"x0 has shape {self.start.shape}, but y needs one of {shape}")
        if self.decay is None or np.ndim(self.decay) == 0:
            real = np.zeros(1, self.Op.dtype).real.dtype
            self.decay = np.ones(self.niter, real) * (1 if self.decay is None else self.decay)
        elif len(self.decay) < self.niter:
            raise ValueError(f"decay has {len(self.decay)} entries, but niter is {self.niter}")
        self.misfit = math.inf  # ½‖residual‖² where the last step began.

    def recognise(self) -> None:
        """Swap the operators for ours where we can, and settle the step."""
        worthwhile = self.alpha is None or pays(self.y.size, self.niter)
        if worthwhile and self.y.ndim == 1 and is_real(self.y, self.start):
            dtype = np.result_type(self.y, self.start, np.float32)
            ours = recognise(self.Op, dtype)
            if self.SOp is not None and ours:
                if (synthesis := recognise(self.SOp, ours.dtype)) is not None:
                    self.SOp = synthesis
                elif np.dtype(self.SOp.dtype).kind == "c":  # It would hand us complex vectors.
                    ours = None
            self.Op = ours or self.Op
        if self.alpha is None and isinstance(self.Op, Recognised):
            tol = (self.eigsdict or {}).get("tol", 1e-8)
            self.alpha = self.Op.dtype.type(1 / self.Op.squared_norm(tol))
        elif self.alpha is None:
            gram = self.Op.H @ self.Op
            self.alpha = 1 / abs(gram.eigs(neigs=1, symmetric=True, **self.eigsdict or {})[0])
        self.level = self.eps * self.alpha * 0.5

    def product(self, operator: Any, x: Array, adjoint: bool = False) -> Array:
        if x.ndim > 1 and x.shape[1] > 1:
            return operator.rmatmat(x) if adjoint else operator.matmat(x)
        return operator.rmatvec(x) if adjoint else operator.matvec(x)

    def smooth(self, x: Array) -> float:
        return 0.5 * float(np.linalg.norm(self.y - self.product(self.Op, x))) ** 2

    def update(self, x: Array, y: Array, k: int) -> Array:
        """One step on the general path."""
        y = y if self.accelerated else x
        residual = self.y - self.product(self.Op, y)
        before, self.misfit = self.misfit, 0.5 * float(np.linalg.norm(residual)) ** 2
        if self.monitorres and self.misfit > before:
            raise ValueError(f"stopped at iteration {k} due to residual increasing; lower alpha")
        v = y + self.alpha * self.product(self.Op, residual, adjoint=True)
        v = v if self.SOp is None else self.product(self.SOp, v, adjoint=True)
        threshold, level_for = _THRESHOLDS[self.threshkind.partition("-")[0]]
        if self.perc is None:
            level = self.decay[k] * self.level
        elif self.threshkind in _THRESHOLDS:  # PyLops then takes this number as the level.
            level = 100 - self.perc
        else:
            level = level_for(np.percentile(np.abs(v), 100 - self.perc))
        v = threshold(v, level)
        return v if self.SOp is None else self.product(self.SOp, v)

    def fused(self, inertia: Inertia) -> Iterates | None:
        """The same run on the fused kernels, if they cover it."""
        blur, synthesis = self.Op, self.SOp
        if not isinstance(blur, Recognised) or blur.psf is None or self.monitorres:
            return None
        factors = np.asarray(self.decay) * self.level
        if self.threshkind not in ("soft", "hard") or self.perc is not None or not is_real(factors):
            return None
        if not (
            np.ndim(self.alpha) == 0 < self.alpha and factors.ndim == 1 and (factors >= 0).all()
        ):
            return None
        dtype = (np.ones(1, blur.dtype) * self.alpha * factors[:1].sum()).dtype
        if synthesis is None and blur.transform is None:
            hard, data = self.threshkind == "hard", self.y.astype(dtype)
            levels = np.sqrt(2 * factors) if hard else factors
            return SpikeIterates(blur.blur, data, self.start, self.alpha, levels, inertia, hard)
        if not pays_to_fuse(blur.psf, self.y.size, self.niter):
            return None
        if synthesis is None and (transform := blur.transform):
            start = transform.ours(self.start)
        elif isinstance(synthesis, Recognised) and not blur.transform and synthesis.psf is None:
            transform = synthesis.transform
            assert transform is not None
            # Only an orthogonal SOp makes this the iteration on its coefficients.
            pyramid = transform.pyramid
            if not pyramid.extended == pyramid.shape == blur.shape or pyramid.gain != 1:
                return None
            image = self.start.astype(dtype, copy=False).reshape(blur.shape)
            start = pyramid.coefficients(image, None, allowed_threads())
        else:
            return None
        penalty = (L1 if self.threshkind == "soft" else L0)(1 / float(self.alpha))
        problem = FusedProblem(blur.psf, transform, self.y.astype(dtype), penalty)
        return FusedIterates(
            problem, transform, start, float(self.alpha), factors, inertia, self.start.shape,
            as_image=synthesis is not None,
        )  # fmt: skip

    def solve(self) -> tuple[Array, int, Array]:
        self.recognise()
        inertia = Inertia("fista" if self.accelerated else None, float)
        fused = self.fused(inertia)
        driver = Driver(GeneralIterates(self.start, self.update, inertia, self.smooth, abs), fused)
        costs: list[float] = []
        smooths = [fused.smooth()] if fused else []
        goal = self.rtol1 * float(np.linalg.norm(self.y)) if self.rtol1 > 0 else -math.inf

        def finished() -> bool:
            iterates = driver.iterates
            # PyLops's ISTA takes the misfit before the step, and its FISTA after.
            before = smooths[-1] if iterates is fused else self.misfit
            if self.accelerated or (iterates is fused and iterates.count < self.niter):
                smooths.append(iterates.smooth())
            misfit = smooths[-1] if self.accelerated else before
            costs.append(cost := misfit + self.eps * iterates.size())
            reached = cost < goal or (self.rtol > 0 and cost < self.rtol * costs[0])
            return reached or not (math.isfinite(cost) and iterates.moved() > self.tol)

        shown = self.itershow if self.show else None
        x = driver.run(self.niter, finished, lambda: costs[-1], self.callback, shown)
        return x, driver.iterates.count, np.array(costs)


def ista(
    Op: Any,
    y: Array,
    x0: Array | None = None,
    niter: int = 10,
    SOp: Any = None,
    eps: float = 0.1,
    alpha: float | None = None,
    eigsdict: dict[str, Any] | None = None,
    tol: float = 1e-10,
    rtol: float = 0.0,
    rtol1: float = 0.0,
    threshkind: str = "soft",
    perc: float | None = None,
    decay: Array | None = None,
    monitorres: bool = False,
    show: bool = False,
    itershow: tuple[int, int, int] = (10, 10, 10),
    callback: Callable[[Array], Any] | None = None,
    preallocate: bool = False,
) -> tuple[Array, int, Array]:
    """Minimise ‖Op·x - y‖² + eps·‖SOpᴴ·x‖₁ by iterative thresholding, as PyLops 2.9 does.

    Parameters
    ----------
    Op, y, x0
        The operator, the data and the start, which is zero by default. `y` may have columns.
    niter
        The most iterations.
    SOp
        The synthesis from the domain in which to threshold.
    eps
        The weight of the penalty.
    alpha, eigsdict
        The step, which is not checked. By default it is 1/‖Op‖², found with these options.
    tol, rtol, rtol1
        Stop when x moves by no more than `tol`, or the cost is below `rtol` times its first value
        or `rtol1` times ‖y‖.
    threshkind, perc
        "soft", "hard" or "half". With "-percentile" added, `perc` percent of the entries are kept.
    decay
        The threshold's factor at each iteration.
    monitorres
        Raise `ValueError` if the residual grows.
    show, itershow
        Print the first so many iterations, the last so many, and one in so many.
    callback
        Called with x after each iteration.
    preallocate
        Has no effect.

    Returns
    -------
    x, the count of iterations, and PyLops's cost ½‖residual‖² + eps·‖x‖₁ at each.
    """
    return _Run(**locals(), accelerated=False).solve()


def fista(
    Op: Any,
    y: Array,
    x0: Array | None = None,
    niter: int = 10,
    SOp: Any = None,
    eps: float = 0.1,
    alpha: float | None = None,
    eigsdict: dict[str, Any] | None = None,
    tol: float = 1e-10,
    rtol: float = 0.0,
    rtol1: float = 0.0,
    threshkind: str = "soft",
    perc: float | None = None,
    decay: Array | None = None,
    monitorres: bool = False,
    show: bool = False,
    itershow: tuple[int, int, int] = (10, 10, 10),
    callback: Callable[[Array], Any] | None = None,
    preallocate: bool = False,
) -> tuple[Array, int, Array]:
    """`ista` with the inertia of Beck and Teboulle (2009), as in PyLops 2.9."""
    return _Run(**locals(), accelerated=True).solve()
