"""Forbidden combinations, names in constraints, `contains` and the printed table."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.exceptions.errors import InfeasibilityError
from scipy import stats
from torch.testing import assert_close

import botorch_spacefill as sf

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.BotorchWarning")

COLUMNS = {"solvent": ["THF", "MeOH", "DMF"], "x": (0, 1), "T": [40, 60, 80], "y": (0, 1)}
RULES = [{"solvent": ["THF", "MeOH"], "T": 80}, {"solvent": "DMF", "T": 40}]
PAIRS = [(0, 40), (0, 60), (1, 40), (1, 60), (2, 60), (2, 80)]


def pairs(X):
    return list(map(tuple, X[:, [0, 2]].tolist()))


@pytest.mark.sweep(0, 4)
@pytest.mark.parametrize(
    ("options", "odds"),
    [
        ({}, [1] * 6),
        ({"inequality_constraints": [(["x", "y"], [-1, -1], -0.05)]}, [1] * 6),
        ({"inequality_constraints": [(["T", "x"], [1, -100], 0)]}, [4, 6, 4, 6, 6, 8]),
        ({"nonlinear_inequality_constraints": [(lambda x: x["x"] - x["y"], True)]}, [1] * 6),
        ({"cardinality_constraints": [(["x", "y"], 1, 1)]}, [1] * 6),
    ],
)
def test_the_allowed_combinations_keep_their_odds(options, odds):
    space = sf.DesignSpace(COLUMNS, forbidden=RULES, **options)
    found = pairs(X := space.sample(3000, seed=0))
    counts = [found.count(pair) for pair in PAIRS]
    assert sum(counts) == 3000 and space.contains(X).all()
    assert stats.chisquare(counts, np.divide(odds, sum(odds)) * 3000).pvalue > 1e-4
    assert stats.kruskal(*(X[X[:, 0] == code, 3] for code in range(3))).pvalue > 1e-4
    for X in (sf.draw_design(space, 12, seed=0), sf.DesignEngine(space, seed=0).draw(6)):
        assert set(pairs(X)) <= set(PAIRS) and space.contains(X).all()


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(3))
def test_the_other_columns_keep_their_strata(seed):
    X = sf.draw_design(sf.DesignSpace(COLUMNS, forbidden=RULES), 24, seed=seed)
    assert set(pairs(X)) == set(PAIRS)
    for column in (1, 3):
        assert sorted((24 * X[:, column]).long().tolist()) == list(range(24))


def test_integrals_stay_exact():
    space, kernel = sf.DesignSpace(COLUMNS, forbidden=RULES), sf.SquaredExponentialKernel()
    parts = [sf.ProductMeasure(s, [[0], [1]], T, [[0], [1]]) for s, T in PAIRS]
    X = space.sample(5, seed=0)
    expected = sum(sf.potential(X, kernel, part) for part in parts) / 6
    assert_close(sf.potential(X, kernel, space), expected, rtol=1e-12, atol=0)
    result = sf.bayes_quad(lambda X: X[:, 2] / 10 + X[:, 1] ** 2, space, 20, q=10, seed=0)
    assert result.mean.item() == pytest.approx(34 / 6 + 1 / 3, abs=2e-5)


def test_a_finite_space_is_listed():
    columns = {name: COLUMNS[name] for name in ("solvent", "T")}
    space = sf.DesignSpace(columns, forbidden=RULES)
    assert sorted(map(tuple, sf.draw_design(space, 6).tolist())) == PAIRS
    with pytest.raises(ValueError, match="only 6 distinct"):
        sf.draw_design(space, 7)


def test_a_rare_pattern_of_many_columns():
    # Neighbours differ by at most one level: one in 60,000 of the 10^10 combinations.
    far = {v: [w for w in range(10) if abs(w - v) > 1] for v in range(10)}
    rules = [{j: v, j + 1: far[v]} for j, v in itertools.product(range(9), far)]
    space = sf.DesignSpace({f"k{j}": range(10) for j in range(10)}, forbidden=rules)
    X = sf.draw_design(space, 10, seed=0)
    assert X.diff(dim=1).abs().max() == 1 and X.min() <= 1 and X.max() >= 8


def test_absence_may_be_forbidden():
    space = sf.DesignSpace(
        {"base": ["weak", "strong"], "acid": (1, 2), "aid": [None, "a", "b"]},
        optional_dims=["acid", "aid"],
        forbidden=[{"base": "strong", "acid": 0}, {"base": "weak", "aid": "b"}],
    )
    table = space.to_table(space.sample(400, seed=0))
    found = set(zip(table["base"], table["acid"] > 0, table["aid"], strict=True))
    weak = itertools.product(["weak"], [False, True], [None, "a"])
    assert found == {*weak, *itertools.product(["strong"], [True], [None, "a", "b"])}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"forbidden": [{"Solvent": "THF"}]}, InputDataError, "'Solvent'.*'solvent', 'x'"),
        ({"forbidden": [{"solvent": "DMSO"}]}, InputDataError, "'DMSO'.*'THF'"),
        ({"forbidden": [{"T": 70}]}, InputDataError, r"\['T'\] has 70.*40, 60, 80"),
        ({"forbidden": [{"x": (0, 0.5)}]}, InputDataError, "continuous.*nonlinear"),
        ({"forbidden": {"T": 40}}, InputDataError, "list"),
        ({"forbidden": [{}]}, InputDataError, "empty"),
        ({"forbidden": [{"T": [40, 60, 80]}]}, InfeasibilityError, "every combination"),
        ({"forbidden": [{"T": 40}], "fixed_features": {"T": 40}}, InfeasibilityError, "every"),
        ({"log_dims": ["solvent"]}, InputDataError, "'solvent'"),
        ({"fixed_features": {"T": "hot"}}, InputDataError, "'hot'.*real numbers"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        sf.DesignSpace(COLUMNS, **options)


def test_labels_serve_as_codes_do():
    def sample(**options):
        return sf.DesignSpace(COLUMNS, **options).sample(50, seed=0)

    assert torch.equal(sample(fixed_features={"solvent": "DMF"}), sample(fixed_features={0: 2}))
    assert sample(cat_dims={"solvent": ["DMF", "THF"]})[:, 0].unique().tolist() == [0, 2]
    assert set(pairs(sample(forbidden=RULES, fixed_features={"T": 80}))) == {(2, 80)}
    ordered = sf.DesignSpace(COLUMNS, discrete_dims={"solvent": COLUMNS["solvent"]})
    assert (
        not ordered._description.categorical
        and ordered.to_table([[1, 0, 40, 0]]).iloc[0, 0] == "MeOH"
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[0] == 2) | (x[1] + x[3] <= 0.5),
        lambda x: bool(x[0] == 2 or x[1] + x[3] <= 0.5),
        lambda x: np.bool_(x[1].item() + x[3].item() <= 0.5) if x[0] < 2 else 1.0,
        lambda x: x["solvent"] == "DMF" or x[["x", "y"]].sum() <= 0.5,
    ],
)
def test_a_constraint_may_return_booleans(function):
    space = sf.DesignSpace(COLUMNS, nonlinear_inequality_constraints=[(function, True)])
    X = space.sample(500, seed=0)
    assert ((X[:, 0] == 2) | (X[:, 1] + X[:, 3] <= 0.5)).all()
    assert (X[:, 0] == 2).double().mean() == pytest.approx(1 / (1 + 2 / 8), abs=0.04)


def test_contains():
    space = sf.DesignSpace(COLUMNS, forbidden=RULES, equality_constraints=[(["x", "y"], [1, 1], 1)])
    rows = [
        [2, 0.1, 80, 0.9],
        [1, 0.1, 80, 0.9],
        [2, 0.1, 80, 0.8],
        [2, 0.1, 70, 0.9],
        [3, 0.1, 80, 0.9],
        [2, -0.1, 80, 1.1],
    ]
    for dtype in (torch.float32, torch.float64):
        inside = space.contains(torch.tensor(rows, dtype=dtype).reshape(2, 3, 4))
        assert inside.tolist() == [[True, False, False], [False] * 3]
    assert space.contains([["DMF", 0.5, 80, 0.5], ["THF", 0.5, 80, 0.5]]).tolist() == [True, False]
    assert space.contains([]).shape == (0,)


def test_the_table_shows_the_constraints_as_they_were_stated():
    space = sf.DesignSpace(
        {**COLUMNS, "$z$": (0.01, 1), "k": range(1, 101)},
        log_dims=["$z$"],
        cat_dims={"solvent": ["THF", "DMF"]},
        fixed_features={"y": 0.5},
        inequality_constraints=[(["x"], [-2], -1), (["x", "k"], [1, -0.5], -99)],
        equality_constraints=[(["T", "k"], [1, 1], 100)],
        cardinality_constraints=[(["$z$"], 0, 1)],
        nonlinear_inequality_constraints=[(torch.sum, True)],
        forbidden=RULES[:1],
    )
    assert repr(pickle.loads(pickle.dumps(space))).splitlines() == [
        "DesignSpace of 6 columns",
        "  solvent  categories  THF, DMF",
        "  x        range       0 to 1",
        "  T        levels      40, 60, 80",
        "  y        fixed       0.5",
        "  $z$      range       0.01 to 1 (log scale, optional)",
        "  k        levels      1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, ..., 100",
        "Constraints",
        "  2 x <= 1",
        "  x - 0.5 k >= -99",
        "  T + k = 100",
        "  at most 1 present of $z$",
        "  never solvent in (THF, MeOH) with T = 80",
        "  sum(x) >= 0",
    ]
    assert len(repr(sf.DesignSpace([[0] * 500, [1] * 500])).splitlines()) < 50
