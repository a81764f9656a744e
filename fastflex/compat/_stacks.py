"""PyLops's stacks of convolutions, derivatives and identities, under PyProximal's simple terms."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastflex._imaging.separable import Scratch, chain
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import primal_dual
from fastflex._kernels.solver.primal_dual import CENTRED, GROUP, L1, L2, LOWER, REACH, RUN, UPPER
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.limits import allowed_threads
from fastflex.compat._convolution import PASS_WORK, same_size
from fastflex.compat._operators import factors_of, psf_of
from fastflex.compat._recognition import agree, is_real, kind_of, log, probe

# An axis of this length has every kind of row of a stencil, and of its transpose.
_SHORT = 4 * REACH + 1


class Blur(NamedTuple):
    """A convolution of images of `shape`."""

    psf: Array
    shape: tuple[int, ...]


class _Stencil(NamedTuple):
    """An operator along one axis: its matrix on a short axis, and the true stride and length."""

    matrix: Array
    stride: int
    length: int


class Term(NamedTuple):
    """A function of `size` entries, whose `parameters` are in the columns of the kernels' table."""

    size: int
    parameters: dict[int, Any]
    centre: Any = None


def _parts(operator: Any, scale: Any = 1.0) -> list[Blur | _Stencil]:
    factor, ((theirs, flipped),) = factors_of(operator)
    kind, scale = kind_of(theirs, "pylops"), scale * factor
    if not is_real(scale):
        raise ValueError("its scale is complex")
    if kind == "VStack" and not flipped:
        return [part for each in theirs.ops for part in _parts(each, scale)]
    if kind == "Identity":
        return [_Stencil(scale * np.eye(1), theirs.shape[1], 1)]
    if kind != "FirstDerivative" or flipped:
        return [Blur(*psf_of(theirs, flipped, scale))]
    length, options = theirs.dims[theirs.axis], ("sampling", "kind", "edge", "order")
    short = min(length, _SHORT)
    model = type(theirs)((short, short), 0, **{name: getattr(theirs, name) for name in options})
    matrix = scale * model.matvec(np.eye(short).ravel()).reshape(short, short)
    return [_Stencil(matrix, math.prod(theirs.dims[theirs.axis + 1 :]), length)]


def _terms(function: Any, size: int) -> list[Term]:
    kind = kind_of(function, "pyproximal")
    if kind == "VStack" and sum(function.nn) == size:
        return [t for pair in zip(function.ops, function.nn, strict=True) for t in _terms(*pair)]
    if kind == "Box":
        term = Term(size, {LOWER: function.lower, UPPER: function.upper})
    elif kind == "L21" and function.sigma > 0:
        term = Term(size, {L1: function.sigma, GROUP: function.ndim})
    elif kind == "L1" and function.sigma >= 0:
        term = Term(size, {L1: function.sigma}, function.g)
    elif kind == "L2" and function.Op is None and function.q is None:
        term = Term(size, {L2: function.sigma}, function.b)
    else:
        raise ValueError(f"{function!r} is not a simple term")
    if not all(np.isrealobj(each) and np.ndim(each) == 0 for each in term.parameters.values()):
        raise ValueError(f"a parameter of {function!r} is not a real number")
    if term.centre is not None and np.shape(term.centre) not in ((), (size,)):
        raise ValueError(f"the data of {function!r} have another shape than its argument")
    return [term]


