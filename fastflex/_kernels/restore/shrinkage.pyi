from fastflex._kernels.runtime.jobs import Job
from fastflex._support.checks import Array

class Shrink(Job):
    values: Array
    def __init__(
        self,
        source: Array,
        out: Array | None,
        precision: Array | None,
        mix: Array,
        shared: Array | None,
        bands: Array,
        context: float,
        vector_bytes: int = 64,
    ) -> None: ...
