"""A microscope's PSF, by the scalar model of Gibson and Lanni. Lengths are in µm.

A ray is named by s = n·sin θ, which refraction keeps, and which runs from 0 to the aperture NA. For
a point at `depth` in the medium, and the objective focused z beyond the coverslip, the field is

    U(r, z) = ∫ J₀(k s r) exp(ik [depth·√(medium² - s²) - z·√(immersion² - s²)]) s ds,  k = 2π/λ.

The PSF is round, so it is tabulated over z and r, and then averaged over each voxel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fastflex._imaging.psf_grid import Grid
from fastflex._restore.psf.grids import MOST_SAMPLES, lengths, sides
from fastflex._support.checks import Array, number

# Entries of the table in an Airy radius. Linear interpolation then errs by 0.1% of the peak.
_FINENESS = 32
# The default shape goes this many axial lobes from focus, and Airy radii beyond the cone of light.
_LOBES, _RINGS = 4, 8
# For a stack, it holds the cone out to this many µm, a nucleus's radius: real stacks have less
# haze beyond than the model. It goes on along the axis until the cone is this many times as wide.
_HAZE, _SPILL = 6.0, 4
# The cone is drawn through this share of the aperture: the last rays may graze the coverslip.
_CONE = 0.85
# Limits that only a length in another unit passes: of a wavelength, and of a voxel in Airy radii.
_WAVELENGTHS, _COARSEST = (0.1, 20.0), 100


@dataclass(frozen=True)
class _Optics:
    na: float
    wavelength: float
    immersion: float
    medium: float
    depth: float

    @property
    def airy(self) -> float:
        """The radius of the first dark ring."""
        return 0.61 * self.wavelength / self.na

    @property
    def lobe(self) -> float:
        """The distance from focus to the first dark point on the axis."""
        return self.wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    @property
    def slope(self) -> float:
        """The radius that the cone of light gains for each step from focus."""
        ray = _CONE * min(self.na, self.medium)
        return ray / math.sqrt(self.immersion**2 - ray**2)

    def crossings(self) -> tuple[float, float]:
        """The least and the greatest z at which a ray of the cone is in focus."""
        outer = _CONE * min(self.na, self.medium)
        slope = math.sqrt((self.immersion**2 - outer**2) / (self.medium**2 - outer**2))
        paraxial, marginal = self.depth * self.immersion / self.medium, self.depth * slope
        return min(paraxial, marginal), max(paraxial, marginal)

    def intensity(self, z: Array, r: Array) -> Array:
        """|U|², with a row for each z and a column for each r."""
        from scipy.special import j0, roots_legendre

        k = 2 * np.pi / self.wavelength
        turns = r.max() / self.airy + (np.abs(z).max() + 2 * self.depth) / self.lobe
        nodes, weights = roots_legendre(32 + math.ceil(3 * turns))
        # Rays beyond the critical angle die out with depth. The integrand has a kink there.
        cuts = sorted({0.0, min(self.medium, self.na), self.na})
        spans = np.diff(cuts)[:, None] / 2
        s = (np.array(cuts[:-1])[:, None] + spans * (nodes + 1)).ravel()
        path = self.depth * np.sqrt(self.medium**2 - s**2 + 0j)
        path = path - z[:, None] * np.sqrt(self.immersion**2 - s**2)
        pupil = np.exp(1j * k * path) * (s * (spans * weights).ravel())
        rings = j0(k * np.outer(s, r))
        return (pupil.real @ rings) ** 2 + (pupil.imag @ rings) ** 2


def _wavelength(name: str, value: Any) -> float:
    length = number(name, value, above=0)
    if not _WAVELENGTHS[0] <= length <= _WAVELENGTHS[1]:
        raise ValueError(f"{name} must be in µm, such as 0.52 for green light, not {length:g}")
    return length


def _checked(na: Any, wavelength: Any, immersion: Any, medium: Any, depth: Any) -> _Optics:
    na, immersion = number("na", na, above=0), number("immersion", immersion, least=1)
    if na >= immersion:
        raise ValueError(f"na must be below the immersion's index, {immersion:g}, not {na:g}")
    medium = immersion if medium is None else number("medium", medium, least=1)
    if (depth := number("depth", depth, least=0)) > 1e4:
        raise ValueError(f"depth must be in µm, and {depth:g} is beyond any objective's reach")
    # Aberration takes both a depth and a change of index.
    if medium == immersion or not depth:
        medium, depth = immersion, 0.0
    return _Optics(na, _wavelength("wavelength", wavelength), immersion, medium, depth)


def _grid(
    optics: _Optics, spacing: Any, shape: Any, cone: bool
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The checked spacing and shape. With `cone`, the default holds the light out of focus."""
    if np.ndim(spacing) != 1 or len(spacing) not in (2, 3):
        raise ValueError(f"spacing must be (Z, Y, X) or (Y, X), in µm, not {spacing!r}")
    steps = lengths("spacing", spacing, len(spacing))
    if max(steps[-2:]) > _COARSEST * optics.airy or steps[0] > _COARSEST * optics.lobe:
        raise ValueError(f"spacing must be in µm, and {steps} is far coarser than the PSF")
    if shape is None:
        near, far = optics.crossings()
        axial = max(_LOBES * optics.lobe + far - near, steps[0]) if len(steps) == 3 else far - near
        lateral = _RINGS * optics.airy
        if cone:
            lateral = max(lateral, lateral / 2 + axial * optics.slope)
        reaches = (axial, lateral, lateral)[-len(steps) :]
        shape = [2 * math.ceil(reach / step) for reach, step in zip(reaches, steps, strict=True)]
    shape = tuple(side | 1 for side in sides("shape", shape, len(steps)))
    if math.prod(shape) > MOST_SAMPLES:
        raise ValueError(f"a PSF of shape {shape} is too large; give spacing in µm, or a shape")
    return steps, shape


