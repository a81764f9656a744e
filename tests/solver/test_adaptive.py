"""`Adaptive`, the `levels` of the `Flex` family, and the work in a history."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import lasso, photograph

import fastflex as ff
from fastflex import schedules


@pytest.mark.parametrize("make", [photograph, lasso])
def test_a_rule_that_replays_a_pattern_has_its_iterates_and_is_told_the_truth(make):
    problem, sets, states, iterates = make(), [[0], [1, 3], [0, 1, 2, 3], [2]], [], []
    options = {"accelerate": False, "tol": 0}

    def choose(state):
        states.append(state)
        return sets[state.iteration % 4]

    result = ff.solve(problem, schedules.Adaptive(choose), max_iter=9, **options)
    iterates = [
        ff.solve(problem, schedules.Pattern(sets), max_iter=n, **options) for n in range(10)
    ]
    assert_allclose(result.x, iterates[9].x, atol=1e-12)
    assert result.history.work[-1] == pytest.approx(sum(map(states[0].cost, [*sets, *sets, [0]])))
    assert (states[0].cost(range(4)), states[0].moved.min()) == (1, np.inf)
    assert (states[5].problem, states[5].waited.tolist()) == (problem, [0, 2, 1, 2])
    assert states[5].objective == pytest.approx(iterates[5].objective)
    for block, last in enumerate([5, 3, 4, 3]):
        move = (iterates[last].x - iterates[last - 1].x)[problem.blocks[block]]
        assert states[5].moved[block] == pytest.approx(np.linalg.norm(move))


@pytest.mark.parametrize("max_wait", [None, 3])
def test_a_rule_that_starves_blocks_still_converges(tmp_path, max_wait):
    waits = []
    schedule = schedules.Adaptive(lambda state: waits.append(state.waited.max()) or 0, max_wait)
    ff.solve(lasso(), schedule, max_iter=7, checkpoint=tmp_path / "run")
    result = ff.solve(lasso(), schedule, checkpoint=tmp_path / "run")
    assert (result.status, result.guaranteed, max(waits)) == ("converged", True, max_wait or 16)
    assert result.objective == pytest.approx(ff.solve(lasso()).objective)
    assert_array_equal(result.x, ff.solve(lasso(), schedule).x)


@pytest.mark.parametrize("answer", [[], [4], [-1], None, [0.5], "all", [True, False]])
def test_a_bad_set_is_named(answer):
    with pytest.raises((ValueError, TypeError), match=r"choose\(state\)"):
        ff.solve(lasso(), schedules.Adaptive(lambda state: answer))


def test_levels_says_how_many_a_coarse_step_takes():
    problem, coarse, everything = photograph(levels=2), {0, 1, 2, 3}, set(range(7))
    assert next(schedules.Flex(1, 2, levels=2).cycles(problem)) == [coarse, everything]
    assert next(schedules.AlternatingFlex(1, 2, levels=2).cycles(problem)) == [coarse, {4, 5, 6}]
    drawn = next(schedules.StochasticFlex(50, 100, 0, levels=2).cycles(problem))
    assert set(map(frozenset, drawn)) == {frozenset(coarse), frozenset(everything)}
    with pytest.raises(ValueError, match="levels must be at most 3"):
        ff.solve(problem, schedules.Flex(levels=4))


def test_work_is_counted_in_full_steps():
    def work(problem, schedule):
        return ff.solve(problem, schedule, max_iter=20, tol=0).history["work"]

    assert work(photograph(), schedules.Full()).tolist() == list(range(21))
    assert work(lasso(), schedules.Cyclic()).tolist() == pytest.approx(list(range(6)))
    assert 4 < work(photograph(), schedules.Flex())[-1] < 4 + 16 * 0.3
    for problem in (photograph(), lasso(), ff.TVDeblurring(np.eye(4), None, 0.1)):
        assert (np.diff(work(problem, None)) > 0).all()
