"""Checkpoints: a NumPy archive of plain arrays, written whole or not at all.

docs/solving.md describes the format.
"""

import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._solver.interface import BlockProblem, Options, OtherRun, Sample, State
from fastflex._support.atomic import whole_or_nothing
from fastflex._support.checks import Array

FORMAT, VERSION = "fastflex checkpoint", 4
INTERVAL = 60.0  # Seconds between writes.


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        array = np.ascontiguousarray(part if part is not None else "")
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        digest.update(array.view(np.uint8).data)
    return digest.hexdigest()


def _summary(sample: Sample) -> Array:
    """A norm and some random projections, which are compared within rounding."""
    values, rng = (
        np.nan_to_num(np.ravel(sample.values).astype(np.float64)),
        np.random.default_rng(0),
    )
    return np.array(
        [np.linalg.norm(values), *(values @ rng.standard_normal(values.size) for _ in range(3))]
    )


class Checkpoint:
    """The file in which one run is saved."""

    def __init__(
        self, path: str | os.PathLike[str], problem: BlockProblem, schedule: str, options: Options
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        self.path = Path(path)
        if self.path.is_dir() or not os.access(self.path.parent, os.W_OK | os.X_OK):
            raise ValueError(f"checkpoint must be a file in a writable folder; {path} is not")
        steps = (
            None if options.step is None else np.full(len(problem.blocks), options.step, np.float64)
        )
        parts = list(problem._identity())
        self.samples = np.array([_summary(part) for part in parts if isinstance(part, Sample)])
        self.subject = {
            "problem": _digest(part for part in parts if not isinstance(part, Sample)),
            "schedule": schedule,
            "step": _digest([steps]),
            "value of accelerate": str(options.accelerate),
        }
        self.written = time.monotonic()

    def due(self) -> bool:
        return time.monotonic() - self.written >= INTERVAL

    def save(self, state: dict[str, State]) -> None:
        header = {"format": FORMAT, "version": VERSION, "samples": self.samples, **self.subject}
        sections: dict[str, State] = {"header": header, **state}
        entries: dict[str, Any] = {
            f"{section}/{name}": value
            for section, values in sections.items()
            for name, value in values.items()
        }
        with whole_or_nothing(self.path) as draft, draft.open("wb") as file:
            np.savez(file, **entries)
        self.written = time.monotonic()

    def resume(self, restore: Callable[[dict[str, State]], None]) -> None:
        """Hand the saved state, if there is one, to `restore`."""
        if not self.path.exists():
            return
        state = self._read()
        header = {name: str(value) for name, value in state.get("header", {}).items()}
        if header.get("format") != FORMAT:
            raise self._refusal("is not a fastflex checkpoint")
        if header.get("version") not in [str(known) for known in range(1, VERSION + 1)]:
            raise self._refusal(
                f"has format version {header.get('version')}, from a later fastflex"
            )
        for name, subject in self.subject.items():
            if header.get(name) != subject:
                raise self._refusal(f"belongs to a run with another {name}")
        for ours, theirs in zip(self.samples, state["header"].get("samples", ()), strict=False):
            if np.abs(ours - theirs).max() > 1e-5 * ours[0]:
                raise self._refusal("belongs to a run with another problem")
        try:
            restore(state)
        except OtherRun as other:
            raise self._refusal(f"belongs to a run with another {other}") from None
        except (KeyError, ValueError, TypeError) as error:
            raise self._refusal(f"is damaged ({error!r})") from error

    def _read(self) -> dict[str, State]:
        state: dict[str, State] = {}
        with self.path.open("rb") as file:
            try:
                with zipfile.ZipFile(file) as archive:
                    if (broken := archive.testzip()) is not None:
                        raise zipfile.BadZipFile(f"{broken} fails its checksum")
                    for entry in archive.namelist():
                        section, _, name = entry.removesuffix(".npy").partition("/")
                        with archive.open(entry) as member:
                            array = np.lib.format.read_array(member, allow_pickle=False)
                        state.setdefault(section, {})[name] = array
            except MemoryError:
                raise
            except Exception as error:  # A changed byte can surface as nearly any error.
                raise self._refusal(f"is damaged, or not a checkpoint ({error})") from error
        return state

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} {reason}. It is left as it is; name another file or remove it"
        )
