"""`log_evidence` against closed forms and dense sums."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchError, InputDataError, InputDataWarning
from scipy import special, stats
from torch.distributions import Normal
from torch.testing import assert_close

import botorch_spacefill as sf
from benchmarks.posteriors import random_pair
from botorch_spacefill.loop._domain import Domain
from botorch_spacefill.loop._evidence.goal import EvidenceGoal
from botorch_spacefill.loop._evidence.model import LikelihoodModel
from botorch_spacefill.loop._evidence.modes import ModeSearch, _basins
from botorch_spacefill.loop._evidence.prior import ReparametrisedPrior
from botorch_spacefill.loop._evidence.trend import Component, _LeastSquares

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
settled = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")
quiet = pytest.mark.filterwarnings("ignore:The run has not settled")


def peak(X, centre=0.4, width=0.03):
    """Its integral over a box around it is one."""
    return Normal(X.new_tensor(centre), width).log_prob(X).sum(-1)


def check(result, truth, error):
    lower, upper = result.interval(0.99)
    assert lower <= truth <= upper and result.value.item() == pytest.approx(truth, abs=error)


@settled
def test_a_conjugate_model_far_below_zero_with_its_named_posterior():
    prior = {"a": stats.norm(0, 2), "b": stats.norm(1, 3), "c": stats.norm(0, 1)}
    covariance, observed = 1e-4 * np.array([[1, 0.95, 0], [0.95, 1, 0], [0, 0, 900]]), [1, -2, 0.5]
    law, state = stats.multivariate_normal(observed, covariance), torch.get_rng_state()
    result = sf.log_evidence(lambda X: law.logpdf(X) - 1e4, prior, 60, q=4, seed=0, numpy=True)
    spread = np.diag([4.0, 9, 1])
    check(
        result,
        stats.multivariate_normal([0, 1, 0], covariance + spread).logpdf(observed) - 1e4,
        0.01,
    )
    assert torch.equal(state, torch.get_rng_state()) and result.is_settled
    result = pickle.loads(pickle.dumps(result))
    points, weights = result.posterior.points.numpy(), result.posterior.weights.numpy()
    gain = spread @ np.linalg.inv(spread + covariance)
    assert weights @ points == pytest.approx(
        [0, 1, 0] + gain @ np.subtract(observed, [0, 1, 0]), abs=0.01
    )
    assert np.cov(points.T, aweights=weights).diagonal() == pytest.approx(
        (spread - gain @ spread).diagonal(), rel=0.06
    )
    assert result.posterior.names == ("a", "b", "c") and "log evidence -1000" in repr(result)
    assert_close(result.Y, torch.from_numpy(law.logpdf(result.X) - 1e4))


@settled
@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(6))
def test_a_curved_posterior_under_skewed_priors(seed):
    """A smooth GP of this ridge overshoots far from it, which must not become a peak."""
    prior = [stats.gamma(3), stats.lognorm(0.7)]

    def log_likelihood(X):
        return -((X[:, 0] * X[:, 1] - 3) ** 2) / 0.18

    truth = log_likelihood(sf.ProductMeasure(*prior).sample(2**20, seed=0)).exp().mean().log()
    check(sf.log_evidence(log_likelihood, prior, 100, q=5, seed=seed), truth.item(), 0.05)


@settled
def test_two_separate_modes_are_both_found():
    def log_likelihood(X):
        return torch.logaddexp(peak(X, 0.2), math.log(2) + peak(X, [0.8, 0.7], 0.02))

    result = sf.log_evidence(log_likelihood, SQUARE, 70, seed=0)
    check(result, math.log(3), 0.02)
    share = result.posterior.weights[result.posterior.points[:, 0] > 0.5].sum()
    assert share.item() == pytest.approx(2 / 3, abs=0.02)


@quiet
def test_the_interval_allows_for_a_broad_mode_that_the_points_barely_cover():
    # Beside a sharp mode the GP's lengthscales are short, so it vouches for little of the other.
    problem = random_pair(2, 101)
    result = sf.log_evidence(problem.log_likelihood, problem.prior, 100, seed=101, numpy=True)
    grid = torch.cartesian_prod(*[torch.linspace(-4.99, 4.99, 500, dtype=torch.float64)] * 2)
    lower, upper = result.interval()
    assert lower < special.logsumexp(problem.log_likelihood(grid.numpy()), b=1 / len(grid)) < upper


def test_a_mode_with_few_points_is_doubted_and_gets_more():
    def log_likelihood(X):
        skew = torch.special.log_ndtr(4 * (X - 0.8) / 0.03).sum(1) + math.log(4)
        return torch.logaddexp(peak(X, 0.25), peak(X, 0.8) + skew)

    around = sf.GaussianMeasure([0.0, 0.0], [0.03**2] * 2).sample(40, seed=0)
    X = torch.cat([0.25 + around, 0.82 + 0.3 * around[:3]])
    loop = told(log_likelihood, X)
    with pytest.warns(InputDataWarning, match="one of its modes has too few points"):
        assert not loop.result().is_settled
    result = loop.run(log_likelihood, 100)
    assert result.is_settled
    check(result, math.log(2), 0.1)


@pytest.mark.sweep(0)
@quiet
@pytest.mark.parametrize("seed", range(3))
def test_strong_noise_makes_no_modes(seed):
    generator = torch.Generator().manual_seed(seed)

    def log_likelihood(X):
        return peak(X, width=0.1) + 5 * torch.randn(len(X), generator=generator, dtype=X.dtype)

    result = sf.log_evidence(log_likelihood, SQUARE, 80, noisy=True, seed=seed)
    prior = ReparametrisedPrior(Domain(sf.UniformMeasure(SQUARE), seed))
    model = LikelihoodModel(prior, result.X, result.Y, noisy=True)
    # The luckiest values are about 10 too high, and lie apart, with deep dips between them.
    assert not model.undersampled
    lower, upper = result.interval()
    assert lower < 0 < upper < math.inf and not result.is_settled


@pytest.mark.sweep(0)
@pytest.mark.parametrize("known", [1, 2])
def test_the_search_finds_an_unknown_mode_and_keeps_away_from_those_that_are_known(known):
    def depth(U, centres):
        return (torch.cdist(U, centres) / 0.09).square().amin(1) / 2

    def found(seed):
        generator = torch.Generator().manual_seed(seed)
        centres, U, starts = (
            3.4 * torch.rand(n, 5, generator=generator, dtype=torch.float64) - 1.7
            for n in (known + 1, 35, 300)
        )
        centres = 0.7 * centres
        for stage in range(8):
            search = ModeSearch(U, depth(U, centres), centres[:known])
            new = search.propose(6, starts, lambda U: U.clamp(-1.7, 1.7), stage)
            assert depth(new, centres[:known]).min() > 9
            U = torch.cat([U, new])
        return depth(U, centres[known:]).min() < 9

    # That region is 1e-4 of the box, so as many random points would find it in 1% of the runs.
    assert sum(map(found, range(30))) >= 20


@pytest.mark.sweep(0)
@quiet
@pytest.mark.parametrize("seeds", [range(2), range(10)])
def test_a_skewed_mode_is_found_beside_a_normal_one_in_four_inputs(seeds):
    """A mode that is found late gets few points, so one run's error says little."""

    def log_likelihood(X):
        skew = torch.special.log_ndtr(4 * (X[:, :2] - 0.3) / 0.03).sum(1) + math.log(4)
        return torch.logaddexp(peak(X, 0.3) + skew, peak(X, [0.7, 0.6, 0.3, 0.7], 0.025))

    errors = []
    for seed in seeds:
        result = sf.log_evidence(log_likelihood, [[0] * 4, [1] * 4], 150, seed=seed)
        (lower, upper), posterior = result.interval(0.99), result.posterior
        assert 0.1 < posterior.weights[posterior.points[:, 0] < 0.5].sum() < 0.9
        assert lower <= math.log(2) <= upper
        errors.append(abs(result.value.item() - math.log(2)))
    assert np.median(errors) < 0.15


