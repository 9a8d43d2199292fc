"""Named columns wherever two tables meet, and select_subset on the tables that people have."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError
from scipy import sparse, stats
from scipy.spatial.distance import cdist
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.generators._pool.candidates import Pool
from botorch_spacefill.generators._pool.features import raw_features
from botorch_spacefill.generators._pool.selection import energy_distance, with_marginals

BOUNDS = pd.DataFrame({"a": [0.0, 1], "b": [2.0, 5], "c": [-1.0, 0]})
POINTS = pd.DataFrame(sf.UniformMeasure(BOUNDS).sample(40, seed=0).numpy(), columns=list("abc"))
KERNEL = sf.SquaredExponentialKernel()


def told(X):
    loop = sf.QuadratureLoop(BOUNDS, seed=0)
    pickle.loads(pickle.dumps(loop)).tell(X, np.arange(len(X)))
    loop.tell(X, np.arange(len(X)))
    return loop.X


USES = {
    "draw_design": lambda X: sf.draw_design(sf.DesignSpace(BOUNDS), 2, X_baseline=X, seed=0),
    "observe": lambda X: (
        pickle.loads(pickle.dumps(sf.DesignEngine(BOUNDS, seed=0))).observe(X).draw()
    ),
    "baseline": lambda X: (
        sf.DesignEngine(BOUNDS.values, X_baseline=POINTS[9:], seed=0).observe(X).draw()
    ),
    "select_subset": lambda X: sf.select_subset(POINTS, 4, X_baseline=X, seed=0),
    "report": lambda X: sf.design_report(X, BOUNDS).scores,
    "covering": lambda X: sf.covering_radius(X, sf.DiscreteMeasure(POINTS)),
    "mmd": lambda X: sf.squared_mmd(X, KERNEL, BOUNDS),
    "imspe": lambda X: sf.imspe(X, KERNEL, BOUNDS),
    "potential": lambda X: sf.potential(X, KERNEL, sf.GaussianMeasure(POINTS.mean(), POINTS.cov())),
    "product": lambda X: sf.potential(
        X, KERNEL, sf.ProductMeasure(BOUNDS[["a"]], BOUNDS[["b", "c"]])
    ),
    "energy": lambda X: sf.energy(KERNEL, BOUNDS, sf.DiscreteMeasure(X)),
    "mixture": lambda X: sf.energy(
        KERNEL, sf.MixtureMeasure([BOUNDS, sf.DiscreteMeasure(X)], [1, -1])
    ),
    "covariance": lambda X: sf.GaussianMeasure(POINTS.mean(), X.cov()).covariance,
    "rule": lambda X: sf.quadrature_rule(X, KERNEL, BOUNDS).weights,
    "candidates": lambda X: sf.herding(KERNEL, BOUNDS, 3, candidates=X).points,
    "herding": lambda X: (
        sf.herding(KERNEL, BOUNDS.values, 3, candidates=POINTS, X_baseline=X).points
    ),
    "coffee_house": lambda X: sf.coffee_house(POINTS, 3, X_baseline=X).indices,
    "center": lambda X: sf.coffee_house(POINTS, 3, center=X.iloc[0]).indices,
    "refine": lambda X: sf.refine(POINTS[9:11], KERNEL, BOUNDS.values, X_baseline=X).points,
    "spectral": lambda X: sf.SpectralModel(KERNEL, BOUNDS, 4).features(X),
    "tell": told,
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_columns_are_matched_by_name_and_other_names_are_listed(use):
    assert_close(use(POINTS[:5][["c", "a", "b"]]), use(POINTS[:5]))
    assert_close(use(POINTS[:5].rename(columns={"b": " B"})), use(POINTS[:5]))
    with pytest.raises(InputDataError, match=r"lacks columns \['b'\].*unknown columns \['z'\]"):
        use(POINTS[:5].rename(columns={"b": "z"}))


def test_arrays_and_default_labels_go_by_position():
    expected = sf.squared_mmd(POINTS, KERNEL, BOUNDS)
    for X in (POINTS.values, pd.DataFrame(POINTS.values)):
        assert sf.squared_mmd(X, KERNEL, BOUNDS) == expected
    shuffled = pd.DataFrame(POINTS.values)[[2, 0, 1]]
    assert_close(sf.squared_mmd(shuffled, KERNEL, pd.DataFrame(BOUNDS.values)), expected)


@pytest.mark.parametrize("text", [False, True])
def test_no_row_that_was_run_is_chosen_again(text):
    pool = pd.DataFrame(
        np.random.default_rng(0).random((80, 3)) * [1, 10, 100], columns=list("xyz")
    )
    pool = pool.assign(kind=list("uvw") * 26 + ["u", "v"]) if text else pool
    rows = sf.select_subset(pool, 40, X_baseline=pool[:40][pool.columns[::-1]], seed=0)
    assert sorted(rows.tolist()) == list(range(40, 80))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_categories_get_their_shares(dtype):
    rng = np.random.default_rng(0)
    kinds = pd.Series(rng.permutation(["p"] * 600 + ["q"] * 300 + ["r"] * 100), dtype=dtype)
    pool = pd.DataFrame({"x": rng.random(1000), "kind": kinds, "flag": np.arange(1000) < 250})
    chosen = pool.iloc[sf.select_subset(pool, 20, seed=0)]
    assert chosen["kind"].value_counts().to_dict() == {"p": 12, "q": 6, "r": 2}
    assert chosen["flag"].sum() == 5


def test_a_baseline_counts_towards_the_shares_and_may_have_other_categories():
    pool = pd.DataFrame({"x": np.linspace(0, 1, 90), "kind": list("pqr") * 30})
    old = pd.DataFrame({"kind": list("pppps"), "x": [0.1, 0.35, 0.6, 0.85, 0.5]})
    chosen = pool.iloc[sf.select_subset(pool, 8, X_baseline=old, seed=0)]
    assert chosen["kind"].value_counts().to_dict() == {"q": 4, "r": 4}


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.0, np.nan, 2.0], "missing"),
        (pd.array([1, pd.NA, 2], dtype="Int64"), "missing"),
        (pd.array([True, pd.NA, False], dtype="boolean"), "missing"),
        (["a", None, "b"], "missing"),
        (pd.Categorical(["a", None, "b"]), "missing"),
        ([1.0, np.inf, 2.0], "infinite"),
        (pd.date_range("2020-01-01", periods=3), "real numbers"),
        ([1j, 2, 3], "real numbers"),
    ],
)
@pytest.mark.parametrize("use", [lambda X: sf.select_subset(X, 2), sf.packing_radius])
def test_a_complaint_names_the_column(column, message, use):
    with pytest.raises(InputDataError, match=rf"Column '\$dose' of .*{message}"):
        use(pd.DataFrame({"fine": [1.0, 2, 3], "$dose": column}))


def test_other_complaints_name_the_column_too():
    names = pd.DataFrame({"x": range(3000), "id": map(str, range(3000))})
    with pytest.raises(ValueError, match="column 'id' has 3,000"):
        sf.select_subset(names, 2)
    with pytest.raises(InputDataError, match="Column 'id' of pool must hold real numbers"):
        sf.select_subset(names, 2, kernel=KERNEL)
    with pytest.raises(InputDataError, match=r"reversed in column\(s\) \['b'\]"):
        sf.draw_design(BOUNDS.assign(b=[5, 2]), 2)


def distances(pool, rows):
    return np.array([stats.ks_2samp(own[rows], own, method="asymp").statistic for own in pool.T])


@pytest.mark.parametrize("copies", [1, 6])
def test_every_column_is_closer_than_in_random_rows_whatever_its_tail(copies):
    rng, shape = np.random.default_rng(copies), (4000, copies)
    pool = np.hstack(
        [rng.lognormal(0, 2, shape), rng.normal(size=shape), rng.standard_cauchy(shape)]
    )
    random = np.median([distances(pool, rng.choice(4000, 20, replace=False)) for _ in range(20)], 0)
    assert (distances(pool, sf.select_subset(pool, 20, seed=0)) < random).all()


def test_small_clusters_keep_their_rows():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, 2], [1860, 70, 70])
    pool = rng.normal(size=(2000, 4)) + 9 * np.eye(4)[labels] * (labels > 0)[:, None]
    assert np.bincount(labels[sf.select_subset(pool, 30, seed=0)]).tolist() == [28, 1, 1]


def test_the_marginal_term_is_the_sum_of_absolute_differences():
    points = torch.randint(5, (60, 4)).double()
    pool = Pool(points, None, 64, 0, raw_features(4, points.device))
    joint = energy_distance(pool)
    both, gaps = with_marginals(joint, pool), cdist(pool.points, points, "cityblock")
    assert_close(2 * (joint.potential - both.potential), torch.tensor(gaps.mean(1)))
    assert_close(2 * (joint.row(points[0]) - both.row(points[0])), torch.tensor(gaps[:, 0]))


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    ("rows", "bits", "form"),
    [(2000, 2048, np.asarray), (2000, 2048, sparse.csr_matrix), (400, 16_384, sparse.coo_array)],
)
def test_fingerprints_come_from_every_family(rows, bits, form):
    rng = np.random.default_rng(0)
    families = rng.permutation(rows) % 30
    pool = (rng.random((30, bits)) < 0.05)[families] ^ (rng.random((rows, bits)) < 0.01)
    chosen = sf.select_subset(form(pool), 30, seed=0)
    assert len(set(families[chosen])) >= 29
    if rows == 400:
        more = sf.select_subset(form(pool), 5, X_baseline=form(pool[chosen]), seed=0)
        assert not set(more.tolist()) & set(chosen.tolist())


def test_sparse_pools_are_checked():
    with pytest.raises(ValueError, match="16,385, past the limit"):
        sf.select_subset(sparse.csr_array((5, 16_385)), 2)
    with pytest.raises(InputDataError, match="pool holds NaN"):
        sf.select_subset(sparse.csr_array([[np.nan], [1]]), 1)


def test_a_test_set_follows_a_table_with_equal_rows():
    pool = (np.random.default_rng(0).random((2000, 9)) < 0.2) * 1.0
    rows = sf.select_subset(pool, 200, allow_repeats=True, seed=0)
    assert len(rows.unique()) == 200 and abs(pool[rows].mean(0) - pool.mean(0)).max() < 0.011
    with pytest.raises(ValueError, match=r"allow_repeats=True.*Recipes"):
        sf.select_subset(pool, 600)


def test_with_repeats_each_old_point_uses_up_one_copy():
    pool = torch.tensor([[0.0], [0], [0], [1]])
    rows = sf.select_subset(pool, 2, X_baseline=[[0], [1]], allow_repeats=True)
    assert len(rows.unique()) == 2 and not pool[rows].any()


def test_pandas_is_not_needed():
    code = "import sys; sys.modules['pandas'] = None; import botorch_spacefill as sf\n"
    subprocess.run([sys.executable, "-c", code + "sf.select_subset([[0], [1]], 1)"], check=True)
