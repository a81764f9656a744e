"""The schedules' race to the target, and its table."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

import fastflex as ff
from fastflex import schedules
from fastflex._experiment.patches import Patches
from fastflex._experiment.setting import PLAIN, Experiment
from fastflex._support.checks import Array

# On a non-convex problem a schedule may settle above the target. One block at a time takes about
# 800 iterations to reach it.
MAX_ITER = 1500


class Family(Enum):
    """How an entrant chooses its blocks."""

    DEFAULT = "what solve does by default"
    COARSE = "coarse block more often"
    ALL = "all blocks at once"
    ONE = "one block at a time"


@dataclass(frozen=True, eq=False)
class Entrant:
    """One way to solve the problem."""

    name: str
    family: Family
    schedule: Any
    options: dict[str, Any] = field(default_factory=PLAIN.copy)
    by_patches: bool = False

    def solve(self, problem: Any, **stops: Any) -> ff.Result:
        """A coarse step of the `Flex` family takes all levels but the finest."""
        schedule = self.schedule
        if hasattr(schedule, "levels"):
            schedule = replace(schedule, levels=len(problem.hierarchy) - 1)
        with warnings.catch_warnings(action="ignore"):  # The table says what became of the run.
            return ff.solve(problem, schedule, tol=0, **stops, **self.options)


def _coarse_while_it_pays(state: Any) -> Iterable[int]:
    """All but the finest level, if that last gained more for its work than a full step would."""
    gains, finest = state.moved**2, state.problem.hierarchy[-1][0]
    pays = gains[:finest].sum() / state.cost(range(finest)) > gains.sum()
    return range(finest if pays else len(gains))


DEFAULT = Entrant("default, accelerated", Family.DEFAULT, None, {})
FLEX = Entrant("Flex", Family.COARSE, schedules.Flex())
ALTERNATING = Entrant("AlternatingFlex", Family.COARSE, schedules.AlternatingFlex())
STOCHASTIC = Entrant("StochasticFlex", Family.COARSE, schedules.StochasticFlex(seed=0))
FULL = Entrant("Full", Family.ALL, schedules.Full())
CYCLIC = Entrant("Cyclic", Family.ONE, schedules.Cyclic(seed=0))
RANDOM = Entrant("Random", Family.ONE, schedules.Random(seed=0))
ENTRANTS = (
    DEFAULT,
    FLEX,
    ALTERNATING,
    STOCHASTIC,
    Entrant("VCycle", Family.COARSE, schedules.VCycle()),
    Entrant("StochasticVCycle", Family.COARSE, schedules.StochasticVCycle(seed=0)),
    Entrant("Adaptive", Family.COARSE, schedules.Adaptive(_coarse_while_it_pays, max_wait=4)),
    Entrant("GaussSouthwell", Family.ONE, schedules.GaussSouthwell()),
    Entrant("GaussSouthwell, Lipschitz", Family.ONE, schedules.GaussSouthwell(lipschitz=True)),
    FULL,
    CYCLIC,
    Entrant("Reshuffled", Family.ONE, schedules.Reshuffled(seed=0)),
    RANDOM,
    Entrant("Random, on four patches", Family.ONE, schedules.Random(seed=0), by_patches=True),
)

Results = dict[Entrant, ff.Result]


def seconds(result: ff.Result) -> float:
    """The time to the target, which is infinite for a run that missed it."""
    return float(result.history.time[-1]) if result.status == "target" else math.inf


def entrants(experiment: Experiment) -> list[Entrant]:
    """Patches are made for the paper's blur and transform only."""
    return [
        each for each in ENTRANTS if experiment.setting.has_papers_blocks or not each.by_patches
    ]


def race(experiment: Experiment, rounds: int, advance: Callable[[], object]) -> Results:
    """Each entrant's fastest of `rounds` runs, winner first. `advance` is called after each run."""

    def run(entrant: Entrant, max_iter: int) -> ff.Result:
        problem = patches if entrant.by_patches else experiment.problem
        return entrant.solve(problem, target=experiment.target, max_iter=max_iter)

    patches = Patches(experiment.observed) if experiment.setting.has_papers_blocks else None
    # Compilation, and the constants that a problem keeps, must not be charged to whoever is first.
    for entrant in entrants(experiment):
        run(entrant, 4)
    best: Results = {}
    for entrant in entrants(experiment) * rounds:
        result = run(entrant, MAX_ITER)
        best[entrant] = min(best.get(entrant, result), result, key=seconds)
        advance()
    return dict(sorted(best.items(), key=lambda item: (seconds(item[1]), item[1].objective)))


def table(experiment: Experiment, results: Results) -> list[str]:
    """The lines of a table that reads as plain text and as Markdown."""
    rows = [
        ["schedule", "seconds", "speed-up", "iterations", "work", "objective", "PSNR", "guaranteed"]
    ]
    for entrant, result in results.items():
        time = seconds(result)
        gain = seconds(results[FULL]) / time
        rows.append([
            entrant.name,
            f"{time:.3f}" if time < math.inf else "missed",
            f"{gain:.2f}" if 0 < gain < math.inf else "",
            str(result.iterations),
            f"{result.history.work[-1]:.1f}",
            f"{result.objective:#.6g}",
            f"{experiment.psnr(experiment.problem.image(result.x)):.2f}",
            "yes" if result.guaranteed else "no",
        ])  # fmt: skip
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    rows.insert(1, ["-" * first, *(":".rjust(width, "-") for width in others)])
    cells = ([name.ljust(first), *map(str.rjust, rest, others)] for name, *rest in rows)
    return [f"| {' | '.join(row)} |" for row in cells]


def gradient_norms(problem: ff.WaveletDeblurring, iterations: int) -> Array:
    """‖∇f‖ on the approximation and on each of the finest bands, after each cycle of `Flex`."""
    rows, shown = [], [problem.blocks[0], *problem.blocks[-3:]]

    def record(result: ff.Result) -> None:
        gradient = problem.gradient(result.x)
        rows.append([math.sqrt(np.square(gradient[block]).sum()) for block in shown])

    record(ff.solve(problem, max_iter=0))
    FLEX.solve(problem, max_iter=iterations, callback=record)
    return np.array(rows)
