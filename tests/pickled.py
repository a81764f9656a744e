"""One of each kind of object that can be pickled.

Run as a script under release 0.1.0, this wrote pickles/release-0.1.0.zip: each object unused and
used, and a checkpoint of each problem. Never rewrite that file.
"""

import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pywt
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fastflex as ff
from fastflex import compat, io, schedules

IMAGE = np.arange(192.0).reshape(12, 16) ** 2 % 17
MATRIX, DATA = IMAGE - 8, IMAGE[:, 5] / 3
LABELS = np.sign(DATA - 2.1)
SPARSE = scipy.sparse.csr_array(MATRIX * (IMAGE > 9))
SEPARABLE = np.outer([1, 4, 2, 1], [1, 2, 1]) / 32
ROUNDED = (np.outer([1, 3, 7], [11, 5, 1]) / 187).astype("f4")  # Separable only in float32.
RANK_TWO = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 8
FULL_RANK = IMAGE[:9, :9] ** 3 % 7 / 256
SHUFFLED = [[5, 3, 15], range(6, 15), [0, 4], [2, 1]]


def ramp(size):
    return (1 + np.arange(size) % 7) / 10


def value(x):
    return np.sum((x - 2) ** 4)


def gradient(x):
    return 4 * (x - 2) ** 3


class Ridge:
    """A user's penalty."""

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x):
        return self.weight * float(x @ x) / 2

    def prox(self, x, tau):
        return x / (1 + tau * self.weight)


class Doubled(ff.L1):
    def __call__(self, x):
        return 2 * super().__call__(x)

    def prox(self, x, tau):
        return super().prox(x, 2 * tau)


class NamedBlur(ff.Blur):
    def __init__(self, name):
        self._name = name
        super().__init__(IMAGE.shape, SEPARABLE)
        self.note = "kept"


def lasso(operator=MATRIX, data=DATA, penalty=None, blocks=4, **more):
    return ff.Problem(ff.LeastSquares(operator, data), penalty or ff.L1(1), blocks, **more)


def deblurring(psf=SEPARABLE, image=IMAGE, **more):
    return ff.WaveletDeblurring(image, psf, **{"approx": ff.Zero(), "detail": ff.L1(0.1), **more})


def coarse(problem, *levels):
    for count in levels:
        size = problem.blocks[-1].stop
        problem = problem.coarse_model(ramp(size), count)
    return problem


def flagged_wavelet():
    """PyWavelets loses the flag in a pickle, and the filters alone do not show it orthogonal."""
    low, high = pywt.Wavelet("db2").filter_bank[:2]
    wavelet = pywt.Wavelet("own", (low, high, low, high))
    wavelet.orthogonal = True
    return wavelet


