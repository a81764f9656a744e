"""Stopping, results, certificates and the schedules."""

import itertools
import pickle

import numpy as np
import pytest
import twins
from samples import LOGSUM, SCHEDULES, lasso, photograph, regression

import fastflex as ff
from fastflex import schedules
from fastflex._solver.flex_bc_pg import FlexBCPG

ALL = {0, 1, 2, 3, 4, 5, 6}


@pytest.fixture
def steps_taken(monkeypatch):
    taken, step = [], FlexBCPG.step

    def noting(stepper, blocks):
        taken.append(set(blocks.tolist()))
        step(stepper, blocks)

    monkeypatch.setattr(FlexBCPG, "step", noting)
    return taken


@pytest.mark.parametrize(
    ("schedule", "cycle"),
    [
        (schedules.Full(), [ALL]),
        (schedules.Flex(2, 4), [{0}, {0}, ALL, ALL]),
        (schedules.AlternatingFlex(1, 2), [{0}, ALL - {0}]),
        (schedules.VCycle(), [{0}, {0}, {0, 1, 2, 3}, {0, 1, 2, 3}, ALL]),
        (schedules.Cyclic([6, 0, 1, 2, 3, 4, 5]), [{6}, {0}, {1}, {2}, {3}, {4}, {5}]),
        (schedules.Pattern([[1], ALL]), [{1}, ALL]),
    ],
)
def test_fixed_schedules(schedule, cycle):
    assert list(itertools.islice(schedule.cycles(photograph(levels=2)), 2)) == [cycle, cycle]


def test_random_schedules_have_their_stated_laws():
    problem = photograph(levels=2)

    def shares(schedule):
        sets = twins.first_sets(schedule, problem, 7000)
        return [np.mean([block in active for active in sets]) for block in (0, 1, 6)]

    assert shares(schedules.Random(0)) == pytest.approx([1 / 7] * 3, abs=0.02)
    assert shares(schedules.StochasticFlex(seed=0)) == pytest.approx([1, 0.2, 0.2], abs=0.02)
    assert shares(schedules.StochasticVCycle(3, 0)) == pytest.approx([1, 1 / 3, 1 / 9], abs=0.02)
    first, second = itertools.islice(schedules.Reshuffled(0).cycles(problem), 2)
    assert first != second
    assert sorted(map(min, first)) == sorted(map(min, second)) == sorted(ALL)


@pytest.mark.parametrize("lipschitz", [False, True])
def test_gauss_southwell_takes_the_longest_step(steps_taken, lipschitz):
    matrix, data = regression()
    matrix *= np.repeat([1, 3, 0.3, 2], 10)
    problem = ff.Problem(ff.LeastSquares(matrix, data), ff.L1(1.0), 4)
    schedule = schedules.GaussSouthwell(lipschitz, max_wait=1000)
    ff.solve(problem, schedule, accelerate=False, max_iter=20)
    betas = np.array([np.linalg.norm(matrix[:, here], 2) ** 2 for here in problem.blocks])
    arguments, x = (problem.blocks, [ff.L1(1.0)] * 4), np.zeros(40)
    for active in steps_taken:
        trials = [
            next(twins.iterate(matrix, data, x, *arguments, [[b]], 0.99 / betas)) for b in range(4)
        ]
        best = np.argmax(np.linalg.norm(trials - x, axis=1) * (np.sqrt(betas) if lipschitz else 1))
        assert active == {best}
        x = trials[best]


@pytest.mark.parametrize(
    ("schedule", "wait"), [(schedules.GaussSouthwell(max_wait=5), 5), (None, 101)]
)
def test_no_block_waits_for_ever(steps_taken, schedule, wait):
    ff.solve(photograph(64, detail=ff.L1(1e3), levels=2), schedule, max_iter=300, tol=0)
    for start in range(300 - wait):
        assert set().union(*steps_taken[start : start + wait + 1]) == ALL
    assert sum(active == {0} for active in steps_taken) >= 50


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES, ids=repr)
@pytest.mark.parametrize("accelerate", [True, False])
def test_stationarity_is_a_certificate_and_the_objective_never_rises(schedule, accelerate):
    problem, seen = photograph(levels=2), []

    def check(result):
        gradient, x = problem.gradient(result.x), result.x
        parts = [(ff.L1(1e-6), slice(64)), (LOGSUM, slice(64, None))]
        distance = np.hypot(*(twins.distance_to_critical(p, x[h], gradient[h]) for p, h in parts))
        assert distance <= result.stationarity * (1 + 1e-9) + 1e-13
        assert result.objective == pytest.approx(problem.objective(x), rel=1e-11)
        assert not x.flags.writeable
        seen.append(result.stationarity)

    options = {"accelerate": accelerate, "max_iter": 420}
    result = ff.solve(problem, schedule, callback=check, **options)
    assert seen[-1] < np.max(seen, where=np.isfinite(seen), initial=0) / 5
    assert (np.diff(result.history.objective) <= 0).all()
    np.testing.assert_array_equal(ff.solve(problem, schedule, **options).x, result.x)


def test_stationarity_is_infinite_until_every_block_has_moved():
    found = [ff.solve(lasso(), schedules.Cyclic(), max_iter=n).stationarity for n in (0, 3, 4)]
    assert np.isfinite(found).tolist() == [False, False, True]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("far", [0, 1e4])
