import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    GaussianMeasure,
    ProductMeasure,
    covering_radius,
    design_report,
)

SQUARE = np.array([[0.0, 0.0], [1.0, 1.0]])
X = np.random.default_rng(0).random((16, 2))


def test_scores_on_a_box_match_their_definitions():
    line = np.linspace(0, 1, 20001)[:, None]
    gaps = [cdist(line, column[:, None]).min(1).max() for column in X.T]
    assert design_report(X, SQUARE).scores == {
        "covering radius": covering_radius(X, SQUARE).item(),
        "packing radius": pytest.approx(pdist(X).min() / 2),
        "discrepancy": pytest.approx(qmc.discrepancy(X) ** 0.5),
        "axis gap": pytest.approx(np.mean(gaps), abs=3e-5),
    }


def test_the_reference_is_typical_of_sobol_points_and_follows_the_seed():
    report = design_report(X, SQUARE)
    typical = np.median([qmc.discrepancy(qmc.Sobol(2, seed=s).random(16)) for s in range(50)])
    assert report.reference["discrepancy"] == pytest.approx(typical**0.5, rel=0.1)
    assert report == design_report(X, SQUARE) != design_report(X, SQUARE, seed=1)


def test_units_log_scales_and_fixed_columns_do_not_matter():
    def move(unit):
        return np.c_[1e-15 * unit[:, 0], np.full(len(unit), 7.0), 10 ** (6 * unit[:, 1] - 3)]

    plain = design_report(X, SQUARE)
    moved = design_report(move(X), DesignSpace(move(SQUARE), log_dims=[2]))
    wide = design_report(1e15 * X - 3e15, 1e15 * SQUARE - 3e15)
    assert moved.scores == pytest.approx(plain.scores) and wide.scores == pytest.approx(
        plain.scores
    )
    assert wide.reference == pytest.approx(plain.reference)


def test_points_outside_the_box_serve_only_what_is_nearest_to_them():
    scores = design_report([[-5.0], [0.5], [1.2]], [[0], [1]]).scores
    assert scores["axis gap"] == scores["covering radius"] == 0.5


def test_the_table_shows_the_numbers_and_marks_estimates():
    report = design_report(torch.rand(8, 4), [[0] * 4, [1] * 4])
    header, covering, packing, *_, note = str(report).splitlines()
    assert "Sobol'" in header and note == "* estimated" and report.estimated == ("covering radius",)
    assert covering.startswith("covering radius *") and packing.endswith("higher")
    score, reference, ratio = map(float, packing.split()[2:5])
    assert score == pytest.approx(report.scores["packing radius"], rel=1e-3)
    assert ratio == pytest.approx(score / reference, abs=0.01)


def test_a_constrained_space_is_compared_with_random_feasible_points():
    triangle = DesignSpace(SQUARE, inequality_constraints=[([0, 1], [-1.0, -1.0], -1.0)])
    sample = np.random.default_rng(0).dirichlet([1, 1, 1], 3000)[:, :2]
    report = design_report([[0.1, 0.1], [0.1, 0.2]], triangle)
    own, mutual = pdist(sample).mean(), cdist([[0.1, 0.1], [0.1, 0.2]], sample).mean()
    assert report.reference_name == "random"
    assert report.scores["energy distance"] == pytest.approx(2 * mutual - own - 0.05, rel=0.05)
    assert report.scores["covering radius"] == pytest.approx(0.82**0.5, rel=1e-6)


def test_categories_are_one_apart_whatever_their_codes():
    space = DesignSpace([[0], [100]], cat_dims={0: [0, 1, 100]})
    report = design_report([[0], [1]], space)
    expected = {"covering radius": 1, "packing radius": 0.5, "energy distance": 1 / 6}
    assert report.scores == pytest.approx(expected) and not report.estimated
    assert covering_radius([[0], [1]], space).item() == pytest.approx(1)


def test_scores_that_do_not_exist_are_left_out():
    assert list(design_report(X, GaussianMeasure([0, 0], [1, 4])).scores) == [
        "packing radius",
        "energy distance",
    ]
    assert "packing radius" not in design_report(X[:1], SQUARE).scores
    assert set(design_report([[2.0], [2.0]], [[2.0], [2.0]]).scores.values()) == {0}


def test_a_signed_measure_is_refused():
    with pytest.raises(InputDataError, match="probability"):
        design_report(X, DiscreteMeasure(X[:2], [2.0, -1.0]))


def test_infeasible_rows_are_counted():
    space = DesignSpace([[0, 0], [1, 1]], inequality_constraints=[([0, 1], [-1, -1], -1)])
    X = space.sample(20, seed=0)
    X[2] = X.new_tensor([0.1, 0.9]).float()  # On the boundary, to rounding.
    assert design_report(X, space).infeasible == 0
    assert "infeasible" not in repr(design_report(X, space))
    X[:2] = X.new_tensor([[0.9, 0.9], [-0.1, 0.5]])
    report = design_report(X, space)
    assert report.infeasible == 2 and "infeasible rows: 2" in repr(report)
    assert design_report(X, [[0, 0], [1, 1]]).infeasible == 1
    assert design_report(X[:, [0, 1, 1]], ProductMeasure(space, [[0], [1]])).infeasible == 2
    levels = DesignSpace([[0], [4]], discrete_dims={0: [0, 2, 4]})
    assert design_report([[0], [1], [4]], levels).infeasible == 1


def test_a_pool_serves_as_the_space():
    pool = pd.DataFrame(torch.rand(50, 3, dtype=torch.float64).numpy(), columns=["a", "b", "c"])
    expected = design_report(pool.values[:8], DiscreteMeasure(pool.values))
    assert design_report(pool[["c", "a", "b"]][:8], pool).scores == expected.scores
    assert design_report(pool.values[:8], pool.values).scores == expected.scores
