"""A run as others see it, and those who watch it: progress bar, callback and checkpoint."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fastflex._solver.checkpoint import Checkpoint
from fastflex._solver.interface import State, Stepper
from fastflex._solver.plans import Plan
from fastflex._solver.result import Recorder, Result, Status


class Run:
    """A run's count, clock and history."""

    def __init__(self, stepper: Stepper, plan: Plan, began: float) -> None:
        self.stepper, self.plan, self.origin, self.iterations = stepper, plan, began, 0
        start = (0, self.elapsed(), stepper.objective)
        self.recorder = Recorder(*(np.array([entry]) for entry in start))

    def elapsed(self) -> float:
        return time.perf_counter() - self.origin

    def record(self) -> None:
        self.recorder.add(self.iterations, self.elapsed(), self.stepper.objective)

    def result(self, status: Status) -> Result:
        stepper, plan = self.stepper, self.plan
        x = stepper.x
        if status == "running":
            x = x.view()
            x.flags.writeable = False
        return Result(
            x=x,
            objective=stepper.objective,
            iterations=self.iterations,
            status=status,
            stationarity=stepper.stationarity(),
            guaranteed=stepper.covered and (plan.regular or (plan.drawn and stepper.convex)),
            history=self.recorder.history(),
        )

    def state(self) -> dict[str, State]:
        return {
            "run": {"iterations": self.iterations, "elapsed": self.elapsed()},
            "history": vars(self.recorder.history()),
            "plan": self.plan.state(),
            "workspace": self.stepper.state(),
        }

    def restore(self, state: dict[str, State]) -> None:
        self.iterations = int(state["run"]["iterations"])
        self.origin -= float(state["run"]["elapsed"])
        self.recorder = Recorder(**state["history"])
        self.stepper.restore(state["workspace"])
        self.plan.restore(state["plan"])


class Observer:
    """Is told of each batch of steps, and of the run's end."""

    def stepped(self, run: Run) -> bool:
        """Return True to stop the run."""
        return False

    def ended(self, run: Run) -> None:
        """The run has stopped without an error."""


class Progress(Observer):
    def __init__(self, run: Run, total: int) -> None:
        from tqdm.auto import tqdm

        self.bar = tqdm(initial=run.iterations, total=total)

    def stepped(self, run: Run) -> bool:
        self.bar.set_postfix(objective=f"{run.stepper.objective:.8g}", refresh=False)
        self.bar.update(run.iterations - self.bar.n)
        return False


class Callback(Observer):
    def __init__(self, function: Callable[[Result], Any]) -> None:
        self.function = function

    def stepped(self, run: Run) -> bool:
        answer = run.plan.position == 0 and self.function(run.result("running"))
        return answer is True or answer is np.True_


class Saving(Observer):
    def __init__(self, run: Run, file: Checkpoint) -> None:
        self.file = file
        file.resume(run.restore)

    def stepped(self, run: Run) -> bool:
        if self.file.due():
            self.ended(run)
        return False

    def ended(self, run: Run) -> None:
        self.file.save(run.state())
