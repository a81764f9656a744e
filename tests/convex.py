"""Seeded convex problems of every kind, badly scaled, with their minima by other means.

Each is drawn in units in which it is well scaled, and solved there by dense Newton steps on a
barrier, in the manner of an interior-point method. It is handed to fastflex in other units.
"""

from dataclasses import dataclass

import numpy as np
import pyproximal
import pywt
import scipy.ndimage
import scipy.sparse
import scipy.special
import twins
from scipy.sparse.linalg import aslinearoperator

import fastflex as ff


@dataclass
class Dense:
    """loss(matrix·x) + Σ weight·‖slopes·x‖ over `groups` of rows + ½ ridge·x², for x ≥ `lower`."""

    matrix: np.ndarray
    data: np.ndarray
    logistic: bool
    slopes: np.ndarray  # By group, row and column, with the weights in them.
    ridge: np.ndarray | float = 0.0
    positive: bool = False

    def objective(self, x):
        margin = self.matrix @ x
        loss = (
            np.logaddexp(0, -self.data * margin) if self.logistic else (margin - self.data) ** 2 / 2
        )
        norms = np.linalg.norm(self.slopes @ x, axis=1)
        return loss.sum() + norms.sum() + np.sum(self.ridge * x * x) / 2

    def _newton(self, x, mu):
        """The step on the barrier's objective, through a least-squares problem, and its slope."""
        margin, size = self.matrix @ x, len(x)
        slope, bend = margin - self.data, np.ones(len(margin))
        if self.logistic:
            wrong = scipy.special.expit(-self.data * margin)
            slope, bend = -self.data * wrong, np.maximum(wrong * (1 - wrong), 1e-200)
        z = self.slopes @ x
        root = np.sqrt(mu**2 + (z**2).sum(axis=1))[:, None]
        unit = z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)
        along = unit[:, :, None] * np.einsum("gr,grc->gc", unit, self.slopes)[:, None]
        thin = np.sqrt(mu / root)
        cones = (self.slopes - (1 - thin[:, :, None]) * along) / np.sqrt(mu + root)[:, :, None]
        diagonal = self.ridge + (mu / x**2 if self.positive else 1e-300 * np.ones(size))
        pull = self.ridge * x - (mu / x if self.positive else 0)
        rows = [
            np.sqrt(bend)[:, None] * self.matrix,
            cones.reshape(-1, size),
            np.diag(diagonal**0.5),
        ]
        sides = [slope / bend**0.5, (z / np.sqrt(mu + root) / thin).ravel(), pull / diagonal**0.5]
        rows, sides = np.vstack(rows), np.concatenate(sides)
        norms = np.linalg.norm(rows, axis=0)
        step = -scipy.linalg.lstsq(rows / norms, sides, 1e-15, lapack_driver="gelsy")[0] / norms
        return step, sides @ (rows @ step)

    def _barrier(self, x, mu):
        if self.positive and x.min() <= 0:
            return np.inf
        norms = np.linalg.norm(self.slopes @ x, axis=1)
        root = np.hypot(mu, norms)
        cones = (mu**2 / (root + norms) - mu * np.log(mu + root)).sum()
        return self.objective(x) + cones - (mu * np.log(x).sum() if self.positive else 0)

    def least(self):
        x = np.full(self.matrix.shape[1], 1.0 * self.positive)
        mu, count = self.objective(x) / len(x), len(x) + len(self.slopes)
        while mu * count > 1e-7 * self.objective(x) and mu > 1e-40:
            mu /= 30
            for _ in range(40):
                (step, slope), before, length = self._newton(x, mu), self._barrier(x, mu), 1.0
                while not self._barrier(x + length * step, mu) <= before + length * slope / 4:
                    length = length / 2 if length > 1e-12 else 0
                x = x + length * step
                if -slope < mu / 10 or not length:
                    break
        return self.objective(x)


