"""The drop-ins, against the originals."""

import inspect
import subprocess
import sys

import numpy as np
import pylops
import pyproximal
import pytest
from pylops.optimization import sparsity
from pylops.signalprocessing import DWT, DWT2D, DWTND, Convolve1D, Convolve2D, ConvolveND
from pyproximal.optimization.primal import ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from samples import gaussian
from skimage.restoration import denoise_tv_chambolle, richardson_lucy

import fastflex as ff
from fastflex import compat

RNG = np.random.default_rng(0)
LOPSIDED = RNG.random((4, 5)) / 11
CUBE = RNG.random((3, 2, 3)) / 10


def blur(shape=(32, 16), psf=None, **options):
    return Convolve2D(shape, gaussian(6, 1.2) if psf is None else psf, **options)


class Doubled(Convolve2D):
    def _matvec(self, x):
        return 2 * super()._matvec(x)

    def _rmatvec(self, x):
        return 2 * super()._rmatvec(x)


# Each blur with its wavelet transform, and whether the fused kernels run their product.
PAIRS = {
    "haar": (blur(offset=(3, 3)), DWT2D((32, 16)), True),
    "corner": (blur(), DWT2D((32, 16), wavelet="db2", level=2), True),
    "lopsided": (blur(psf=LOPSIDED, offset=(1, 3)), DWT2D((32, 16), level=3), True),
    "padded": (blur((21, 10), LOPSIDED), DWT2D((21, 10), wavelet="db2"), True),
    "adjoint": (0.8 * blur(psf=LOPSIDED).H, DWT2D((32, 16)), True),
    "signal": (Convolve1D(50, LOPSIDED.ravel(), offset=4), DWT(50, wavelet="sym4", level=2), True),
    "volume": (ConvolveND((8, 4, 8), CUBE, (1, 1, 1), (0, 1, 2)), DWTND((8, 4, 8)), True),
    "biorthogonal": (blur(), DWT2D((32, 16), wavelet="bior2.2"), False),
    "one axis": (blur(), DWT((32, 16), axis=0), False),
    "subclass": (Doubled((32, 16), LOPSIDED / 2), DWT2D((32, 16)), False),
    "matrix": (pylops.MatrixMult(RNG.standard_normal((20, 32)) / 11), DWT(32), False),
}
HAAR = PAIRS["haar"][0] * PAIRS["haar"][1].H
ALONE = Convolve1D(512, LOPSIDED.ravel(), offset=4)
MATRIX = pylops.MatrixMult(RNG.standard_normal((300, 512)) / 42)


def vectors(operator):
    rng = np.random.default_rng(1)
    return rng.standard_normal(operator.shape[0]), rng.standard_normal(operator.shape[1])


def assert_same(ours, theirs, *arguments, atol=1e-9, **options):
    """Results, their types and every iterate agree. `arguments` are made anew for each run."""
    seen = []
    for function in (ours, theirs):
        iterates = []
        given = [each() if inspect.isfunction(each) else each for each in arguments]
        result = function(*given, callback=lambda x, to=iterates: to.append(x.copy()), **options)
        seen.append((result if isinstance(result, tuple) else (result,), iterates))
    for a, b in zip(seen[0][0], seen[1][0], strict=True):
        assert (type(a), np.shape(a), np.result_type(a)) == (
            type(b),
            np.shape(b),
            np.result_type(b),
        )
        np.testing.assert_allclose(a, b, atol=atol, rtol=atol)
    np.testing.assert_allclose(seen[0][1], seen[1][1], atol=atol, rtol=atol)


def same_gradient(*arguments, **options):
    assert_same(compat.ProximalGradient, ProximalGradient, *arguments, **options)


def same_thresholding(name, *arguments, **options):
    assert_same(getattr(compat, name), getattr(sparsity, name), *arguments, **options)


@pytest.mark.parametrize(
    "theirs",
    [
        ProximalGradient,
        PrimalDual,
        sparsity.ista,
        sparsity.fista,
        richardson_lucy,
        denoise_tv_chambolle,
    ],
)
def test_signatures(theirs):
    a, b = (
        inspect.signature(f).parameters.values() for f in (getattr(compat, theirs.__name__), theirs)
    )
    assert [(p.name, p.default, p.kind) for p in a] == [(p.name, p.default, p.kind) for p in b]


@pytest.mark.parametrize("name", PAIRS)
def test_proximal_gradient_on_each_operator(name, fused):
    convolve, wavelet, expected = PAIRS[name]
    data, start = vectors(operator := convolve * wavelet.H)
    squares = pyproximal.L2(operator, data)
    same_gradient(squares, pyproximal.Log(0.3, 20), start, tau=0.3, acceleration="fista")
    assert fused() == expected


