import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from matplotlib import pyplot
from matplotlib.collections import PathCollection, PolyCollection
from scipy.special import erf

from botorch_spacefill import (
    DesignSpace,
    GaussianMeasure,
    SquaredExponentialKernel,
    bayes_quad,
    covering_radius,
    design_report,
    herding,
)
from botorch_spacefill.plotting import (
    plot_design,
    plot_pairs,
    plot_potential_gap,
    plot_quadrature,
    plot_scores,
)

matplotlib.use("Agg")

SQUARE = [[0, 0], [1, 1]]
X = np.random.default_rng(0).random((8, 2))
KERNEL = SquaredExponentialKernel(lengthscale=0.2)
BAD_FORMULA, HIDDEN = r"$\nonsense{$", "_private"
PLOTS = {
    "design": plot_design,
    "pairs": lambda *args, **options: plot_pairs(*args, **options)[1, 0],
    "gap": lambda X, space, **options: plot_potential_gap(X, KERNEL, space, **options),
    "scores": plot_scores,
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(ax, kind):
    return [artist for artist in ax.collections if isinstance(artist, kind)][-1]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_design_shows_its_circles_order_and_weights():
    weights, (_, given) = np.arange(8.0) - 2.5, pyplot.subplots()
    ax = plot_design(X, SQUARE, weights=weights, order=True, ax=given)
    markers, ring = drawn(ax, PathCollection), drawn(ax, PolyCollection).get_paths()[3].vertices
    assert ax is given and np.array_equal(markers.get_offsets(), X)
    assert np.linalg.norm(ring - X[3], axis=1) == pytest.approx(covering_radius(X, SQUARE).item())
    assert markers.get_sizes() / markers.get_sizes().max() == pytest.approx(abs(weights) / 4.5)
    assert (markers.get_facecolor() == 1).all(1).tolist() == (weights < 0).tolist()
    assert (ax.texts[2].get_text(), ax.texts[2].xy) == ("3", tuple(X[2]))


def test_circles_are_round_on_a_log_scale():
    space = DesignSpace([[0, 1], [5, 100]], log_dims=[1])
    ax = plot_design([[2.5, 10]], space)
    x, y = drawn(ax, PolyCollection).get_paths()[0].vertices.T
    assert (ax.get_yscale(), ax.get_ylim()) == ("log", (1, 100))
    assert np.hypot(x / 5 - 0.5, np.log10(y) / 2 - 0.5) == pytest.approx(0.5**0.5)


def test_a_design_object_brings_its_weights():
    design = herding(KERNEL, SQUARE, 5, step="frank-wolfe", seed=0)
    sizes = drawn(plot_design(design, SQUARE), PathCollection).get_sizes()
    assert sizes / sizes.sum() == pytest.approx(design.weights.numpy())


def test_pairs_show_each_projection_and_overlay():
    points, cube = np.random.default_rng(0).random((9, 3)), [[0] * 3, [1] * 3]
    axes = plot_pairs(points, cube, labels=["a", "b", "c"], label=HIDDEN)
    assert plot_pairs(2 * points, cube, label=BAD_FORMULA, axes=axes) is axes
    assert np.array_equal(axes[2, 1].lines[0].get_xydata(), points[:, 1:])
    assert axes[1, 1].patches[0].get_data().values.sum() == 9
    reach = 2 * points[:, 1].max()
    assert axes[2, 1].get_xlim() == pytest.approx((-0.07 * reach, 1.07 * reach))
    assert axes[2, 1].get_xlabel() == "b"
    assert legend(axes[0, 2]) == [HIDDEN, BAD_FORMULA]
    axes[0, 0].figure.draw_without_rendering()
    assert plot_pairs(points[:, :1], [[0], [1]], label="one").shape == (1, 1)


def test_pairs_give_categories_their_ticks_and_keep_points_off_the_frame():
    space = DesignSpace(
        [[0, 1e-3, 1e-3, 1], [7, 1, 1, 100]],
        cat_dims={0: [0, 2, 7]},
        discrete_dims={3: [1, 10, 100]},
        log_dims=[1, 2, 3],
        optional_dims=[2],
    )
    points = np.array([[0, 1e-3, 0, 1], [7, 1, 1, 100], [7, 0.1, 1e-3, 10]])
    axes = plot_pairs(points, space)
    assert axes[3, 0].get_xticks().tolist() == [0, 2, 7]
    assert axes[3, 0].get_yticks().tolist() == [1, 10, 100]
    assert [bar.get_height() for bar in axes[0, 0].patches] == [1, 0, 2]
    for row, column in zip(*np.tril_indices(4, -1), strict=True):
        ax = axes[row, column]
        shown = (ax.transData + ax.transAxes.inverted()).transform(points[:, [column, row]])
        assert shown.min() > 0.04 and shown.max() < 0.96


def test_the_potential_gap_matches_its_closed_form():
    x, gap = plot_potential_gap([[0.3]], KERNEL, [[0], [1]], weights=[2.0]).lines[1].get_data()
    potential = 0.2 * (np.pi / 2) ** 0.5 * (erf(x / 0.08**0.5) + erf((1 - x) / 0.08**0.5))
    assert gap == pytest.approx(2 * np.exp(-((x - 0.3) ** 2) / 0.08) - potential, abs=1e-12)


def test_the_map_of_the_gap_peaks_at_a_lone_point():
    contours = plot_potential_gap([[0.2, 0.7]], KERNEL, SQUARE).collections[0]
    top = [path for path in contours.get_paths() if len(path)][-1]
    assert top.vertices.mean(0) == pytest.approx([0.2, 0.7], abs=0.03)


def test_scores_are_those_of_the_report_and_the_reference_is_drawn_once():
    ax = plot_scores(X, SQUARE, score="packing radius", label=HIDDEN)
    plot_scores(
        lambda n: X[-n:], SQUARE, score="packing radius", sizes=[3], label=BAD_FORMULA, ax=ax
    )
    reference, first, second = (line.get_xydata()[-1].tolist() for line in ax.lines)
    report = design_report(X, SQUARE)
    assert first == [8, report.scores["packing radius"]]
    assert reference == [8, report.reference["packing radius"]]
    assert second == [3, design_report(X[-3:], SQUARE).scores["packing radius"]]
    assert legend(ax) == ["Sobol'", HIDDEN, BAD_FORMULA]
    ax.figure.draw_without_rendering()


def test_a_quadrature_run_shows_its_history_and_band():
    result = bayes_quad(lambda X: (3 * X[:, 0]).sin(), [[0], [1]], 8, seed=0)
    ax = plot_quadrature(result, truth=0.66, level=0.5, label=BAD_FORMULA)
    lower, upper = result.history.interval(0.5)
    band = drawn(ax, PolyCollection).get_paths()[0].vertices[:, 1]
    assert ax.lines[0].get_xydata()[-1].tolist() == [8, result.mean.item()]
    assert set(band) == {*lower.tolist(), *upper.tolist()}
    assert legend(ax) == [BAD_FORMULA, "50% credible band", "true value"]
    ax.figure.draw_without_rendering()


def test_a_quadrature_run_shows_one_of_several_outputs():
    result = bayes_quad(lambda X: torch.cat([X, X**2], 1), [[0], [1]], 6, seed=0)
    ax = plot_quadrature(result, output=1)
    assert ax.lines[0].get_ydata().tolist() == result.history.mean[:, 1].tolist()
    with pytest.raises(ValueError, match="output"):
        plot_quadrature(result, output=2)


@pytest.mark.parametrize("name", ["design", "pairs", "gap"])
def test_column_names_stay_plain_text(name):
    ax = PLOTS[name](pd.DataFrame(X, columns=[BAD_FORMULA, HIDDEN]), SQUARE)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (BAD_FORMULA, HIDDEN)
    ax.figure.draw_without_rendering()  # Read as a formula, the label would raise here.


@pytest.mark.parametrize("name", ["design", "pairs", "gap"])
@pytest.mark.parametrize(
    ("points", "space"),
    [
        (X[:0], SQUARE),
        (torch.zeros(3, 2, requires_grad=True), [[0, 0], [0, 1e-15]]),
        (X, GaussianMeasure([0, 0], [1, 4])),
        ([[0.0, 0.5]], DesignSpace(SQUARE, cat_dims={0: [0, 1]})),
    ],
    ids=["empty", "flat", "unbounded", "categories"],
)
def test_unusual_designs_stay_in_view(name, points, space):
    ax = PLOTS[name](points, space)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert np.isfinite([left, right, bottom, top]).all() and left < right and bottom < top
    assert all(left <= x <= right and bottom <= y <= top for x, y in points)


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_bad_points_are_refused_before_a_figure_is_opened(plot):
    with pytest.raises(InputDataError, match="NaN"):
        plot([[0.5, np.nan]], SQUARE)
    with pytest.raises(BotorchTensorDimensionError, match="columns"):
        plot(np.zeros((4, 3)), SQUARE)
    with pytest.raises(ValueError, match="limit"):
        plot(torch.zeros(1, 2).expand(10**9, 2), SQUARE)
    assert not pyplot.get_fignums()


def test_options_are_checked():
    with pytest.raises(BotorchTensorDimensionError, match="plot_pairs"):
        plot_design(np.zeros((4, 3)), [[0] * 3, [1] * 3])
    with pytest.raises(ValueError, match="2 names"):
        plot_design(X, SQUARE, labels="xy")
    with pytest.raises(ValueError, match="axis gap"):
        plot_scores(X, SQUARE, score="energy distance")
    with pytest.raises(ValueError, match="limit of 8"):
        plot_scores(X, SQUARE, sizes=[9])


def test_plots_use_names_and_labels_and_count_equal_points():
    space = DesignSpace({"$s": ["a_$b", "c"], "T": {40, 60}, "x": (0, 1)})
    points = [[0, 40, 0.1], [0, 40, 0.2], [0, 40, 0.3], [1, 60, 0.4], [1, 40, 0.5]]
    axes = plot_pairs(points, space)
    assert [ax.get_xlabel() for ax in axes[-1]] == ["$s", "T", "x"]
    assert [tick.get_text() for tick in axes[2, 0].get_xticklabels()] == ["a_$b", "c"]
    assert [(text.get_text(), tuple(text.xy)) for text in axes[1, 0].texts] == [("3", (0, 40))]
    assert [bar.get_height() for bar in axes[1, 1].patches] == [4, 1]
    axes[0, 0].figure.canvas.draw()
    ax = plot_design([["c", 0.5]], {"s": ["$a$^", "c"], "x": (0, 1)})
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["$a$^", "c"]
    ax.figure.canvas.draw()
