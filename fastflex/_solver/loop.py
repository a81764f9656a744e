"""The iteration loop of FLEX-BC-PG."""

import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from fastflex._solver.checkpoint import Checkpoint
from fastflex._solver.interface import BlockProblem, ConvergenceWarning, Options, Stepper
from fastflex._solver.observers import Callback, Observer, Progress, Run, Saving
from fastflex._solver.plans import check_schedule, plan_for
from fastflex._solver.result import Result, Status
from fastflex._support.checks import integer, number, thread_count


class _Default(int):
    """A limit that the user did not choose, and so should hear of."""


_MAX_ITER = _Default(10_000)


def solve(
    problem: BlockProblem,
    schedule: Any = None,
    *,
    x0: Any = None,
    step: Any = None,
    accelerate: bool = True,
    max_iter: int = _MAX_ITER,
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
        A `Problem`, `WaveletDeblurring` or `TVDeblurring`.
    schedule
        One of `fastflex.schedules`, or your own. None is the fastest that we have for the
        problem, and carries the guarantee.
    x0
        The start, flat. By default it is the problem's own.
    step
        One step for all blocks, or one for each. None picks safe ones. A step that is not below
        1/β, or 2/β for a convex penalty, is refused; β is the constant of the active set.
    accelerate
        Add inertia and, to the default schedule, steps that use curvature. The objective still
        never rises. False gives the paper's steps.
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

    Warns
    -----
    ConvergenceWarning
        If the default `max_iter` runs out.
    UserWarning
        If the run has mostly fitted noise, on a part of an image that nothing penalises.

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
            "problem must be a Problem, a WaveletDeblurring or a TVDeblurring, "
            f"not {type(problem).__name__}"
        )
    check_schedule(schedule)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function or None, not {callback!r}")
    unlimited = max_iter is _MAX_ITER
    max_iter, tol = integer("max_iter", max_iter, 0), number("tol", tol, least=0)
    target = -math.inf if target in (None, -math.inf) else number("target", target)
    seconds = math.inf if max_time in (None, math.inf) else number("max_time", max_time, least=0)
    options = Options(x0, step, bool(accelerate), thread_count(threads), schedule is None)

    stepper = problem._stepper(options)
    plan = plan_for(schedule, problem, stepper)
    run = Run(stepper, plan, began)

    def verdict(stepper: Stepper, deadline: float = began + seconds) -> "Status | None":
        if stepper.objective <= target:
            return "target"
        if tol > 0 and stepper.converged(tol):
            return "converged"
        return "max_time" if time.perf_counter() >= deadline else None

    observers: list[Observer] = [Callback(callback)] if callback else []
    if checkpoint is not None:
        observers.append(Saving(run, Checkpoint(checkpoint, problem, plan.name, options)))
    with ExitStack() as stack:
        if progress:
            observers.insert(0, shown := Progress(run, max_iter))
            stack.enter_context(shown.bar)
        status = verdict(stepper, math.inf) if run.iterations and plan.position == 0 else None
        while status is None and run.iterations < max_iter:
            opens_cycle = plan.position == 0
            sets = plan.take(max_iter - run.iterations)
            stepper.advance(sets, opens_cycle)
            run.iterations += len(sets)
            if stepper.objective <= target:
                plan.cut_short()
            if plan.position == 0:
                run.record()
            stop = [observer.stepped(run) for observer in observers]
            if plan.position == 0:
                status = "stopped" if any(stop) else verdict(stepper)
    for observer in observers:
        observer.ended(run)
    if plan.position:
        run.record()
    stepper.finish()
    result = run.result(status or "max_iter")
    observers.clear()
    del stepper, plan, run  # What follows should not add to their memory.
    if status is None and unlimited:
        message = (
            f"solve stopped at its default max_iter of {max_iter}, before it met tol={tol:g}; the "
            f"stationarity is {result.stationarity:.3g}. Pass max_iter or a looser tol"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    # A user who stops the run by its objective, or by looking, has already judged the result.
    judged = status in ("target", "stopped") or not result.iterations
    if not judged and (doubt := problem._doubt(result.x, result.objective, options.threads)):
        warnings.warn(doubt, UserWarning, stacklevel=2)
    return result