@pytest.mark.sweep(0)
@quiet
@pytest.mark.parametrize(("limit", "truth"), [(0.8, math.log(0.5)), (0.6, 0.0)])
def test_minus_infinity_is_an_ordinary_value(limit, truth):
    def log_likelihood(X):
        return peak(X).where(X.sum(1) > limit, -torch.inf)

    result = sf.log_evidence(log_likelihood, SQUARE, 100, q=4, seed=0)
    assert result.Y.isinf().any() and not len(result.X_failed)
    check(result, truth, 0.05)
    points, weights = result.posterior.points, result.posterior.weights
    assert weights[points.sum(1) < limit].sum() < 0.02


@settled
def test_a_peak_in_the_impossible_region_is_not_pursued():
    result = sf.log_evidence(
        lambda X: peak(X).where(X[:, 0] > 0.55, -torch.inf), SQUARE, 120, q=4, seed=0
    )
    check(result, stats.norm.logsf(5), 0.1)


@pytest.mark.sweep(1)
@settled
@pytest.mark.parametrize("kind", ["triangle", "mixture", "labels"])
def test_a_constrained_prior(kind):
    def log_likelihood(X):
        return (
            peak(X[:, :2], 0.3, 1e-3 if kind != "labels" else 0.05) + (kind == "labels") * X[:, -1]
        )

    space, truth = {
        "triangle": (sf.DesignSpace(SQUARE, inequality_constraints=[([0, 1], [-1, -1], -1)]), 2),
        "mixture": (
            sf.DesignSpace([[0] * 3, [1] * 3], equality_constraints=[([0, 1, 2], [1] * 3, 1)]),
            2,
        ),
        "labels": ({"a": (0, 1), "b": (0, 1), "model": ["plain", "rich"]}, (1 + math.e) / 2),
    }[kind]
    result = sf.log_evidence(log_likelihood, space, 60, q=4, seed=0)
    check(result, math.log(truth), 0.02)
    space = sf.DesignSpace(space) if kind == "labels" else space
    assert space.contains(result.X).all() and space.contains(result.posterior.points).all()