def shape_for_stack(
    stack: tuple[int, ...], na: float, wavelength: float, spacing: Any,
    immersion: float = 1.515, medium: float | None = None, depth: Any = 0.0,
) -> tuple[int, ...]:  # fmt: skip
    """The shape of a `widefield` PSF that carries each plane's haze to all others of a stack."""
    optics = _checked(na, wavelength, immersion, medium, np.max(depth))
    steps, least = _grid(optics, spacing, None, cone=True)
    axial = min((stack[0] - 1) * steps[0], _SPILL * _HAZE / optics.slope)
    lateral = min(axial * optics.slope, _HAZE)
    reaches = np.minimum(np.rint(np.divide([axial, lateral, lateral], steps)), stack)
    shape = tuple(np.maximum(2 * reaches.astype(int) + 1, least).tolist())
    return shape if math.prod(shape) <= MOST_SAMPLES else least


def _nodes(step: float, period: float) -> tuple[Array, Array]:
    """Offsets in a voxel, and weights of unit sum, that average a wave of this period."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(2 + math.ceil(2 * step / period))
    return nodes * step / 2, weights / 2


def _voxels(
    intensity: Callable[[Array, Array], Array],
    optics: _Optics,
    steps: tuple[float, ...],
    shape: tuple[int, ...],
    periods: float,
) -> Array:
    """Average over voxels, about the brightest plane, light with `periods` waves to a lobe."""
    from scipy.sparse import csr_array

    pitch, focus = optics.airy / _FINENESS, 0.0
    if optics.depth:
        near, far = optics.crossings()
        z = np.arange(near - optics.lobe, far + optics.lobe, optics.lobe / _FINENESS)
        focus = z[intensity(z, pitch * np.arange(1))[:, 0].argmax()]
    y, x = (
        step * np.arange(side // 2 + 1) for step, side in zip(steps[-2:], shape[-2:], strict=True)
    )
    r = pitch * np.arange(math.hypot(y[-1] + steps[-2], x[-1] + steps[-1]) // pitch + 2)
    if len(steps) == 2:
        table = intensity(np.array([focus]), r)
    else:
        offsets, weights = _nodes(steps[0], optics.lobe / periods)
        z = focus + steps[0] * (np.arange(shape[0]) - shape[0] // 2)
        table = intensity(np.add.outer(z, offsets).ravel(), r)
        table = weights @ table.reshape(len(z), len(offsets), -1)

    quadrant = np.zeros((y.size * x.size, len(table)))
    across, shares = _nodes(steps[-1], 0.8 * optics.airy / periods)
    pixels = np.tile(np.arange(len(quadrant)).repeat(len(across)), 2)
    for down, weight in zip(*_nodes(steps[-2], 0.8 * optics.airy / periods), strict=True):
        part, entry = np.modf(np.hypot((y + down)[:, None, None], x[:, None] + across) / pitch)
        values = weight * shares * np.array([1 - part, part])
        entries = np.array([entry, entry + 1], int).ravel()
        quadrant += (
            csr_array((values.ravel(), (pixels, entries)), (len(quadrant), len(r))) @ table.T
        )
    rows, columns = (np.abs(np.arange(side) - side // 2) for side in shape[-2:])
    psf = quadrant.T.reshape(-1, y.size, x.size)[:, rows[:, None], columns].reshape(shape)
    return np.ascontiguousarray(psf / psf.sum())


def _along_z(model: Callable[..., Array], depths: Any, shape: Any) -> Grid:
    """The PSFs at these depths, by default in the shape that the deepest needs."""
    if np.ndim(depths) > 1 or not len(depths):
        raise ValueError(f"depth must be a number or a sequence of numbers, not {depths!r}")
    depths = [number("depth", depth, least=0) for depth in depths]
    if (deepest := model(depth=max(depths), shape=shape)).ndim < 3:
        raise ValueError("several depths need a stack, whose spacing is (Z, Y, X)")
    psfs = [deepest if d == max(depths) else model(depth=d, shape=deepest.shape) for d in depths]
    return Grid(np.array(psfs)[:, None, None])


def widefield(
    na: float,
    wavelength: float,
    spacing: Any,
    *,
    immersion: float = 1.515,
    medium: float | None = None,
    depth: Any = 0.0,
    shape: Any = None,
) -> Any:
    """A widefield microscope's PSF, by Gibson and Lanni's scalar model, averaged over each voxel.

    Parameters
    ----------
    na
        The objective's numerical aperture.
    wavelength
        Of the emitted light, in µm.
    spacing
        The voxel size in µm: (Z, Y, X), or (Y, X) for the plane of best focus. Z is the step of the
        stage, and planes go deeper into the sample.
    immersion, medium
        The refractive indices before the coverslip and of the sample, by default equal.
    depth
        Of the point below the coverslip, in µm. Unequal indices then give spherical aberration,
        and the PSF is centred on its brightest plane. A sequence gives a `Grid` along Z: the stack
        is cut into as many equal slabs, and these are the depths of their middles.
    shape
        By default it holds four lobes on each side of focus, with their cone of light. To
        remove the haze of a thicker stack, give twice its planes, and sides of about 12 µm,
        as the command does. An even side gains one.

    Examples
    --------
    >>> import fastflex as ff
    >>> ff.psf.widefield(1.4, 0.52, (0.2, 0.1, 0.1), medium=1.33, depth=5, shape=(21, 33, 33)).shape
    (21, 33, 33)
    """
    if np.ndim(depth):
        model = partial(widefield, na, wavelength, spacing, immersion=immersion, medium=medium)
        return _along_z(model, depth, shape)
    optics = _checked(na, wavelength, immersion, medium, depth)
    return _voxels(optics.intensity, optics, *_grid(optics, spacing, shape, cone=True), periods=1)


def _overlap(radius: Array, pinhole: float, distance: Array) -> Array:
    """The area that two disks share, whose centres are `distance` apart."""
    area = np.zeros(np.broadcast_shapes(radius.shape, distance.shape))
    distance = np.maximum(distance, 1e-9 * pinhole)
    for own, other in ((radius, pinhole), (pinhole, radius)):
        cosine = (distance**2 + (own - other) * (own + other)) / (2 * distance * own)
        angle = np.arccos(np.clip(cosine, -1, 1))
        area += own**2 * (angle - np.sin(2 * angle) / 2)
    return area


def photons_absorbed(excitation: float, emission: float) -> int:
    """The fewest photons that have the energy of the emitted one, give or take a band's width."""
    return max(1, math.ceil(excitation / emission - 0.1))


