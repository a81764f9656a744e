"""The race's picture shows what its table says."""

import numpy as np
import pytest
import pywt

from fastflex._experiment import pictures, race, setting


@pytest.mark.slow
def test_the_race_has_a_bar_for_each_entrant_and_the_papers_curves(monkeypatch):
    figures = []
    monkeypatch.setattr(pictures, "_save", lambda figure, path: figures.append(figure))
    monkeypatch.setattr(race, "MAX_ITER", 100)
    experiment = setting.Experiment.on(pywt.data.camera()[:480:6, :480:6] / 255)
    results = race.race(experiment, 1, lambda: None)
    pictures.save_race(None, experiment, results)
    times, *descents = figures[0].axes

    assert [label.get_text() for label in times.get_yticklabels()] == [e.name for e in results]
    reached = [result.status == "target" for result in results.values()]
    assert set(reached) == {True, False}
    assert [bar.get_fill() for bar in times.patches] == reached
    assert [label.get_text() != "missed" for label in times.texts] == reached
    lengths = [bar.get_width() for bar in times.patches]
    assert lengths == [result.history.time[-1] for result in results.values()]

    by_name = {entrant.name: entrant for entrant in results}
    six = {"Full", "Cyclic", "Random", "Flex", "StochasticFlex", "AlternatingFlex"}
    for axes, against in zip(descents, ("time", "work"), strict=True):
        assert {line.get_label() for line in axes.lines} == {*six, race.DEFAULT.name}
        for line in axes.lines:
            history = results[by_name[line.get_label()]].history
            objective = experiment.target * (1 + line.get_ydata() / 100)
            np.testing.assert_allclose(objective, history.objective)
            np.testing.assert_array_equal(line.get_xdata(), history[against])
