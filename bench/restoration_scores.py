"""Score `deblur`, with its defaults, and record the figures in `results/restoration.json`.

    python bench/restoration_scores.py --data FOLDER [MEASURE ...]

`varied`, `stars`, `fields` and `light` need no data. Otherwise FOLDER has files that are not ours:

    pictures/{cameraman,house,peppers}.png   Set12, from github.com/cszn/DPIR
    pictures/leaves-colour.png               Set3c, from the same
    shake-kernels/kernel5.npy                Levin et al.'s, from the same
    formats/Landscape_6.jpg                  From github.com/recurser/exif-orientation-examples
    shake-captures/*.npz                     Levin, Weiss, Durand and Freeman's photographs (CVPR
                                             2009), from github.com/csdwren/SelfDeblur, as arrays
                                             `blurred`, `sharp`, `kernel` and the fitted `shift`
    microscopy/bars-{truth,psf}.tif          EPFL's Biomedical Imaging Group, at quarter size from
                                             github.com/hammerlab/flowdec
"""

import argparse
import itertools
import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.ndimage
import skimage.data
import skimage.restoration
import tifffile
from lucy import best_gain
from PIL import Image
from restoration_cases import (
    Case,
    colour_cases,
    count_cases,
    counted,
    decibels,
    disk,
    faint_cases,
    gaussian,
    light_kept,
    radii,
    star_cases,
    unit,
    varied_cases,
    wrapped,
)
from restoration_defects import DEFECTS, OTHER_DEFECTS, PROCESSING, processed, spoilt, star_field

import fastflex as ff

RESULTS = Path(__file__).parent / "results" / "restoration.json"


def padded_gain(case):
    """The gain of scikit-image's Richardson-Lucy with mirrored padding: 3, 10 or 30 iterations."""
    pad = max(case.psf.shape)
    padded = np.pad(case.observed.clip(0), pad, "symmetric").astype(np.float32)
    scenes = (
        skimage.restoration.richardson_lucy(padded, case.psf, n, clip=False) for n in (3, 10, 30)
    )
    return max(case.gain(scene[pad:-pad, pad:-pad]) for scene in scenes)


def restored(case):
    return ff.deblur(case.observed, case.psf, **case.options)


def beside(cases):
    gains = {case.name: (case.gain(restored(case)), best_gain(case)) for case in cases}
    ours, theirs = np.transpose(list(gains.values()))
    leads = ours - theirs
    summary = {"mean": ours.mean(), "mean lead": leads.mean(), "least lead": leads.min()}
    return {**summary, "deblur and Richardson-Lucy": gains}


def captures(data):
    """PSNR at the best quarter-pixel shift, without a border of 15 pixels."""
    scores = {}
    for path in sorted((data / "shake-captures").glob("*.npz")):
        capture = np.load(path)
        scene, sharp = ff.deblur(capture["blurred"], capture["kernel"]), capture["sharp"]
        near = np.round(4 * capture["shift"])
        errors = (
            scipy.ndimage.shift(scene, (sign * near + step) / 4, order=1) - sharp
            for sign in (1, -1)
            for step in itertools.product(range(-3, 4), repeat=2)
        )
        scores[path.stem] = -10 * np.log10(min(np.mean(e[15:-15, 15:-15] ** 2) for e in errors))
    return {"mean": np.mean(list(scores.values())), "each": scores}


def standard(data, **options):
    """The gain in PSNR under four periodic blurs, on the 0-255 scale."""
    rng, gains = np.random.default_rng(0), {}
    lorentzian, binomial = unit(1 / (1 + radii(7) ** 2)), unit(np.outer(*[[1, 4, 6, 4, 1]] * 2))
    blurs = [(lorentzian, 2), (lorentzian, 8), (unit(np.ones((9, 9))), None), (binomial, 49)]
    for name in ("cameraman", "house", "peppers"):
        truth = np.asarray(Image.open(data / "pictures" / f"{name}.png").convert("L"), float)
        for psf, variance in blurs:
            blurred = wrapped(truth, psf)
            observed = rng.normal(blurred, np.sqrt(variance or blurred.var() / 1e4))
            case = Case(name, truth, observed, psf, {"boundary": "periodic", **options})
            gains.setdefault(name, []).append(case.gain(restored(case)))
    return {"mean": np.mean(list(gains.values())), "each": gains}


def plugged_in(data):
    """The same with the package `bm3d` as the denoiser. Install it first, and allow minutes."""
    import bm3d

    return standard(data, denoiser=bm3d.bm3d)


def varied(_):
    """The gain in PSNR over the whole frame, for pictures with real borders."""
    cases = list(varied_cases())
    drawn = [case for case in cases if case.name.startswith(("phantom", "clouds", "points"))]
    real = [case for case in cases if all(case is not other for other in drawn)]
    return {"photographs": beside(real), "synthetic": beside(drawn)}


def microscopy(data, name):
    return tifffile.imread(data / "microscopy" / f"bars-{name}.tif").astype(float)


