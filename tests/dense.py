"""A small deblurring problem beside its dense matrix."""

import numpy as np
import pytest
import twins

import fastflex as ff


class Dense:
    """A random problem, and the same as a matrix."""

    def __init__(self, shape, psf_shape, rank, boundary, wavelet, levels, dtype=float):
        rng = np.random.default_rng(0)
        psf = twins.random_psf(rng, psf_shape, rank)
        self.observed = rng.random(shape).astype(dtype)
        details = [ff.LogSum(0.003 * (1 + level), 0.05) for level in range(levels)]
        self.problem = ff.WaveletDeblurring(
            self.observed, psf, approx=ff.L1(0.01), detail=details, wavelet=wavelet,
            levels=levels, boundary=boundary,
        )  # fmt: skip
        self.penalties = [ff.L1(0.01)] + [p for p in details for _ in range(2 ** len(shape) - 1)]
        blur = twins.blur_matrix(shape, psf, boundary)
        self.synthesis = twins.wavelet_matrix(shape, wavelet, levels).T
        self.matrix, self.beta = blur @ self.synthesis, np.linalg.norm(blur, 2) ** 2
        self.start = twins.analyse(self.observed.astype(float), wavelet, levels, "edge")

    def objective(self, x):
        parts = zip(self.penalties, self.problem.blocks, strict=True)
        residual = self.matrix @ x - self.observed.ravel()
        return residual @ residual / 2 + sum(twins.pointwise(p, x[b]).sum() for p, b in parts)

    def iterates(self, sets, step):
        data, blocks = self.observed.ravel(), self.problem.blocks
        return twins.iterate(self.matrix, data, self.start, blocks, self.penalties, sets, step)

    def check(self, schedule, count=23, tolerance=1e-10, **options):
        step, problem = 0.98 / self.beta, self.problem
        *_, x = self.iterates(twins.first_sets(schedule, problem, count), step)
        result = ff.solve(
            problem, schedule, step=step, accelerate=False, max_iter=count, tol=0, **options
        )
        np.testing.assert_allclose(result.x, x, atol=tolerance)
        assert result.objective == pytest.approx(self.objective(x), rel=tolerance)
        assert problem.objective(x) == pytest.approx(self.objective(x), rel=tolerance)
        gradient = self.matrix.T @ (self.matrix @ x - self.observed.ravel())
        np.testing.assert_allclose(problem.gradient(x), gradient, atol=tolerance)
        np.testing.assert_allclose(problem.image(x).ravel(), self.synthesis @ x, atol=tolerance)
