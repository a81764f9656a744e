"""How the entries of each checkpoint format become those of the next.

An entry is named after the attribute that it fills, so renaming one takes a migration here. One
that is None leaves its attribute as a new run has it. Entries that no attribute wants are ignored.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

VERSION = 5
Sections = dict[str, dict[str, Any]]


def _afresh(section: dict[str, Any], names: str) -> None:
    section.update(dict.fromkeys(names.split()))


def _from_1(file: Sections) -> None:
    """Wavelet problems went from FISTA's inertia to a heavy ball, which starts afresh."""
    if "stale" in file["workspace"]:
        _afresh(file["workspace"], "past ages boldness delta")


def _from_2(file: Sections) -> None:
    """The default gained splitting for images, and working sets for matrices."""
    space = file["workspace"]
    _afresh(space, "pause left ceiling damping sweeps expected rent")
    space |= {"rounds": False, "stepped": space["taus"].all(), "stage": 3}  # No continuation.
    space |= {"columns": np.empty(0), "gram": np.empty((0, 0))}


def _from_3(file: Sections) -> None:
    """Splitting gained the coarse opening, and another state for a boundary with a margin."""
    space = file["workspace"]
    space["opening"] = False
    if space.get("rounds"):
        _afresh(space, "subgradient creep gain")
    if "mean" in space:
        _afresh(space, "spectrum residual")


def _from_4(file: Sections) -> None:
    """The start, users' parameters and the work came in. The plan joined the workspace."""
    header, history = file["header"], file["history"]
    names = {
        "ages": "since_restart", "boldness": "step_factor", "creep": "stagnation",
        "pushes": "extrapolations", "rounds": "splitting", "wary": "rho_floor",
    }  # fmt: skip
    entries = {"seed": 0, "finished": 0, "checksum": None, **file["workspace"], **file["plan"]}
    file["workspace"] = {
        re.sub(r"\w+$", lambda last: names.get(last[0], last[0]), name): value
        for name, value in entries.items()
    }
    header["schedule"] = re.sub(r"(Flex\(.*period=\d+)", r"\1, levels=1", str(header["schedule"]))
    header |= {"start, or another precision of x0": None, "rounding": 1e-5, "former defaults": True}
    history["work"] = history["iteration"].astype(np.float64)  # A full step is the most it took.
    file["run"]["work"] = float(file["run"]["iterations"])
    file["parameters"] = {}
    _afresh(
        file.setdefault("stopping", {}), "cycles floor next_proof failed_at next_review reviewed"
    )


_MIGRATIONS: dict[int, Callable[[Sections], None]] = {
    1: _from_1,
    2: _from_2,
    3: _from_3,
    4: _from_4,
}


def migrate(file: Sections, version: int) -> None:
    """Bring a file's sections from this version to `VERSION`."""
    for older in range(version, VERSION):
        _MIGRATIONS[older](file)
