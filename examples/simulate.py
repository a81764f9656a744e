"""Write the input of one of the manual's guides, in the current folder.

Usage: python examples/simulate.py NAME
"""

import argparse

import numpy as np
import pywt.data
import scipy.ndimage
import scipy.signal

import fastflex as ff


def camera_shake(size: int = 25) -> np.ndarray:
    """The trace of a point of light, along a bent path at an uneven pace."""
    time = np.linspace(0, 1, 2000)
    across = 15 * time + 3.5 * np.sin(7 * time)
    down = 6 * np.sin(4.6 * time**1.5) - 4 * time
    edges = np.arange(size + 1) - size / 2
    trace, _, _ = np.histogram2d(down - down.mean(), across - across.mean(), [edges, edges])
    psf = scipy.ndimage.gaussian_filter(trace, 0.5)
    return psf / psf.sum()


def stack(rng: np.random.Generator) -> None:
    """Hollow vesicles and fibres, from a wide-field microscope whose camera has gain and offset."""
    shape, spacing = (32, 96, 96), (0.2, 0.1, 0.1)
    places, scene = np.moveaxis(np.indices(shape), 0, -1) * spacing, np.zeros(shape)
    for centre in rng.uniform((0.4, 0.15, 0.15), (0.6, 0.85, 0.85), (9, 3)) * shape * spacing:
        wall = np.linalg.norm(places - centre, axis=-1) - rng.uniform(0.5, 1)
        scene += 2500 * np.exp(-((wall / 0.12) ** 2))
    fibres, t = np.zeros(shape), np.linspace(0, 1, 400)[:, None]
    for points in rng.uniform((0.3, 0.05, 0.05), (0.7, 0.95, 0.95), (5, 3, 3)) * shape:
        curve = (1 - t) ** 2 * points[0] + 2 * t * (1 - t) * points[1] + t**2 * points[2]
        fibres[tuple(curve.astype(int).T)] = 9000
    scene += scipy.ndimage.gaussian_filter(fibres, 0.6)
    psf = ff.psf.widefield(1.4, 0.52, spacing, shape=(63, 191, 191))  # All that reaches the stack.
    light = scipy.signal.fftconvolve(scene, psf, mode="same")
    values = rng.normal(100 + rng.poisson(light.clip(0) + 5) / 0.5, 2).round().astype("uint16")
    metadata = {
        "spacing": dict(zip("ZYX", spacing, strict=True)),
        "units": dict.fromkeys("ZYX", "µm"),
        "optics": {"na": 1.4, "immersion": 1.515},
        "channels": [{"name": "GFP", "emission": 0.52}],
    }
    ff.io.write("cells.ome.tif", ff.io.Image(values, "ZYX", metadata))


def stars(rng: np.random.Generator) -> None:
    """196 stars on a sky of 200 photons, with cosmic rays; and their catalogue."""
    scene = np.zeros((300, 300))
    places = 20 + 20 * np.indices((14, 14)).reshape(2, -1) + rng.integers(-4, 5, (2, 196))
    scene[*places] = fluxes = 10 ** rng.uniform(3, 5.5, 196)
    light = 200 + scipy.signal.fftconvolve(scene, ff.psf.moffat(fwhm=3.5, beta=3), mode="same")
    frame, steps = rng.normal(rng.poisson(light), 5), np.arange(6)
    for row, column in rng.integers(10, 290, (8, 2)):
        frame[row + (steps * rng.uniform(-1, 1)).astype(int), column + steps] += 4000
    ff.io.write("stars.fits", frame.astype("float32"))
    np.savetxt("stars.csv", np.c_[*places, fluxes], "%d", ",", header="row,column,flux")


def photograph(rng: np.random.Generator) -> None:
    """A colour JPEG from a camera that shook."""
    import skimage.data

    light = (skimage.data.coffee()[10:390, 100:500] / 255) ** 2.2
    shaken = scipy.signal.fftconvolve(light, camera_shake()[..., None], mode="valid", axes=(0, 1))
    encoded = (rng.poisson(20000 * shaken.clip(0)) / 20000).clip(0, 1) ** (1 / 2.2)
    ff.io.write("photo.jpg", ff.io.Image(np.rint(255 * encoded).astype("uint8"), "YXS"))


def small(rng: np.random.Generator) -> None:
    """The cameraman, smoothed and reduced to a quarter of his side."""
    reduced = scipy.ndimage.gaussian_filter(pywt.data.camera().astype(float), 2)[::4, ::4]
    ff.io.write("small.png", rng.normal(reduced, 1).round().clip(0, 255).astype("uint8"))


def blurred(rng: np.random.Generator) -> None:
    """Part of the cameraman, out of focus."""
    truth = pywt.data.camera()[70:198, 160:288] / 255
    ff.io.write("truth.tif", truth)
    ff.io.write("blurred.tif", rng.normal(scipy.ndimage.convolve(truth, ff.psf.disk(3)), 0.01))


def table(rng: np.random.Generator) -> None:
    """300 rows of 1,000 features, of which neighbours are correlated by 0.6."""
    features = scipy.signal.lfilter([0.8], [1, -0.6], rng.standard_normal((300, 1000)))
    response = rng.normal(7 + features[:, 100:900:100] @ np.tile([1, -1], 4), 0.5)
    names = ",".join(["y", *(f"x{k}" for k in range(1000))])
    np.savetxt("table.csv", np.c_[response, features], "%.4f", ",", header=names, comments="")


def main() -> None:
    makers = {maker.__name__: maker for maker in (stack, stars, photograph, small, blurred, table)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=makers)
    makers[parser.parse_args().name](np.random.default_rng(0))


if __name__ == "__main__":
    main()
