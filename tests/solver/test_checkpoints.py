import numpy as np
import pyproximal
import pytest
import scipy.sparse.linalg
from samples import SCHEDULES, lasso, photograph, regression

import fastflex as ff
from fastflex import schedules
from fastflex._solver import checkpoint as checkpoint_file


def quartic(centre=1.0):
    smooth = ff.Smooth(lambda x: np.sum((x.cumsum() - centre) ** 4), _quartic_slope(centre), 8)
    return ff.Problem(smooth, ff.L1(0.01), 4)


def _quartic_slope(centre):
    return lambda x: 4 * ((x.cumsum() - centre) ** 3)[::-1].cumsum()[::-1]


def operator_lasso(scale=1.0):
    matrix, data = regression()
    operator = scipy.sparse.linalg.aslinearoperator(scale * matrix)
    return ff.Problem(ff.LeastSquares(operator, data), ff.L1(1.0), 4)


PROBLEMS = {
    "wavelets": lambda: photograph(levels=2),
    "float32": lambda: photograph(dtype=np.float32),
    "lasso": lambda: lasso(blocks=np.array_split(np.arange(40)[::-1], 5)),
    "logistic": lambda: ff.Problem(
        ff.Logistic(regression()[0], np.sign(regression()[1])), ff.L1(1), 8
    ),
    "foreign": lambda: lasso(pyproximal.L1(1.0)),
    "operator": operator_lasso,
    "smooth": quartic,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("schedule", SCHEDULES, ids=repr)
def test_a_resumed_run_is_an_unbroken_one(tmp_path, name, schedule):
    whole = ff.solve(PROBLEMS[name](), schedule, max_iter=77, tol=0)
    for max_iter in (0, 13, 40, 77):
        options = {"max_iter": max_iter, "tol": 0, "checkpoint": tmp_path / "run.npz"}
        resumed = ff.solve(PROBLEMS[name](), schedule, **options)
    np.testing.assert_array_equal(resumed.x, whole.x)
    np.testing.assert_array_equal(resumed.history.iteration, whole.history.iteration)
    np.testing.assert_allclose(resumed.history.objective, whole.history.objective, rtol=1e-13)
    assert resumed.stationarity == whole.stationarity
    assert (np.diff(resumed.history.time) >= 0).all()


def test_a_crashed_run_goes_on_from_its_last_periodic_write_with_its_own_seed(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(checkpoint_file, "INTERVAL", 0)
    first, second = tmp_path / "a", tmp_path / "b"
    with pytest.raises(ZeroDivisionError):
        ff.solve(
            lasso(),
            schedules.Random(),
            checkpoint=first,
            callback=lambda r: 1 / (r.iterations - 12),
        )
    second.write_bytes(first.read_bytes())
    assert ff.solve(lasso(), schedules.Random(), checkpoint=first, max_iter=0).iterations == 8
    a, b = (
        ff.solve(lasso(), schedules.Random(), checkpoint=p, max_iter=50) for p in (first, second)
    )
    np.testing.assert_array_equal(a.x, b.x)
    assert sorted(tmp_path.iterdir()) == [first, second]


def test_the_same_run_in_other_words_is_accepted(tmp_path):
    options = {"checkpoint": tmp_path / "run", "tol": 0}
    ff.solve(lasso(), schedules.Flex(np.int64(2), 3), step=1e-3, max_iter=5, **options)
    again = ff.solve(lasso(), schedules.Flex(2, 3), step=[1e-3] * 4, max_iter=0, **options)
    assert again.iterations == 5


def test_a_finished_run_stays_finished(tmp_path):
    first, again = (ff.solve(lasso(), checkpoint=tmp_path / "run") for _ in range(2))
    assert (again.status, again.iterations) == ("converged", first.iterations)


@pytest.mark.parametrize(
    ("saved", "other", "what"),
    [
        ({"problem": lasso()}, {"problem": lasso(ff.L1(2.0))}, "problem"),
        ({"problem": lasso()}, {"problem": photograph()}, "problem"),
        ({"problem": photograph()}, {"problem": photograph(boundary="zero")}, "problem"),
        ({"problem": quartic()}, {"problem": quartic(1.1)}, "problem"),
        ({"problem": operator_lasso()}, {"problem": operator_lasso(1.01)}, "problem"),
        ({"problem": lasso(pyproximal.L1(1))}, {"problem": lasso(pyproximal.L1(2))}, "problem"),
        ({"problem": lasso()}, {"schedule": schedules.Full()}, "schedule"),
        ({"problem": lasso()}, {"step": 1e-5}, "step"),
        ({"problem": lasso()}, {"accelerate": False}, "value of accelerate"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, saved, other, what):
    path = tmp_path / "run"
    ff.solve(**saved, max_iter=5, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another {what}"):
        ff.solve(**{**saved, **other}, checkpoint=path)
    assert path.read_bytes() == before


def test_damage_is_refused_and_kept(tmp_path):
    path = tmp_path / "run"
    x = ff.solve(photograph(), max_iter=5, checkpoint=path).x
    good = path.read_bytes()
    place = good.index(x.tobytes()) + 100
    flipped = good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :]
    for damaged in (b"", b"notes", good[: len(good) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            ff.solve(photograph(), checkpoint=path)
        assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header/version": checkpoint_file.VERSION + 1}, "later fastflex"),
        ({"header/format": "other"}, "not a fastflex checkpoint"),
        ({"workspace/point": np.array([{}])}, "damaged"),
        ({"workspace/point": np.zeros(1)}, "damaged"),
    ],
)
def test_other_archives_are_refused(tmp_path, change, message):
    path = tmp_path / "run.npz"
    ff.solve(lasso(), max_iter=5, checkpoint=path)
    with np.load(path, allow_pickle=False) as archive:
        entries = dict(archive)
    np.savez(path, **{**entries, **change})
    with pytest.raises(ValueError, match=message):
        ff.solve(lasso(), checkpoint=path)


def test_a_missing_folder_is_refused_before_any_work(tmp_path):
    with pytest.raises(ValueError, match="writable folder"):
        ff.solve(lasso(), checkpoint=tmp_path / "missing" / "run")