@settled
def test_a_prior_without_quantiles_is_sampled():
    counts = np.array([12.0, 5, 8])
    prior = torch.distributions.Dirichlet(torch.full((3,), 2.0, dtype=torch.float64))
    result = sf.log_evidence(lambda X: X.log() @ X.new_tensor(counts), prior, 60, q=4, seed=0)
    truth = special.gammaln(counts + 2).sum() - special.gammaln(31) + special.gammaln(6)
    check(result, truth, 0.02)


def test_a_finite_prior_is_summed_exactly():
    result = sf.log_evidence(lambda X: (X[:, 0] - 1).log(), {"k": [1, 2, 3, 4]}, 9, seed=0)
    assert len(result.X) == 4 and not result.approximate
    assert result.value.item() == pytest.approx(math.log(6 / 4), abs=1e-12)


@quiet
def test_noise_is_averaged_out():
    generator = torch.Generator().manual_seed(0)

    def noisy(X):
        return peak(X) + 0.5 * torch.randn(len(X), generator=generator)

    result = sf.log_evidence(noisy, SQUARE, 120, q=8, seed=0, noisy=True)
    check(result, 0.0, 0.25)  # The mean of a hundred values has a standard error of 0.05.
    assert 0.1 < result.interval()[1] - result.interval()[0] < 1


@pytest.mark.sweep(1)
@quiet
@pytest.mark.parametrize("value", [0.0, -7.0])
def test_a_flat_likelihood(value):
    check(sf.log_evidence(lambda X: 0 * X[:, 0] + value, SQUARE, 30, q=5, seed=0), value, 0.02)


@pytest.mark.parametrize("n", [1, 2, 12])
def test_too_few_evaluations_say_so(n):
    def cliffs(X):
        return -(40 * (X - 0.3) + (-40 * (X - 0.3)).exp()).sum(1)

    with pytest.warns(InputDataWarning, match="has not settled"):
        result = sf.log_evidence(cliffs, [[0] * 4, [1] * 4], n, seed=0)
    assert not result.is_settled and "not settled" in repr(result) and result.value.isfinite()


@settled
def test_a_tolerance_stops_the_run():
    result = sf.log_evidence(peak, SQUARE, 500, q=4, seed=0, tolerance=0.05)
    check(result, 0.0, 0.05)
    assert len(result.X) < 100


@quiet
def test_an_interrupted_run_resumes_from_its_checkpoint_and_an_executor_changes_nothing(tmp_path):
    def cut(X):
        return peak(X).where(X[..., 0] < 0.9, -torch.inf)

    def failing(X):
        if len(calls) == 5:
            raise KeyboardInterrupt
        calls.append(X)
        return cut(X)

    calls, path, options = [], tmp_path / "run.pt", {"q": 4, "seed": 0}
    whole = sf.log_evidence(cut, SQUARE, 28, **options)
    with pytest.raises(KeyboardInterrupt) as caught:
        sf.log_evidence(failing, SQUARE, 28, checkpoint=path, **options)
    with pytest.raises(InputDataError, match="a run of log_evidence"):
        sf.bayes_quad(cut, SQUARE, 28, checkpoint=path)
    with ThreadPoolExecutor(2) as pool:
        resumed = sf.log_evidence(cut, SQUARE, 28, checkpoint=path, executor=pool, **options)
    for result in (resumed, pickle.loads(pickle.dumps(caught.value.loop)).run(cut, 28, q=4)):
        assert torch.equal(result.X, whole.X) and result.value == whole.value


@quiet
def test_nan_is_a_failure():
    def broken(X):
        return peak(X).where(X[:, 0] < 0.8, torch.nan)

    with pytest.raises(InputDataError, match="on_failure"):
        sf.log_evidence(broken, SQUARE, 40, seed=0, on_failure="raise")
    with pytest.warns(InputDataWarning, match="failed"):
        result = sf.log_evidence(broken, SQUARE, 40, q=4, seed=0, on_failure="skip")
    assert len(result.X) + len(result.X_failed) == 40
    check(result, 0.0, 0.02)


