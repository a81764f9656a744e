"""What became of each input: a line for people, and with ``--report`` a line of JSON."""

import json
import os
import sys
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fastflex import __version__
from fastflex._cli.console import UsageError, complain, say

REPORT_FORMAT = 1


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


def announce(outcome: Outcome) -> None:
    """Print the warnings and the summary line."""
    for warning in outcome.warnings:
        complain(f"{outcome.input}: warning: {warning}")
    if outcome.status == "failed":
        complain(f"{outcome.input}: failed: {outcome.error}")
    elif outcome.status == "skipped":
        say(f"{outcome.input} -> {outcome.output}: skipped, already finished")
    else:
        facts = [f"{'x'.join(map(str, outcome.shape or ()))} {outcome.axes} {outcome.dtype}"]
        facts += [] if outcome.noise is None else [f"noise {outcome.noise:.3g}"]
        say(f"{outcome.input} -> {outcome.output}: {', '.join(facts)}, {outcome.seconds:.2f} s")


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
        head = {"format": REPORT_FORMAT, "version": __version__, "time": now}
        warnings = {"warnings": self.psf_warnings + outcome.warnings}
        line = json.dumps(head | asdict(outcome) | warnings | self.shared).encode() + b"\n"
        if not self.path.is_file():
            with self.path.open("ab") as stream:
                stream.write(line)
            return
        with self.path.open("a+b", buffering=0) as file:
            if sys.platform != "win32":
                import fcntl

                # On NFS, appending alone is not atomic. Some file systems have no locks.
                with suppress(OSError):
                    fcntl.lockf(file, fcntl.LOCK_EX)
            if end := file.seek(0, os.SEEK_END):
                file.seek(end - 1)
                line = line if file.read(1) == b"\n" else b"\n" + line
            if file.write(line) < len(line):
                file.truncate(end)
                raise OSError("there is no space left for it")
