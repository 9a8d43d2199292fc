"""Small probabilities and far quantiles of a model, against exact values."""

import pickle

import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import botorch_spacefill as sf
from botorch_spacefill.analysis._rare.event import Event
from tests.analysis.test_propagate import holds

NORMAL = stats.norm()


def exact(f, measure, m=1):
    return sf.propagate(
        GenericDeterministicModel(lambda X: f(X).reshape(*X.shape[:-1], m), m), measure
    )


def four_branches(X):
    a, b = X.T
    return torch.minimum(3 + 0.1 * (a - b) ** 2 - (a + b).abs() / 2**0.5, 18**0.5 - (a - b).abs())


def total(X):
    return X.sum(-1)


LOGNORMALS = sf.GaussianCopula([stats.lognorm(1)] * 2, [[1, 0.5], [0.5, 1]])
TRIANGLE = sf.DesignSpace([[0, 0], [1, 1]], inequality_constraints=[([0, 1], [-1, -1], -1)])
MIXTURE = sf.MixtureMeasure([NORMAL, stats.norm(3, 1)], [0.99, 0.01])
CASES = {
    "normal": ([NORMAL] * 3, total, 6 * 3**0.5, NORMAL.sf(6)),
    "twenty": ([NORMAL] * 20, total, 6 * 20**0.5, NORMAL.sf(6)),
    "two regions": ([NORMAL] * 2, lambda X: X[..., 0].abs(), 5, 2 * NORMAL.sf(5)),
    "skewed": ([stats.expon()] * 4, total, 25, stats.gamma(4).sf(25)),
    "copula": (LOGNORMALS, lambda X: X.log().sum(-1), 5 * 3**0.5, NORMAL.sf(5)),
    "corner": ([[0] * 3, [1] * 3], total, 2.99, 0.01**3 / 6),
    "constrained": (TRIANGLE, lambda X: -X.sum(-1), -1e-3, 1e-6),
    "mixture": (MIXTURE, total, 7, 0.99 * NORMAL.sf(7) + 0.01 * NORMAL.sf(4)),
    "labels": ({"k": ["a", "b"], "x": NORMAL}, total, 6, (NORMAL.sf(6) + NORMAL.sf(5)) / 2),
}


@pytest.mark.sweep(2, 7, 8)
@pytest.mark.parametrize("name", CASES)
def test_a_rare_event_under_each_kind_of_measure(name):
    measure, f, limit, truth = CASES[name]
    output = exact(f, measure)
    risk, rest = output.probability(above=limit), output.probability(below=limit)
    assert risk.value.item() == pytest.approx(truth, rel=0.05) and holds(risk, truth, 0.999)
    assert 1 - rest.value.item() == pytest.approx(truth, rel=0.05) and not risk.is_bound


def test_a_linear_margin_is_resolved_from_the_model_with_no_new_runs():
    X = sf.draw_design([NORMAL] * 2, 16, seed=0)
    output = sf.propagate(sf.fit_surrogate(X, total(X) / 2**0.5, [NORMAL] * 2), [NORMAL] * 2)
    assert output.probability(below=NORMAL.ppf(1e-5)).value.item() == pytest.approx(1e-5, rel=0.02)
    twin = pickle.loads(pickle.dumps(output))
    for p in (1e-6, 1 - 1e-9):
        assert twin.quantile(p).value.item() == pytest.approx(NORMAL.ppf(p), abs=0.01)
        assert holds(twin.quantile(p), NORMAL.ppf(p), 0.999)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("limits", [[-0.3], [-1.5, -0.3, -0.2]])
def test_limits_that_no_run_reached_get_intervals_that_hold(limits):
    X, fresh = (
        sf.draw_design([NORMAL] * 2, 150, seed=0, effort=0.1),
        sf.GaussianMeasure([0.0] * 2, [1.0] * 2),
    )
    margins = four_branches(fresh.sample(2**22, seed=0))
    output = sf.propagate(sf.fit_surrogate(X, four_branches(X), fresh, noisy=False), fresh)
    limits = torch.tensor(limits, dtype=torch.float64)[:, None]
    risk = output.probability(below=limits)
    assert holds(risk, (margins < limits).double().mean(1, True)) and "No run" in repr(risk)
    assert (risk.value.diff(dim=0) > 0).all() and (risk.value < risk.interval()[1] / 2).all()
    assert holds(output.quantile(1e-5), margins.kthvalue(42).values)


def test_a_whole_curve_is_interpolated_within_its_intervals():
    limits = torch.linspace(0, 6, 2000, dtype=torch.float64)[:, None]
    risk, truth = exact(total, NORMAL).probability(above=limits), torch.special.ndtr(-limits)
    assert holds(risk, truth, 0.9999) and (risk.value / truth - 1)[limits > 3.3].abs().max() < 0.03


def test_joint_events():
    output = exact(
        lambda X: torch.stack([X[..., 0] + X[..., 1], X[..., 0] - X[..., 2]], -1), [NORMAL] * 3, 2
    )
    for limit in (2.5, 6):
        both = stats.multivariate_normal([0, 0], [[2, 1], [1, 2]], abseps=1e-12).cdf([-limit] * 2)
        for joint, truth in (("all", both), ("any", 2 * NORMAL.sf(limit / 2**0.5) - both)):
            risk = output.probability(above=limit, joint=joint)
            assert risk.value.shape == () and risk.value.item() == pytest.approx(truth, rel=0.03)
    with pytest.raises(ValueError, match="joint"):
        output.probability(above=1, joint="both")
    with pytest.raises(InputDataError, match="between 1e-10"):
        output.quantile(1e-12)


@pytest.mark.filterwarnings("ignore")
def test_a_stock_models_doubt_is_that_of_its_draws():
    X = torch.tensor([-4.0, -2, 0, 1.5, 3, 4.5, 6], dtype=torch.float64)[:, None]
    model = SingleTaskGP(X, X, torch.full_like(X, 1e-4))
    model.covar_module.lengthscale = 2.2
    risk = sf.propagate(model, NORMAL).probability(above=3.8)
    grid = torch.linspace(2.5, 6, 400, dtype=torch.float64)
    torch.manual_seed(0)
    draws = model.posterior(grid[:, None]).rsample(torch.Size([4000]))[..., 0].detach()
    each = (draws > 3.8).double() @ torch.tensor(NORMAL.pdf(grid)) * (grid[1] - grid[0])
    ends = each.quantile(each.new_tensor([0.025, 0.975]))
    assert ends[1] > 1.3 * ends[0]
    assert torch.cat(risk.interval()).tolist() == pytest.approx(ends.tolist(), rel=0.15)


LIMITS = st.sampled_from([-torch.inf, -1.0, 0.5, 2.0])


@settings(derandomize=True, deadline=None)
@given(LIMITS, LIMITS, st.floats(-3, 3).filter(lambda y: y not in (-1, 0.5, 2)))
def test_an_event_or_its_opposite_occurs(above, below, y):
    if above != below and -above != below:
        below = torch.inf if below == -torch.inf else below
        event, Y = Event(torch.tensor([above]), torch.tensor([below])), torch.tensor([[y]]).double()
        expected = above < y < below if above < below else y > above or y < below
        assert event.occurs(Y) == expected != event.opposite().occurs(Y)
