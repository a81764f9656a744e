"""`WaveletDeblurring` against the reference table and against dense matrices."""

import itertools

import numpy as np
import pytest
import pywt
import scipy.ndimage
import twins
from dense import Dense
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import LOGSUM, SCHEDULES, gaussian, photograph

import fastflex as ff
from fastflex import schedules
from fastflex._imaging import convolution, gram

TABLE = [
    (schedules.Full(), [120.134609, 61.677658, 53.715611, 52.766601, 52.294445]),
    (schedules.Flex(), [268.470298, 64.502989, 53.817676, 52.769645, 52.294516]),
    (schedules.AlternatingFlex(), [268.470298, 66.720436, 54.299920, 53.005570, 52.413606]),
    (schedules.Cyclic([0, 1, 2, 3]), [268.470298, 82.738064, 59.238084, 55.628062, 53.715384]),
]


@pytest.fixture(scope="module")
def experiment():
    truth = scipy.ndimage.zoom(pywt.data.camera() / 255, 2, order=3, grid_mode=True, mode="reflect")
    psf, blurred = gaussian(40, 7), truth
    for axis in (0, 1):
        blurred = scipy.ndimage.convolve1d(blurred, psf.sum(0), axis, mode="wrap")
    observed = blurred + 0.01 * np.random.default_rng(0).standard_normal(truth.shape)

    def problem(dtype=float):
        approx = ff.LogSum(1e-10, eps=1e-3)
        return ff.WaveletDeblurring(observed.astype(dtype), psf, approx=approx, detail=LOGSUM)

    return problem


@pytest.mark.slow
@pytest.mark.parametrize(("schedule", "objectives"), TABLE)
def test_reference_table(experiment, schedule, objectives):
    problem, options = experiment(), {"step": 0.99, "accelerate": False}
    history = ff.solve(problem, schedule, max_iter=200, **options).history
    found = dict(zip(history.iteration, history.objective, strict=True))
    for n in {1, 10, 50} - set(found):
        found[n] = ff.solve(problem, schedule, max_iter=n, **options).objective
    expected = [349.692935, *objectives]
    assert [found[n] for n in (0, 1, 10, 50, 100, 200)] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_defaults_reach_the_target_in_few_iterations(experiment, dtype):
    result = ff.solve(experiment(dtype), target=52.30)
    assert (result.status, result.x.dtype, result.guaranteed) == ("target", dtype, True)
    assert result.iterations <= 28
    assert experiment().objective(result.x) == pytest.approx(result.objective, abs=2e-5)


@pytest.mark.parametrize("count", [5, 6, 7, 8])
def test_the_default_stops_at_the_first_step_that_reaches_the_target(count):
    problem, seen = photograph(128), []
    target = ff.solve(problem, max_iter=count).objective
    result = ff.solve(problem, target=target, callback=lambda r: seen.append(r.iterations))
    assert (result.status, result.iterations, seen) == ("target", count, [4, count])
    assert result.history.objective[-1] == target


def test_the_default_keeps_up_with_a_v_cycle_on_a_mild_blur():
    problem = photograph(512, psf=gaussian(7, 1.2))
    cycled = ff.solve(problem, schedules.VCycle(), max_iter=33)
    assert ff.solve(problem, target=cycled.objective).iterations <= 33


def test_plain_steps_open_on_the_approximation_unless_the_details_are_zero():
    problem = photograph(64)
    details = slice(problem.blocks[1].start, None)
    start = ff.solve(problem, max_iter=0).x
    np.testing.assert_array_equal(
        ff.solve(problem, step=0.99, max_iter=1).x[details], start[details]
    )
    assert ff.solve(problem, x0=0 * start, step=0.99, max_iter=1).x[details].any()


OPEN_LOOP = [schedule for schedule in SCHEDULES if hasattr(schedule, "cycles")]


@pytest.mark.parametrize("boundary", twins.MODES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3), (7, 5), (9, 11), (12, 10)])
def test_every_schedule_gives_the_dense_iterates(shape, boundary):
    dense = Dense(shape, (4, 6), 1, boundary, "haar", 1)
    for schedule in [*OPEN_LOOP, schedules.Pattern([[0, 2], [1], [3, 1]])]:
        dense.check(schedule)


