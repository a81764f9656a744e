"""The passes over a signal in a step of iterative thresholding. An item is `RUN` entries."""

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array

RUN = 2048


@kernel
def subtract(data: Array, product: Array, sums: Array, first: int, last: int) -> None:
    """product ← data - product. `sums` gets its squared norm."""
    wide_vectors()
    for item in range(first, last):
        given, out, squares = data[item * RUN : (item + 1) * RUN], product[item * RUN :], 0.0
        for j in range(given.size):
            out[j] = residual = given[j] - out[j]
            squares += residual * residual
        sums[item] = squares


@kernel
def threshold(
    x: Array, descent: Array, forward: Array, numbers: Array, hard: bool, sums: Array, first: int,
    last: int,
) -> None:  # fmt: skip
    """Step x along `descent`, which becomes the move. `sums` gets ‖x‖₁ and ‖move‖².

    `numbers` holds the step's length, the inertia and the threshold. The point to threshold is
    affine in x, so inertia is applied to it, and needs no product of its own. `forward` keeps it.
    """
    wide_vectors()
    tau, inertia, level = numbers
    for item in range(first, last):
        here, size, squares = x[item * RUN : (item + 1) * RUN], 0.0, 0.0
        move, before = descent[item * RUN :], forward[item * RUN :]
        for j in range(here.size):
            plain = here[j] + tau * move[j]
            v, before[j] = plain + inertia * (plain - before[j]), plain
            kept = v if hard else v - level if v > 0 else v + level
            new = x.dtype.type(0) if abs(v) <= level else kept
            move[j], here[j] = (change := new - here[j]), new
            size, squares = size + abs(new), squares + change * change
        sums[0, item], sums[1, item] = size, squares
