"""`partial` and constants that depend on x, against a plain PALM loop."""

import pickle
from collections import Counter

import numpy as np
import pyproximal
import pytest
from samples import SCHEDULES, regression

import fastflex as ff
from fastflex import schedules

RNG = np.random.default_rng(0)
DATA = RNG.random((20, 3)) @ RNG.random((3, 15)) + 0.05 * RNG.random((20, 15))
BLOCKS, START, POSITIVE = [slice(0, 60), slice(60, 105)], RNG.random(105), ff.Box(0, np.inf)
IN_TURN = schedules.Cyclic([0, 1])


def factors(x):
    return x[:60].reshape(20, 3), x[60:].reshape(3, 15)


def value(x):
    w, h = factors(x)
    return np.sum((w @ h - DATA) ** 2) / 2


def gradient(x):
    w, h = factors(x)
    return np.append((w @ h - DATA) @ h.T, w.T @ (w @ h - DATA))


def partial(x, block):
    return gradient(x)[block]


def lipschitz(x, block):
    return np.linalg.norm(factors(x)[block.start == 0], 2) ** 2


def factorisation(penalty=POSITIVE, **changes):
    given = {"value": value, "gradient": gradient, "lipschitz": lipschitz, "partial": partial}
    return ff.Problem(ff.Smooth(size=105, **given | changes), penalty, BLOCKS)


def palm(rounds, penalty=POSITIVE):
    x = START.copy()
    for block in BLOCKS * rounds:
        tau = 0.99 / lipschitz(x, block)
        x[block] = penalty.prox(x[block] - tau * partial(x, block), tau)
    return x


@pytest.mark.parametrize("penalty", [POSITIVE, ff.L0(0.01), pyproximal.L1(0.1)], ids=type)
@pytest.mark.parametrize("given", [partial, None])
@pytest.mark.parametrize(("schedule", "iterations"), [(IN_TURN, 42), (None, 21)])
def test_plain_steps_in_turn_are_palms(penalty, given, schedule, iterations):
    options = {"x0": START, "accelerate": False, "max_iter": iterations, "tol": 0}
    problem = factorisation(penalty, partial=given)
    result = ff.solve(problem, schedule, **options)
    np.testing.assert_allclose(result.x, palm(21, penalty), atol=1e-12)
    assert result.objective == pytest.approx(problem.objective(result.x))
    assert result.guaranteed == (not isinstance(penalty, pyproximal.L1))


@pytest.mark.slow
def test_the_default_needs_a_fifth_of_palms_rounds_and_few_whole_evaluations():
    calls = Counter()

    def counted(function):
        return lambda *arguments: calls.update([function]) or function(*arguments)

    problem = factorisation(**{f.__name__: counted(f) for f in (value, gradient, partial)})
    result = ff.solve(problem, x0=START, target=value(palm(1000)), tol=0)
    assert (result.status, result.guaranteed) == ("target", True)
    assert calls[partial] <= 2 * 250
    assert calls[value] <= 60
    assert calls[gradient] <= 4


@pytest.mark.parametrize("schedule", SCHEDULES, ids=repr)
@pytest.mark.parametrize("constant", ["none", "global", "local"])
def test_every_schedule_finds_the_lasso_on_scattered_blocks(schedule, constant):
    matrix, data = regression(60, 12)
    smooth = ff.Smooth(
        lambda x: np.sum((matrix @ x - data) ** 2) / 2,
        lambda x: matrix.T @ (matrix @ x - data),
        12,
        {
            "none": None,
            "global": np.linalg.norm(matrix, 2) ** 2,
            "local": lambda x, block: np.linalg.norm(matrix[:, block], 2) ** 2,
        }[constant],
        partial=lambda x, block: matrix[:, block].T @ (matrix @ x - data),
    )
    problem = ff.Problem(smooth, ff.L1(3), np.arange(12).reshape(4, 3).T)
    result = ff.solve(problem, schedule, tol=1e-10)
    expected = ff.solve(ff.Problem(ff.LeastSquares(matrix, data), ff.L1(3)), tol=1e-12)
    assert result.status == "converged"
    assert (np.diff(result.history.objective) <= 0).all()
    np.testing.assert_allclose(result.x, expected.x, atol=1e-8)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("changes", [{}, {"lipschitz": None}, {"partial": None}], ids=repr)
