import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchError
from botorch.models import SingleTaskGP
from matplotlib import pyplot
from scipy import stats

import botorch_spacefill as sf
from botorch_spacefill.plotting import plot_distribution, plot_main_effects, plot_sobol_indices
from tests.plotting.test_plotting import BAD_FORMULA, HIDDEN
from tests.quadrature import models
from tests.quadrature.models import BOUNDS

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@torch.no_grad()
def test_a_main_effect_and_its_band_match_dense_quadrature():
    model = models.single(m=2)
    ax = plot_main_effects(model, BOUNDS, dims=[1], output=1, level=0.9)[0]
    (x, y), outline = ax.lines[1].get_xydata()[30], ax.collections[0].get_paths()[0].vertices
    held = torch.tensor([x]), torch.ones(1).double()
    mean, variance = (part[1].item() for part in models.dense(model, *models.grid(None, held)))
    reach = 1.6448536 * variance**0.5
    assert y == pytest.approx(mean)
    assert np.unique(outline[outline[:, 0] == x, 1]) == pytest.approx([mean - reach, mean + reach])
    assert ax.lines[0].get_ydata()[0] == pytest.approx(models.dense(model, *models.grid())[0][1])


def test_levels_get_marks_and_one_input_is_the_model_itself():
    model, measure, _ = models.case("mixed")
    assert plot_main_effects(model, measure)[1].get_xticks().tolist() == models.LEVELS.tolist()
    X = models.points(4)[:, :1]
    model = SingleTaskGP(X, X.sin())
    curve = torch.tensor(plot_main_effects(model, BOUNDS[:, :1])[0].lines[1].get_xydata())
    torch.testing.assert_close(curve[:, 1:], model.posterior(curve[:, :1]).mean)


def test_the_bars_are_the_indices_in_order_of_their_totals():
    indices = sf.sobol_indices(models.single(), BOUNDS)
    ax, order = plot_sobol_indices(indices), indices.total[0].argsort(descending=True)
    expected = (
        *indices.first_order[0, order],
        *indices.total[0, order],
        indices.second_order[0, 0, 1],
    )
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([*map(float, expected)])
    assert [tick.get_text() for tick in ax.get_yticklabels()][:2] == [f"x{j + 1}" for j in order]


def test_names_stay_text():
    model, bounds = models.single(), pd.DataFrame(BOUNDS.numpy(), columns=[BAD_FORMULA, HIDDEN])
    panels, bars = (
        plot_main_effects(model, bounds),
        plot_sobol_indices(sf.sobol_indices(model, bounds)),
    )
    for ax in (panels[0], bars):
        ax.figure.canvas.draw()
    assert [ax.get_xlabel() for ax in panels] == [BAD_FORMULA, HIDDEN]
    assert {BAD_FORMULA, HIDDEN} <= {tick.get_text() for tick in bars.get_yticklabels()}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
def test_an_ensemble_is_drawn_as_its_mixture():
    model = models.fully_bayesian()
    x, y = plot_main_effects(model, BOUNDS)[0].lines[1].get_xydata()[7]
    assert y == pytest.approx(sf.integrate(model, [[x, 0.5], [x, 3.0]]).mixture_mean.item())
    indices = sf.sobol_indices(model, BOUNDS, num_samples=256)
    widths = sorted(bar.get_width() for bar in plot_sobol_indices(indices).patches[2:4])
    assert widths == pytest.approx(sorted(indices.total.mean(0)[0].tolist()))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plot_main_effects(models.single(3), BOUNDS), "batch shape"),
        (lambda: plot_main_effects(models.single(), BOUNDS, output=1), "output"),
        (lambda: plot_main_effects(models.single(), BOUNDS, level=95), "level"),
        (lambda: plot_main_effects(models.single(), BOUNDS, dims=[]), "empty"),
        (lambda: plot_sobol_indices(models.single()), "sobol_indices"),
    ],
)
def test_bad_input_leaves_no_figure(call, words):
    with pytest.raises((BotorchError, TypeError, ValueError), match=words):
        call()
    assert not pyplot.get_fignums()


def test_the_whiskers_are_the_intervals():
    indices = sf.sobol_indices(models.single(), BOUNDS)
    ax, order = plot_sobol_indices(indices, level=0.8), indices.total[0].argsort(descending=True)
    found = np.array(ax.collections[1].get_segments())[..., 0]
    assert (
        pytest.approx(np.array([end.total[0, order] for end in indices.interval(0.8)])) == found.T
    )
    assert not plot_sobol_indices(indices, level=None).collections


def test_main_effects_in_a_mixture_are_the_conditional_means():
    space = sf.DesignSpace(
        {**dict.fromkeys("abc", (0, 1)), "gas": ["N2", "Ar"]},
        equality_constraints=[(list("abc"), [1, 1, 1], 1)],
    )
    X = sf.draw_design(space, 24, seed=0)
    model = sf.fit_surrogate(X, X @ X.new_tensor([3, 1, 0, 1]), space, noisy=False)
    axes = plot_main_effects(model, space)
    # The other two ingredients share what is left equally.
    for ax, own, others in zip(axes, (3, 1, 0), (0.5, 1.5, 2), strict=False):
        x, y = ax.lines[1].get_xydata().T
        assert y == pytest.approx(own * x + others * (1 - x) + 0.5, abs=0.08)
    assert axes[3].lines[1].get_ydata() == pytest.approx([4 / 3, 7 / 3], abs=0.02)
    assert [tick.get_text() for tick in axes[3].get_xticklabels()] == ["N2", "Ar"]


def test_a_log_normal_axis_starts_at_the_half_percent_quantile():
    laws = [stats.lognorm(0.8), stats.gamma(2)]
    X = sf.draw_design(laws, 16, seed=0)
    model = sf.fit_surrogate(X, X[:, 0].log() + X[:, 1], laws, noisy=False)
    axes = plot_main_effects(model, laws)
    for ax, law in zip(axes, laws, strict=True):
        assert ax.lines[1].get_xdata()[[0, -1]] == pytest.approx(law.ppf([0.005, 0.995]), rel=1e-3)
    x, y = axes[0].lines[1].get_xydata().T
    assert axes[0].get_xscale() == "log" and y == pytest.approx(np.log(x) + 2, abs=1e-3)


@pytest.mark.parametrize("tails", [False, True])
def test_the_distribution_function_and_its_band(tails):
    X = sf.draw_design(law := stats.norm(), 8, seed=0)
    model = sf.fit_surrogate(X, {"first": -X[:, 0], BAD_FORMULA: 2 * X[:, 0]}, law, noisy=False)
    ax = plot_distribution(sf.propagate(model, law), output=1, tails=tails, label=HIDDEN)
    (x, y), band = ax.lines[0].get_xydata().T, ax.collections[0].get_paths()[0].vertices
    assert y == pytest.approx(law.cdf(x / 2), abs=1e-3) and ax.get_xlabel() == BAD_FORMULA
    lower, upper = np.unique(band[band[:, 0] == x[150], 1])
    assert lower < y[150] < upper
    ax.figure.canvas.draw()
    with pytest.raises(TypeError, match="propagate"):
        plot_distribution(model)
