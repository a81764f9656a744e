"""A Newton step on the coordinates at which the penalty is smooth."""

import numpy as np

from fastflex._kernels.linear import gram, survey
from fastflex._kernels.solver import step
from fastflex._problems.working.model import QuadraticModel
from fastflex._proximal.table import index_ranges
from fastflex._support.checks import Array

# This share of the diagonal is added to it. Where the columns are dependent, the step then runs
# far along their null space, until a coordinate reaches its kink.
_RIDGE = 1e-10
# The time of the Python around one solve with the factor, in multiply-adds.
_SOLVE_WORK = 1e6


class Face:
    """The free coordinates of a model's `z`, with the penalty's derivatives and kinks there."""

    def __init__(self, model: QuadraticModel) -> None:
        members, z = model.members, model.z
        table = np.zeros((5, len(z)))
        survey.linearise(z, members.segments, model.params, table)
        self.model, self.free = model, np.flatnonzero((table[2] < z) & (z < table[3]))
        self.slopes, self.bends, self.lows, self.highs, self.vectors = table[:, self.free]

    def work(self) -> float:
        """The time of a step, in multiply-adds."""
        count, model = len(self.free), self.model
        return model.grams.work(model.members.columns[self.free]) + factor_work(count)

    def factor(self, bends: Array) -> Array | None:
        """The Cholesky factor of the Hessian with these second derivatives, if there is one."""
        lower, count = self.model.hessian(self.free), len(self.free)
        diagonal = lower.reshape(-1)[:: count + 1]
        # A constant column has nothing but rounding there. It is left to the sweeps.
        diagonal += np.where(self.model.flat[self.free], np.inf, bends + _RIDGE * diagonal)
        if self.vectors.any():
            units = self.model.members.segments[:, step.START].searchsorted(self.free, "right")
            firsts, lasts = units.searchsorted(units), units.searchsorted(units, "right")
            rows, columns = np.arange(count).repeat(lasts - firsts), index_ranges(firsts, lasts)
            lower[rows, columns] -= self.vectors[rows] * self.vectors[columns]
        return lower if gram.factor(lower.reshape(-1), count * np.arange(count)) else None


def factor_work(count: int) -> float:
    """The time of a step on so many coordinates, given their Gram matrix, in multiply-adds."""
    return count**3 / 4 + 100 * count**2 + 5 * _SOLVE_WORK


def newton_step(face: Face) -> tuple[bool, float]:
    """Offer the model the minimiser on this face.

    Return whether it was taken, and the work that it took beyond `Face.work`.
    """
    model, lower = face.model, face.factor(face.bends)
    if lower is None and face.bends.min() < 0:
        # A concave penalty lies below its tangent, which serves in its place.
        lower = face.factor(face.bends.clip(min=0))
    if lower is None:
        return False, 0.0
    direction = -(model.gradient(face.free) + face.slopes)
    gram.substitute(lower, direction)
    z = model.z.copy()
    z[face.free] = _follow(lower, z[face.free], direction, face.lows, face.highs)
    turns = np.count_nonzero((z[face.free] == face.lows) | (z[face.free] == face.highs))
    taken = model.offer(z) or model.offer(model.z + (z - model.z) / 4)
    return taken, turns * (_SOLVE_WORK + 6 * len(face.free) ** 2)


def _follow(lower: Array, z: Array, direction: Array, lows: Array, highs: Array) -> Array:
    """Go along a Newton direction. A coordinate that meets a kink stays, and the rest turn.

    Holding coordinate k takes u·uᵀ from the inverse Hessian, where u is its column k over the root
    of its entry there. So each turn costs one solve, and no new factor.
    """
    turns = np.empty((min(len(z), 20 + len(z) // 4), len(z)))
    moving = np.ones(len(z), bool)
    for count, turn in enumerate(turns):
        ends = np.where(direction > 0, highs, lows)
        reach = np.divide(ends - z, direction, out=np.full(len(z), np.inf), where=direction != 0)
        k = int(reach.argmin())
        if reach[k] >= 1:
            return (z + direction).clip(lows, highs)
        z += reach[k] * direction
        z[k], moving[k] = ends[k], False
        turn[:] = 0
        turn[k] = 1
        gram.substitute(lower, turn)
        turn -= np.einsum("i,ij", turns[:count, k], turns[:count])
        if not turn[k] > 0:
            break
        turn /= np.sqrt(turn[k])
        direction = (1 - reach[k]) * moving * (direction - direction[k] / turn[k] * turn)
    return z.clip(lows, highs)
