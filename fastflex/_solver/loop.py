"""The iteration loop of FLEX-BC-PG."""

import math
import os
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from fastflex._solver.checkpoint import Checkpoint
from fastflex._solver.plans import Plan, check_schedule, plan_for
from fastflex._solver.result import Recorder, Result, Status
from fastflex._solver.workspace import BlockProblem, Options, State, Workspace
from fastflex._support.checks import integer, number, thread_count


def solve(
    problem: BlockProblem,
    schedule: Any = None,
    *,
    x0: Any = None,
    step: Any = None,
    accelerate: bool = True,
    max_iter: int = 10_000,
    tol: float = 1e-6,
    target: float | None = None,
    max_time: float | None = None,
    threads: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Minimise f(x) + Σ g_ℓ(x_ℓ) by FLEX-BC-PG (arXiv 2510.26477).

    An iteration takes a set of blocks from the schedule and updates them from the same point,
    x_ℓ ← prox of τ_ℓ g_ℓ at x_ℓ - τ_ℓ ∇_ℓ f(x). A cycle is one round of the schedule.

    Parameters
    ----------
    problem
        A `Problem` or `WaveletDeblurring`.
    schedule
        One of `fastflex.schedules`, or your own. None spends work where it gains most, and
        carries the guarantee.
    x0
        The start, flat. By default it is the problem's own.
    step
        One step for all blocks, or one for each. None picks safe ones. A step that is not below
        1/β, or 2/β for a convex penalty, is refused; β is the constant of the active set.
    accelerate
        Add inertia, safeguarded so that the objective never rises. False gives the paper's steps.
    max_iter
        Stop after exactly this many iterations, also within a cycle. The other tests come at a
        cycle's end.
    tol
        Stop when `Result.stationarity` is at most this share of ‖∇f‖ at the problem's default
        start, or is down to rounding error. 0 turns the test off.
    target
        Stop when the objective is at or below this.
    max_time
        Stop after this many seconds of this call.
    threads
        By default, all that the process is allowed. It does not change the result.
    callback
        Called with a `Result` after each cycle; return True to stop. Its `x` is a read-only view,
        valid during the call.
    progress
        Show a progress bar on standard error.
    checkpoint
        A file, written every minute and at the end. If it exists the run goes on from it, and
        `max_iter` counts from the first start.

    Raises
    ------
    DivergenceError
        If the steps prove too long, as when a stated Lipschitz constant is too small.

    Examples
    --------
    >>> import fastflex as ff
    >>> lasso = ff.Problem(ff.LeastSquares([[1, 0], [0, 2]], [3, 0.2]), ff.L1(1.0), blocks=2)
    >>> ff.solve(lasso).x.round(4)
    array([2., 0.])
    """
    began = time.perf_counter()
    if not isinstance(problem, BlockProblem):
        raise TypeError(
            f"problem must be a Problem or a WaveletDeblurring, not {type(problem).__name__}"
        )
    check_schedule(schedule)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function or None, not {callback!r}")
    max_iter, tol = integer("max_iter", max_iter, 0), number("tol", tol, least=0)
    target = -math.inf if target in (None, -math.inf) else number("target", target)
    seconds = math.inf if max_time in (None, math.inf) else number("max_time", max_time, least=0)
    options = Options(x0, step, bool(accelerate), thread_count(threads), schedule is None)

    workspace = problem._workspace(options)
    plan = plan_for(schedule, problem, workspace)
    run = _Run(workspace, plan, began)
    store = None if checkpoint is None else Checkpoint(checkpoint, problem, plan.name, options)
    if store:
        store.resume(run.restore)

    def reached() -> Status | None:
        if workspace.objective <= target:
            return "target"
        return "converged" if tol > 0 and workspace.converged(tol) else None

    status = reached() if run.iterations and plan.position == 0 else None
    with _progress_bar(progress, run.iterations, max_iter) as bar:
        while status is None and run.iterations < max_iter:
            opens_cycle = plan.position == 0
            sets = plan.take(max_iter - run.iterations)
            workspace.advance(sets, opens_cycle)
            run.iterations += len(sets)
            if bar is not None:
                bar.set_postfix(objective=f"{workspace.objective:.8g}", refresh=False)
                bar.update(len(sets))
            if workspace.objective <= target:
                plan.cut_short()
            if plan.position == 0:
                run.record()
                stop = callback(run.result("running")) if callback else None
                status = "stopped" if stop is True or stop is np.True_ else reached()
                if status is None and time.perf_counter() - began >= seconds:
                    status = "max_time"
            if store and store.due():
                store.save(run.state())
    if store:
        store.save(run.state())
    if plan.position:
        run.record()
    workspace.finish()
    return run.result(status or "max_iter")


def _progress_bar(wanted: bool, done: int, total: int) -> Any:
    if not wanted:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(initial=done, total=total)


class _Run:
    """The bookkeeping of a run: its count, clock and history."""

    def __init__(self, workspace: Workspace, plan: Plan, began: float) -> None:
        self.workspace, self.plan, self.origin, self.iterations = workspace, plan, began, 0
        start = (0, self.elapsed(), workspace.objective)
        self.recorder = Recorder(*(np.array([entry]) for entry in start))

    def elapsed(self) -> float:
        return time.perf_counter() - self.origin

    def record(self) -> None:
        self.recorder.add(self.iterations, self.elapsed(), self.workspace.objective)

    def result(self, status: Status) -> Result:
        workspace, plan = self.workspace, self.plan
        x = workspace.x
        if status == "running":
            x = x.view()
            x.flags.writeable = False
        return Result(
            x=x,
            objective=workspace.objective,
            iterations=self.iterations,
            status=status,
            stationarity=workspace.stationarity(),
            guaranteed=workspace.covered and (plan.regular or (plan.drawn and workspace.convex)),
            history=self.recorder.history(),
        )

    def state(self) -> dict[str, State]:
        return {
            "run": {"iterations": self.iterations, "elapsed": self.elapsed()},
            "history": vars(self.recorder.history()),
            "plan": self.plan.state(),
            "workspace": self.workspace.state(),
        }

    def restore(self, state: dict[str, State]) -> None:
        self.iterations = int(state["run"]["iterations"])
        self.origin -= float(state["run"]["elapsed"])
        self.recorder = Recorder(**state["history"])
        self.plan.restore(state["plan"])
        self.workspace.restore(state["workspace"])
