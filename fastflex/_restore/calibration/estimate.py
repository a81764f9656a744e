"""Everything that is estimated from tiles of a picture, before it is restored."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastflex._kernels.restore.holes import OUTLIER
from fastflex._restore.arrays import each_distinct, sample
from fastflex._restore.calibration.camera import Camera, Exposure, Reading
from fastflex._restore.calibration.noise import NoiseLaw
from fastflex._restore.calibration.powers import Periodogram, Powers
from fastflex._restore.calibration.psf_check import best_width, may_be_turned, may_be_wide
from fastflex._restore.calibration.scene import Background, Scene, principal_colours, sparsity
from fastflex._restore.calibration.spectrum import GENEROUS
from fastflex._restore.calibration.tiles import completed, objects_were_marked
from fastflex._restore.psf.grids import shrunk
from fastflex._restore.psf.varying import each_tile
from fastflex._restore.settings import Settings
from fastflex._support.checks import Array, thread_count

# However little the spectrum shows, there may be objects of this share of the noise.
_LEAST_ERROR = 0.1
# In float32, noise counts as at least this share of the Wiener estimate's error.
_LEAST_NOISE = 1e-3
# Counts whose variance is off by this factor are not in photons.
_NOT_POISSON = 2.0
# If the spectrum shows under this share of the finest detail's variance, that was the scene's.
_LEAKED = 0.2
# Planes that do not line up leave so many times the noise where Z is finest and the rest coarse.
_JUMPY = 4
_WOBBLE = (
    "neighbouring planes differ by more than the blur allows, as if they had moved; that was taken "
    "for noise. Register the planes first for a sharper result"
)
#: Ends a warning about the PSF.
ADVICE = ". Mend the PSF with fastflex.psf.estimate(image, start=psf), or with --refine-psf"
TOO_WIDE = "the PSF is too wide for the picture, and was shrunk to {:.0%} of its width" + ADVICE


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimates for one channel, or for colours that are restored together."""

    camera: Camera
    scene: Scene
    #: The PSFs to restore with.
    psfs: Sequence[Array]
    #: The noise's mean variance in working units, or that of white noise which does as much harm.
    variance: float
    #: log(N/variance) over the half spectrum of a tile, and the tile's shape, unless N is white.
    colour: tuple[Array, tuple[int, ...]] | None
    #: The root mean square error of the Wiener estimate.
    error: float
    #: The variance that was measured, which may not be the one that was stated.
    measured: float
    #: The log-likelihood that white noise fails to explain, for each cell of frequencies.
    unexplained: float
    #: Whether the PSF should be tried the other way round, and a little narrower.
    may_be_turned: bool
    may_be_wide: bool
    #: What to tell the user.
    warnings: tuple[str, ...]
    #: If the PSFs vary, the grid of each channel. `psfs` are then their means.
    grids: Sequence[Array] = ()
    #: The share of their width to which the PSFs were shrunk.
    width: float = 1.0

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, in the image's units."""
        units = self.camera.units
        return math.sqrt(self.variance) * units.scale / float(units.slope(np.zeros((), np.float32)))

    def warning(self, message: str) -> "Estimate":
        """The same with one more warning."""
        return replace(self, warnings=(*self.warnings, message))

    def narrowed(self, scale: float) -> "Estimate":
        """The same with the PSFs at this share of their width, and the warning that says so."""
        last, width = TOO_WIDE.format(self.width), self.width * scale
        others = tuple(each for each in self.warnings if each != last)
        shrunken = self.with_psfs(lambda psf: shrunk(psf, scale))
        return replace(shrunken, width=width, warnings=(*others, TOO_WIDE.format(width)))

    def with_psfs(self, change: Callable[[Array], Array], *warnings: str) -> "Estimate":
        """The same with each PSF changed, and more warnings."""
        psfs = each_distinct(change, self.psfs)
        grids = each_distinct(lambda grid: each_tile(change, grid), self.grids)
        return replace(self, psfs=psfs, grids=grids, warnings=self.warnings + warnings)


