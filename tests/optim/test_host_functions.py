"""BoTorch's wrappers and unusual functions, against brute force."""

import pytest
import torch
from botorch import acquisition
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.analytic import qAnalyticProbabilityOfImprovement
from botorch.acquisition.multi_objective import qHypervolumeKnowledgeGradient
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill import optimize_acqf_space
from tests.optim.test_optimize import GRID, ROWS, fitted, improvement
from tests.spaces.helpers import box

X = sf.draw_spacefill_samples(box(2), 6, 1, seed=0)[:, 0]
Y = X.mul(5).sin().sum(1, True)
LINE = torch.linspace(0, 1, 41, dtype=torch.float64)[:, None]
SQUARE = torch.cartesian_prod(LINE[::5, 0], LINE[::5, 0])


def held(function):
    return FixedFeatureAcquisitionFunction(function, 2, [0], [0.25])


def on_line(values):
    return torch.cat([torch.full_like(values, 0.25), values], -1)


def greedy(function, points, q):
    """Add the point that gives the whole batch the highest value, q times."""
    chosen = []
    for _ in range(q):
        left = [row for row in range(len(points)) if row not in chosen]
        chosen.append(left[function(points[[[*chosen, row] for row in left], :]).argmax()])
    return points[chosen]


def test_a_column_can_be_held_round_an_analytic_function():
    function = acquisition.LogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
    x, value = optimize_acqf_space(held(function), box(1), 1, seed=0)
    assert value == function(on_line(x)) and value >= function(on_line(LINE)[:, None]).max()
    with pytest.raises(UnsupportedError, match="LogExpectedImprovement takes neither"):
        optimize_acqf_space(held(function), box(1), 2)


@pytest.mark.parametrize("is_noisy", [False, True])
def test_pending_points_within_a_wrapper_count(is_noisy):
    def make(pending):
        model, sampler = SingleTaskGP(X, Y), SobolQMCNormalSampler(torch.Size([64]), 0)
        if not is_noisy:
            return improvement(model, X_pending=pending)
        return acquisition.qLogNoisyExpectedImprovement(
            model, X, sampler, X_pending=pending, prune_baseline=False
        )

    best = on_line(optimize_acqf_space(held(make(None)), LINE, 1)[0])
    pending = torch.cat([best, X.new_tensor([[0.9, 0.5]])])  # The second has another fixed value.
    found = on_line(optimize_acqf_space(held(make(pending)), LINE, 3)[0])
    assert torch.equal(found, optimize_acqf_space(make(pending), on_line(LINE), 3)[0])
    assert len(torch.cat([found, best]).unique(dim=0)) == 4


def test_a_table_is_read_in_the_codes_of_a_wrapped_surrogate():
    inner = acquisition.PosteriorMean(fitted(GRID)[0])
    function = FixedFeatureAcquisitionFunction(inner, 3, [1], [60.0])
    rows = ROWS[ROWS[:, 1] == 60].flip(0)
    table = GRID.to_table(rows)[["k", "solvent"]]
    found, _ = optimize_acqf_space(function, table, 1, allow_repeats=True)
    assert torch.equal(found[0], rows[inner(rows[:, None]).argmax(), [0, 2]])


@pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")
def test_a_function_of_whole_batches_needs_no_pending_points():
    function = qAnalyticProbabilityOfImprovement(SingleTaskGP(X, Y), Y.max())
    expected = greedy(function, SQUARE, 3)
    found, value = optimize_acqf_space(function, SQUARE, 3)
    assert torch.equal(found, expected)
    assert_close(value, function(expected[None])[0])
    found, value = optimize_acqf_space(function, box(2), 2, seed=0)
    pairs = torch.stack([found[0].expand_as(SQUARE), SQUARE], 1)[(found[0] != SQUARE).any(1)]
    assert value == function(found[None]) and value >= function(pairs).max()


def test_a_function_that_overlooks_pending_points_is_given_the_whole_batch():
    class Apart(acquisition.AcquisitionFunction):
        def forward(self, X):
            return X.sum((-2, -1)) - torch.cdist(X, X).mul(-9).exp().sum((-2, -1))

    function = Apart(None)
    assert torch.equal(optimize_acqf_space(function, LINE, 3)[0], greedy(function, LINE, 3))


def test_thompson_sampling_can_be_used_again_at_any_q():
    function = PathwiseThompsonSampling(SingleTaskGP(X, Y))
    first, second = (optimize_acqf_space(function, SQUARE, 2, seed=0) for _ in range(2))
    assert_close(first, second)
    assert function.samples is None and function.batch_size is None
    before = function(X[None, :3])
    assert optimize_acqf_space(held(function), LINE, 2, seed=0)[1].shape == (2,)
    assert torch.equal(function(X[None, :3]), before)


@pytest.mark.parametrize(
    "kind", [sf.qIntegralVarianceReduction, sf.qPredictionVarianceReduction, sf.qKernelHerding]
)
def test_our_own_functions_are_left_as_they_were(kind):
    function = kind(SingleTaskGP(X, Y), box(2))
    before = function(SQUARE[:, None])
    found, value = optimize_acqf_space(function, SQUARE, 3)
    assert torch.equal(function(SQUARE[:, None]), before)
    assert_close(value, kind(SingleTaskGP(X, Y), box(2))(found[None])[0])


def test_one_shot_functions_that_the_search_would_spoil_are_refused():
    model = SingleTaskGP(X, Y)
    for function in (
        qHypervolumeKnowledgeGradient(ModelListGP(model, SingleTaskGP(X, -Y)), -X.new_ones(2)),
        acquisition.qMultiStepLookahead(model, [1, 1], [3, 2]),
    ):
        with pytest.raises(UnsupportedError, match=r"several points for each.*optimize_acqf"):
            optimize_acqf_space(function, box(2), 1)
    with pytest.raises(UnsupportedError, match="fixed_features"):
        optimize_acqf_space(held(acquisition.qKnowledgeGradient(model)), box(1), 1)
