"""The experiment's three pictures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from fastflex._experiment.race import DEFAULT, ENTRANTS, Results, seconds
from fastflex._experiment.setting import Experiment
from fastflex._support.atomic import whole_or_nothing
from fastflex._support.checks import Array

# In the order of `ENTRANTS`. A family of schedules shares a colour.
_LINES = (
    ("black", "-"),
    *(("tab:blue", dash) for dash in ("-", "--", ":")),
    *(("tab:cyan", dash) for dash in ("-", ":")),
    *(("tab:purple", dash) for dash in ("-", "--")),
    ("tab:red", "-"),
    *(("tab:green", dash) for dash in ("-", "--", ":")),
    ("tab:orange", ":"),
)
_BANDS = ("approximation", "details across", "details down", "diagonal details")


def _save(figure: Any, path: Path) -> None:
    with whole_or_nothing(path) as draft:
        figure.savefig(draft, format="png", dpi=100)


def save_race(path: Path, experiment: Experiment, results: Results) -> None:
    """The objective against time."""
    figure = Figure((9, 4.8), layout="constrained")
    axes, lines = figure.subplots(), dict(zip(ENTRANTS, _LINES, strict=True))
    # The last digits decide the race, so the axis is logarithmic from just below the target.
    target, start = experiment.target, results[DEFAULT].history.objective[0]
    lowest = min(target, *(result.objective for result in results.values()))
    floor = lowest - 1e-3 * target
    for entrant, result in results.items():
        (colour, dash), time, history = lines[entrant], seconds(result), result.history
        label = f"{entrant.name}: " + (f"{time:.2f} s" if time < np.inf else "missed")
        axes.plot(history.time, history.objective - floor, dash, color=colour, label=label)
    axes.axhline(target - floor, color="grey", linewidth=1, label=f"target: {target:.5g}")
    axes.set(xscale="log", yscale="log", xlabel="seconds", ylabel="objective")
    ticks = target * (1 + np.array([0, 0.01, 0.1, 1, 10]))
    ticks = ticks[ticks <= max(start, target)]
    axes.set_yticks(ticks - floor, [f"{tick:#.4g}" for tick in ticks])
    axes.set_yticks([], minor=True)
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.set_title("Deblurring {}×{} pixels: time to the target".format(*experiment.truth.shape))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    _save(figure, path)


def save_restoration(path: Path, experiment: Experiment, restored: Array) -> None:
    """The blurred picture beside the restored one."""
    height = float(np.clip(5.9 * restored.shape[0] / restored.shape[1], 1, 9))
    figure = Figure((12, height + 0.4), layout="constrained")
    shown = {"blurred": experiment.observed, "restored": restored}
    for axes, (name, image) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{name}: {experiment.psnr(image):.2f} dB")
        axes.set_axis_off()
    _save(figure, path)


def save_gradients(path: Path, times: Array, norms: Array) -> None:
    """Each block's gradient norm along a run."""
    figure = Figure((9, 4), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(times, norms, ".-", label=_BANDS)
    axes.set(xlabel="seconds", ylabel="norm of the block's gradient")
    axes.set_title("The gradient of the smooth term, after each cycle of Flex")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    _save(figure, path)