def test_a_tolerance_below_rounding_error_still_ends(dtype, far):
    problem = photograph(dtype=dtype, psf=np.outer([1, 6, 1], [1, 6, 1]) / 64)
    result = ff.solve(problem, x0=np.full(1024, far), tol=1e-30)
    assert result.status == "converged"
    assert result.objective == pytest.approx(
        problem.objective(result.x), rel=1e3 * float(np.finfo(dtype).eps)
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", [photograph, lasso])
@pytest.mark.parametrize("schedule", [None, schedules.Full(), schedules.Cyclic(seed=0)], ids=repr)
def test_inertia_saves_iterations(make, schedule):
    problem = make(ff.L1(0.1), 40) if make is lasso else make(detail=ff.L1(1e-3))
    fast, plain = (
        ff.solve(problem, schedule, accelerate=a, max_iter=10**5, tol=1e-5) for a in (1, 0)
    )
    assert fast.objective == pytest.approx(plain.objective, rel=1e-4)
    assert fast.iterations < (0.75 if make is lasso else 0.6) * plain.iterations


def test_each_way_to_stop():
    problem, flex = photograph(), schedules.Flex()
    cut = ff.solve(problem, flex, max_iter=25)
    assert (cut.status, cut.iterations) == ("max_iter", 25)
    assert cut.history.iteration.tolist() == [0, 10, 20, 25]
    assert cut.history["objective"][-1] == cut.objective
    reached = ff.solve(problem, flex, target=cut.history.objective[2])
    assert (reached.status, reached.iterations) == ("target", 20)
    stopped = ff.solve(problem, flex, callback=lambda result: result.iterations == 30)
    assert (stopped.status, stopped.iterations) == ("stopped", 30)
    late = ff.solve(problem, flex, max_time=0)
    assert (late.status, late.iterations) == ("max_time", 10)


def test_tol_is_relative_to_the_default_start_wherever_the_run_begins():
    problem = lasso()
    scale = np.linalg.norm(problem.gradient(np.zeros(40)))
    for start in (None, np.full(40, 100.0)):
        seen = []
        options = {"x0": start, "tol": 1e-4, "callback": lambda r, s=seen: s.append(r.stationarity)}
        ff.solve(problem, schedules.Full(), **options)
        assert 1e-5 * scale < seen[-1] <= 1e-4 * scale


def test_progress_goes_to_standard_error(capsys):
    ff.solve(lasso(), max_iter=8, tol=0, progress=True)
    out, err = capsys.readouterr()
    assert (out, "8/8" in err) == ("", True)


class Own:
    def __init__(self, *cycles):
        self.listed = cycles

    def cycles(self, problem):
        yield from self.listed


def test_a_users_schedule():
    own = ff.solve(lasso(), Own([{0, 1}, [2], (3,)]), max_iter=9)
    ours = ff.solve(lasso(), schedules.Pattern([[0, 1], [2], [3]]), max_iter=9)
    np.testing.assert_array_equal(own.x, ours.x)
    assert own.guaranteed
    assert not ff.solve(lasso(), Own([{0, 1, 2}]), max_iter=9).guaranteed


@pytest.mark.parametrize("schedule", SCHEDULES, ids=repr)
def test_random_draws_carry_no_guarantee_on_a_non_convex_problem(schedule):
    drawn = type(schedule).__name__.startswith(("Random", "Stochastic"))
    assert ff.solve(photograph(), schedule, max_iter=20).guaranteed == (not drawn)


@pytest.mark.parametrize("make", [photograph, lasso])
def test_everything_pickles(make):
    problem = make()
    for schedule in SCHEDULES:
        result = ff.solve(problem, schedule, max_iter=12)
        copies = pickle.loads(pickle.dumps((problem, schedule, result)))
        np.testing.assert_array_equal(ff.solve(*copies[:2], max_iter=12).x, copies[2].x)


def test_an_unsafe_step_is_refused_with_its_bound():
    beta = np.linalg.norm(regression()[0], 2) ** 2
    with pytest.raises(ValueError, match=f"bound 2/β = {2 / beta:.6g}"):
        ff.solve(lasso(), step=3 / beta)
    assert ff.solve(lasso(), step=1.98 / beta).status == "converged"
    with pytest.raises(ValueError, match="bound 1/β"):
        ff.solve(lasso(LOGSUM), schedules.StochasticFlex(999, 1000, seed=0), step=1.01 / beta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": schedules.Pattern([[0], [1, 3]])}, "skips block 2"),
        ({"schedule": schedules.Cyclic([0, 1, 2, 3, 4])}, "names block 4"),
        ({"schedule": schedules.Flex}, r"write Flex\(\)"),
        ({"schedule": "flex"}, "schedule must be"),
        ({"schedule": Own([0, 1])}, "list of sets"),
        ({"schedule": Own([{-1}])}, "start at 0"),
        ({"schedule": Own()}, "yields no cycle"),
        ({"step": -1}, "step must be positive"),
        ({"step": [1e-4] * 3}, "each of the 4 blocks"),
        ({"x0": np.ones((40, 1))}, "x0 must be a flat array"),
        ({"x0": np.full(40, np.nan)}, "x0 holds NaN"),
        ({"max_iter": 1.5}, "max_iter must be an integer"),
        ({"tol": -1}, "tol must be at least 0"),
        ({"target": np.nan}, "target must be finite"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"callback": 3}, "callback must be a function"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ff.solve(lasso(), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: schedules.Flex(10, 10), "less than period"),
        (lambda: schedules.AlternatingFlex(0), "at least 1"),
        (lambda: schedules.Pattern([[0], []]), "empty set"),
        (lambda: schedules.VCycle(0), "repeats must be at least 1"),
        (lambda: schedules.Random("a"), "seed must be an integer"),
    ],
)
def test_bad_schedules(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
