"""What was found while restoring pieces. Saved as JSON, a piece's statistics mark it as done."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path


@dataclass
class Statistics:
    """Of one piece, or of many. What concerns a whole frame is counted by its first piece."""

    #: Samples that the output's type could not hold, and pixels that the blur cannot have made.
    saturated: int = 0
    set_aside: int = 0
    #: Frames with no pixel to go by, and with errors in the file that are useless.
    empty: int = 0
    unweighed: int = 0
    #: The noise of each channel of each frame, and the warnings and remarks of each frame.
    noises: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    #: The CRC-32 of a piece's result.
    checksum: int = 0

    @classmethod
    def total(cls, all_stats: Iterable["Statistics"]) -> "Statistics":
        """The sums of the counts, and the lists joined."""
        sums = vars(cls())
        for stats in all_stats:
            for key in sums:
                sums[key] += getattr(stats, key)
        return cls(**sums)

    def save(self, path: Path) -> None:
        path.write_text(json.dumps(asdict(self), default=float), "ascii")

    @classmethod
    def load(cls, path: Path) -> "Statistics | None":
        """None if the file is missing, or is not whole."""
        try:
            return cls(**json.loads(path.read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return None
