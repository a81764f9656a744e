"""A step of Fisher scoring on Whittle's likelihood, for the model of `_restore/likelihood.py`.

The mean power at ω is passed·exp(-θ₃ω²)·(exp(θ₀)·ω^θ₁ + exp(θ₂)) + exp(θ₄ - θ₅ω² - θ₆ω⁴) + white.
"""

import numpy as np

from fastflex._kernels.runtime import kernel
from fastflex._support.checks import Array

PARAMETERS = 7


@kernel
def whittle(bins: Array, white: float, theta: Array, score: Array, information: Array) -> float:
    """Return the negative log-likelihood, and add its score and its Fisher information.

    A row of `bins` is ω², log ω, the share that is passed, the power, and the bin's weight.
    """
    cost, slopes = 0.0, np.empty(PARAMETERS)
    for row in bins:
        square, log, passed, power, trust = row[0], row[1], row[2], row[3], row[4]
        seen = passed * np.exp(-theta[3] * square)
        extended, points = seen * np.exp(theta[0] + theta[1] * log), seen * np.exp(theta[2])
        floor = np.exp(theta[4] - square * (theta[5] + theta[6] * square))
        mean = extended + points + floor + white
        cost += trust * (np.log(mean) + power / mean)
        # The slopes of log(mean).
        slopes[0], slopes[2], slopes[4] = extended / mean, points / mean, floor / mean
        slopes[1], slopes[3] = slopes[0] * log, -(slopes[0] + slopes[2]) * square
        slopes[5], slopes[6] = -slopes[4] * square, -slopes[4] * square * square
        for i in range(PARAMETERS):
            score[i] += trust * slopes[i] * (power / mean - 1)
            for j in range(PARAMETERS):
                information[i, j] += trust * slopes[i] * slopes[j]
    return cost


@kernel
def bounded_step(
    theta: Array, limits: Array, score: Array, information: Array, step: Array
) -> None:
    """Solve information·step = score for the parameters that no limit holds, by elimination.

    `limits` is the least values and then the greatest. The information is overwritten.
    """
    for i in range(PARAMETERS):
        step[i] = score[i]
        if not (theta[i] < limits[1, i] if score[i] > 0 else theta[i] > limits[0, i]):
            for j in range(PARAMETERS):
                information[i, j] = information[j, i] = 0
            step[i], information[i, i] = 0, 1
    for i in range(PARAMETERS):
        for other in range(PARAMETERS):
            if other != i:
                factor = information[other, i] / information[i, i]
                step[other] -= factor * step[i]
                for j in range(PARAMETERS):
                    information[other, j] -= factor * information[i, j]
    for i in range(PARAMETERS):
        step[i] /= information[i, i]
