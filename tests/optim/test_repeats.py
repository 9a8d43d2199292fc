"""optimize_acqf_space proposes no point that has been run, until the space runs out."""

import itertools
import warnings
from collections import Counter

import pandas as pd
import pytest
import torch
from botorch import acquisition, models
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.penalized import PenalizedAcquisitionFunction
from botorch.exceptions import InputDataError, OptimizationWarning
from botorch.models.deterministic import PosteriorMeanModel
from botorch.models.transforms import Normalize
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_spacefill as sf
from botorch_spacefill import DesignSpace, optimize_acqf_space
from tests.optim.test_optimize import Formula, improvement

pytestmark = [
    pytest.mark.filterwarnings("error:The space is exhausted"),
    pytest.mark.filterwarnings("ignore:Data .input features."),
]

LEVELS = {"a": [1 / 3, 2 / 3, 1.0], "T": [40, 60, 80]}
SPACE = DesignSpace(LEVELS)
ALL = torch.tensor(list(itertools.product(*LEVELS.values())), dtype=torch.float64)
RUN, NEW = ALL[3:], ALL[:3]  # Every model prefers the runs to the new points.
Y = RUN[:, :1] + RUN[:, 1:] / 100


def rows(X):
    return Counter(map(tuple, X.tolist()))


def gp(X=RUN, Y=Y, kind=models.SingleTaskGP, **options):
    return kind(X, Y, input_transform=Normalize(X.shape[-1]), **options)


class Seeking(acquisition.AcquisitionFunction):
    """It wants the largest points, whatever its model says."""

    def forward(self, X):
        return X.sum((-2, -1))


def conditioned(model):
    model.posterior(RUN)
    return model.condition_on_observations(RUN[3:], Y[3:].expand(-1, model.num_outputs))


def with_task(X, task):
    return torch.cat([X, torch.full_like(X[:, :1], task)], 1)


MODELS = {
    "in training mode": gp,
    "in evaluation mode": lambda: gp().eval(),
    "without a transform": lambda: models.SingleTaskGP(RUN, Y),
    "of two outputs": lambda: gp(Y=Y.expand(-1, 2)).eval(),
    "in float32": lambda: gp().float().eval(),
    "of a rounded sheet": lambda: gp(RUN.round(decimals=3)),
    "conditioned": lambda: conditioned(gp(RUN[:3], Y[:3])),
    "of two outputs, conditioned": lambda: conditioned(gp(RUN[:3], Y[:3].expand(-1, 2))),
    "a list": lambda: models.ModelListGP(gp(RUN[:4], Y[:4]).eval(), gp(RUN[2:], Y[2:])),
    "within another": lambda: PosteriorMeanModel(gp()),
    "variational": lambda: gp(kind=models.SingleTaskVariationalGP),
    "of two tasks": lambda: models.MultiTaskGP(
        torch.cat([with_task(RUN, 1), with_task(NEW, 0)]), ALL[:, :1], -1, output_tasks=[1]
    ),
    "a surrogate, conditioned": lambda: conditioned(sf.fit_surrogate(RUN[:3], Y[:3], SPACE)),
    "a surrogate with failures": lambda: sf.fit_surrogate(RUN, Y.where(Y < 1.5, torch.nan), SPACE),
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.filterwarnings("ignore::botorch.exceptions.UserInputWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_runs_of_any_model_are_left_out_and_its_mode_is_kept(name):
    function = Seeking(MODELS[name]())
    modes = [part.training for part in function.modules()]
    for space in (SPACE, ALL):
        assert rows(optimize_acqf_space(function, space, 3)[0]) == rows(NEW)
    best = ALL[5 if "failures" in name else -1]  # The largest point is among the failures.
    assert torch.equal(optimize_acqf_space(function, SPACE, 1, allow_repeats=True)[0][0], best)
    assert modes == [part.training for part in function.modules()]


def test_a_loop_through_run_sheets_runs_each_point_once(tmp_path):
    space = DesignSpace({"solvent": ["THF", "MeOH", "DMF"], "T": [40, 60, 80], "k": range(4)})
    X = sf.draw_design(space, 12, seed=0)
    for seed in range(3):
        runs = space.to_table(X).eval("y = T - 9 * (k - 1) ** 2")
        runs.to_csv(tmp_path / "runs.csv", index=False)
        function = improvement(sf.fit_surrogate(tmp_path / "runs.csv", "y", space))
        plate, _ = optimize_acqf_space(function, space, 4, shared=["T"], seed=seed)
        X = torch.cat([X, plate])
        assert len(plate[:, 1].unique()) == 1
    assert len(rows(X)) == 24


@pytest.mark.sweep(1)
@pytest.mark.parametrize("options", [{}, {"fixed_features": {0: 1 / 3}}, {"shared": [0]}])
@pytest.mark.filterwarnings("ignore:Pending points do not change")
def test_a_corner_is_not_proposed_again_after_rounding(options):
    bounds = ALL.new_tensor([[0, 0], [1 / 3, 2 / 3]])
    X = torch.cat([bounds, bounds.mean(0, True)]).round(decimals=3)
    function = Seeking(gp(X, X[:, :1]))
    assert torch.equal(optimize_acqf_space(function, bounds, 1, allow_repeats=True)[0], bounds[1:])
    found = optimize_acqf_space(function, bounds, 2, seed=0, **options)[0]
    assert torch.cdist(X / bounds[1], found / bounds[1]).min() > 0.01
    assert torch.pdist(found / bounds[1]) > 1e-4


@pytest.mark.parametrize("options", [{"fixed_features": {"a": 1 / 3}}, {"shared": ["a"]}])
@pytest.mark.filterwarnings("ignore:Pending points do not change")
def test_a_held_range_is_recognised_beside_levels(options):
    space = DesignSpace({"a": (0, 1 / 3), "T": [40, 60, 80]})
    X = ALL.new_tensor([[0.333, 80], [0.1, 40]])
    function = Seeking(gp(X, X[:, :1]))
    found = optimize_acqf_space(function, space, 2, seed=0, **options)[0]
    assert len(rows(torch.cat([X, found.round(decimals=3)]))) == 4


def test_a_library_that_was_rounded_is_known_from_the_exact_runs():
    found, _ = optimize_acqf_space(Seeking(gp()), ALL.round(decimals=4), 3)
    assert rows(found) == rows(NEW.round(decimals=4))


def test_a_wrapper_has_seen_only_the_runs_at_its_fixed_values():
    inner = PenalizedAcquisitionFunction(Seeking(gp(ALL[4:], Y[1:])), lambda X: 0.0, 1.0)
    for T, expected in [(40, 2 / 3), (60, 1 / 3)]:
        function = acquisition.FixedFeatureAcquisitionFunction(inner, 2, [1], [T])
        assert optimize_acqf_space(function, {"a": LEVELS["a"]}, 1)[0].item() == expected


def test_an_average_is_repeated_only_where_every_condition_has_been_run():
    model, settings = gp(ALL[4:], Y[1:]), {"a": LEVELS["a"]}
    for conditions, expected in [(sf.DiscreteMeasure(ALL[:3, 1:]), 2 / 3), ([[40], [80]], 1)]:
        function = Seeking(sf.marginalize(model, conditions, [1]))
        assert optimize_acqf_space(function, settings, 1)[0].item() == expected


def test_the_imagined_optima_of_entropy_search_are_no_runs():
    function = qJointEntropySearch(gp(), NEW, Y.max().expand(3, 1))
    assert rows(optimize_acqf_space(function, SPACE, 3, seed=0)[0]) == rows(NEW)


def test_the_baseline_of_herding_has_been_run():
    kernel = sf.ProductMaternKernel(lengthscale=20.0)
    target = sf.DiscreteMeasure(RUN)
    function = sf.qKernelHerding(kernel, target, X_baseline=RUN)
    assert rows(optimize_acqf_space(function, SPACE, 3)[0]) == rows(NEW)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 8), min_size=2, max_size=20), st.integers(1, 20), st.integers(0, 8))
