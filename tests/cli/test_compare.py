"""``fastflex compare``, and its baseline of patches."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import pywt
import scipy.ndimage

import fastflex as ff
from fastflex._cli import main
from fastflex._experiment import race, setting
from fastflex._experiment.patches import Patches


@pytest.fixture
def picture():
    PIL.Image.fromarray(pywt.data.camera()[::6, ::5]).save("small.png")
    return "small.png"


def rows_of(out):
    lines = [line.strip("|").split("|") for line in out.splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line] for line in lines)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


@pytest.mark.slow
def test_every_schedule_races_on_a_users_picture(picture, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["compare", picture, "-o", "out/here"]) == 0
    out, err = capsys.readouterr()
    rows = rows_of(out)
    raced = {name.split(",")[0] for name in rows}
    assert raced == {*ff.schedules.__all__, "default"} - {"Pattern"}
    assert f"/{len(rows)}" in err
    times = [float(row["seconds"]) for row in rows.values()]
    assert times == sorted(times)
    iterations = {name: int(row["iterations"]) for name, row in rows.items()}
    assert iterations["default, accelerated"] < 100 < iterations["Full"] <= 200
    assert iterations["Random, on four patches"] > 3 * iterations["Full"]
    assert (rows["Flex"]["guaranteed"], rows["Random"]["guaranteed"]) == ("yes", "no")
    for name in ("race", "restored", "gradients"):
        with PIL.Image.open(f"out/here/{name}.png") as saved:
            assert np.asarray(saved.convert("L")).std() > 10


@pytest.mark.slow
def test_a_schedule_that_misses_the_target_gets_no_time(picture, capsys, monkeypatch):
    monkeypatch.setattr(race, "MAX_ITER", 100)
    assert main(["compare", picture]) == 0
    winner, *others = rows_of(capsys.readouterr().out).values()
    assert winner["schedule"] == "default, accelerated"
    assert {(row["seconds"], row["speed-up"]) for row in others} == {("missed", "")}
    assert Path("comparison/race.png").exists()


def test_without_matplotlib_there_is_still_a_table(picture, capsys, monkeypatch):
    monkeypatch.setattr(race, "MAX_ITER", 10)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["compare", picture]) == 0
    out, err = capsys.readouterr()
    assert len(rows_of(out)) == len(race.ENTRANTS)
    assert "[plot]" in err
    assert [path.name for path in Path("comparison").iterdir()] == ["race.csv"]


@pytest.mark.slow
@pytest.mark.parametrize("psf", ["disk:3", "shake.npy"])
def test_another_setting_is_raced_and_its_curves_are_saved(picture, capsys, monkeypatch, psf):
    monkeypatch.setattr(race, "MAX_ITER", 30)
    np.save("shake.npy", np.eye(5))
    words = ["--psf", psf, "--noise", "0.02", "--wavelet", "db2", "--levels", "2"]
    assert main(["compare", picture, *words]) == 0
    with open("comparison/race.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["schedule"] for row in rows} == set(rows_of(capsys.readouterr().out))
    taps = ff.psf.disk(3) if psf == "disk:3" else np.eye(5) / 5
    truth = setting.sharp_picture(Path(picture))
    noise = 0.02 * np.random.default_rng(0).standard_normal(truth.shape)
    problem = ff.WaveletDeblurring(
        scipy.ndimage.convolve(truth, taps, mode="wrap") + noise, taps, approx=setting.APPROX,
        detail=setting.DETAIL, wavelet="db2", levels=2,
    )  # fmt: skip
    flex = ff.solve(problem, ff.schedules.Flex(levels=2), accelerate=False, max_iter=30).history
    for name in ("iteration", "work", "objective"):
        saved = [float(row[name]) for row in rows if row["schedule"] == "Flex"]
        np.testing.assert_allclose(saved, flex[name])


@pytest.mark.parametrize(
    "words",
    ["--psf blob", "--psf gaussian:1,1,1", "--noise nan", "--wavelet bior2.2", "--levels 0"],
)
def test_a_bad_setting_is_named(capsys, words):
    assert main(["compare", *words.split()]) == 2
    assert words.split()[0][2:] in capsys.readouterr().err.lower()
    assert not Path("comparison").exists()


def test_the_default_is_the_reference_experiment():
    experiment = setting.reference()
    start = experiment.problem.coefficients(experiment.observed)
    assert experiment.problem.objective(start) == pytest.approx(349.692935, abs=1e-5)
    assert experiment.psnr(experiment.observed) == pytest.approx(23.330, abs=1e-3)


@pytest.mark.parametrize(
    ("shape", "reduced"),
    [((83, 90, 3), (80, 88)), ((2050, 300), (680, 100)), ((90, 3000), (88, 1024))],
)
def test_any_picture_is_made_to_fit(shape, reduced):
    np.save("any.npy", np.random.default_rng(0).integers(1000, 9000, shape, np.uint16))
    truth = setting.sharp_picture(Path("any.npy"))
    assert (truth.shape, truth.min(), truth.max()) == (reduced, 0, 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.eye(40), "at least 80 pixels"),
        (np.ones((80, 80)), "the same everywhere"),
        (np.where(np.eye(80), np.nan, 0), "NaN"),
        (np.ones((5, 80, 80)), "one plane"),
        (None, "No such file"),
    ],
)
def test_a_bad_picture_is_refused(capsys, data, message):
    if data is not None:
        np.save("bad.npy", data)
    assert main(["compare", "bad.npy"]) == 1
    assert message in capsys.readouterr().err
    assert not Path("comparison").exists()


def test_a_file_is_no_folder(picture, capsys):
    assert main(["compare", "-o", picture]) == 2
    assert "needs a folder" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["compare", "compile"])
def test_help_does_not_load_numpy(command):
    words = [sys.executable, "-X", "importtime", "-m", "fastflex", command, "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "argparse" in done.stderr
    assert "numpy" not in done.stderr


@pytest.mark.parametrize("shape", [(80, 92), (200, 168)])
def test_patches_give_the_iterates_of_a_plain_block_problem(shape):
    experiment = setting.Experiment.on(pywt.data.camera()[: shape[0], -shape[1] :] / 255, 0)
    observed, whole = experiment.observed, experiment.problem
    patches = Patches(observed)
    corner = np.zeros(shape)
    corner[: shape[0] // 2, shape[1] // 2 :] = np.random.default_rng(0).random(np.array(shape) // 2)
    np.testing.assert_array_equal(np.flatnonzero(whole.coefficients(corner)), patches.blocks[1])

    operator = ff.Blur(shape, setting.PSF) @ ff.Wavelet(shape).T
    weights = np.full(observed.size, setting.DETAIL.weight)
    weights[whole.blocks[0]] = setting.APPROX.weight
    penalty = ff.LogSum(weights, setting.DETAIL.eps)
    plain = ff.Problem(ff.LeastSquares(operator, observed.ravel()), penalty, patches.blocks)
    options = {
        "schedule": ff.schedules.Random(seed=0),
        "max_iter": 30,
        "step": 0.99,
        **setting.PLAIN,
    }
    ours = ff.solve(patches, **options)
    theirs = ff.solve(plain, x0=whole.coefficients(observed), **options)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-11)
    np.testing.assert_allclose(ours.history.objective, theirs.history.objective, rtol=1e-10)
    assert ours.stationarity == pytest.approx(theirs.stationarity)


def test_patches_take_back_an_inertial_step_that_fails():
    patches = Patches(setting.Experiment.on(pywt.data.camera()[::4, ::4] / 255, 0).observed)
    result = ff.solve(patches, ff.schedules.Random(seed=0), max_iter=400)
    assert (np.diff(result.history.objective) <= 0).all()
    assert result.objective == pytest.approx(patches.whole.objective(result.x))
