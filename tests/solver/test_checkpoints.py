import errno
import inspect
import os
import re

import numpy as np
import pyproximal
import pytest
import scipy.sparse.linalg
from processes import SENDERS, finish, start
from samples import SCHEDULES, lasso, photograph, regression

import fastflex as ff
from fastflex import schedules
from fastflex._checkpoint.migrations import VERSION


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


def test_a_crashed_run_goes_on_from_its_last_periodic_write_with_its_own_seed(tmp_path):
    first, second = tmp_path / "a", tmp_path / "b"
    with pytest.raises(ZeroDivisionError):
        ff.solve(
            lasso(),
            schedules.Random(),
            checkpoint=first,
            checkpoint_every=0,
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
        ({"header/version": VERSION + 1}, "later fastflex"),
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


class Soft:
    """A user's penalty, with a private parameter, a counter and a cache."""

    def __init__(self, weight, cap):
        self._weight, self.cap, self.calls, self.thresholds = weight, cap, 0, {}

    def __call__(self, x):
        return self._weight * np.abs(x).sum()

    def prox(self, x, tau):
        self.calls += 1
        threshold = self.thresholds.setdefault(tau, tau * self._weight)
        return (x - x.clip(-threshold, threshold)).clip(-self.cap, self.cap)


class Shifted:
    """A user's schedule, with a counter."""

    def __init__(self, shift):
        self.shift, self.listed = shift, 0

    def cycles(self, problem):
        while True:
            self.listed += 1
            yield [[(block + self.shift) % 4] for block in range(4)]


def _run(kind, v):
    """A problem and options, from the numbers `v`. Each is 0, or 1 once it has been changed."""
    matrix, data = regression()
    matrix[7, 9] += 1e-6 * v["entry"]
    data[3] += 1e-6 * v["datum"]
    weight, image = 1 + 1e-6 * v["weight"], np.abs(matrix[:8, :12]) + data[3]
    psf, boundary = [[1, 2 + 1e-6 * v["psf"], 1]], ["periodic", "reflect"][v["boundary"]]
    rules = [lambda state: [state.iteration % 2], lambda state: [state.iteration % 3]]
    schedule = {
        "own": Shifted(v["schedule"]),
        "operator": schedules.Flex(2, 4, levels=1 + v["schedule"]),
        "function": schedules.Reshuffled(v["schedule"]),
        "box": schedules.Adaptive(rules[v["schedule"]]),
    }.get(kind)
    loss = ff.LeastSquares(
        scipy.sparse.linalg.aslinearoperator(matrix) if kind == "operator" else matrix,
        data,
        fit_intercept=bool(v["intercept"]),
        sample_weight=1.0 + v["rows"] * (np.arange(60) == 5),
    )
    if kind == "function":
        ridge = 1 + 1e-3 * v["ridge"]
        loss = ff.Smooth(
            lambda x: np.sum((matrix @ x - data) ** 2) + ridge * x @ x,
            lambda x: 2 * (matrix.T @ (matrix @ x - data) + ridge * x),
            40,
        )
    bound = 100 * (1 + v["bound"])
    penalty = {"own": Soft(weight, bound), "box": pyproximal.Box(0, bound)}.get(kind, ff.L1(weight))
    problem = ff.Problem(loss, penalty, 4)
    if kind == "wavelets":
        problem = ff.WaveletDeblurring(
            image, psf, approx=penalty, detail=penalty, boundary=boundary
        )
    if kind == "variation":
        problem = ff.TVDeblurring(image, psf, weight, boundary=boundary)
    x0 = np.full(96 if kind in ("wavelets", "variation") else 40, 0.5 + 1e-9 * v["start"])
    return {"problem": problem, "schedule": schedule, "x0": None if v["no start"] else x0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["matrix", "operator", "function", "own", "box", "wavelets", "variation"]
)
def test_after_any_one_change_a_run_is_refused_or_gives_a_fresh_ones_bytes(tmp_path, kind):
    names = re.findall(r'v\["(.+?)"\]', inspect.getsource(_run))
    same, path, refused = dict.fromkeys(names, 0), tmp_path / "run", []
    ff.solve(**_run(kind, same), max_iter=6, tol=0, checkpoint=path)
    saved = path.read_bytes()
    for name in [None, *same]:
        values = same | {name: 1}
        path.write_bytes(saved)
        try:
            resumed = ff.solve(**_run(kind, values), max_iter=12, tol=0, checkpoint=path)
        except ValueError as error:
            refused.append((name, "belongs to a run" in str(error), path.read_bytes() == saved))
        else:
            fresh = ff.solve(**_run(kind, values), max_iter=12, tol=0)
            assert resumed.x.tobytes() == fresh.x.tobytes(), name
    assert all(name and named and kept for name, named, kept in refused)
    assert ("bound", True, True) in refused or kind not in ("own", "box")


def test_counters_and_caches_are_no_part_of_the_identity(tmp_path):
    penalty, schedule, options = Soft(1.0, 9), Shifted(1), {"checkpoint": tmp_path / "run"}
    ff.solve(lasso(penalty), schedule, max_iter=9)
    ff.solve(lasso(penalty), schedule, max_iter=9, **options)
    for _ in range(2):
        ff.solve(lasso(Soft(1.0, 9)), Shifted(1), max_iter=9, **options)
    assert ff.solve(lasso(penalty), schedule, max_iter=0, **options).iterations == 9


def test_a_schedule_that_differs_only_in_what_it_yields_is_refused(tmp_path, monkeypatch):
    ff.solve(lasso(), Shifted(1), max_iter=9, checkpoint=tmp_path / "run")
    monkeypatch.setattr(Shifted, "cycles", lambda self, problem: [[[0, 1, 2, 3]]])
    with pytest.raises(ValueError, match="another schedule"):
        ff.solve(lasso(), Shifted(1), checkpoint=tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize("number", SENDERS)
def test_a_signal_saves_the_run_and_then_has_its_usual_effect(tmp_path, number):
    path = tmp_path / "run"
    process = start(f"""
        import signal
        import fastflex as ff
        from samples import photograph

        signal.signal(signal.SIGINT, signal.default_int_handler)
        show = lambda result: result.iterations == 20 and print("running", flush=True)
        options = dict(max_iter=10**15, tol=0, callback=show, checkpoint={str(path)!r})
        ff.solve(photograph(), ff.schedules.Flex(), **options)
    """)
    assert process.stdout.readline() == "running\n", finish(process)
    SENDERS[number](process)
    process.communicate(timeout=60)
    assert process.returncode == (-number if os.name == "posix" else 0xC000013A)
    saved = ff.solve(photograph(), schedules.Flex(), max_iter=0, tol=0, checkpoint=path)
    whole = ff.solve(photograph(), schedules.Flex(), max_iter=saved.iterations, tol=0)
    assert saved.iterations >= 20
    np.testing.assert_array_equal(saved.x, whole.x)


def test_steps_that_another_machine_rounded_otherwise_keep_their_inertia(tmp_path):
    run, path = (photograph(), schedules.Flex()), tmp_path / "run.npz"
    ff.solve(*run, max_iter=7, tol=0, checkpoint=path)
    with np.load(path) as archive:
        stored = dict(archive)
    np.savez(path, **stored | {"workspace/taus": stored["workspace/taus"] * (1 + 1e-13)})
    resumed = ff.solve(*run, max_iter=9, tol=0, checkpoint=path)
    np.testing.assert_array_equal(resumed.x, ff.solve(*run, max_iter=9, tol=0).x)


def test_a_full_disk_loses_neither_the_result_nor_the_last_file(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    ff.solve(lasso(), max_iter=1, checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="could not be written.*No space"):
        assert ff.solve(lasso(), checkpoint=path).status == "converged"
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_the_draft_of_a_killed_run_is_removed_wherever_it_ran(tmp_path):
    ours, other = (tmp_path / f".{name}.0badf00d-1-01234567.partial" for name in ("a", "a.b"))
    ours.touch(), other.touch()
    ff.solve(lasso(), max_iter=1, checkpoint=tmp_path / "a")
    assert (ours.exists(), other.exists()) == (False, True)
