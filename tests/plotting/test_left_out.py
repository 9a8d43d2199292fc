"""`plot_left_out` draws what `left_out` returns."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import botorch_spacefill as sf
from botorch_spacefill.plotting import plot_left_out

SQUARE = [[0.0, 0.0], [1.0, 1.0]]


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_it_draws_the_trusted_runs_and_names_the_others():
    X = sf.UniformMeasure(SQUARE).sample(24, seed=0)
    Y = {"cost": 3 + X[:, 0] - X[:, 1] ** 2, "rate": (9 * X[:, 0] + X[:, 1]).exp()}
    Y["cost"][3], Y["cost"][8] = torch.nan, 1e6
    model = sf.fit_surrogate(X, Y, SQUARE)
    ax, rows = plot_left_out(model, ax=Figure().subplots()), model.left_out()
    _, dots, crosses = (line.get_xydata() for line in ax.lines)
    expected = np.delete(np.hstack([rows.measured[:, :1], rows.mean[:, :1]]), [3, 8], 0)
    assert np.array_equal(dots, expected) and crosses[0, 1] == rows.mean[8, 0]
    assert [text.get_text() for text in ax.texts] == ["row 8: 1e+06"] and ax.get_xlim()[1] < 6
    rates = plot_left_out(model, output="rate", ax=Figure().subplots())
    assert rates.get_xscale() == "log" and rates.get_xlabel() == "measured rate"
    with pytest.raises(ValueError, match="one of"):
        plot_left_out(model, output="yield")
