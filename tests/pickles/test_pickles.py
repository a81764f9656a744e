"""What the first release pickled still loads, and new pickles hold nothing private."""

import copy
import inspect
import io
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from pickled import IMAGE, OPERATORS, PROBLEMS, SAMPLES, SEPARABLE, deblurring, lasso, products, run

import fastflex as ff
from fastflex._support.pickling import Rebuilt

ARCHIVE = Path(__file__).with_name("release-0.1.0.zip")


def stored(name):
    with zipfile.ZipFile(ARCHIVE) as archive:
        data = archive.read(name)
    if b"LinearOperator" in data and np.lib.NumpyVersion(scipy.__version__) >= "1.18.0":
        pytest.xfail("SciPy no longer loads the operators that its earlier releases pickled")
    return data


def again(sample):
    return pickle.loads(pickle.dumps(sample))


def copies(name):
    """The sample by every route: from the release, pickled today, and both in turn."""
    old = [pickle.loads(stored(f"{name}.{age}")) for age in ("unused", "used")]
    return [*old, again(old[1]), again(SAMPLES[name]()), copy.deepcopy(SAMPLES[name]())]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_solves_as_before_and_matches_its_checkpoint(name, tmp_path):
    fresh, path = PROBLEMS[name](), tmp_path / "run.npz"
    expected = run(fresh)
    with np.load(io.BytesIO(stored(f"{name}.npz"))) as checkpoint:
        released = checkpoint["history/objective"]
    rounding = 1e3 * np.finfo(expected.x.dtype).eps
    for problem in copies(name):
        assert type(problem) is type(fresh)
        assert repr((problem.blocks, problem.hierarchy)) == repr((fresh.blocks, fresh.hierarchy))
        result = run(problem)
        assert result.x.dtype == expected.x.dtype
        assert_allclose(result.x, expected.x, rounding, rounding)
        # The objective is kept by increments, so it carries the rounding of its start.
        assert_allclose(result.history.objective, released, rounding, rounding / 100 * released[0])
        path.write_bytes(stored(f"{name}.npz"))
        assert_array_equal(run(problem, checkpoint=path).history.objective, released)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_gives_the_same_products(name):
    for operator in copies(name):
        assert_allclose(products(operator), products(OPERATORS[name]()), 1e-13, 1e-13)


def test_a_users_attributes_are_kept():
    assert {(blur._name, blur.note) for blur in copies("blur-derived")} == {("mine", "kept")}


@pytest.mark.parametrize("name", ["penalties", "schedules", "image", "error", "functions"])
def test_plain_objects_come_back_equal(name):
    assert {repr(each) for each in copies(name)} == {repr(SAMPLES[name]())}


def test_results_come_back_whole():
    fresh = SAMPLES["result"]()
    for result, history in zip(copies("result"), copies("history"), strict=True):
        assert (result.status, result.iterations, result.guaranteed) == ("max_iter", 3, True)
        for name in ("x", "objective", "stationarity"):
            assert_allclose(getattr(result, name), getattr(fresh, name))
        for each in (result.history, history):
            assert type(each) is type(fresh.history)
            assert_allclose(each["objective"], fresh.history.objective)
            assert (each.iteration.tolist(), each.time.shape) == ([0, 1, 2, 3], (4,))


@pytest.mark.parametrize("name", sorted(SAMPLES.keys() - {"functions"}))
def test_new_pickles_hold_public_names_only(name):
    for sample in (SAMPLES[name](), pickle.loads(stored(f"{name}.used"))):
        if name in PROBLEMS:
            run(sample)
        data = pickle.dumps(sample, 2)  # This protocol spells out each name.
        assert not re.search(rb"fastflex[\w.]*[.\n]_", data)
        # The private attributes that may be there are a sparse matrix's and a user's.
        assert set(re.findall(rb"\0(_[a-z]{3,}?)q", data)) <= {b"_shape", b"_name"}


def test_every_public_class_is_pickled_as_all_its_constructors_arguments():
    states = {}

    class Recorder(pickle.Pickler):
        def reducer_override(self, each):
            if type(each) in public:
                state = each.__getstate__() or {}
                states[type(each)] = state[0] if isinstance(each, Rebuilt) else state
            return NotImplemented

    named = (getattr(module, name) for module in (ff, ff.schedules) for name in module.__all__)
    public = {each for each in named if inspect.isclass(each) and not issubclass(each, Exception)}
    # A public class that came after the first release needs an instance here.
    newer = [ff.TVDeblurring(IMAGE, np.ones((2, 2)), 0.1), ff.schedules.Adaptive(max)]
    halving = ff.Kronecker([[1, 1]])
    newer.append(ff.WaveletRecovery(halving, [1], 2, approx=ff.Zero(), detail=ff.Zero()))
    newer.append(ff.Restoration(IMAGE, np.ones((1, 1)), 1.0, IMAGE < 0, IMAGE))
    Recorder(io.BytesIO()).dump([*newer, *(make() for make in SAMPLES.values())])
    stored = {kind: set(state) for kind, state in states.items()}
    assert stored == {kind: set(inspect.signature(kind).parameters) for kind in public}


def test_methods_that_the_release_stored_by_cloudpickle_load():
    # It holds `[lasso().objective, lasso().gradient, L1(1).prox]`.
    objective, gradient, prox = pickle.loads(ARCHIVE.with_name("methods-0.1.0.pickle").read_bytes())
    x = IMAGE[1]
    assert objective(x) == pytest.approx(lasso().objective(x))
    assert_allclose(gradient(x), lasso().gradient(x))
    assert_allclose(prox(x, 2), np.maximum(x - 2, 0))


def test_a_pickle_holds_what_was_given_at_the_time():
    image, psf, detail = IMAGE.copy(), SEPARABLE.copy(), [ff.L1(0.1)]
    problem = deblurring(psf, image, detail=detail)
    image[:], psf[:], detail[:] = 0, 1, [ff.Zero()]
    assert_array_equal(run(again(problem)).x, run(deblurring()).x)


def test_a_matrix_is_pickled_once_and_without_a_copy():
    smooth, buffers = ff.LeastSquares(np.ones((300, 200)), np.ones(300)), []
    problem = ff.Problem(smooth, ff.L1(1), [range(100, 200), range(100)])
    assert len(pickle.dumps(problem)) < 1.05 * 300 * 200 * 8
    for _ in range(2):
        pickle.dumps(problem, 5, buffer_callback=buffers.append)
    first, second = (each for each in map(np.asarray, buffers) if each.size == 300 * 200)
    assert np.shares_memory(first, second)


def python(code, folder):
    """Run `code` in a new process that looks for the package in `folder` first."""
    paths = [str(folder), str(Path(__file__).parents[1])]
    start = f"import pickle, sys, zipfile; sys.path[:0] = {paths}\n"
    start += f"archive = zipfile.ZipFile({str(ARCHIVE)!r})\n"
    done = subprocess.run([sys.executable, "-c", start + code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coarse", "functions", "history", "image", "schedules"])
def test_a_process_that_has_imported_nothing_loads_it(name):
    python(f"pickle.loads(archive.read('{name}.used'))", Path(ff.__file__).parents[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["penalties", "arrays"])
def test_such_a_process_pickles_it_again_under_public_names(name):
    code = f"assert b'fastflex._' not in pickle.dumps(pickle.loads(archive.read('{name}.used')))"
    python(code, Path(ff.__file__).parents[1])


@pytest.mark.slow
def test_no_import_hook_is_installed():
    code = "hooks = list(sys.meta_path); import fastflex; assert sys.meta_path == hooks"
    python(code, Path(ff.__file__).parents[1])
