"""Calls of every kind, with arrays of every layout, to show that `fastflex compile` covers them."""

import itertools
import pickle

import numpy as np
import pylops
import pyproximal
import scipy.sparse
from samples import SCHEDULES, gaussian, regression

import fastflex as ff

DTYPES = (np.float32, np.float64)
SHAPES = [(37,), (1, 40), (40, 1), (2, 2), (21, 34), (32, 32), (9, 10, 11)]
PENALTIES = [
    ff.LogSum(1, 1), ff.L1(1), ff.L0(0.1), ff.MCP(0.1, 3), ff.SCAD(0.1, 3), ff.ElasticNet(0.1, 1),
    ff.GroupL2(0.1), ff.Box(-1, 1), ff.Zero(), ff.L1(np.ones(40)),
]  # fmt: skip


def layouts(array):
    frozen = array.copy()
    frozen.flags.writeable = False
    swapped = array.astype(array.dtype.newbyteorder())
    return [array, frozen, swapped, np.asfortranarray(array), array[::-1]]


def psf_for(shape):
    return np.random.default_rng(0).random([min(size, 3) for size in shape])


def penalties():
    for penalty, dtype in itertools.product(PENALTIES, (*DTYPES, int)):
        for x in layouts(np.arange(40).astype(dtype)):
            penalty(x), penalty.prox(x, 1), penalty.proxdual(x, 0.5)


def operators():
    for shape, dtype in itertools.product(SHAPES, DTYPES):
        for operator in (ff.Blur(shape, psf_for(shape)), ff.Wavelet(shape, levels=2)):
            for x in layouts(np.ones(operator.shape[1], dtype)):
                for y in layouts(operator @ x):
                    operator.rmatvec(y)


def wavelet_problems():
    settings = [{}, {"levels": 3, "boundary": "reflect"}, {"wavelet": "db2", "boundary": "zero"}]
    schedules = itertools.cycle(SCHEDULES[:-1])
    for shape, dtype, options in itertools.product(SHAPES, DTYPES, settings):
        observed = np.random.default_rng(0).random(shape).astype(dtype)
        problem = ff.WaveletDeblurring(
            observed, psf_for(shape), approx=ff.Zero(), detail=ff.LogSum(1e-3, 0.1), **options
        )
        for each in (problem, pickle.loads(pickle.dumps(problem, 5))):
            x = ff.solve(each, next(schedules), max_iter=10).x
        for given in layouts(x):
            problem.objective(given), problem.gradient(given)
            ff.solve(problem.coarse_model(given), max_iter=2)
        for image in layouts(problem.image(x)):
            problem.coefficients(image)


def total_variation():
    boundaries = itertools.cycle(["periodic", "reflect", "zero"])
    for shape, dtype in itertools.product(SHAPES, DTYPES):
        observed = np.random.default_rng(0).random(shape).astype(dtype)
        problem = ff.TVDeblurring(observed, psf_for(shape), 0.1, boundary=next(boundaries))
        for x0 in layouts(ff.solve(problem, max_iter=2).x):
            problem.objective(ff.solve(problem, x0=x0, max_iter=2).x)


def on_two_threads():
    rng = np.random.default_rng(0)
    for dtype in DTYPES:
        observed = rng.random((1024, 1026)).astype(dtype)
        penalties = {"approx": ff.Zero(), "detail": ff.L1(0.1)}
        problem = ff.WaveletDeblurring(observed, gaussian(3, 1), levels=2, **penalties)
        for each in (problem, pickle.loads(pickle.dumps(problem, 5))):
            x = ff.solve(each, max_iter=8, threads=2).x
        for given in layouts(x):
            problem.objective(given), problem.coefficients(problem.image(given))
        ff.solve(problem.coarse_model(x), max_iter=2, threads=2)
        own = ff.Problem(ff.Smooth(lambda x: x @ x, lambda x: 2 * x, x.size), ff.L1(0.1), 2)
        for schedule in (None, ff.schedules.GaussSouthwell()):
            ff.solve(own, schedule, x0=x, max_iter=3, threads=2)


def block_problems():
    matrix, data = regression()
    penalty = itertools.cycle(PENALTIES[:-1])
    shuffled = np.split(np.random.default_rng(0).permutation(40), 4)
    forms = (np.asarray, np.asfortranarray, scipy.sparse.csr_array)
    for dtype, form, blocks in itertools.product(DTYPES, forms, (1, 40, shuffled)):
        operator = form(matrix.astype(dtype))
        for smooth in (ff.LeastSquares(operator, data), ff.Logistic(operator, np.sign(data))):
            problem = ff.Problem(smooth, next(penalty), blocks)
            for schedule in SCHEDULES:
                problem.objective(ff.solve(problem, schedule, max_iter=5).x)
    for dtype in DTYPES:
        own = ff.Smooth(lambda x: x @ x, lambda x: 2 * x, 40)
        blur = ff.LeastSquares(ff.Blur((8, 5), gaussian(3, 1)), np.ones(40, dtype))
        for smooth, x0 in itertools.product((own, blur), layouts(np.ones(40, dtype))):
            ff.solve(ff.Problem(smooth, ff.L1(0.1), 2), x0=x0, max_iter=5)


