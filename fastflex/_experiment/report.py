"""What is shown of a race: its table, its curves as numbers, and its pictures."""

import csv
from pathlib import Path

from fastflex._experiment.race import DEFAULT, FLEX, Results, gradient_norms, table
from fastflex._experiment.setting import Experiment
from fastflex._kernels.transforms.kronecker import instruction_sets
from fastflex._support.atomic import whole_or_nothing
from fastflex._support.limits import allowed_threads


def summary(experiment: Experiment, results: Results) -> list[str]:
    """The table, under a line that says what was raced."""
    rows, columns = experiment.truth.shape
    heading = (
        f"Time to an objective of {experiment.target:#.6g} on {rows}x{columns} pixels "
        f"(threads: {allowed_threads()}, {instruction_sets()[0]}). Speed-up is over Full."
    )
    return [heading, "", *table(experiment, results)]


def save_curves(folder: Path, results: Results) -> Path:
    """Write every entrant's history, a row for each cycle."""
    path, columns = folder / "race.csv", ("iteration", "time", "work", "objective")
    with whole_or_nothing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["schedule", *columns])
        for entrant, result in results.items():
            rows = zip(*(result.history[name].tolist() for name in columns), strict=True)
            writer.writerows([entrant.name, *row] for row in rows)
    return path


def save_pictures(folder: Path, experiment: Experiment, results: Results) -> list[Path]:
    """Draw the race, the restoration and the gradients. This needs Matplotlib."""
    from fastflex._experiment import pictures

    problem, flex = experiment.problem, results[FLEX]
    race, restored, gradients = (folder / f"{n}.png" for n in ("race", "restored", "gradients"))
    pictures.save_race(race, experiment, results)
    pictures.save_restoration(restored, experiment, problem.image(results[DEFAULT].x))
    pictures.save_gradients(gradients, flex.history.time, gradient_norms(problem, flex.iterations))
    return [race, restored, gradients]
