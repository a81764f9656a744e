"""The passes that split a scene into points and extended light, and that join them again.

Arrays are laid out as in `frame`, but the scene's rows may end in spare numbers. A kernel does
planes `start:stop`.
"""

import numpy as np

from fastflex._kernels.restore.frame import kept_share, precisions
from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array


@kernel
def remove_points(
    scene: Array,
    push: Array,
    extended: Array,
    local: Array,
    side: float,
    lam: float,
    eps: float,
    start: int,
    stop: int,
) -> None:
    """Add `push` to the scene, and overwrite `extended` with the scene less its points.

    The points are what is kept of its heights over the extended light. Heights count on one `side`
    (±1) only, and are shrunk firmly. The first colour decides for all.
    """
    wide_vectors()
    sign, weight, knee = np.float32(side), np.float32(lam), np.float32(eps)
    kept = np.empty(extended.shape[3], np.float32)
    for i in range(start, stop):
        for j in range(scene.shape[2]):
            for colour in range(len(scene)):
                top, added = scene[colour, i, j], push[colour, i, j]
                for x in range(len(kept)):
                    top[x] += added[x]
            precisions(local, i, j, 0, kept)
            top, base = scene[0, i, j], extended[0, i, j]
            for x in range(len(kept)):
                height = max(sign * (top[x] - base[x]), np.float32(0))
                kept[x] = kept_share(height * height * kept[x], weight, knee, np.float32(1))
            for colour in range(len(scene)):
                top, base = scene[colour, i, j], extended[colour, i, j]
                for x in range(len(kept)):
                    base[x] = top[x] - kept[x] * (top[x] - base[x])


@kernel
def join(
    scene: Array,
    rest: Array,
    extended: Array,
    limits: Array,
    previous: Array,
    multiplier: Array,
    pressure: Array,
    inertia: float,
    memory: float,
    holding: float,
    start: int,
    stop: int,
) -> None:
    """Add the points, scene - rest, to the extended light, within each colour's `limits`.

    The sum replaces `previous`. There are two leaky multipliers, as in ADMM: `multiplier` becomes
    the share `memory` of what the prior took from the scene, and `pressure` the share `holding` of
    what the limits took. `scene` becomes the point that the next fit is tied to. If `holding` is
    0, `pressure` is not used.
    """
    wide_vectors()
    push, keep, hold = np.float32(inertia), np.float32(memory), np.float32(holding)
    for colour in range(len(scene)):
        low, high = limits[colour, 0], limits[colour, 1]
        for i in range(start, stop):
            for j in range(scene.shape[2]):
                given, less, light = scene[colour, i, j], rest[colour, i, j], extended[colour, i, j]
                last, taken = previous[colour, i, j], multiplier[colour, i, j]
                if holding:
                    pressed = pressure[colour, i, j]
                    for x in range(len(light)):
                        free = pressed[x] + light[x]
                        light[x] = min(max(free, low), high)
                        pressed[x] = hold * (free - light[x])
                for x in range(len(light)):
                    light[x] = base = min(max(light[x], low), high)
                    whole = min(max(base + (given[x] - less[x]), low), high)
                    taken[x] = keep * (given[x] - whole)
                    given[x] = whole + push * (whole - last[x]) - taken[x]
                    last[x] = whole
                if holding:
                    for x in range(len(light)):
                        given[x] -= pressure[colour, i, j, x]
