from collections.abc import Callable

MOST_THREADS: int

class Team:
    size: int
    def enlist(self) -> int: ...
    def serve(self, number: int) -> None: ...
    def run(
        self,
        task: Callable[[int, int], object],
        addresses: tuple[int, int] | None,
        start: int,
        stop: int,
        pieces: int,
        threads: int,
    ) -> None: ...
