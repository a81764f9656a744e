"""What became of each input: a line for people, and with ``--report`` a line of JSON."""

import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fastflex import __version__
from fastflex._cli.console import UsageError, complain, say
from fastflex._support.locks import locked

# A line has the lowest format that can express it. Format 2 adds the status "partial".
_FORMATS = {"done": 1, "skipped": 1, "failed": 1, "partial": 2}


@dataclass
class Outcome:
    """The fields of a report's line that differ from input to input."""

    input: str
    output: str
    status: str = "failed"
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    axes: str | None = None
    shape: list[int] | None = None
    dtype: str | None = None
    noise: float | None = None
    saturated: int | None = None
    seconds: float = 0.0
    images: int | None = None
    rgb: bool | None = None
    gamma: float | str | None = None
    set_aside: int | None = None
    remarks: list[str] = field(default_factory=list)
    #: While an output waits for other shards: how many pieces are this one's, done, and in all.
    pieces: dict[str, int] | None = None


def _facts(outcome: Outcome) -> Iterator[str]:
    if pieces := outcome.pieces:
        yield f"this shard's {pieces['share']} of {pieces['all']} pieces are done"
        yield f"{pieces['all'] - pieces['done']} are left to other shards"
        return
    shape = f"{'x'.join(map(str, outcome.shape or ()))} {outcome.axes} {outcome.dtype}"
    yield shape if outcome.images == 1 else f"{outcome.images} images, the first {shape}"
    yield f"noise {outcome.noise:.3g}"
    if outcome.rgb:
        yield "rgb"
    if outcome.gamma != 1:
        yield f"gamma {outcome.gamma}"
    if outcome.set_aside:
        yield f"{outcome.set_aside} pixel{'s' * (outcome.set_aside > 1)} set aside"


def announce(outcome: Outcome) -> None:
    """Print the warnings and the summary line."""
    for warning in outcome.warnings:
        complain(f"{outcome.input}: warning: {warning}")
    if outcome.status == "failed":
        complain(f"{outcome.input}: failed: {outcome.error}")
    elif outcome.status == "skipped":
        say(f"{outcome.input} -> {outcome.output}: skipped, already finished")
    else:
        facts = [*_facts(outcome), *outcome.remarks, f"{outcome.seconds:.2f} s"]
        say(f"{outcome.input} -> {outcome.output}: {', '.join(facts)}")


class Report:
    """A file of JSON lines, to which several jobs may append at once."""

    def __init__(self, path: Path, shared: dict[str, Any], psf_warnings: list[str]) -> None:
        self.path, self.shared, self.psf_warnings = path, shared, psf_warnings
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_file():
            with path.open("rb") as file:
                if file.read(64).lstrip()[:1] not in (b"", b"{"):
                    raise UsageError(f"the report {path} exists and does not hold lines of JSON")
        # A report that cannot be written is found out before the work.
        if not path.is_fifo():
            path.open("ab").close()

    def append(self, outcome: Outcome) -> None:
        """Add a whole line, or none."""
        now = datetime.now(UTC).isoformat(timespec="seconds")
        head = {"format": _FORMATS[outcome.status], "version": __version__, "time": now}
        warnings = {"warnings": self.psf_warnings + outcome.warnings}
        line = json.dumps(head | asdict(outcome) | warnings | self.shared).encode() + b"\n"
        if not self.path.is_file():
            with self.path.open("ab") as stream:
                stream.write(line)
            return
        # On NFS and on Windows, appending alone is not atomic.
        with self.path.open("a+b", buffering=0) as file, locked(file):
            if end := file.seek(0, os.SEEK_END):
                file.seek(end - 1)
                line = line if file.read(1) == b"\n" else b"\n" + line
            if file.write(line) < len(line):
                file.truncate(end)
                raise OSError("there is no space left for it")
