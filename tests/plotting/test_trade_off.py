import pytest
from matplotlib.figure import Figure

import botorch_spacefill as sf
from botorch_spacefill.plotting import plot_trade_off


def test_the_pareto_set_the_other_runs_and_the_limit():
    runs = {
        "x": [1, 2, 3, 4, 5, 6, 7],
        "gain": [0, 5, 8, 9, 8, 5, 0],
        "cost": [1, 2, 3, 4, 5, 6, 7],
    }
    space = {"x": (1, 7)}
    model = sf.fit_surrogate(runs, ["gain", "cost"], space, noisy=False)
    goals = {"maximize": "gain", "minimize": "cost", "limits": {"gain": (1, None)}}
    ax = plot_trade_off(model, space, ax=Figure().subplots(), **goals)
    front, limit = ax.lines
    assert front.get_xydata().round(2).tolist() == [[9, 4], [8, 3], [5, 2]]
    others, missed = (each.get_offsets()[:, 1].round(2).tolist() for each in ax.collections[:2])
    assert (others, missed, limit.get_xdata()[0]) == ([5, 6], [1, 7], 1)
    with pytest.raises(ValueError, match="two outputs"):
        plot_trade_off(model, space, maximize="gain")