class Stack:
    """The iterates `x` and `y` of `PrimalDual`, on the fused kernels. They begin at zero."""

    def __init__(
        self, parts: list[Blur | _Stencil], terms: list[Term], size: int, z: Array | None,
        dtype: np.dtype,
    ) -> None:  # fmt: skip
        count, scratch = len(parts), Scratch()
        self.x, self.ahead = (aligned(size, dtype, zero=True) for _ in range(2))
        self.y = aligned(count * size, dtype, zero=True)
        # Rows that are never written take no memory.
        y, products = self.y.reshape(count, size), aligned((count, size), dtype)
        taps = np.zeros((2, count, _SHORT, 2 * REACH + 1), dtype)
        axes, forth, back = np.zeros((count, 3), np.int64), [], []
        for c, part in enumerate(parts):
            if isinstance(part, Blur):
                ahead, dual, out = (v.reshape(part.shape) for v in (self.ahead, y[c], products[c]))
                blur = same_size(*part)
                forth.append(blur.plan(ahead, out, scratch))
                back.append(blur.plan(dual, out, scratch, adjoint=True))
                continue
            axes[c] = part.stride, part.length, len(part.matrix)
            for band, matrix in zip(taps[:, c], (part.matrix, part.matrix.T), strict=True):
                rows, columns = matrix.nonzero()
                band[rows, columns - rows + REACH] = matrix[rows, columns]
        table, centres = _tabulated(terms, count + 1, size, dtype)
        self.numbers, self.forth, self.back = np.ones(3, dtype), chain(forth), chain(back)
        shared = axes, products, table, centres, self.numbers
        slope = np.array([] if z is None else z, dtype)
        self._dual = Call(primal_dual.dual, taps[0], *shared, self.ahead, y)
        self._primal = Call(primal_dual.primal, taps[1], *shared, y, slope, self.x, self.ahead)
        self.sharing = -(-size // RUN), allowed_threads(), 2 * PASS_WORK * y.size

    def dual(self, mu: float) -> None:
        self.numbers[1] = mu
        self.forth(self.sharing[1])
        launch(self._dual, *self.sharing)

    def primal(self, tau: float, theta: float) -> None:
        self.numbers[::2] = tau, theta
        self.back(self.sharing[1])
        launch(self._primal, *self.sharing)

    def matvec(self, x: Array) -> Array:
        """A·x. It is the dual step from zero, where g allows nothing but zero."""
        taps, axes, products, table, centres, numbers, ahead, y = self._dual.arguments
        kept, out = ahead.copy(), aligned(y.shape, y.dtype, zero=True)
        ahead[:], plain = x, (np.zeros_like(table), centres, np.ones_like(numbers))
        self.forth(self.sharing[1])
        launch(Call(primal_dual.dual, taps, axes, products, *plain, ahead, out), *self.sharing)
        ahead[:] = kept
        return out.ravel()


def _tabulated(terms: list[Term], count: int, size: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The kernels' table of terms, and their centres, for `count` vectors of `size` entries."""
    table, centres, row = np.zeros((count, 6), dtype), aligned((count, size), dtype), 0
    table[:, LOWER], table[:, UPPER] = -np.inf, np.inf
    for term in terms:
        rows, rest = divmod(term.size, size)
        if rest or term.parameters.get(GROUP, rows) != rows:
            raise ValueError("a term does not begin and end with an operator")
        for column, value in term.parameters.items():
            table[row : row + rows, column] = value
        if GROUP in term.parameters:
            table[row + 1 : row + rows, GROUP] = -1  # The first of a group does them all.
        if term.centre is not None:
            table[row : row + rows, CENTRED] = 1
            centres[row : row + rows].reshape(-1)[:] = term.centre
        row += rows
    if table[-1, GROUP]:
        raise ValueError("proxf is not separable")
    return table, centres


def recognise_stack(
    proxf: Any, proxg: Any, operator: Any, x: Array, y: Array, z: Array | None
) -> Stack | None:
    """The run from x and y on the fused kernels, if they cover it and a probe confirms that."""
    try:
        (height, size), parts = operator.shape, _parts(operator)
        terms = _terms(proxg, height) + _terms(proxf, size)
        numbers = [each for term in terms for each in (term.centre, *term.parameters.values())]
        given = [each for each in (x, y, z, *numbers) if each is not None]
        vector, theirs = probe(operator, np.result_type(*given, np.float32))
        dtype, shapes = np.result_type(*given, theirs), (x.shape, np.shape(x if z is None else z))
        if dtype.char not in "fd" or shapes != ((size,), (size,)) or y.shape != (height,):
            return None
        if len(parts) * size != height:
            return None
        stack = Stack(parts, terms, size, z, dtype)
    except (AttributeError, TypeError, ValueError) as error:  # It is built otherwise than we know.
        log.debug("PrimalDual takes the general path: %s", error)
        return None
    psfs = [part.psf for part in parts if isinstance(part, Blur)]
    if not agree(stack.matvec(vector), theirs, vector, theirs, *psfs):
        log.debug("%r takes the general path: it answers a probe otherwise than ours", operator)
        return None
    log.debug("the drop-in runs on the fused kernels")
    stack.x[:], stack.ahead[:], stack.y[:] = x, x, y
    return stack
