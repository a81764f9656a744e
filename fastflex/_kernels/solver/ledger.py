"""The accounts of a step, block by block and segment by segment.

They are compiled because a step empties the cache, after which each small NumPy call is slow.
"""

from fastflex._kernels.runtime import kernel
from fastflex._kernels.solver.step import CHANGE, MOVE, SLOPE, VALUE
from fastflex._support.checks import Array

# With inertia θ, a heavy ball is stable for steps below 2(1 + θ)/β. It takes this share of that.
_STRETCH = 0.9


@kernel
def aim(
    blocks: Array, steps: Array, step_factor: float, taus: Array, since_restart: Array,
    inertias: Array, stretches: Array,
) -> float:  # fmt: skip
    """Give these blocks their `steps`, and their inertia. Return the most steps since a restart."""
    oldest = 0.0
    for k in range(blocks.size):
        block = blocks[k]
        # Inertia gathered at another step means nothing. A checkpoint's step, from another
        # machine, may differ by rounding.
        if abs(taus[block] - steps[k]) > 1e-5 * steps[k]:
            since_restart[block] = 0
        taus[block] = steps[k]
        inertias[block] = theta = since_restart[block] / (since_restart[block] + 3)
        stretches[block] = 1 + step_factor * (2 * _STRETCH * (1 + theta) - 1) if theta else 1
        oldest = max(oldest, since_restart[block])
    return oldest


@kernel
def totals(sums: Array) -> tuple[float, float, float]:
    """The penalty's change, ⟨∇f, Δ⟩ and ‖Δ‖²/τ, over all rows of a step's `sums`."""
    change = slope = move = 0.0
    for row in sums:
        change, slope, move = change + row[CHANGE], slope + row[SLOPE], move + row[MOVE]
    return change, slope, move


@kernel
def enter(
    sums: Array, segments: Array, blocks: Array, ageing: bool, curvature: float, values: Array,
    gains: Array, since_restart: Array,
) -> None:  # fmt: skip
    """Record a step that stands. Its first-order gains lose `curvature`, each in proportion."""
    whole = 0.0
    for k in range(segments.size):
        values[segments[k]], gains[segments[k]] = sums[k, VALUE], -sums[k, SLOPE] - sums[k, CHANGE]
        whole += gains[segments[k]]
    if whole > 0 and curvature > 0:
        for segment in segments:
            gains[segment] *= max(1 - curvature / whole, 0.0)
    for block in blocks:
        since_restart[block] += ageing