@dataclass
class Case:
    name: str
    problem: object
    options: dict
    dense: Dense
    ours: object  # From fastflex's x to that of `dense`.
    lost: float = 0.0  # The squared norm of the data's last digits, if `dense` has them centred.

    def excess(self, x):
        """How far above the minimum x is, as a share of it, beyond what rounding accounts for."""
        dense, eps, z = self.dense, np.finfo(x.dtype).eps, self.ours(x.astype(float))
        least, moved = dense.least(), 8 * eps * np.abs(z)
        rounding = np.sum((np.abs(dense.matrix) @ moved) ** 2) + np.sum(
            np.abs(dense.slopes) @ moved
        )
        rounding += self.lost + 2 * np.sqrt(self.lost * least)
        start = dense.objective(0 * z)
        if least < eps * start:  # The least is zero, of which there is no share.
            return float(dense.objective(z) - rounding > 2 * eps * start)
        return (dense.objective(z) - least - rounding) / least


def _factor(rng, chance=0.5):
    return 10.0 ** rng.uniform(-8, 8) if rng.random() < chance else 1.0


def regression(rng):
    rows, columns = rng.choice([8, 30, 60]), rng.choice([4, 12, 24])
    matrix = rng.standard_normal((rows, columns)) + rng.choice([0, 3]) * rng.random((rows, 1))
    truth = rng.standard_normal(columns) * (rng.random(columns) < 0.4)
    data = matrix @ truth + rng.choice([0, 0.01, 1]) * rng.standard_normal(rows) + 0.1
    form = rng.choice(["dense", "sparse", "operator", "function"])
    kind = rng.choice(["L1", "some free", "elastic", "group", "positive", "none", "theirs"])
    logistic = kind in ("L1", "elastic", "group", "theirs") and rng.random() < 0.3
    intercept = form != "function" and rng.random() < 0.4
    if logistic:
        data = np.where(data + rng.standard_normal(rows) > np.median(data), 1.0, -1.0)
        data[:2] = 1, -1
    weight = 0.1 * np.abs(matrix.T @ data).max() * _factor(rng, 0.4)
    if rng.random() < 0.3:
        matrix[:, : rng.choice([1, columns])] += 10.0 ** rng.uniform(0, 8)
    if not logistic and rng.random() < 0.3:
        data += 10.0 ** rng.uniform(0, 8)
    uneven = kind not in ("group", "theirs") and rng.random() < 0.5
    scales = _factor(rng) * np.array([_factor(rng, 0.4 * uneven) for _ in range(columns)])
    unit = 1.0 if logistic else _factor(rng)

    weights = np.full(columns, weight * (kind not in ("positive", "none")))
    weights[:2] *= kind != "some free"
    given = weights * unit * (scales if rng.random() < 0.5 else np.median(scales))
    weights, ridge = given / unit / scales, np.full(columns, weight * (kind == "elastic"))
    penalty = {
        "elastic": ff.ElasticNet(given, ridge * scales**2),
        "group": ff.GroupL2(given[0]),
        "positive": ff.Box(0, np.inf),
        "none": ff.Zero(),
        "theirs": pyproximal.L1(float(given[0])),
    }.get(kind, ff.L1(given))
    operator, targets = matrix * scales, data * unit
    if form == "function":
        model = Dense(operator, targets, logistic, np.zeros((0, 1, columns)))

        def gradient(x):
            margin = operator @ x
            if logistic:
                return operator.T @ (-targets * scipy.special.expit(-targets * margin))
            return operator.T @ (margin - targets)

        smooth = ff.Smooth(model.objective, gradient, int(columns))
    else:
        wrap = {"dense": np.asarray, "sparse": scipy.sparse.csc_array, "operator": aslinearoperator}
        loss = ff.Logistic if logistic else ff.LeastSquares
        smooth = loss(wrap[form](operator), targets, fit_intercept=intercept)
    options = {
        "schedule": rng.choice([None, None, ff.schedules.Full(), ff.schedules.Cyclic(seed=0)])
    }
    if rng.random() < 0.25:
        options["x0"] = rng.random(columns) * unit / scales * _factor(rng)

    slopes = np.diag(weights).reshape(-1, 2 if kind == "group" else 1, columns)[
        weights[:: 1 + (kind == "group")] > 0
    ]
    lost = 1e-31 * (data @ data + np.sum((matrix @ truth) ** 2))
    if intercept and not logistic:
        matrix, data = matrix - matrix.mean(axis=0), data - data.mean()
    means, extra = matrix.mean(axis=0), intercept and logistic
    if extra:
        matrix = np.column_stack([matrix - means, np.ones(rows)])
        slopes, ridge = np.pad(slopes, [(0, 0), (0, 0), (0, 1)]), np.append(ridge, 0)

    def ours(x):
        z = x * scales / unit
        return np.append(z, smooth.intercept(x) + means @ z) if extra else z

    dense = Dense(matrix, data, logistic, slopes, ridge, kind == "positive")
    name = f"{form} {'logistic' if logistic else 'squares'} {kind} {rows}x{columns}"
    return Case(name, ff.Problem(smooth, penalty, int(columns) // 2), options, dense, ours, lost)


def deblurring(rng):
    shape, boundary = [(32,), (8, 8)][rng.integers(2)], str(rng.choice(list(twins.MODES)))
    psf = rng.random((3,) * len(shape)) ** 4
    if rng.random() < 0.5:
        psf = scipy.ndimage.gaussian_filter(
            np.pad(np.ones((1,) * len(shape)), 3), rng.uniform(0.5, 1.5)
        )
    psf, units = psf / psf.sum(), np.eye(np.prod(shape)).reshape(-1, *shape)
    blur = np.array(
        [scipy.ndimage.convolve(u, psf, mode=twins.MODES[boundary]).ravel() for u in units]
    ).T
    scene = (scipy.ndimage.gaussian_filter(rng.standard_normal(shape), 2) > 0).ravel()
    offset = 10.0 ** rng.uniform(0, 8) if rng.random() < 0.3 else 0.0
    dtype = np.float32 if offset < 1e4 and rng.random() < 0.3 else np.float64
    unit, gain, weight = _factor(rng), _factor(rng), 3e-3 * _factor(rng, 0.4)
    observed = ((blur @ (scene + offset) + 0.02 * rng.standard_normal(len(units))) * unit).astype(
        dtype
    )
    given, data = (observed.reshape(shape), gain * psf), observed.astype(float) / unit
    options = {}
    if rng.random() < 0.2:
        options["x0"] = rng.random(len(units)) * unit / gain * 10.0 ** rng.uniform(-4, 4)
    if rng.random() < 0.4:
        positive, edge = bool(rng.random() < 0.3), 0 if boundary == "periodic" else -1
        steps = [np.diff(units, axis=k, append=units.take([edge], k)) for k in range(1, units.ndim)]
        slopes = weight * np.stack([each.reshape(len(units), -1).T for each in steps], axis=1)
        problem = ff.TVDeblurring(
            *given, weight * unit * gain, boundary=boundary, nonnegative=positive
        )
        dense = Dense(blur, data, False, slopes, positive=positive)
    else:
        wavelet, levels = str(rng.choice(["haar", "db2"])), int(rng.integers(1, 3))
        transform = np.array([
            pywt.ravel_coeffs(pywt.wavedecn(u, wavelet, "periodization", levels))[0] for u in units
        ])  # fmt: skip
        penalties = {"approx": ff.Zero(), "detail": ff.L1(weight * unit * gain)}
        problem = ff.WaveletDeblurring(
            *given, wavelet=wavelet, levels=levels, boundary=boundary, **penalties
        )
        slopes = weight * np.eye(len(units))[problem.blocks[0].stop :, None]
        dense = Dense(blur @ transform, data, False, slopes)
        options["schedule"] = rng.choice([None, None, None, ff.schedules.Flex()])
    name = (
        f"{type(problem).__name__} {boundary} {dtype.__name__} {weight:.0e} {offset:.0e} {gain:.0e}"
    )
    return Case(name, problem, options, dense, lambda x: x * gain / unit)


def draw(seed):
    return (regression if seed % 5 < 3 else deblurring)(np.random.default_rng(seed))