PROBLEMS = {
    "dense": lasso,
    "dense-single": lambda: lasso(MATRIX.astype("f4"), penalty=ff.Box(-0.1, ramp(16))),
    "uneven": lambda: lasso(blocks=[slice(3), slice(3, 16)], penalty=ff.GroupL2(2)),
    "sparse": lambda: lasso(SPARSE, blocks=16),
    "sparse-full": lambda: lasso(scipy.sparse.coo_array(IMAGE + 1)),
    "sparse-empty": lambda: lasso(scipy.sparse.csc_array(IMAGE.shape)),
    "operator": lambda: lasso(aslinearoperator(MATRIX), blocks=SHUFFLED),
    "operator-single": lambda: lasso(aslinearoperator(MATRIX), DATA.astype("f4")),
    "our-operators": lambda: lasso(
        ff.Blur(IMAGE.shape, SEPARABLE) @ ff.Wavelet(IMAGE.shape).H, IMAGE.ravel()
    ),
    "reordered": lambda: lasso(
        penalty=ff.L1(ramp(16)), blocks=SHUFFLED, hierarchy=[[2], [3, 0], [1]]
    ),
    "mixed": lambda: lasso(
        penalty=[Ridge(2), ff.MCP(ramp(9), 3), Doubled(1), ff.SCAD(1, 4)], blocks=SHUFFLED
    ),
    "logistic": lambda: ff.Problem(ff.Logistic(SPARSE, LABELS), ff.ElasticNet(1, 2), 2),
    "logistic-operator": lambda: ff.Problem(
        ff.Logistic(aslinearoperator(MATRIX.astype("f4")), LABELS), [ff.L0(0.01)]
    ),
    "smooth": lambda: ff.Problem(ff.Smooth(value, gradient, 16), ff.L1(1), SHUFFLED),
    "smooth-constant": lambda: ff.Problem(ff.Smooth(value, gradient, 5, 50), Ridge(1), 2),
    "separable": deblurring,
    "rounded": lambda: deblurring(ROUNDED, boundary="reflect"),
    "rounded-double": lambda: deblurring(ROUNDED.astype("f8"), boundary="reflect"),
    "rank-two": lambda: deblurring(RANK_TWO, boundary="zero", wavelet="db2"),
    "circulant": lambda: deblurring(FULL_RANK, levels=2, detail=ff.LogSum(0.1, 0.5)),
    "full-size": lambda: deblurring(FULL_RANK, IMAGE[:11, :13], boundary="reflect", levels=2),
    "single": lambda: deblurring(image=IMAGE.astype("f4"), approx=ff.Box(0.1, np.inf)),
    "line": lambda: deblurring([1, 2, 1], IMAGE[3], levels=3, detail=ff.Zero()),
    "volume": lambda: deblurring(SEPARABLE[None], IMAGE.reshape(4, 6, 8), detail=ff.GroupL2(1)),
    "wavelet-object": lambda: deblurring(wavelet=flagged_wavelet()),
    "equal-levels": lambda: deblurring(levels=2, detail=[ff.L1(0.1), ff.L1(0.1)]),
    "per-level": lambda: deblurring(levels=2, detail=[ff.SCAD(ramp(36), 3), ff.L0(0.1)]),
    "arrays": lambda: deblurring(
        levels=2, approx=ff.L1(ramp(12)), detail=ff.ElasticNet(ramp(180), ramp(180) / 2)
    ),
    "arrays-per-level": lambda: deblurring(
        levels=2, detail=[ff.ElasticNet(0.1, ramp(36)), ff.ElasticNet(0.1, ramp(144))]
    ),
    "foreign": lambda: deblurring(levels=2, approx=Doubled(0.1), detail=[Ridge(1), Ridge(2)]),
    "coarse": lambda: coarse(deblurring(), 1),
    "coarse-arrays": lambda: coarse(PROBLEMS["arrays"](), 2),
    "coarse-foreign": lambda: coarse(PROBLEMS["foreign"](), 2),
    "coarse-twice": lambda: coarse(PROBLEMS["full-size"](), 3, 2),
    "coarse-single": lambda: coarse(PROBLEMS["single"](), 1),
}
OPERATORS = {
    "blur": lambda: ff.Blur(IMAGE.shape, ROUNDED, "reflect"),
    "blur-fourier": lambda: ff.Blur(IMAGE.shape, FULL_RANK, "reflect"),
    "blur-derived": lambda: NamedBlur("mine"),
    "wavelet": lambda: ff.Wavelet((7, 9), "sym4", 2),
    "wavelet-flagged": lambda: ff.Wavelet(9, flagged_wavelet()),
}
OTHERS = {
    "penalties": lambda: [
        ff.Zero(), ff.L1(ramp(3)), ff.LogSum(1, 2), ff.L0(1), ff.MCP(1, 2), ff.SCAD(1, 3),
        ff.ElasticNet(1, 2), ff.GroupL2(1), ff.Box(-np.inf, 1),
    ],
    "schedules": lambda: [
        schedules.Full(), schedules.Cyclic([1, 0]), schedules.Reshuffled(1), schedules.Random(2),
        schedules.Pattern([[0], [0, 1]]), schedules.Flex(2, 3), schedules.AlternatingFlex(1, 4),
        schedules.StochasticFlex(seed=3), schedules.VCycle(3), schedules.StochasticVCycle(3, 4),
        schedules.GaussSouthwell(True, 9),
    ],
    "result": lambda: run(lasso()),
    "history": lambda: run(lasso()).history,
    "image": lambda: io.Image(IMAGE, "YX", {"spacing": {"X": 0.5}}),
    "error": lambda: ff.DivergenceError("too long"),
    "functions": lambda: [
        ff.solve, ff.deblur, io.read, io.write, compat.ProximalGradient, compat.ista, compat.fista
    ],
}  # fmt: skip
SAMPLES = PROBLEMS | OPERATORS | OTHERS


def run(problem, **more):
    return ff.solve(problem, schedules.Full(), accelerate=False, max_iter=3, tol=0, **more)


def products(operator):
    product = operator @ ramp(operator.shape[1])
    return np.concatenate([product, operator.H @ product])


def write(path):
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
        for name, make in SAMPLES.items():
            archive.writestr(f"{name}.unused", pickle.dumps(sample := make(), 2))
            if name in PROBLEMS:
                with tempfile.TemporaryDirectory() as folder:
                    run(sample, checkpoint=Path(folder, "run"))
                    archive.write(Path(folder, "run"), f"{name}.npz")
                ff.solve(sample, max_iter=9)
            elif name in OPERATORS:
                products(sample)
            archive.writestr(f"{name}.used", pickle.dumps(sample, 5))


if __name__ == "__main__":
    import pickled  # The classes above must not be pickled as those of __main__.

    pickled.write(sys.argv[1])
