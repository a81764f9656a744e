from collections.abc import Mapping

from fastflex._kernels.runtime.jobs import Job
from fastflex._support.checks import Array

class Pass(Job):
    def __init__(
        self,
        image: Array,
        bands: Mapping[tuple[int, ...], Array],
        taps: Array,
        haar: bool,
        inverse: bool,
        add: bool = False,
        narrow: bool = False,
    ) -> None: ...
