"""The deblurring problems of the suite. All are the reference experiment with one thing changed."""

import os
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pywt
import scipy.ndimage
import scipy.signal

import fastflex as ff

APPROX, DETAIL, EPS = 1e-10, 1e-4, 1e-3
REFERENCE_TARGET = 52.30


def gaussian(taps, sigma, ndim=2):
    line = np.exp(-((np.arange(taps) - (taps - 1) / 2) ** 2) / (2 * sigma**2))
    return reduce(np.multiply.outer, [line / line.sum()] * ndim)


def disk(radius):
    y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    inside = x * x + y * y <= radius * radius
    return inside / inside.sum()


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    shape: tuple
    psf: np.ndarray
    levels: int = 1
    dtype: type = np.float64
    threads: int = 2
    boundary: str = "periodic"

    @cached_property
    def truth(self):
        camera = pywt.data.camera() / 255
        zoom = self.shape[-1] / 512
        plane = scipy.ndimage.zoom(camera, zoom, order=3, grid_mode=True, mode="reflect")
        if len(self.shape) == 2:
            return plane
        return np.stack([np.roll(plane, z // 2, axis=1) for z in range(self.shape[0])])

    @cached_property
    def transfer(self):
        """The PSF's spectrum, with its centre at the origin."""
        padded = np.zeros(self.shape)
        padded[tuple(map(slice, self.psf.shape))] = self.psf
        axes = range(len(self.shape))
        return np.fft.rfftn(np.roll(padded, [-(n // 2) for n in self.psf.shape], axes))

    @cached_property
    def noise(self):
        return 0.01 * np.random.default_rng(0).standard_normal(self.shape)

    @cached_property
    def observed(self):
        blurred = np.fft.irfftn(np.fft.rfftn(self.truth) * self.transfer)
        if self.boundary == "zero":
            full = scipy.signal.fftconvolve(self.truth, self.psf)
            blurred = full[
                tuple(
                    slice(k // 2, k // 2 + n)
                    for k, n in zip(self.psf.shape, self.shape, strict=True)
                )
            ]
        return (blurred + self.noise).astype(self.dtype)

    def problem(self, observed=None):
        return ff.WaveletDeblurring(
            self.observed if observed is None else observed,
            self.psf,
            approx=ff.LogSum(APPROX, EPS),
            detail=ff.LogSum(DETAIL, EPS),
            levels=self.levels,
            boundary=self.boundary,
        )

    @cached_property
    def target(self):
        """The objective of 200 plain forward-backward steps, as 52.30 is for the reference."""
        changes = (self.shape, self.levels, self.boundary)
        if self.psf is PSF and changes == ((1024, 1024), 1, "periodic"):
            return REFERENCE_TARGET
        full = ff.schedules.Full()
        plain = ff.solve(self.problem(), full, accelerate=False, max_iter=200, tol=0)
        return plain.objective * (1 + 1e-4)

    def solve(self, schedule=None, **options):
        """Set up and solve, which is what is timed."""
        options = {"target": self.target, "threads": self.threads, "max_iter": 1000, **options}
        # A problem is built on all the threads that are allowed.
        before = os.environ.get("OMP_NUM_THREADS", "")
        os.environ["OMP_NUM_THREADS"] = str(self.threads)
        problem = self.problem()
        os.environ["OMP_NUM_THREADS"] = before
        return ff.solve(problem, schedule, **options)

    def accuracy(self, image):
        """The objective of an image, and its PSNR, by one yardstick for all solvers."""
        problem = self.problem(self.observed.astype(np.float64))
        x = problem.coefficients(np.asarray(image, np.float64))
        x[np.abs(x) < 10 * np.finfo(self.dtype).eps] = 0  # Zeros that the round trip has blurred.
        psnr = -10 * np.log10(np.mean((image - self.truth) ** 2))
        return {"objective": problem.objective(x), "psnr": float(psnr), "target": self.target}


PSF = gaussian(40, 7)
REFERENCE = Case("reference", (1024, 1024), PSF)
ZERO_BOUNDARY = Case("zero boundary", (1024, 1024), PSF, boundary="zero")
CASES = [
    REFERENCE,
    Case("one thread", (1024, 1024), PSF, threads=1),
    Case("float32", (1024, 1024), PSF, dtype=np.float32),
    Case("256²", (256, 256), PSF),
    Case("512²", (512, 512), PSF),
    Case("2048²", (2048, 2048), PSF),
    Case("4096²", (4096, 4096), PSF),
    Case("7×7 PSF", (1024, 1024), gaussian(7, 1.2)),
    Case("121×121 PSF", (1024, 1024), gaussian(121, 20)),
    Case("disk of radius 12", (1024, 1024), disk(12)),
    Case("three levels", (1024, 1024), PSF, levels=3),
    Case("64×128×128 volume", (64, 128, 128), gaussian(13, 2, 3)),
]


def shake(taps=27, seed=4):
    """A made-up camera shake: a smooth random path, which lingers here and there."""
    path = np.random.default_rng(seed).standard_normal((2, 2000)).cumsum(axis=1)
    path = scipy.ndimage.gaussian_filter1d(path, 25)
    path -= (path.min(axis=1) + path.max(axis=1))[:, None] / 2
    path *= (taps / 2 - 2) / np.abs(path).max()
    counts = np.histogram2d(*path, taps, [(-taps / 2, taps / 2)] * 2)[0]
    psf = scipy.ndimage.gaussian_filter(counts, 0.5)
    return psf / psf.sum()


@dataclass(frozen=True, eq=False)
class Convex:
    """The cameraman under noise of 0.005, with L1 on three levels or else total variation."""

    blur: str
    psf: np.ndarray
    wavelet: str | None
    shape: tuple = (512, 512)
    boundary: str = "periodic"
    mask: np.ndarray | None = None
    weight, levels = 3e-4, 3

    @property
    def name(self):
        kind = (self.wavelet or "total variation") + " reflecting" * (self.boundary == "reflect")
        return f"{self.blur}, {kind}, {'×'.join(map(str, self.shape))}"

    @cached_property
    def observed(self):
        zoom = [n / 512 for n in self.shape]
        truth = scipy.ndimage.zoom(pywt.data.camera() / 255, zoom, grid_mode=True, mode="reflect")
        mode = {"periodic": "wrap", "reflect": "symmetric", "zero": "constant"}[self.boundary]
        blurred = scipy.signal.fftconvolve(
            np.pad(truth, len(self.psf) // 2, mode), self.psf, "valid"
        )
        return blurred + 0.005 * np.random.default_rng(0).standard_normal(self.shape)

    def problem(self):
        frame = {"boundary": self.boundary, "mask": self.mask}
        if self.wavelet is None:
            return ff.TVDeblurring(self.observed, self.psf, self.weight, **frame)
        return ff.WaveletDeblurring(
            self.observed, self.psf, approx=ff.Zero(), detail=ff.L1(self.weight),
            wavelet=self.wavelet, levels=self.levels, **frame,
        )  # fmt: skip

    @cached_property
    def target(self):
        """Within 0.1% of the least objective, which a long run finds to far better than that."""
        return 1.001 * ff.solve(self.problem(), max_iter=200 if self.wavelet else 600).objective

    def solve(self):
        """Set up and solve, which is what is timed."""
        return ff.solve(self.problem(), target=self.target, threads=2)
