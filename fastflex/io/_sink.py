"""A file to write to, on which a full disk cannot pass unnoticed."""

import io
from pathlib import Path
from typing import Any


class Sink(io.BufferedIOBase):
    """A new binary file that hides its descriptor, so that libraries have to call `write`.

    Given a descriptor, NumPy's `tofile`, on which tifffile and Astropy rely, drops the error from
    its last block, and Pillow's encoders do not notice a short write.
    """

    mode = "wb"

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._file = path.open("wb")

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def write(self, data: Any, /) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = 0, /) -> int:
        return self._file.seek(offset, whence)

    def close(self) -> None:
        super().close()
        self._file.close()
