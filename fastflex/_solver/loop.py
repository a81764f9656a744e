"""`solve`: the loop that runs any method, and stops, shows and saves it."""

import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from fastflex._checkpoint.file import Checkpoint
from fastflex._checkpoint.identity import digest
from fastflex._checkpoint.signals import HeldSignals
from fastflex._solver.interface import BlockProblem, ConvergenceWarning, DivergenceError, Options
from fastflex._solver.plans import plan_for
from fastflex._solver.result import Result, Status
from fastflex._solver.run import Run
from fastflex._solver.schedules import Adaptive, GaussSouthwell, check_schedule
from fastflex._solver.stopping import Stopping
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
    checkpoint_every: float = 60.0,
) -> Result:
    """Minimise f(x) + Σ g_ℓ(x_ℓ) by FLEX-BC-PG (arXiv 2510.26477).

    An iteration takes a set of blocks from the schedule and updates them from the same point,
    x_ℓ ← prox of τ_ℓ g_ℓ at x_ℓ - τ_ℓ ∇_ℓ f(x). A cycle is the schedule's period, or else as many
    iterations as there are blocks. The default's is at most four, and ends early at `target`.

    Parameters
    ----------
    problem
        A `Problem`, `WaveletDeblurring`, `WaveletRecovery` or `TVDeblurring`.
    schedule
        One of `fastflex.schedules`, or your own. None is the fastest that we have for the
        problem, and carries the guarantee.
    x0
        The start, flat. By default it is the problem's own.
    step
        One step for all blocks, or one for each. None picks safe ones. A step that is not below
        1/β, or 2/β for a convex penalty, is refused; β is the constant of the active set. One up
        to 0.99 of that bound is always accepted.
    accelerate
        Add inertia and, to the default schedule, steps that use curvature. The objective still
        never rises. False gives the paper's steps.
    max_iter
        Stop after exactly this many iterations, also within a cycle. The other tests come at a
        cycle's end.
    tol
        Stop when `Result.stationarity` is at most this share of ‖∇f‖ at the problem's default
        start, and the objective is shown to be within 100 times this share of the least, or
        critical if the problem is not convex. 0 turns the test off.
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
        A file, written at the end and on SIGTERM or Ctrl-C. If it exists the run goes on from it,
        and `max_iter` counts from the first start.
    checkpoint_every
        The file is also written after so many seconds.

    Raises
    ------
    DivergenceError
        If the steps prove too long, as when a stated Lipschitz constant is too small.

    Warns
    -----
    ConvergenceWarning
        If the run stalls, or the default `max_iter` runs out.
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
            "problem must be a Problem, WaveletDeblurring, WaveletRecovery or TVDeblurring, "
            f"not {type(problem).__name__}"
        )
    check_schedule(schedule)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function or None, not {callback!r}")
    unlimited = max_iter is _MAX_ITER
    max_iter, tol = integer("max_iter", max_iter, 0), number("tol", tol, least=0)
    target = -math.inf if target in (None, -math.inf) else number("target", target)
    deadline = began + (math.inf if max_time is None else _seconds("max_time", max_time))
    every, feedback = _seconds("checkpoint_every", checkpoint_every), (Adaptive, GaussSouthwell)
    options = Options(
        x0, step, bool(accelerate), thread_count(threads), schedule is None,
        isinstance(schedule, feedback),
    )  # fmt: skip

    file = None
    if checkpoint is not None:
        objects = {"problem": problem._user_objects(), "schedule": [schedule]}
        file = Checkpoint(checkpoint, every, objects)
        if file.predates(problem._identity(options)):
            problem = problem._as_formerly()
    try:
        working = problem._in_working_precision(options)
        method = plan_for(schedule, problem, working._stepper(options))
        is_solved = partial(working._is_solved, method, options)
        run = Run(method, Stopping(method, tol, is_solved), began, problem._outside)
        if file:
            file.resume(problem._identity(options), _subject(problem, method.name, options), run)
        status = _loop(run, max_iter, target, deadline, callback, progress, file)
    except DivergenceError:
        problem._diagnose()
        raise
    if method.position:
        run.record()
    method.finish()
    result = run.result(status)
    del working, method, is_solved, run  # What follows should not add to their memory.

    if status in ("stalled", "max_iter", "max_time"):
        problem._diagnose()
    if status == "stalled":
        message = (
            f"solve stopped gaining after {result.iterations} iterations, and cannot show that it "
            "is near the minimum. The problem may be too ill-conditioned for its precision: try "
            "float64, centred and scaled columns, or a stronger penalty"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif status == "max_iter" and unlimited:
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


def _seconds(name: str, value: Any) -> float:
    return math.inf if value == math.inf else number(name, value, least=0)


def _subject(problem: BlockProblem, schedule: str, options: Options) -> dict[str, str]:
    """What a checkpoint must share with this run, besides the problem."""
    step, x0 = options.step, options.x0
    return {
        "schedule": schedule,
        "step": digest([None if step is None else np.full(len(problem.blocks), step, np.float64)]),
        "value of accelerate": str(options.accelerate),
        "start, or another precision of x0": digest(
            [None if x0 is None else np.asarray(x0, np.complex128) + 0]
        ),
    }


def _loop(
    run: Run, max_iter: int, target: float, deadline: float,
    callback: Callable[[Result], Any] | None, progress: bool, file: Checkpoint | None,
) -> Status:  # fmt: skip
    def reached() -> Status | None:
        if run.method.objective <= target:
            return "target"
        return run.stopping.status(run.iterations) if run.stopping.tol else None

    with ExitStack() as stack:
        signals = stack.enter_context(HeldSignals()) if file else HeldSignals()
        if progress:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(initial=run.iterations, total=max_iter))
        status = reached() if run.iterations and run.method.position == 0 else None
        while status is None and run.iterations < max_iter:
            if file and (signals.pending or file.due()):
                file.save(run)
                signals.release()
            ends_cycle = run.iterate(max_iter - run.iterations, target)
            if progress:
                bar.set_postfix(objective=f"{run.method.objective:.8g}", refresh=False)
                bar.update(run.iterations - bar.n)
            if ends_cycle:
                try:
                    answer = callback and callback(run.result("running"))
                except (KeyboardInterrupt, SystemExit):
                    if file:
                        file.save(run)
                    raise
                status = "stopped" if answer is True or answer is np.True_ else reached()
                status = status or ("max_time" if time.perf_counter() >= deadline else None)
        if file:
            file.save(run)
    return status or "max_iter"