@pytest.mark.parametrize("operator", [HAAR, ALONE, MATRIX], ids=["wavelet", "alone", "matrix"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau": 0.7},
        {"tau": 0.7, "acceleration": "vandenberghe", "epsg": 0.3},
        {"tau": 0.7, "acceleration": "fista", "epsg": np.linspace(2, 0.1, 12)},
        {"tau": 9.1, "backtracking": True, "beta": 0.7, "acceleration": "fista"},
        {"tau": 9.1, "backtracking": True, "niterback": 1},
        {"tau": 0.7, "eta": 0.6, "acceleration": "fista"},
        {"eta": 0.6},
        {"tau": 0.7, "niter": 200, "tol": 1e-3},
        {"tau": 0.7, "niter": 200, "rtol": 0.7},
        {"tau": np.linspace(0.1, 0.9, 512)},
    ],
    ids=lambda options: "+".join(options),
)
@pytest.mark.usefixtures("fused")
def test_proximal_gradients_options(operator, options):
    data, start = vectors(operator)
    same_gradient(pyproximal.L2(operator, data, sigma=0.9), pyproximal.L1(0.2), start, **options)


def stack(*penalties):
    corner = np.zeros((32, 16), bool)
    corner[:16, :8] = True
    parts = [pylops.Restriction(512, np.flatnonzero(part)) for part in (corner, ~corner)]
    return pyproximal.VStack(list(penalties), restr=parts)


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        (lambda: pyproximal.L1(np.linspace(0, 1, 512)), True),
        (lambda: stack(pyproximal.Log(1e-5, 9), pyproximal.Log(0.3, 9)), True),
        (lambda: pyproximal.VStack([pyproximal.L1(0), pyproximal.L1(0.4)], nn=[99, 413]), True),
        (lambda: ff.LogSum(0.1, 0.2), True),
        (lambda: stack(pyproximal.L1(0.1), pyproximal.Log(0.3, 9)), False),
        (lambda: pyproximal.L1(lambda count: 1 / (1 + count)), False),
        (lambda: pyproximal.L1(0.2, g=np.ones(512)), False),
        (lambda: pyproximal.Box(-0.3, 0.4), False),
        (lambda: pyproximal.L0(0.1), False),
    ],
)
def test_penalties(penalty, expected, fused):
    data, start = vectors(HAAR)
    same_gradient(pyproximal.L2(HAAR, data), penalty, start, epsg=0.7, tol=1e-9)
    assert fused() == expected


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_long_vector_on_the_general_path(unit):
    data = np.random.default_rng(0).standard_normal((80, 70))
    penalty = pyproximal.Log(0.3, 20) if unit == 1 else pyproximal.L1(0.3)
    same_gradient(pyproximal.L2(b=unit * data), penalty, np.zeros((80, 70)), tau=0.5)


def test_other_smooth_terms():
    data, start = vectors(HAAR)
    for squares in (pyproximal.L2(HAAR, data, q=start), pyproximal.L2(b=data), pyproximal.Huber(1)):
        same_gradient(squares, pyproximal.L1(0.2), start, tau=0.5)
    same_gradient(pyproximal.L2(HAAR, data * 1j + 1), pyproximal.L1(0.2), start, tau=0.5)
    square = pyproximal.L2(HAAR, data.reshape(32, 16))
    same_gradient(square, pyproximal.L1(0.2), start.reshape(32, 16), tau=0.5)


@pytest.mark.parametrize("acceleration", [None, "vandenberghe", "fista"])
@pytest.mark.parametrize("psf_type", [np.float32, np.float64])
def test_float32(acceleration, psf_type, fused):
    convolve = blur(psf=gaussian(6, 1.2).astype(psf_type), dtype="float32")
    operator = convolve * DWT2D((32, 16), dtype="float32").H
    data, start = (part.astype(np.float32) for part in vectors(operator))
    options = {"tau": 0.7, "acceleration": acceleration, "atol": 2e-5}
    same_gradient(pyproximal.L2(operator, data), pyproximal.L1(0.2), start, **options)
    same_thresholding("fista", operator, data, alpha=0.7, atol=2e-5)
    assert fused()


@pytest.mark.parametrize("name", ["ProximalGradient", "ista", "fista"])
@pytest.mark.parametrize("operator", [HAAR, ALONE, MATRIX], ids=["wavelet", "alone", "matrix"])
@pytest.mark.usefixtures("fused")
def test_a_callback_that_projects_in_place(name, operator):
    data, start = vectors(operator)
    if name == "ProximalGradient":
        original, arguments = ProximalGradient, (pyproximal.L2(operator, data), ff.L1(0.1), start)
        options = {"tau": 0.7, "acceleration": "fista"}
    else:
        original, arguments, options = getattr(sparsity, name), (operator, data), {"alpha": 0.7}
    results = []
    for function in (getattr(compat, name), original):
        calls = iter(range(10))

        def project(x, calls=calls):
            np.maximum(x, 0 if next(calls) > 3 else -np.inf, out=x)

        results.append(np.hstack(function(*arguments, callback=project, **options)))
    np.testing.assert_allclose(*results, atol=1e-9)