def told(log_likelihood, X):
    loop = sf.QuadratureLoop([[0] * X.shape[1], [1] * X.shape[1]], num_initial=2, seed=0)
    loop._pursue(EvidenceGoal)
    loop.tell(X, log_likelihood(X))
    return loop


@quiet
@pytest.mark.filterwarnings("ignore:.*(failed|X_failed)")
def test_failures_within_the_posterior_are_in_the_interval():
    """NaN may mean that a point is impossible, and then a sixth of the mass is not there."""
    X = sf.GaussianMeasure([0.4, 0.4], [0.04**2] * 2).sample(40, seed=0)
    lower, upper = told(lambda X: peak(X).where(X[:, 0] < 0.43, torch.nan), X).result().interval()
    assert -1 < lower < stats.norm.logcdf(1) < 0 < upper < 1


@pytest.mark.sweep(0)
@pytest.mark.parametrize("case", ["second mode", "corner", "slopes"])
def test_an_unsettled_run_has_its_doubt_in_its_interval(case):
    def corner(X):
        return peak(X, 0.55, 0.05).where((X < 0.5).all(1), -torch.inf)

    pair, cube = random_pair(2, 21), [[0] * 3, [1] * 3]
    function, prior, n, seed, truth = {
        "second mode": (pair.log_likelihood, pair.prior, 30, 21, math.log(4 * math.pi / 100)),
        "corner": (lambda X: corner(torch.tensor(X)), cube, 60, 1, 3 * stats.norm.logcdf(-1)),
        "slopes": (lambda X: stats.t(4, 0.4, 0.02).logpdf(X).sum(1), [[0] * 4, [1] * 4], 20, 0, 0),
    }[case]
    with pytest.warns(InputDataWarning, match="not settled.*too high or too low"):
        result = sf.log_evidence(function, prior, n, q=5, seed=seed, numpy=True)
    lower, upper = result.interval()
    assert lower < truth < upper < math.inf


@pytest.mark.sweep(0)
@quiet
@pytest.mark.parametrize("d", [14, 20])
def test_more_points_than_choose_the_parameters(d):
    result = sf.log_evidence(
        lambda X: -200 * (X - 0.3).square().sum(1), [[0] * d, [1] * d], 400, q=100, seed=0
    )
    check(result, d / 2 * math.log(math.pi / 200), 0.05)


@pytest.mark.parametrize(
    ("function", "prior", "message"),
    [
        (lambda X: X[:, 0] - torch.inf, SQUARE, "All 20 log-likelihoods are minus infinity"),
        (lambda X: X, SQUARE, "one value for each point"),
        (peak, [[0] * 21, [1] * 21], "limit of 20"),
        (peak, [[1.0], [1.0]], "single point"),
    ],
)
def test_bad_input_is_refused(function, prior, message):
    with pytest.raises((BotorchError, ValueError), match=message):
        sf.log_evidence(function, prior, 20, seed=0)


@pytest.mark.parametrize("tail", [0.0, 0.3])
def test_a_component_has_the_derivatives_of_finite_differences(tail):
    rng = np.random.default_rng(0)
    U, change = rng.normal(size=(9, 3)), rng.normal(size=11) / 3
    problem, component = (
        _LeastSquares(U, -rng.random(9)),
        Component(1.0, U.mean(0), rng.normal(size=(3, 3)), tail),
    )
    ends = [
        [problem._moved(component, change + s * h)[0](U) for h in 1e-6 * np.eye(11)]
        for s in (1, -1)
    ]
    assert problem._moved(component, change)[1] == pytest.approx(
        np.subtract(*ends).T / 2e-6, abs=1e-6
    )


def test_the_chance_tops_along_a_bent_ridge_are_one_mode():
    """The best points are the two ends of a half circle, and the midpoint of those is far below."""

    def log_likelihood(X):
        return -((((X - 0.5).norm(dim=1) - 0.3) / 0.03) ** 2) / 2 - 2 * (X[:, 1] - 0.5).abs()

    angles = torch.linspace(0, math.pi, 14, dtype=torch.float64)
    arc = torch.stack([angles.cos(), angles.sin()], 1)
    X = 0.5 + torch.cat([0.3 * arc, 0.2 * arc, 0.4 * arc, 0.1 * arc[::4]])
    prior, Y = ReparametrisedPrior(Domain(sf.UniformMeasure(SQUARE), 0)), log_likelihood(X)
    gp, best = LikelihoodModel(prior, X, Y, noisy=False).candidates[0], Y.topk(14).indices
    assert not _basins(gp, prior.standard(X[best]), Y[best] - Y.max()).any()