def calibrate(
    samples: Sequence[Sequence[Exposure]], psfs: Sequence[Array], settings: Settings,
    doubt: bool = True,
) -> Estimate:  # fmt: skip
    """The estimate from tiles of one shape, each with the channels that are restored together.

    Without `doubt`, the PSF's width is not checked.
    """
    threads, doubt = thread_count(settings.threads), doubt and not settings.grids
    stated = Camera.measure([channel for tile in samples for channel in tile], settings)
    readings = _fullest([stated.read(tile, threads) for tile in samples])
    camera = stated if settings.noise_map else stated.with_noise_of(readings)
    variance = camera.mean_variance(readings)
    lights = [channel.light for reading in readings for channel in reading.channels]
    background = Background.of(lights, camera, variance)
    overlays, level = psfs[0].ndim == 2 and not background.side, background.level
    tiles = completed(readings, psfs, camera, variance, settings.outliers, overlays, threads)
    marked = any((c.kinds == OUTLIER).any() for reading in readings for c in reading.channels)
    if marked and doubt and background.side > 0 and objects_were_marked(readings, tiles, level):
        trusting = calibrate(samples, psfs, replace(settings, outliers=False))
        if trusting.psfs is not psfs:
            return trusting
    if marked and not settings.noise_map:
        camera = camera.with_noise_of(readings)
        variance = camera.mean_variance(readings)

    basis, contrasts = principal_colours([tile.light for tile in tiles])
    firsts = [np.einsum("c,c...", basis[0].astype(np.float32), tile.light) for tile in tiles]
    clears, warnings, turned = [tile.clear for tile in tiles], [], False
    powers, guess = Powers(psfs[0], GENEROUS, variance, variance, np.ones(1), None, 0.0), variance
    if firsts[0].size >= 4:
        rounding = settings.encoding.linear * (camera.step / camera.units.scale) ** 2 / 16
        periodogram = Periodogram(tiles, firsts, variance, rounding)
        powers, guess = periodogram.explain(psfs[0]), periodogram.guess
        sky = background.side > 0 and bool(camera.law.shot) and psfs[0].ndim == 2
        scale = best_width(periodogram, powers, sky) if doubt else 1
        turned = may_be_turned(periodogram, powers)
        if scale < 1:  # Start again, as sharp objects may have been taken for outliers.
            found = calibrate(
                samples, each_distinct(lambda p: shrunk(p, scale), psfs), settings, False
            )
            return replace(found, width=scale, warnings=(TOO_WIDE.format(scale), *found.warnings))
        if powers.cells.ndim == 3 and powers.cells[-1, :2, :2].min() > max(
            powers.variance, _JUMPY * powers.cells[-1, -1, -1]
        ):
            warnings.append(_WOBBLE)
    if camera.law.shot and powers.white < _LEAKED * guess and not settings.noise_map:
        camera = replace(camera, law=NoiseLaw(variance))
    white = variance * powers.white / guess
    measured, variance = camera.law * (powers.variance / guess), variance * powers.variance / guess

    noisy = variance
    law = NoiseLaw(variance) if settings.noise_model == "gaussian" and measured.shot else measured
    if settings.noise_given:
        given = stated.mean_variance(readings)
        whole = all(tile.values.dtype.kind != "f" for tile in samples[0])
        ratio = max(white / given, given / variance if whole else 0)
        if settings.counts and not settings.noise_map and ratio > _NOT_POISSON:
            warnings.append(
                f"the noise has {variance / given:.2g} times the variance of these counts, so the "
                "measured noise is used; give the camera's gain and offset, and its read noise as "
                "noise"
            )
        else:
            factor = max(variance / given, 1) if powers.noise is not None else 1
            law, variance = stated.law * factor, given * factor
    error = powers.spectrum.wiener_error(powers.psf, variance * settings.strength)
    error = max(error, _LEAST_ERROR * math.sqrt(variance * settings.strength))
    if variance < (least := (_LEAST_NOISE * error) ** 2):
        law, variance = NoiseLaw(least), least
    camera, colour = replace(camera, law=law), None
    if powers.noise is not None:
        colour = (
            np.log(np.maximum(powers.noise / powers.variance * min(noisy / variance, 1), 1)),
            firsts[0].shape,
        )

    # An outlier is no dip in the background, and nor is a poor prediction of it.
    pairs = zip(lights, (light for tile in tiles for light in tile.light), strict=True)
    lights = (
        [np.where(np.abs(a - level) < np.abs(b - level), a, b) for a, b in pairs]
        if marked
        else lights
    )
    background = Background.of(lights, camera, variance) if marked else background
    mean = float(np.mean([sample(tile.light).mean() for tile in tiles]))
    scene = Scene(
        powers.spectrum, basis, contrasts, sparsity(firsts, clears, variance), background, mean
    )
    wide = doubt and may_be_wide(firsts[0].shape, powers, scene)
    left = powers.unexplained / powers.cells.size
    return Estimate(
        camera, scene, psfs, variance, colour, error, noisy, left, turned, wide, tuple(warnings)
    )


def _fullest(readings: Sequence[Reading]) -> list[Reading]:
    """Tiles that are mostly holes would tell of the guesses there, and not of the picture."""
    counts = [
        sum(c.kinds.size - np.count_nonzero(c.kinds) for c in each.channels) for each in readings
    ]
    return [each for each, count in zip(readings, counts, strict=True) if 2 * count >= max(counts)]