def test_points_take_turns_and_the_least_often_run_come_first(runs, q, avoided):
    function = Seeking(models.SingleTaskGP(ALL[runs], torch.arange(len(runs)).to(ALL)[:, None]))
    left = sorted({*range(9)} - {avoided}, key=lambda i: (runs.count(i), -ALL[i].sum()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, _ = optimize_acqf_space(function, SPACE, q, X_avoid=ALL[[avoided]])
    assert torch.equal(found, ALL[(3 * left)[:q]])
    is_exhausted = q > len({*left} - {*runs})
    assert any("exhausted" in str(each.message) for each in caught) == is_exhausted


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_a_failed_run_is_not_replicated_while_others_can_be():
    model = sf.fit_surrogate(ALL, ALL[:, 0].where(ALL[:, 0] < 1, torch.nan), SPACE)
    with pytest.warns(OptimizationWarning, match="only 0 new"):
        found, _ = optimize_acqf_space(improvement(model), SPACE, 12)
    assert rows(found) == rows(ALL[:6].repeat(2, 1))


def test_a_plate_takes_the_setting_that_needs_the_fewest_replicates():
    X = ALL[[2, 4, 5, 6, 7, 8]]  # T = 40 has two new points, T = 60 one and T = 80 none.
    with pytest.warns(OptimizationWarning, match=r"only 2 new.*shared"):
        found, _ = optimize_acqf_space(Seeking(gp(X)), SPACE, 3, shared=["T"])
    assert torch.equal(found, ALL[[3, 0, 6]])
    X = torch.cat([ALL, ALL[ALL[:, 1] != 60]])
    with pytest.warns(OptimizationWarning, match="only 0 new"):
        found, _ = optimize_acqf_space(Seeking(gp(X, X[:, :1])), SPACE, 3, shared=["T"])
    assert rows(found) == rows(ALL[1::3])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_table_of_any_length_is_candidates(count, tmp_path):
    table = pd.DataFrame({"x": [0.0, 1, 2], "y": [0.0, 1, 2]})[:count]
    table.to_csv(path := tmp_path / "library.csv", index=False)
    function = Formula(lambda X: -(X - 0.6).square().sum(-1))
    for library in (table, table.to_dict("records"), path, str(path)):
        assert optimize_acqf_space(function, library, 1)[0].tolist() == [[min(count - 1, 1)] * 2]


def test_two_rows_of_a_tensor_that_are_no_bounds_get_the_remedy():
    with pytest.raises(InputDataError, match=r"two candidates, pass DiscreteMeasure"):
        optimize_acqf_space(Seeking(None), ALL[[3, 1]], 1)
    assert torch.equal(
        optimize_acqf_space(Seeking(None), sf.DiscreteMeasure(ALL[[3, 1]]), 1)[0][0], ALL[1]
    )


def test_labels_are_not_guessed_for_a_model_that_knows_only_codes():
    with pytest.raises(InputDataError, match=r"knows only codes.*from_table"):
        optimize_acqf_space(Seeking(gp()), pd.DataFrame({"s": ["b", "a"], "T": [40, 60]}), 1)
