"""How a picture's features set the prior's weights and the course of the rounds.

Each quantity is one smooth function of the features, so nothing jumps between similar pictures.
All constants are pure numbers, so units do not matter. `bench/restoration_fit.py` fits them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._restore.outlook import Outlook
from fastflex._support.checks import Array

# A row times `Outlook.features` is the logarithm of a quantity, or of the odds of a share, or is an
# exponent. The first four columns count as far as the scene fills the frame, and the next four as
# far as it stands on a floor. The last is for the tints of a colour picture.
# fmt: off
LAWS: dict[str, Sequence[float]] = {
    #                  1  noisy  edges smooth      1  noisy   soft    3-D   tint
    # The first coupling s, over r.
    "first":    (  2.61,  0.73,  0.96,     0,  6.63,  1.31,  1.38,    -1, -1.01),
    # The last coupling, over r.
    "last":     ( -0.15, -0.05, -2.34,     0, -2.34,  0.28,  1.05,   0.1,  0.05),
    # The fine wavelets' lam, over s².
    "weight":   (  1.27,  0.02,  0.64,     0,  0.34,     0,     0, -0.75, -0.78),
    # Each coarser level's lam, over the one before.
    "coarse":   ( -0.57,     0,  1.53,     0,  1.16,     0, -1.25, -0.55, -0.39),
    # lam follows the error in its band to this power.
    "band":     ( -0.15,     0,     0,     0,     0,     0, -0.82, -0.27,     0),
    # The wavelets' eps, over the last coupling.
    "eps":      (  0.05,  0.09, -2.98,     0, -5.32, -0.37,  2.47,  0.95, -0.07),
    # eps follows the scene in its band to this power.
    "band_eps": (   0.7,     0,     0,     0,  0.63,     0,     0,     0,     0),
    # The share of a coefficient's energy that the other bands give.
    "context":  ( -0.68,     0,     0,     0,  1.67,     0, -6.11,   -10,     0),
    # How firm the wavelets' shrinkage is.
    "firm":     ( -1.35, -0.24,     0,     0,  2.04,     0, -4.14,   3.4,     0),
    # The points' lam, over s².
    "points":   (  5.23,     0,     0,     0,  2.91,     0,  1.98,  -0.2,     0),
    # Thresholds follow the local noise to this share, as a power.
    "follow":   (   1.4,     0,     0,     0,  5.03,     0,     0,     0,     0),
    # s² follows the scene's spectrum to this share, as a power.
    "tilt":     ( -1.85,     0,     0,     0, -1.89,     0,     0,     0,     0),
    # The share of the last move that is made again.
    "inertia":  (  0.29,  0.42,  1.49,     0,  0.07,     0, -2.85,   0.1,     0),
    # The share of the prior's multiplier that a round hands on.
    "memory":   ( -3.04, -1.09,  0.88,     0,  2.65,     0,     0,  -0.9,     0),
    # The same for the limits' multiplier.
    "holding":  ( -0.16,     0,     0,     0,     0,     0,     0,  -2.1,     0),
    # The last shrinkage's lam, over the variance of the noise that is left.
    "polish":   (  1.46,     0,     0,     0,     1,     0,     0,    -2,  2.28),
    # The Wiener estimate's share of the result. None beats it on a Gaussian scene.
    "wiener":   (    -2,   2.2,  -6.8,     4,-11.94,     0,     0,     0, -0.18),
    # The share of the result that has its profiles fitted, and the steps that this takes.
    "profiles": (  -4.5,     0,     0,     0,  5.52,     0,     0,  -2.5,     0),
    "steps":    (   3.7,     0,     0,     0,  4.34, -0.04,     0,  -0.1,     0),
    # The share of a fit of gentle swells in the start of those steps.
    "swells":   (    -1,     0,     0,     0, -0.78,  0.83,     0,     2,     0),
    # Objects with less skirt than this are taken to have true edges, and are left as they are.
    "crisp":    (    -2,     0,     0,     0, -1.64,     0, -2.69,  -0.1,     0),
}
# fmt: on
# A scene on a floor takes more rounds, and so does a drawing, whose edges are all that it has.
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 50
# A stage whose share would be less than this is not worth its time. Greater shares fade in.
_LEAST_SHARE = 0.1
# Firm shrinkage keeps whole what it once lets pass, so its lam is so many variances of the noise.
# That matters once the restoration amplifies the noise by more than the second number.
_OVER_NOISE, _HARMLESS = 18.0, 20.0
# The points' eps over the last coupling.
_POINT_EPS = 3.0


@dataclass(frozen=True, eq=False)
class Weights:
    """The prior and the rounds for one component. `LAWS` says what the plain numbers mean."""

    #: The data term's σ, and the Wiener estimate's error r.
    deviation: float
    error: float
    rounds: int
    #: How far the scene stands on a floor, from 0 to 1.
    floor: float
    #: The first and the last coupling s.
    couplings: tuple[float, float]
    #: For each level, a row for each band: the factor of its coefficients, lam/s², and eps.
    bands: tuple[Array, ...]
    #: The same for the last shrinkage, with lam itself.
    polish: tuple[Array, ...]
    #: The points' lam/s² and eps.
    points: tuple[float, float]
    context: float
    firm: float
    follow: float
    tilt: float
    inertia: float
    memory: float
    holding: float
    wiener: float
    profiles: float
    steps: int
    swells: float
    crisp: float


def weigh(
    components: Sequence[Outlook], shifts: Mapping[str, float] | None = None
) -> tuple[Weights, ...]:
    """The weights for components that are restored together. A fit may shift the laws."""
    return tuple(_weights(each, index > 0, shifts or {}) for index, each in enumerate(components))


def _weights(outlook: Outlook, tint: bool, shifts: Mapping[str, float]) -> Weights:
    features = outlook.features(tint)
    logs = {name: float(features @ law) + shifts.get(name, 0) for name, law in LAWS.items()}
    size = {name: math.exp(value) for name, value in logs.items()}
    share = {name: value / (1 + value) for name, value in size.items()}
    noise, error, passed = outlook.noise, outlook.error, outlook.passed
    first, last = error * size["first"], error * size["last"]
    tie = noise**2 * outlook.found.stiffness(outlook.scene, error, share["tilt"])
    # The noise that a fit lets into each band, over its coupling, from the first round to the last.
    course = first, math.sqrt(first * last), last
    leaks = [outlook.sizes((noise / s) ** 2 * passed / (passed + tie / s**2) ** 2) for s in course]
    amplified = 1 / (1 + (_HARMLESS * noise / error) ** 2)
    bands, polish = [], []
    for level, norm in enumerate(outlook.norms):
        lam = size["weight"] * size["coarse"] ** level * outlook.in_errors[level] ** logs["band"]
        if not level:  # Here noise that passes looks like points.
            most = np.max([leak[0] for leak in leaks], axis=0)
            lam = np.maximum(lam, _OVER_NOISE * share["firm"] * amplified * most**2)
        eps = last * size["eps"] * outlook.in_scene[level] ** logs["band_eps"]
        bands.append(np.array([norm**-0.5, lam, eps], np.float32).T)
        lam = np.maximum(size["polish"] * (last * leaks[-1][level]) ** 2, 1e-30)
        polish.append(np.array([norm**-0.5, lam, 0 * eps], np.float32).T)
    effort = min(outlook.floor**2 + (1 - outlook.floor) * outlook.edges**6, 1)
    shares = ("context", "firm", "follow", "tilt", "inertia", "memory", "holding", "wiener")
    return Weights(
        deviation=noise,
        error=error,
        rounds=round(_FEWEST_ROUNDS + (_MOST_ROUNDS - _FEWEST_ROUNDS) * effort),
        floor=outlook.floor,
        couplings=(first, last),
        bands=tuple(bands),
        polish=tuple(polish),
        points=(size["points"], last * _POINT_EPS),
        profiles=_worthwhile(share["profiles"]),
        steps=math.ceil(size["steps"]),
        crisp=size["crisp"],
        swells=_worthwhile(share["swells"]),
        **{name: share[name] for name in shares},
    )


def _worthwhile(share: float) -> float:
    return max(share - _LEAST_SHARE, 0) / (1 - _LEAST_SHARE)
