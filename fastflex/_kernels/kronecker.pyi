from collections.abc import Mapping
from typing import Any

from fastflex._support.checks import Array

_Stacks = Mapping[tuple[int, ...], Array]

def instruction_sets() -> list[str]: ...

class Product:
    sums: Array
    items: int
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
    def addresses(self) -> tuple[int, int]: ...
    def __call__(self, start: int, stop: int) -> None: ...