@pytest.mark.slow
@settings(max_examples=120)
@given(
    shape=st.integers(1, 3).flatmap(
        lambda d: st.tuples(*[st.integers(1, (200, 16, 6)[d - 1])] * d)
    ),
    taps=st.tuples(*[st.integers(1, 7)] * 3),
    rank=st.sampled_from([1, 2, 9]),
    boundary=st.sampled_from(list(twins.MODES)),
    wavelet=st.sampled_from(["haar", "db2", "sym5", "coif3"]),
    levels=st.integers(1, 3),
    schedule=st.sampled_from(OPEN_LOOP),
    threads=st.integers(1, 3),
)
def test_any_wavelet_problem_gives_the_dense_iterates(
    shape, taps, rank, boundary, wavelet, levels, schedule, threads
):
    dense = Dense(shape, taps[: len(shape)], rank, boundary, wavelet, levels)
    dense.check(schedule, threads=threads)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "boundary", "fft_work", "kind"),
    [
        (shape, boundary, fft_work, kind)
        for shape in [(16,), (8, 12), (4, 8, 4), (151, 2)]
        for boundary, fft_work, kind in [
            ("periodic", 0, gram.CirculantGram if shape[0] % 4 == 0 else gram.FullSizeGram),
            ("reflect", 0, gram.FullSizeGram),
            ("zero", 0, gram.FullSizeGram),
            *((boundary, 1e9, gram.BandedGram) for boundary in twins.MODES),
        ]
    ],
)
def test_each_way_of_computing_the_product(monkeypatch, shape, boundary, fft_work, kind):
    monkeypatch.setattr(convolution, "FFT_WORK", fft_work)
    dense = Dense(shape, (5, 4, 2)[: len(shape)], 2, boundary, "db2", 2)
    assert type(dense.problem._gram) is kind
    dense.check(schedules.VCycle())
    dense.check(schedules.Reshuffled(0))


def test_float32_follows_float64():
    Dense((9, 14), (4, 3), 1, "reflect", "haar", 2, np.float32).check(schedules.Flex(), 23, 1e-5)


@pytest.mark.parametrize("schedule", OPEN_LOOP, ids=repr)
def test_the_decrease_inequality_holds_at_every_iteration(schedule):
    dense = Dense((9, 7), (4, 4), 1, "reflect", "haar", 1)
    step, x, problem = 0.98 / dense.beta, dense.start, dense.problem
    for n, active in enumerate(twins.first_sets(schedule, problem, 25), 1):
        new = ff.solve(problem, schedule, step=step, accelerate=False, max_iter=n, tol=0).x
        columns = np.hstack([dense.matrix[:, problem.blocks[block]] for block in active])
        promised = (1 / step - np.linalg.norm(columns, 2) ** 2) / 2 * np.sum((new - x) ** 2)
        assert dense.objective(new) + promised <= dense.objective(x) + 1e-12
        x = new


@pytest.mark.slow
@pytest.mark.parametrize("boundary", twins.MODES)
@pytest.mark.parametrize("rank", [1, 9])
@pytest.mark.parametrize("shape", [(9, 8), (140, 3)])
def test_steps_are_held_to_the_true_bound_of_their_set(boundary, rank, shape):
    dense = Dense(shape, (8, 7), rank, boundary, "db2", 1)
    problem = dense.problem
    for sets in ([[0], [1], [2], [3]], [[0], [1, 2, 3]], [[0, 1, 2, 3]]):
        bounds = np.zeros(4)
        for active in sets:
            columns = np.hstack([dense.matrix[:, problem.blocks[block]] for block in active])
            bounds[active] = 1 / np.linalg.norm(columns, 2) ** 2
        bounds[0] *= 2  # The approximation's penalty is convex.
        schedule = schedules.Pattern(sets)
        assert ff.solve(problem, schedule, step=0.99 * bounds, max_iter=8).iterations == 8
        for block in range(4):
            steps = np.where(np.arange(4) == block, 1.001, 0.99) * bounds
            with pytest.raises(ValueError, match=f"block {block}.* below the bound"):
                ff.solve(problem, schedule, step=steps, max_iter=0)


@pytest.mark.parametrize("boundary", twins.MODES)
def test_a_non_convex_penalty_gets_one_step_for_all_blocks(boundary):
    dense = Dense((9, 8), (4, 5), 1, boundary, "haar", 1)
    *_, x = dense.iterates([[1], [0], [3], [2]], 0.99 / dense.beta)
    result = ff.solve(dense.problem, schedules.Cyclic([1, 0, 3, 2]), accelerate=False, max_iter=4)
    np.testing.assert_allclose(result.x, x, atol=1e-8)


