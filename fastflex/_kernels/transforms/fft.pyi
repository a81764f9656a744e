from collections.abc import Sequence

import numpy as np

from fastflex._kernels.runtime.jobs import Job
from fastflex._support.checks import Array

LARGEST_RADIX: int
WIDEST: int

class Line:
    dtype: np.dtype
    place: Array
    lanes: int
    vector_bytes: int
    def __init__(
        self,
        dtype: np.dtype,
        stages: Sequence[tuple[int, int, Array]],
        place: Array,
        chirp: Array | None,
        filter: Array | None,
        vector_bytes: int,
    ) -> None: ...

class Rows(Job):
    def __init__(
        self, line: Line, real: Array, half: Array, inverse: bool, scale: float
    ) -> None: ...

class Residual(Job):
    def __init__(
        self, line: Line, observed: Array, half: Array, period: int, scale: float
    ) -> None: ...
    def squares(self) -> float: ...

class Columns(Job):
    def __init__(
        self,
        line: Line,
        data: Array,
        operation: str,
        last: int = 0,
        half: int = 1,
        *,
        centre: int = 0,
        recall: bool = False,
        kept: Array | None = None,
        transfer: Array | None = None,
        other: Array | None = None,
        state: Array | None = None,
        gains: Array | None = None,
        factor: Array | None = None,
        down: Array | None = None,
        across: Array | None = None,
    ) -> None: ...
    def weigh(
        self,
        former: float = 0,
        carry: float = 0,
        alpha: float = 0,
        mu: float = 0,
        rho: float = 0,
        sigma: float = 0,
        lag: float = 0,
    ) -> None: ...
    def sums(self) -> tuple[float, float]: ...

class Fold(Job):
    def __init__(
        self,
        fine: Columns,
        coarse: Line,
        last: int,
        half: int,
        columns: Array,
        down: Array,
        across: Array,
        gains: Array,
        target: Array,
    ) -> None: ...
    def sums(self) -> list[float]: ...