def confocal(
    na: float,
    wavelength: float,
    spacing: Any,
    *,
    excitation: float | None = None,
    pinhole: float | None = None,
    immersion: float = 1.515,
    medium: float | None = None,
    depth: Any = 0.0,
    shape: Any = None,
) -> Any:
    """A confocal microscope's PSF: the exciting spot, times the share of light that is let in.

    Parameters
    ----------
    na, wavelength, spacing, immersion, medium, depth, shape
        As for `widefield`.
    excitation
        The laser's wavelength in µm, by default the same as `wavelength`. If it is over a tenth
        longer, the excitation is multiphoton: the spot is squared, or raised to as many photons as
        the emitted light takes.
    pinhole
        Its diameter in Airy units, which are 1.22·wavelength/na in the sample. By default it is 1,
        and a multiphoton microscope has none.

    Examples
    --------
    >>> import fastflex as ff
    >>> ff.psf.confocal(1.4, 0.52, (0.15, 0.05, 0.05), excitation=0.488).shape
    (31, 75, 75)
    """
    if np.ndim(depth):
        options = {"excitation": excitation, "pinhole": pinhole, "medium": medium}
        model = partial(confocal, na, wavelength, spacing, immersion=immersion, **options)
        return _along_z(model, depth, shape)
    emitted = laser = _checked(na, wavelength, immersion, medium, depth)
    if excitation is not None:
        laser = replace(emitted, wavelength=_wavelength("excitation", excitation))
    photons = photons_absorbed(laser.wavelength, emitted.wavelength)

    def spot(z: Array, r: Array) -> Array:
        return laser.intensity(z, r) ** photons

    if pinhole is None and photons > 1:
        return _voxels(spot, laser, *_grid(laser, spacing, shape, cone=False), photons)
    if (pinhole := number("pinhole", 1 if pinhole is None else pinhole, least=0)) > _COARSEST:
        raise ValueError(f"pinhole must be in Airy units, of which 1 is usual, not {pinhole:g}")
    opening, pitch = max(pinhole, 1e-3) * emitted.airy, emitted.airy / _FINENESS

    def intensity(z: Array, r: Array) -> Array:
        rings = pitch * np.arange((r[-1] + opening) // pitch + 2)
        inside = _overlap(rings[:, None] + pitch / 2, opening, r)
        return spot(z, r) * (emitted.intensity(z, rings) @ np.diff(inside, 1, 0, 0))

    periods = 1 + photons * emitted.wavelength / laser.wavelength
    return _voxels(intensity, emitted, *_grid(emitted, spacing, shape, cone=False), periods)
