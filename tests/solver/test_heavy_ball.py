"""The inertia of `WaveletDeblurring`, against dense matrices and against plain steps."""

import numpy as np
import pyproximal
import pytest
import scipy.ndimage
import twins
from dense import Dense
from samples import SCHEDULES, gaussian, photograph

import fastflex as ff
from fastflex import schedules
from fastflex._imaging.workspace import WaveletWorkspace


def heavy_ball(dense, sets, tau):
    """The rule of docs/method.md. Returns the last iterate and the count of refused steps."""
    blocks, x, data = dense.problem.blocks, dense.start.copy(), dense.observed.ravel()
    moved, ages, boldness, refused = np.zeros_like(x), np.zeros(len(blocks)), 1.0, 0
    for active in map(list, sets):
        gradient = dense.matrix.T @ (dense.matrix @ x - data)
        while True:
            new = x.copy()
            for block in active:
                here, theta = blocks[block], ages[block] / (ages[block] + 3)
                step = tau * (1 + boldness * (1.8 * (1 + theta) - 1) * (theta > 0))
                v = x[here] - step * gradient[here] + theta * moved[here]
                new[here] = twins.prox(dense.penalties[block], v, step)
            fall = dense.objective(x) - dense.objective(new)
            if not ages[active].any() or fall >= 1e-4 * np.sum((new - x) ** 2) / tau:
                break
            boldness /= 2 if ages[active].max() <= 8 else 1
            ages[active], refused = 0, refused + 1
        for block in active:
            moved[blocks[block]] = (new - x)[blocks[block]]
        curve, move = np.sum((dense.matrix @ (new - x)) ** 2), np.sum((new - x) ** 2) / tau
        rings = ages[active].max() ** 2 * curve > 81 * move
        x, ages[active] = new, 0 if rings else ages[active] + 1
    return x, refused


@pytest.mark.slow
@pytest.mark.parametrize(
    "schedule",
    [schedules.Full(), schedules.VCycle(), schedules.AlternatingFlex(), schedules.Cyclic(seed=0)],
    ids=repr,
)
@pytest.mark.parametrize("shape", [(7, 6), (32, 24)])  # Short blocks, and those for vector loops.
def test_the_iterates_are_the_documented_ones(schedule, shape):
    dense = Dense(shape, (3, 2), 1, "reflect", "haar", 2)
    tau, sets = 0.98 / dense.beta, twins.first_sets(schedule, dense.problem, 90)
    x, refused = heavy_ball(dense, sets, tau)
    assert refused
    result = ff.solve(dense.problem, schedule, step=tau, max_iter=90, tol=0)
    np.testing.assert_allclose(result.x, x, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("schedule", "kind"), [*((each, ff.L1) for each in SCHEDULES), (None, pyproximal.L1)], ids=repr
)
def test_it_does_in_half_the_steps_what_plain_ones_do(schedule, kind):
    problem = photograph(16, detail=kind(2e-3), levels=2)
    plain = ff.solve(problem, schedule, accelerate=False, max_iter=1000, tol=0)
    fast = ff.solve(problem, schedule, target=plain.objective, tol=0)
    assert fast.status == "target"
    assert fast.iterations < plain.iterations / 2
    assert (np.diff(fast.history.objective) <= 0).all()


@pytest.mark.parametrize(
    ("detail", "step"), [(ff.L0(2e-4), None), (ff.LogSum(1e-4, 1e-3), None), (ff.L1(2e-3), 1.9)]
)
def test_a_longer_step_that_keeps_failing_is_given_up(monkeypatch, detail, step):
    undone, undo = [], WaveletWorkspace.undo
    monkeypatch.setattr(WaveletWorkspace, "undo", lambda *given: undone.append(undo(*given)))
    problem = photograph(64, psf=gaussian(3, 0.5), detail=detail, levels=2)
    result = ff.solve(problem, schedules.Full(), step=step)
    assert result.status == "converged"
    assert 0 < len(undone) <= 12


@pytest.mark.parametrize("schedule", [None, schedules.Full()], ids=repr)
def test_it_does_not_ring_on_a_mild_blur(schedule):
    problem = photograph(64, psf=gaussian(3, 0.5), detail=ff.L1(2e-3))
    plain = ff.solve(problem, schedule, accelerate=False, tol=1e-10)
    assert ff.solve(problem, schedule, tol=1e-10).iterations < plain.iterations / 2


@pytest.mark.parametrize(
    "detail",
    [
        ff.LogSum(1e-4, 1e-2),
        ff.LogSum(np.linspace(5e-5, 1e-4, 3072), 1e-2),
        ff.MCP(0.01, 4.0),
        ff.SCAD(0.01, 3.7),
    ],
    ids=["log-sum", "weighted log-sum", "MCP", "SCAD"],
)
@pytest.mark.parametrize("psf", [np.ones((1, 1)), gaussian(3, 0.4)], ids=["sharp", "mild"])
def test_it_settles_where_a_concave_penalty_changes_by_less_than_rounding(psf, detail):
    field, noise = np.random.default_rng(0).standard_normal((2, 64, 64))
    blobs = 0.7 * (scipy.ndimage.gaussian_filter(field, 3) > 0) + 0.1 + 0.01 * noise
    problem = ff.WaveletDeblurring(blobs, psf, approx=ff.Zero(), detail=detail)
    assert ff.solve(problem, max_iter=60).status == "converged"
