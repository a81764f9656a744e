"""A NumPy archive of plain arrays, written whole or not at all. Format 5 has these entries:

    header/format, header/version   "fastflex checkpoint" and 5
    other header/…      The schedule's name, `accelerate`, and SHA-256 digests of the problem, the
                        start and the step. A user's operators, functions and penalties are known by
                        their answers to a probe.
    parameters/…        Digests of the attributes of a user's penalties and schedule. Those that the
                        run changes are counters or caches, and are left out.
    run/…, history/…    The counts of iterations, time and work, and their history
    stopping/…          The state of the stopping test
    workspace/point     The iterate, with the blocks one after another
    other workspace/…   The method's state, and the schedule's place

Formats 1 to 4 open with their iterate, count, history and boundary, and are judged by the entries
that they have.
"""

import glob
import os
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._checkpoint.identity import Sample, attributes, digest, rounding_of
from fastflex._checkpoint.migrations import VERSION, Sections, migrate
from fastflex._support.atomic import draft_path, is_writable, remove, sweep, whole_or_nothing

FORMAT = "fastflex checkpoint"


class OtherRun(Exception):
    """A saved state is not of this run. The argument names what differs."""


def _exact(parts: Iterable[Any]) -> str:
    return digest(part for part in parts if not isinstance(part, Sample))


class Checkpoint:
    """The file in which one run is saved, `every` so many seconds.

    `objects` are the user's own, by the part of the run that they belong to. Those of their
    attributes that the run leaves as they were are parameters. The rest are counters or caches.
    """

    def __init__(self, path: Any, every: float, objects: dict[str, list[Any]]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        self.path, self.every, self.objects = Path(path), every, objects
        if self.path.is_dir() or not is_writable(self.path.parent):
            raise ValueError(f"checkpoint must be a file in a writable folder; {path} is not")
        self.parameters, self.written = self._attributes(), time.monotonic()
        self.stored = self._read() if self.path.exists() else None
        self.header: dict[str, Any] = {"rounding": 0.0, "former defaults": False}
        self._remove_drafts()

    def _attributes(self) -> dict[str, str]:
        return {
            path: value
            for part, things in self.objects.items()
            for number, thing in enumerate(things)
            for path, value in attributes(thing, f"{part} {number}")
        }

    def _remove_drafts(self) -> None:
        """Those of a killed run, which may have been on another machine."""
        target = Path(os.path.realpath(self.path))
        sweep(target.parent)
        stem, _, suffix = draft_path(target).name.rsplit(".", 2)
        if stem == f".{target.name}":  # A long name is cut, and may then be another file's too.
            for draft in target.parent.glob(f"{glob.escape(stem)}.*.{suffix}"):
                if draft.name.rsplit(".", 2)[0] == stem:
                    remove(draft)

    def predates(self, problem: Iterable[Any]) -> bool:
        """Whether the file was begun under earlier defaults, and is not of this problem."""
        header = self.stored["header"] if self.stored else {}
        if header.get("former defaults"):
            self.header["former defaults"] = str(header.get("problem")) != _exact(problem)
        return self.header["former defaults"]

    def resume(self, problem: Iterable[Any], subject: dict[str, str], run: Any) -> None:
        """Restore `run` if there is a file. It is known by its problem's identity and `subject`."""
        stored, self.stored, parts = self.stored, None, list(problem)
        self.samples = [part for part in parts if isinstance(part, Sample)]
        self.subject = {"problem": _exact(parts), **subject}
        try:
            if stored is not None:
                self._compare(stored)
                run.restore(stored)
        except OtherRun as other:
            raise self._refusal(f"belongs to a run with another {other}") from None
        except (KeyError, ValueError, TypeError) as error:
            raise self._refusal(f"is damaged ({error!r})") from error

    def _compare(self, stored: Sections) -> None:
        header, parameters = stored["header"], stored["parameters"]
        for name, subject in self.subject.items():
            if header[name] is not None and str(header[name]) != subject:
                raise OtherRun(name)
        for sample, theirs in zip(self.samples, header.get("samples", ()), strict=False):
            ours, rounding = sample.summary(), max(rounding_of(sample.values), header["rounding"])
            if np.abs(ours - theirs).max() > rounding * ours[0]:
                raise OtherRun("problem")
        if "paths" in parameters:
            theirs = dict(zip(*(parameters[k].tolist() for k in ("paths", "digests")), strict=True))
            self.parameters = {path: v for path, v in self.parameters.items() if path in theirs}
            for path, value in self.parameters.items():
                if theirs[path] != value:
                    raise OtherRun(f"{path.split()[0]}: its `{path.partition('.')[2]}` differs")

    def due(self) -> bool:
        return time.monotonic() - self.written >= self.every

    def save(self, run: Any) -> None:
        """A file that cannot be written is no reason to lose the run, so that only warns."""
        self.parameters = dict(self.parameters.items() & self._attributes().items())
        paths = sorted(self.parameters)
        samples = np.array([sample.summary() for sample in self.samples])
        header = {"format": FORMAT, "version": VERSION, "samples": samples}
        sections: Sections = {
            "header": header | self.header | self.subject,
            "parameters": {"paths": paths, "digests": [self.parameters[path] for path in paths]},
            **run.state(),
        }
        entries: dict[str, Any] = {
            f"{section}/{name}": value
            for section, values in sections.items()
            for name, value in values.items()
        }
        try:
            with whole_or_nothing(self.path) as draft, draft.open("wb") as file:
                np.savez(file, **entries)
        except OSError as error:
            message = f"checkpoint {self.path} could not be written, and is as it was: {error}"
            warnings.warn(message, UserWarning, stacklevel=2)
        self.written = time.monotonic()

    def _read(self) -> Sections:
        sections: Sections = {}
        with self.path.open("rb") as file:
            try:
                with np.load(file, allow_pickle=False) as archive:
                    for entry, array in archive.items():
                        section, _, name = entry.partition("/")
                        sections.setdefault(section, {})[name] = array
                header = sections.get("header", {})
                ours, version = str(header.get("format")) == FORMAT, int(header.get("version", 0))
                if ours and 0 < version <= VERSION:
                    migrate(sections, version)
                    return sections
            except MemoryError:
                raise
            except Exception as error:  # A changed byte can surface as nearly any error.
                raise self._refusal("is damaged, or not a checkpoint") from error
        if ours:
            raise self._refusal(f"has format version {version}, from a later fastflex")
        raise self._refusal("is not a fastflex checkpoint")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} {reason}. It is left as it is; name another file or remove it"
        )