def bars(data):
    """10 log₁₀(‖truth‖²/‖error‖²), for a peak of 3000 counts on a background of 5."""
    truth, psf = microscopy(data, "truth"), unit(microscopy(data, "psf"))
    case = counted("bars", truth, psf, 3000, 5, np.random.default_rng(0))
    given = decibels(case.truth, case.observed - case.truth)
    unknown = ff.deblur(case.observed, psf, noise_model="poisson")
    return {
        "input": given,
        "deblur": given + case.gain(restored(case)),
        "deblur, with an unknown boundary": given + case.gain(unknown),
        "Richardson-Lucy": given + best_gain(case),
    }


def specimens(data):
    """The gain on other specimens and light levels, under the bars' PSF."""
    return beside(count_cases(unit(microscopy(data, "psf"))))


def stars(_):
    """The gain on bright stars, as counts. The fields are of the fitted kinds, but drawn anew."""
    return beside(star_cases(seed=500))


def pictures_and_psfs(data):
    psfs = gaussian(1.8, 1.8), disk(5), np.load(data / "shake-kernels" / "kernel5.npy")
    paths = [data / "pictures" / f"{name}.png" for name in ("cameraman", "peppers")]
    pictures = [np.asarray(Image.open(path).convert("L")) / 255 for path in paths]
    return list(itertools.product(pictures, psfs))


def processing(data):
    """Under noise that is not white: the lead over `padded_gain`, and the gain."""
    scores = {}
    for kind in PROCESSING:
        cases = [processed(kind, *pair, k) for k, pair in enumerate(pictures_and_psfs(data))]
        gains = np.array([case.gain(restored(case)) for case in cases])
        leads = gains - [padded_gain(case) for case in cases]
        scores[kind] = {"mean lead": leads.mean(), "least gain": gains.min()}
    return scores


def light(_):
    """The share of their light that faint objects keep."""
    return {case.name: light_kept(case, restored(case)) for case in faint_cases(seed=7)}


def defects(data):
    """The lead over Richardson-Lucy at its best, and the gain."""
    scores = {}
    for defect in (*DEFECTS, *OTHER_DEFECTS):
        cases = [spoilt(defect, *pair) for pair in pictures_and_psfs(data)]
        gains = np.array([case.gain(restored(case)) for case in cases])
        leads = gains - [best_gain(case) for case in cases]
        scores[defect] = {
            "mean lead": leads.mean(),
            "least lead": leads.min(),
            "mean gain": gains.mean(),
            "least gain": gains.min(),
        }
    return {"mean lead": np.mean([scores[defect]["mean lead"] for defect in DEFECTS]), **scores}


def fields(_):
    """Stars on a galaxy: the error between them, and the share of their light in 3×3 pixels."""
    rows = {
        "defaults": star_field(0),
        "counts": replace(star_field(0), options={"noise_model": "poisson", "noise": 5}),
        "sloping sky": star_field(0, slope=2),
        "clipped": star_field(0, clip=16383),
        "cosmic rays": star_field(0, tracks=8),
    }
    scores = {}
    for name, case in rows.items():
        scene, stars = restored(case), case.stars
        found, true = (
            scipy.ndimage.uniform_filter(a, 3) for a in (scene - case.truth + stars, stars)
        )
        shares, faint = found[stars > 0] / true[stars > 0], stars[stars > 0] < 1e4
        scores[name] = {
            "error": np.sqrt(np.mean(case.error(scene) ** 2)),
            "share, stars below 10^4": np.median(shares[faint]),
            "share, other stars": np.median(shares[~faint]),
        }
    return scores


def colours(data):
    """The gain of `rgb=True` over restoring each colour apart."""
    pictures = {
        "leaves": np.asarray(Image.open(data / "pictures" / "leaves-colour.png").convert("RGB")),
        "tissue": skimage.data.immunohistochemistry(),
        "photograph": np.asarray(Image.open(data / "formats" / "Landscape_6.jpg").reduce(4)),
    }
    gains = {
        case.name: case.gain(restored(case))
        - case.gain(ff.deblur(case.observed, case.psf, channel_axis=-1))
        for case in colour_cases({name: p.astype(float) for name, p in pictures.items()})
    }
    return {"mean": np.mean(list(gains.values())), "least": min(gains.values()), "each": gains}


def main():
    every = (
        captures,
        standard,
        varied,
        defects,
        fields,
        colours,
        bars,
        specimens,
        stars,
        processing,
        light,
    )
    measures = {f.__name__: f for f in (*every, plugged_in)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measures", nargs="*", default=[f.__name__ for f in every])
    parser.add_argument("--data", type=Path, default=Path("data"))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*PSF")
    for name in arguments.measures:
        text = json.dumps(measures[name](arguments.data))
        scores = json.loads(text, parse_float=lambda digits: round(float(digits), 2))
        print(name, scores, flush=True)
        recorded = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        RESULTS.parent.mkdir(exist_ok=True)
        RESULTS.write_text(json.dumps({**recorded, name: scores}, indent=1) + "\n")


if __name__ == "__main__":
    main()