@pytest.mark.parametrize(("levels", "wavelet"), [(1, "haar"), (2, "db2")])
def test_the_multilevel_method_is_a_block_schedule(levels, wavelet):
    problem = photograph(16, levels=levels, wavelet=wavelet, boundary="reflect")
    options = {"step": 0.7, "accelerate": False, "tol": 0}
    x, count = ff.solve(problem, max_iter=0).x, itertools.count(1)
    for _, depth in itertools.product(range(4), range(1, levels + 2)):
        model = problem.coarse_model(x, depth) if depth <= levels else problem
        size = model.blocks[-1].stop
        x[:size] = ff.solve(model, schedules.Full(), x0=x[:size], max_iter=1, **options).x
        block = ff.solve(problem, schedules.VCycle(1), max_iter=next(count), **options)
        np.testing.assert_allclose(x, block.x, atol=1e-12)


def test_the_coarse_model_carries_the_coherence_term():
    dense = Dense((8, 6), (3, 4), 1, "periodic", "haar", 1)
    x, a = np.random.default_rng(1).standard_normal((2, 48))
    a, z, low = a[:12], dense.observed.ravel(), dense.synthesis[:, :12]
    coarse, smooth_z = dense.matrix[:, :12], low @ low.T @ z
    coherence = coarse.T @ (dense.matrix[:, 12:] @ x[12:] - (z - smooth_z))
    model = dense.problem.coarse_model(x)
    np.testing.assert_allclose(model.gradient(a), coarse.T @ (coarse @ a - smooth_z) + coherence)
    assert model.objective(a) == pytest.approx(dense.objective(np.r_[a, x[12:]]))
    np.testing.assert_array_equal(ff.solve(model, max_iter=0).x, x[:12])


@pytest.mark.parametrize(
    "options",
    [{}, {"levels": 3, "wavelet": "db2"}, {"psf": np.eye(15) / 15}, {"dtype": np.float32}],
    ids=["plain", "levels", "fft", "float32"],
)
def test_threads_do_not_change_the_result(options):
    problem = photograph(512, **options)
    first, *others = (ff.solve(problem, max_iter=12, threads=n) for n in (1, 2, 5))
    for other in others:
        np.testing.assert_array_equal(other.x, first.x)
        assert (other.objective, other.stationarity) == (first.objective, first.stationarity)


def test_any_layout_gives_the_same_and_is_left_alone():
    image, psf = np.random.default_rng(0).random((10, 13)), gaussian(4, 1)
    locked = image.copy()
    locked.flags.writeable = False

    def restored(given, psf=psf):
        problem = ff.WaveletDeblurring(given, psf, approx=ff.Zero(), detail=LOGSUM)
        return ff.solve(problem, x0=problem.coefficients(given), max_iter=5).x

    for form in (image.astype(">f8"), locked, np.asfortranarray(image), image[::-1].copy()[::-1]):
        np.testing.assert_array_equal(restored(form, psf.astype(">f8")), restored(image))
        np.testing.assert_array_equal(form, locked)


INFINITE = np.where(np.arange(16).reshape(4, 4) == 6, np.inf, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": INFINITE}, r"observed holds infinity at index \(1, 2\)"),
        ({"observed": np.ones((0, 4))}, "observed is empty"),
        ({"observed": np.ones((2,) * 4)}, "one to three axes"),
        ({"observed": np.ones((4, 4), complex)}, "real numbers"),
        ({"psf": INFINITE}, "psf holds infinity"),
        ({"detail": [LOGSUM] * 2}, "detail has 2 penalties, but levels is 1"),
        ({"detail": ff.L1(np.ones(5))}, "5 entries.* 12 coordinates"),
        ({"approx": 0.1}, "approx must be a penalty"),
        ({"levels": 0}, "levels must be at least 1"),
    ],
)
def test_bad_input(changes, message):
    good = {"observed": np.ones((4, 4)), "psf": np.ones((2, 2)), "approx": LOGSUM, "detail": LOGSUM}
    with pytest.raises((ValueError, TypeError), match=message):
        ff.WaveletDeblurring(**{**good, **changes})