def test_a_changed_operator_fails_the_probe(monkeypatch, fused):
    for method in ("_matvec", "_rmatvec"):
        monkeypatch.setattr(Convolve2D, method, lambda self, x: 0.5 * x, raising=False)
    same_thresholding("fista", HAAR, vectors(HAAR)[0], alpha=0.7)
    assert not fused()


@pytest.mark.slow
@pytest.mark.parametrize("function", ["ista", "fista"])
@pytest.mark.parametrize("name", PAIRS)
def test_thresholding_on_each_operator(function, name, fused):
    convolve, wavelet, expected = PAIRS[name]
    data, start = vectors(convolve)
    same_thresholding(function, convolve * wavelet.H, data, atol=1e-7)
    assert fused() == expected
    same_thresholding(function, convolve, data, start, SOp=wavelet.H, alpha=0.4)
    same_thresholding(function, convolve, data, start, atol=1e-7)


@pytest.mark.parametrize("function", ["ista", "fista"])
@pytest.mark.parametrize("form", ["composed", "SOp", "alone", "matrix"])
@pytest.mark.parametrize(
    "options",
    [
        {"threshkind": "hard"},
        {"threshkind": "half", "eps": 0.5},
        {"threshkind": "soft-percentile", "perc": 30},
        {"threshkind": "hard-percentile", "perc": 30},
        {"threshkind": "half-percentile", "perc": 30},
        {"perc": 99.9},
        {"decay": np.linspace(3, 0, 10)},
        {"eps": 0},
        {"niter": 0},
        {"niter": 300, "tol": 0.3},
        {"niter": 300, "rtol": 0.97, "eps": 0.01},
        {"niter": 300, "rtol1": 11, "eps": 0.01},
        {"monitorres": True, "eps": 0.001, "preallocate": True},
    ],
    ids=lambda options: "+".join(options),
)
def test_thresholdings_options(function, form, options, fused):
    convolve, wavelet, _ = PAIRS["haar"]
    operator = {"composed": HAAR, "SOp": convolve, "alone": ALONE, "matrix": MATRIX}[form]
    synthesis = wavelet.H if form == "SOp" else None
    same_thresholding(function, operator, vectors(operator)[0], SOp=synthesis, alpha=0.8, **options)
    general = {"perc", "monitorres"} & set(options) or options.get("threshkind") == "half"
    assert fused() == (form != "matrix" and not general)


@pytest.mark.parametrize("function", ["ista", "fista"])
@pytest.mark.parametrize("kind", ["soft", "hard", "half"])
def test_complex_data_and_columns(function, kind):
    rng = np.random.default_rng(0)
    fourier = pylops.signalprocessing.FFT(16).H
    data = rng.standard_normal(16) + 1j * rng.standard_normal(16)
    same_thresholding(function, fourier, data, alpha=0.6, threshkind=kind)
    for columns in (1, 3):
        same_thresholding(function, HAAR, rng.random((512, columns)), alpha=0.6, threshkind=kind)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_diverging_run_ends_without_an_error():
    _, count, cost = compat.fista(HAAR, vectors(HAAR)[0], alpha=1e9, niter=99)
    assert count < 99
    assert not np.isfinite(cost[-1])
    with pytest.raises(ValueError, match="residual increasing"):
        compat.ista(HAAR, vectors(HAAR)[0], alpha=9, monitorres=True)


@pytest.mark.parametrize("size", [41, 61, 300])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_seismic_trace_with_the_default_step(size, dtype, fused):
    t = np.linspace(-4, 4, 41, dtype=dtype)
    ricker = Convolve1D(size, (1 - 2 * t * t) * np.exp(-t * t), offset=20, dtype=dtype)
    options = {"atol": 1e-6 if dtype == "float64" else 1e-3, "eigsdict": {"tol": 1e-9}}
    same_thresholding("fista", ricker, vectors(ricker)[0].astype(dtype), **options)
    assert fused()


def test_show(capsys):
    compat.fista(HAAR, vectors(HAAR)[0], niter=12, show=True, itershow=(2, 2, 5))
    rows = capsys.readouterr().out.splitlines()[1:-1]
    assert [int(row.split()[0]) for row in rows] == [1, 2, 6, 11, 12]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshkind": "firm"}, "`threshkind` must be one of"),
        ({"threshkind": "soft-percentile"}, "as perc"),
        ({"x0": np.ones(3)}, r"\(512,\) and \(3,\)"),
        ({"decay": np.ones(3)}, "decay has 3 entries"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        compat.ista(HAAR, np.ones(512), **options)


@pytest.mark.slow
def test_no_original_is_imported():
    originals = {"pylops", "pyproximal", "skimage", "sklearn", "skglm"}
    code = f"import sys, fastflex.compat; sys.exit(bool({originals} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
