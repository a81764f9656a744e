"""A working set: which units are in it, and their penalties."""

import numpy as np

from fastflex._kernels.solver import prox, step
from fastflex._proximal.table import PenaltyTable, index_ranges
from fastflex._support.checks import Array

# A working set has room for at least this many units that are at rest.
_NEWCOMERS = 50


def choose(violations: Array, cheap: int) -> tuple[Array, float]:
    """The first columns of the next set's units, from the `violations` of `survey.survey`.

    The units that are off their kinks come first. The most urgent of the rest follow: as many
    again, or more if they cost little. `cheap` units cost as much as a round does, so that many may
    join before they are about to move, as the nearest to it are likely to.

    Also return the sum of the violations of those that are about to move, but find no room.
    """
    held, eager = np.flatnonzero(violations == np.inf), int(np.count_nonzero(violations > 0))
    count = min(len(held) + max(_NEWCOMERS, len(held), 3 * cheap), eager + cheap, len(violations))
    order = np.argpartition(violations, -count)
    top = np.sort(order[-count:][np.isfinite(violations[order[-count:]])])
    left_out = float(violations[order[:-count]].clip(min=0).sum()) if eager > count else 0.0
    return np.concatenate([held, top[np.argsort(-violations[top], kind="stable")]]), left_out


class Members:
    """The units that begin at the columns `firsts`, laid out one after another."""

    def __init__(self, table: PenaltyTable, firsts: Array) -> None:
        self.firsts, self.params = firsts, table.params
        starts = table.segments[:, step.START]
        self.segments = rows = table.segments[starts.searchsorted(firsts, "right") - 1]
        self.groups = np.flatnonzero(rows[:, step.KIND] == prox.GROUP)
        sizes = np.ones(len(rows), np.int64)
        sizes[self.groups] = rows[self.groups, step.STOP] - firsts[self.groups]
        self.columns = index_ranges(firsts, firsts + sizes) if self.groups.size else firsts
        for parameter, stride in ((step.A, step.A_STRIDE), (step.B, step.B_STRIDE)):
            rows[:, parameter] += (firsts - rows[:, step.START]) * rows[:, stride]
        rows[:, step.STOP] = sizes.cumsum()
        rows[:, step.START] = rows[:, step.STOP] - sizes

    def span(self, unit: int) -> slice:
        """Where a unit lies among `columns`."""
        return slice(*self.segments[unit, step.START : step.STOP + 1].tolist())
