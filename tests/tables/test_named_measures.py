"""Every measure carries its columns, and everything that takes points reads them alike."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning, UnsupportedError
from botorch.models import SingleTaskGP
from scipy import stats
from torch.distributions import Normal
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.tables.test_round_trip import SCREEN, ArrowLike, through_a_file

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")

KERNEL = sf.SquaredExponentialKernel()
BOX = {"a": (0, 1), "b": (2, 5)}
RUNS = SCREEN.sample(8, seed=0)


def messy(X):
    """The sheet of some runs: reordered, with results, an empty row and other spellings."""
    table = SCREEN.to_table(X).iloc[:, ::-1].assign(result=1.0).rename(columns={"T": " t"})
    table["solvent"] = table["solvent"].str.upper()
    return through_a_file(table.reindex([0, -1, *range(1, len(X))]))


def fitted(measure, f, n=24):
    X = sf.draw_design(measure, n, seed=0, effort=0.1)
    with pytest.warns():
        return SingleTaskGP(X, f(X)[:, None])


def told(X):
    loop = sf.QuadratureLoop(SCREEN, seed=0)
    loop.tell(X, X["result"] if isinstance(X, pd.DataFrame) else torch.ones(len(X)))
    return loop.X, loop.Y


def pending(kind):
    return lambda X: kind(fitted(SCREEN, lambda X: X[:, 2]), SCREEN, X_pending=X).X_pending


USES = {
    "draw_design": lambda X: sf.draw_design(SCREEN, 3, X_baseline=X, seed=0, effort=0.1),
    "engine": lambda X: sf.DesignEngine(SCREEN, X_baseline=X, seed=0).draw(2),
    "observe": lambda X: sf.DesignEngine(SCREEN, seed=0).observe(X).draw(2),
    "contains": SCREEN.contains,
    "report": lambda X: sf.design_report(X, SCREEN).scores,
    "covering": lambda X: sf.covering_radius(X, SCREEN),
    "mmd": lambda X: sf.squared_mmd(X, KERNEL, SCREEN),
    "imspe": lambda X: sf.imspe(X, KERNEL, SCREEN.discretize(64)),
    "rule": lambda X: sf.quadrature_rule(X, KERNEL, SCREEN).weights,
    "herding": lambda X: sf.herding(KERNEL, SCREEN, 2, X_baseline=X, candidates=RUNS + 0).points,
    "refine": lambda X: sf.refine(X, KERNEL, SCREEN, max_steps=0).points,
    "tell": told,
    "variance": pending(sf.qIntegralVarianceReduction),
    "acquisition": pending(sf.qKernelHerding),
}


@pytest.mark.sweep(0, 7, 13)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.OptimizationWarning")
@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_every_argument_takes_a_sheet(use):
    sheet = messy(RUNS[:5])
    assert_close(use(sheet), use(SCREEN.from_table(sheet)), rtol=0, atol=0)


def test_indices_are_positions_in_the_callers_table():
    sheet = messy(RUNS)
    design = sf.herding(KERNEL, SCREEN, 6, candidates=sheet)
    assert torch.equal(SCREEN.from_table(sheet.iloc[design.indices]), design.points)
    numbers = sheet[[" t", "loading µg"]]
    for design in (sf.coffee_house(numbers), sf.equilibrium_measure(numbers, KERNEL)):
        assert np.array_equal(numbers.iloc[design.indices], design.points)


def test_a_value_beside_an_empty_row_is_not_dropped():
    with pytest.raises(Exception, match="for each of 3 point"):
        sf.QuadratureLoop(SCREEN).tell(messy(RUNS[:3]), [1.0, 2.0, 3.0, 4.0])


@pytest.mark.parametrize(
    "use",
    [
        lambda b: sf.UniformMeasure(b).sample(3, seed=0),
        lambda b: sf.draw_design(b, 4, seed=0),
        lambda b: sf.draw_spacefill_samples(b, 4, 1, seed=0),
        lambda b: sf.energy(KERNEL, b),
        lambda b: sf.projection_design(b, 3, seed=0).points,
        lambda b: sf.refine([[0.5, 3.0]], KERNEL, b, bounds=b).points,
        lambda b: sf.bayes_quad(lambda X: X.prod(1), b, 5, seed=0).mean,
    ],
)
def test_a_mapping_serves_as_bounds(use):
    assert_close(use(BOX), use([[0, 2], [1, 5]]), rtol=0, atol=0)


def test_a_mapping_takes_distributions_and_fixed_values():
    columns = {"k": stats.lognorm(0.5), "s": ["u", "v"], "n": 3, "e": Normal(0.0, 1.0)}
    measure = sf.ProductMeasure(columns)
    table = measure.to_table(sf.draw_design(columns, 8, seed=0))
    assert list(table) == list("ksne") and table["n"].tolist() == [3] * 8
    assert table["s"].value_counts().tolist() == [4, 4]
    assert sorted((8 * stats.lognorm(0.5).cdf(table["k"])).astype(int)) == list(range(8))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: sf.DesignSpace({}), "empty"),
        (lambda: sf.draw_design({}, 2), "empty"),
        (lambda: sf.DesignSpace({"x": []}), r"\['x'\] is empty"),
        (lambda: sf.DesignSpace({"x": (2, 1)}), r"reversed in column\(s\) \['x'\]"),
        (lambda: sf.DesignSpace({"x": (0, np.inf)}), r"\['x'\] holds infinite"),
        (lambda: sf.DesignSpace({"x": ["a", "a"]}), "'a' twice"),
        (lambda: sf.DesignSpace({0: (0, 1)}), "must be names"),
        (lambda: sf.DesignSpace({"x": Normal(0.0, 1.0)}), "mapping with distributions"),
        (lambda: sf.UniformMeasure({"x": [1, 2, 3]}), "'x' has levels"),
        (lambda: sf.draw_design({"x": Normal(torch.zeros(2), 1.0)}, 2), "'x' has 2 dimensions"),
    ],
)
def test_a_bad_mapping_is_refused(use, message):
    with pytest.raises(InputDataError, match=message):
        use()


@pytest.mark.sweep(0, 3, 5)
@pytest.mark.parametrize(
    "derive",
    [
        lambda: sf.ProductMeasure(SCREEN),
        lambda: sf.MixtureMeasure([SCREEN, sf.DiscreteMeasure(RUNS)], [0.5, 0.5]),
        lambda: sf.MixtureMeasure([SCREEN, SCREEN], [0.5, 0.5]).discretize(16),
        lambda: SCREEN.discretize(16),
        lambda: sf.ProductMeasure(Normal(0.0, 1.0), SCREEN)._marginal([1, 2, 3]),
        lambda: copy.deepcopy(SCREEN),
    ],
)
def test_derived_measures_keep_names_labels_and_scales(derive):
    measure = pickle.loads(pickle.dumps(derive()))
    assert measure.names == SCREEN.names and measure._description.logarithmic == [2]
    pd.testing.assert_frame_equal(measure.to_table(RUNS), SCREEN.to_table(RUNS))
    assert measure.to_table(sf.draw_design(measure, 6, seed=0))["solvent"].nunique() == 3
    assert sf.design_report(RUNS, measure).columns == SCREEN.names


def test_labels_that_disagree_are_recoded_or_refused():
    first, second = {"s": ["a", "b"], "x": (0, 1)}, {"s": ["b", "a"], "x": (0, 1)}
    with pytest.raises(InputDataError, match=r"'s' has the labels.*codes do not agree"):
        sf.MixtureMeasure([first, second], [0.5, 0.5])
    rows = sf.DiscreteMeasure(pd.DataFrame({"x": [0.5, 0.25], "s": ["b", "b"]}))
    same = sf.DiscreteMeasure([[1, 0.5], [1, 0.25]])
    assert sf.energy(KERNEL, first, rows) == sf.energy(KERNEL, first, same)


def test_a_subclass_may_have_names_of_its_own():
    class Own(sf.UniformMeasure):
        def __init__(self):
            super().__init__(BOX)
            self.names = ["mine"]

    assert Own().names == ["mine"] and sf.draw_design(Own(), 2).shape == (2, 2)
    with pytest.raises(AttributeError, match="fixed"):
        SCREEN.names = "abc"


def test_a_product_with_an_unnamed_factor_matches_by_name():
    loop = sf.QuadratureLoop(sf.ProductMeasure(pd.DataFrame(BOX), Normal(0.0, 1.0)))
    loop.tell(pd.DataFrame({"noise": [-1.0], "b": 4.0, "a": 0.5}), [1.0])
    with pytest.warns(InputDataWarning, match="read by position"):
        loop.tell(pd.DataFrame({"u": [0.25], "v": 3.0, "w": 2.0}), [1.0])
    with pytest.raises(InputDataError, match=r"lacks columns \['a', 'x3'\]"):
        loop.tell(pd.DataFrame({"b": [3.0], "v": 0.5, "w": 2.0}), [1.0])
    assert loop.X.tolist() == [[0.5, 4, -1], [0.25, 3, 2]]


@pytest.mark.parametrize("store", [False, True])
def test_the_first_tables_names_hold(store):
    inputs, rng = [Normal(0.0, 1.0), stats.norm()], np.random.default_rng(0)
    first, second = (pd.DataFrame(rng.normal(size=(12, 2)), columns=["u", "v"]) for _ in "12")
    loop, engine = sf.QuadratureLoop(inputs, seed=0), sf.DesignEngine(inputs, seed=0)
    loop.tell(first, 10 * first["u"] + first["v"])
    engine.observe(first)
    if store:
        states = loop.state_dict(), engine.state_dict()
        loop, engine = sf.QuadratureLoop(inputs), sf.DesignEngine(inputs)
        loop.load_state_dict(states[0])
        engine.load_state_dict(states[1])
        loop, engine = pickle.loads(pickle.dumps((loop, engine)))
    loop.tell(second[["v", "u"]], 10 * second["u"] + second["v"])
    assert np.array_equal(engine.observe(second[["v", "u"]]).state_dict()["observed"], loop.X)
    totals = sf.sobol_indices(loop.result().surrogate, inputs).total[0]
    assert totals.tolist() == pytest.approx([100 / 101, 1 / 101], abs=1e-3)


def test_a_table_with_names_only_in_column_names():
    table = pd.DataFrame({"b": [3.0, 4.0], "a": [0.5, 0.25]})
    assert_close(sf.potential(ArrowLike(table), KERNEL, BOX), sf.potential(table, KERNEL, BOX))


FOUR = {"c": list("wxyz"), "rate": (1e-4, 1.0)}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("constrained", [False, True])
def test_a_space_in_a_product_keeps_its_strata(constrained):
    columns = {**FOUR, "p": (0, 1), "q": (0, 1)}
    limits = [(["p", "q"], [-1, -1], -1)] * constrained
    space = sf.DesignSpace(columns, log_dims=["rate"], inequality_constraints=limits)
    X = sf.draw_design(product := sf.ProductMeasure(space, Normal(0.0, 1.0)), 24, seed=0)
    assert space.contains(X[:, :4]).all()
    for own in X[X[:, 0].argsort()].reshape(4, 6, 5):
        assert len(own[:, 0].unique()) == 1
        for shares in (own[:, 1].log10() / 4 + 1, torch.special.ndtr(own[:, 4])):
            assert sorted((6 * shares).long().tolist()) == list(range(6))
    engine = sf.DesignEngine(product, X_baseline=X, seed=0)
    assert engine.draw(8)[:, 0].long().bincount().tolist() == [2] * 4
    assert torch.equal(pickle.loads(pickle.dumps(engine)).draw(2), engine.draw(2))
    more = sf.draw_design(product, 8, X_baseline=X, kernel=sf.ProductMaternKernel(), seed=0)
    assert space.contains(more[:, :4]).all() and more[:, 0].long().bincount().tolist() == [2] * 4


def test_a_space_in_a_product_is_modelled_as_it_is_alone():
    def f(X):
        return X.new_tensor([0, 9, -4, 3])[X[:, 0].long()] + X[:, 1].log10() + X[:, 2]

    product = sf.ProductMeasure(sf.DesignSpace(FOUR, log_dims=["rate"]), Normal(0.0, 1.0))
    result = sf.bayes_quad(f, product, 24, q=12, seed=0)
    assert result.mean.item() == pytest.approx(2 - 2, abs=1e-3)
    first = sf.sobol_indices(result.surrogate, product)
    assert first.names == ("c", "rate", "x3")
    variances = torch.tensor([22.5, 16 / 12, 1], dtype=torch.float64)
    assert_close(first.first_order[0], variances / variances.sum(), rtol=0, atol=2e-3)


def test_rounded_doses_are_recorded_as_told():
    space = sf.DesignSpace([[0.1] * 8, [1] * 8], cardinality_constraints=[(range(8), 1, 2)])
    loop = sf.QuadratureLoop(space, seed=0)
    rounded = loop.ask(6).round(decimals=3)
    loop.tell(rounded, rounded.sum(1))
    assert torch.equal(loop.X, rounded) and not len(loop.X_pending)


@pytest.mark.parametrize("form", ["%.4f", "%.3f", "%.6g"])
@pytest.mark.parametrize("space", [SCREEN, sf.UniformMeasure({"a": (0, 1 / 3), "b": (1e5, 2e7)})])
def test_an_engine_knows_its_points_as_they_were_written(space, form):
    engine = sf.DesignEngine(space, seed=0)
    written = space.to_table(engine.draw(4)).map(lambda c: form % c if type(c) is float else c)
    assert not len(engine.observe(written).state_dict()["observed"])


def test_a_true_zero_is_no_rounding_in_a_tiny_box():
    engine = sf.DesignEngine([[0, 0], [1e-4, 1e-4]], seed=0)
    engine.draw(4)
    assert len(engine.observe([[0, 0]]).state_dict()["observed"]) == 1


@pytest.mark.parametrize(
    "use",
    [
        lambda space, X: sf.draw_design(space, 2, X_baseline=X),
        lambda space, X: sf.DesignEngine(space).observe(X),
        lambda space, X: sf.QuadratureLoop(space).tell(X, [1.0, 2.0, 3.0]),
        lambda space, X: sf.herding(KERNEL, space, 2, X_baseline=X),
    ],
)
def test_codes_that_count_from_one_are_pointed_out(use):
    space = sf.DesignSpace({"x": (0, 1), "kind": [0, 1, 2]}, cat_dims={"kind": [0, 1, 2]})
    with pytest.warns(InputDataWarning, match="Column 'kind' of X.* has the value 3"):
        use(space, [[0.1, 1], [0.5, 2], [0.9, 3]])


def test_the_refusal_of_dependent_inputs_names_only_those():
    space = sf.DesignSpace([[0] * 4, [1] * 4], inequality_constraints=[([0, 1], [-1, -1], -1)])
    model = SingleTaskGP(X := space.sample(8, seed=0), X.sum(1, True))
    with pytest.raises(UnsupportedError, match=r"dependent: x1, x2\."):
        sf.sobol_indices(model, space)


def test_inputs_are_averaged_out_by_name():
    model = fitted(SCREEN, lambda X: X.prod(1))
    average, other = (
        sf.marginalize(model, SCREEN, ["T"]),
        sf.marginalize(model, {"T": [40, 60, 80]}, [1]),
    )
    assert_close(average.posterior(SCREEN.to_table(RUNS)).mean, other.posterior(RUNS[:, ::2]).mean)
    with pytest.raises(InputDataError, match="measure of all"):
        sf.marginalize(model, {"T": [40, 60, 80]}, ["T"])
    tied = sf.DesignSpace({**BOX, "c": (0, 1)}, inequality_constraints=[(["a", "c"], [1, 1], 1)])
    with pytest.raises(UnsupportedError, match=r"\['a', 'c'\] may be dependent"):
        sf.marginalize(model, tied, ["a"])


def test_only_the_run_sheet_needs_pandas():
    code = """
import sys; sys.modules["pandas"] = None
import botorch_spacefill as sf
space = sf.DesignSpace({"s": ["a", "b"], "x": (0, 1)})
X = sf.draw_design(space, 2, X_baseline=[{"x": 0.5, "s": "B"}])
try:
    space.to_table(X)
except ModuleNotFoundError as error:
    sys.exit("pip install pandas" not in str(error))
sys.exit(1)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
