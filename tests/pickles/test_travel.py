"""What is pickled in one process gives the same iterates in another."""

import pickle

import numpy as np
import pytest
from processes import run
from samples import SCHEDULES, gaussian, photograph, regression
from scipy.special import logsumexp, softmax

import fastflex as ff


@pytest.mark.slow
def test_problems_schedules_and_results_travel_to_another_process(tmp_path):
    matrix, data = regression()
    problems = [
        photograph(dtype=np.float32, wavelet="db2", levels=2, boundary="reflect"),
        photograph(psf=np.random.default_rng(0).random((15, 15))).coarse_model(np.ones(1024)),
        ff.Problem(ff.Logistic(matrix, np.sign(data)), ff.GroupL2(0.5), blocks=4),
        ff.Problem(ff.LeastSquares(ff.Blur((8, 5), gaussian(3, 1)), data[:40]), ff.Box(0, 1), 2),
        ff.Problem(ff.Smooth(logsumexp, softmax, 4), ff.ElasticNet(0.1, 3), [[0, 2], [1, 3]]),
    ]
    runs = [(p, s, ff.solve(p, s, max_iter=12)) for p in problems for s in SCHEDULES]
    (tmp_path / "runs").write_bytes(pickle.dumps(runs))
    code = f"""
        import pickle
        import fastflex as ff

        with open({str(tmp_path / "runs")!r}, "rb") as file:
            runs = pickle.load(file)
        for problem, schedule, result in runs:
            again = ff.solve(problem, schedule, max_iter=12)
            assert (again.x == result.x).all() and again.status == result.status
            assert (again.history.objective == result.history.objective).all()
        print(len(runs))
    """
    assert run(code)[0] == str(len(runs))