def test_a_factorisation_converges_though_its_gradient_vanishes_at_zero(changes, dtype):
    result = ff.solve(factorisation(**changes), x0=START.astype(dtype), max_iter=2000)
    slopes = gradient(result.x)
    assert (result.status, result.x.dtype) == ("converged", dtype)
    assert np.linalg.norm(slopes[(result.x > 0) | (slopes < 0)]) < 1e-6 * np.linalg.norm(
        gradient(START)
    )


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES, ids=repr)
@pytest.mark.parametrize("changes", [{}, {"lipschitz": None}], ids=repr)
def test_a_run_resumes_exactly_from_a_pickle_and_a_checkpoint(tmp_path, schedule, changes):
    problem, options = factorisation(**changes), {"x0": START, "tol": 0}
    whole = ff.solve(problem, schedule, max_iter=43, **options)
    options["checkpoint"] = tmp_path / "run"
    for max_iter in (0, 1, 13, 14, 43):
        resumed = ff.solve(problem, schedule, max_iter=max_iter, **options)
        assert resumed.objective == pytest.approx(problem.objective(resumed.x))
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert resumed.stationarity == whole.stationarity


def test_both_functions_are_pickled():
    smooth = ff.Smooth(np.sum, np.ones_like, 3, np.multiply, partial=np.take)
    copied = pickle.loads(pickle.dumps(smooth))._arguments()
    assert (copied["lipschitz"], copied["partial"]) == (np.multiply, np.take)


def test_inertia_keeps_within_a_box():
    def inside(x, block):
        assert x.min() >= 0
        return partial(x, block)

    assert ff.solve(factorisation(partial=inside), x0=START, max_iter=60, tol=0).x.min() == 0


def test_a_constant_of_zero_and_a_start_at_a_solution():
    start = np.append(START[:60], np.zeros(45))
    solved = ff.solve(factorisation(), x0=start, tol=1e-13)
    assert solved.objective == pytest.approx(ff.solve(factorisation(), x0=START).objective)
    rounded = factorisation(partial=lambda x, block: partial(x.astype("f4"), block))
    assert ff.solve(rounded, x0=solved.x, max_iter=12).objective <= solved.objective * (1 + 1e-9)


def test_a_given_step_is_held_against_the_constants():
    assert ff.solve(factorisation(), IN_TURN, x0=START, step=0.01, max_iter=20).guaranteed
    together = ff.solve(factorisation(), schedules.Full(), x0=START, step=0.01, max_iter=20)
    assert not together.guaranteed
    with pytest.raises(ValueError, match=r"too long for block 0.*2/β"):
        ff.solve(factorisation(), x0=START, step=1)


@pytest.mark.parametrize("schedule", [None, IN_TURN], ids=repr)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"partial": lambda x, b: 0.9 * partial(x, b)}, r"partial.* does not match .* block 0"),
        ({"partial": lambda x, b: partial(x, b) * (b.start == 0)}, "does not match .* block 1"),
        ({"partial": lambda x, b: partial(START, b)}, "does not match"),
        ({"partial": lambda x, b: partial(x, b) * np.nan}, "does not match"),
        ({"partial": lambda x, b: gradient(x)}, r"shape of x\[block\], \(60,\), not \(105,\)"),
        ({"partial": lambda x, b: None}, r"result of partial.* real numbers"),
        ({"partial": gradient}, r"partial must take the two arguments \(x, block\)"),
        ({"partial": 3}, "partial must be a function"),
        ({"lipschitz": value}, "lipschitz must take the two arguments"),
        ({"lipschitz": lambda x, b: lipschitz(x, b) / 10}, "block 0.*constant .* too small"),
        ({"lipschitz": lambda x, b: lipschitz(x, b) / 2.5}, "constant .* too small"),
        ({"lipschitz": lambda x, b: 0}, "constant 0 .* too small"),
        ({"lipschitz": lambda x, b: -1}, r"result of lipschitz.* at least 0"),
        ({"lipschitz": lambda x, b: np.nan}, r"result of lipschitz.* finite"),
        ({"lipschitz": lambda x, b: x[b]}, "must be one number"),
    ],
)
def test_a_wrong_function_is_named(schedule, changes, message):
    with pytest.raises((ValueError, TypeError, ff.DivergenceError), match=message):
        ff.solve(factorisation(**changes), schedule, x0=START)
