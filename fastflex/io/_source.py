"""One request to read a file: which image is wanted, how large it may be, and what to remark."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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


class _Named(ValueError):
    """An error that already names its file."""


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Turn the many exceptions that decoders raise into a `ValueError` that names the file."""
    try:
        yield
    except Refused as error:
        raise _Named(f"{path}: {error}") from None
    except (ImportError, MemoryError, _Named):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise
        # Some libraries quote the bytes that they found.
        reason = re.sub(r""" b(['"]).*""", "", str(error), flags=re.DOTALL) or type(error).__name__
        raise _Named(f"{path}: the file is truncated or damaged ({reason})") from error


def choices(names: Sequence[str]) -> str:
    """What an index can be, given the names of a file's images."""
    listed = ", ".join(f"{i} ({name})" for i, name in enumerate(names))
    telling = all(names) and len(set(names)) == len(names) and len(listed) < 80
    return listed if telling else f"0 to {len(names) - 1}" if names[1:] else "only 0"


def require_length(path: Path, end: int, which: str = "the file") -> None:
    """Refuse a file that stops before byte `end`."""
    if end > (length := path.stat().st_size):
        raise Refused(
            f"{which} is truncated: it has {length:,} bytes, and its header calls for "
            f"at least {end:,}"
        )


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
    # Whether no index means all that the file holds, and not its first image.
    every: bool = False
    # Whether the files that it names may lie outside its folder.
    follow_links: bool = False

    @property
    def whole(self) -> bool:
        """Whether all of the file is wanted."""
        return self.every and self.index is None

    def wanted(self, names: Sequence[str]) -> list[int]:
        """The positions of the wanted images among those in the file."""
        return list(range(len(names))) if self.whole and names else [self.choose(names)]

    def choose(self, names: Sequence[str]) -> int:
        """The position of the wanted image among those in the file, whose names may be empty."""
        if not names:
            raise Refused("the file holds no image")
        allowed = choices(names)
        if self.index is not None:
            # FITS extensions of one name are told apart by a version after a comma.
            for spellings in (list(names), [name.rpartition(",")[0] or None for name in names]):
                if isinstance(self.index, str) and self.index in spellings:
                    return spellings.index(self.index)
            if isinstance(self.index, int) and -len(names) <= self.index < len(names):
                return self.index % len(names)
            raise Refused(f"there is no image {self.index!r}; {self.option} can be {allowed}")
        if len(names) == 1:
            return 0
        several = f"the file holds {len(names)} images"
        if self.expected is None:
            self.notes.append(f"{several} and the first was read; {self.option} can be {allowed}")
            return 0
        matches = [i for i, name in enumerate(names) if name.lower() in self.expected]
        if len(matches) != 1:
            raise Refused(f"{several}; choose one with {self.option}, which can be {allowed}")
        return matches[0]

    def admit(self, shape: Sequence[int], dtype: Any, *, end: int = 0) -> None:
        """Before decoding, refuse a claim beyond the limit, the file's length or the memory."""
        shape = [int(size) for size in shape]
        check_claim(shape, MAX_FILE_SAMPLES)
        require_length(self.path, end)
        require_memory(
            math.prod(shape) * np.dtype(dtype).itemsize,
            f"{self.path}: reading {' × '.join(map(str, shape))} samples",
            "fastflex deblur --chunk N restores a TIFF, FITS, HDF5 or Zarr image in parts",
        )