def restorations():
    rng = np.random.default_rng(0)
    settings = [
        {}, {"boundary": "periodic", "noise": 2}, {"boundary": "reflect", "strength": 2},
        {"boundary": "zero", "nonnegative": True}, {"noise_model": "poisson"},
    ]  # fmt: skip
    dtypes = itertools.cycle((*DTYPES, np.uint16))
    for shape, options in itertools.product(SHAPES, settings):
        image = rng.poisson(100, shape).astype(next(dtypes))
        for mask in (None, np.arange(image.size).reshape(shape) % 7 == 0):
            ff.deblur(image, psf_for(shape), mask=mask, **options)
    for image in layouts(rng.random((20, 24, 3))):
        ff.deblur(image, gaussian(5, 1), channel_axis=-1)
        ff.deblur(image, gaussian(5, 1), rgb=True, gamma=2.2)
    for shape, boundary in [((300, 500), "unknown"), ((48, 64, 64), "periodic")]:
        ff.deblur(rng.random(shape), psf_for(shape), boundary=boundary, threads=2)
    image, psf = rng.poisson(100, (400, 700)).clip(0, 110), gaussian(5, 1)
    ff.deblur(image, psf, mask=rng.random(image.shape) < 0.5, threads=2, full_output=True)
    ff.deblur(image, ff.psf.Grid([[psf, gaussian(5, 1.5)]]), threads=2)
    ff.deblur(image[:40, :40], psf, denoiser=lambda noisy, sigma: np.asfortranarray(noisy, float))


def drop_ins():
    for dtype in DTYPES:
        matrix, data = (array.astype(dtype) for array in regression())
        blur = pylops.signalprocessing.Convolve2D((16, 16), gaussian(3, 1), (1, 1), dtype=dtype)
        wavelet = pylops.signalprocessing.DWT2D((16, 16), wavelet="haar", dtype=dtype)
        picture = np.random.default_rng(0).random(256).astype(dtype)
        for operator, y in [
            (pylops.MatrixMult(matrix, dtype=dtype), data),
            (blur @ wavelet.H, picture),
        ]:
            ff.compat.fista(operator, y, niter=30, eps=0.1)
            x0 = np.zeros(operator.shape[1], dtype)
            terms = pyproximal.L2(Op=operator, b=y), pyproximal.L1(0.1)
            ff.compat.ProximalGradient(*terms, x0, tau=1e-3, niter=30)
        for shape in [*SHAPES, (400, 400), (160_000,)]:
            for image in layouts(np.random.default_rng(0).random(shape).astype(dtype)):
                ff.compat.richardson_lucy(image, psf_for(shape), 2)
                ff.compat.denoise_tv_chambolle(image, 1, max_num_iter=2)
        for size in (50, 160_000):
            line = pylops.signalprocessing.Convolve1D(size, np.ones(3, dtype), dtype=dtype)
            stack = pylops.VStack([line, pylops.Gradient(size, dtype=dtype)])
            for y in layouts(np.ones(size, dtype)):
                ff.compat.fista(line, y, y, alpha=0.1, threshkind="hard")
                ff.compat.PrimalDual(pyproximal.L2(b=y), pyproximal.L1(), stack, y, 0.1, 0.1, z=y)


def estimators():
    matrix, data = regression()
    large = np.random.default_rng(0).random((300, 3000))
    for dtype, (X, y) in itertools.product(DTYPES, [(matrix, data), (large, large[:, 0])]):
        for given in (*layouts(X.astype(dtype))[:3], scipy.sparse.csr_array(X.astype(dtype))):
            ff.compat.LassoCV(alphas=3, eps=0.1, cv=3).fit(given, y, np.arange(len(y)))
            ff.compat.ElasticNet(0.01, positive=True, tol=0, max_iter=1).fit(given, y)
            ff.compat.enet_path(given, y, alphas=[1, 2], precompute=False)
            ff.compat.MCPRegression(0.05).fit(given, y.astype(dtype))
            ff.compat.SparseLogisticRegression(0.05).fit(given, y > y.mean())


def everything():
    for work in (penalties, operators, wavelet_problems, block_problems, restorations, drop_ins):
        work()
    estimators()
    total_variation()
    on_two_threads()
