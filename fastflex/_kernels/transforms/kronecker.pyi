from collections.abc import Mapping
from typing import Any

from fastflex._kernels.runtime.jobs import Job
from fastflex._support.checks import Array

_Stacks = Mapping[tuple[int, ...], Array]

def instruction_sets() -> list[str]: ...

class Product(Job):
    sums: Array
    def __init__(
        self,
        sources: _Stacks,
        targets: _Stacks,
        against: _Stacks,
        down: Any,
        across: Any,
        add: bool,
        path: int = 0,
    ) -> None: ...
