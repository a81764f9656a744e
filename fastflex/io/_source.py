"""One request to read a file: which image is wanted, how large it may be, and what to remark."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._support.limits import require_memory

# A whole-slide scan has about 2³⁶ samples, and a light-sheet volume of a brain about 2⁴⁵.
MAX_FILE_SAMPLES = 2**40
MAX_STORE_SAMPLES = 2**48


class Refused(ValueError):
    """A file that cannot be used, for a reason that is put in the user's terms."""


def check_claim(shape: Sequence[int], limit: int) -> None:
    """Refuse a shape that is empty or beyond `limit` samples."""
    if math.prod(shape) > limit:
        raise Refused(
            f"the header claims {' × '.join(map(str, shape))} samples, more than the size limit "
            f"of 2^{limit.bit_length() - 1} ({limit:.1e})"
        )
    if not shape or min(shape) < 1:
        raise Refused(f"there is no image in an array of shape {tuple(shape)}")


@dataclass
class Source:
    """A file to read. `option` is how the caller's user spells the choice of an image."""

    path: Path
    index: int | str | None = None
    option: str = "index"
    # If not None, an image with one of these names is taken, and otherwise the user must choose.
    expected: tuple[str, ...] | None = None
    # --axes, which settles what a TIFF leaves open: empty if not given, None if not on offer.
    axes: str | None = None
    notes: list[str] = field(default_factory=list)

    def choose(self, names: Sequence[str]) -> int:
        """The position of the wanted image among those in the file, whose names may be empty."""
        if not names:
            raise Refused("the file holds no image")
        listed = ", ".join(f"{i} ({name})" for i, name in enumerate(names))
        telling = all(names) and len(set(names)) == len(names) and len(listed) < 80
        choices = listed if telling else f"0 to {len(names) - 1}" if names[1:] else "only 0"
        if self.index is not None:
            if isinstance(self.index, str) and self.index in names:
                return list(names).index(self.index)
            if isinstance(self.index, int) and -len(names) <= self.index < len(names):
                return self.index % len(names)
            raise Refused(f"there is no image {self.index!r}; {self.option} can be {choices}")
        if len(names) == 1:
            return 0
        several = f"the file holds {len(names)} images"
        if self.expected is None:
            self.notes.append(f"{several} and the first was read; {self.option} can be {choices}")
            return 0
        matches = [i for i, name in enumerate(names) if name.lower() in self.expected]
        if len(matches) != 1:
            raise Refused(f"{several}; choose one with {self.option}, which can be {choices}")
        return matches[0]

    def admit(self, shape: Sequence[int], dtype: Any, *, end: int = 0) -> None:
        """Before decoding, refuse a claim beyond the limit, the file's length or the memory."""
        shape = [int(size) for size in shape]
        check_claim(shape, MAX_FILE_SAMPLES)
        self.require_length(end)
        require_memory(
            math.prod(shape) * np.dtype(dtype).itemsize,
            f"{self.path}: reading {' × '.join(map(str, shape))} samples",
            "an image in a Zarr store can be restored in chunks",
        )

    def require_length(self, end: int) -> None:
        """Refuse a file that stops before byte `end`."""
        if end > (length := self.path.stat().st_size):
            raise Refused(
                f"the file is truncated: it has {length:,} bytes, and its header calls for "
                f"at least {end:,}"
            )
