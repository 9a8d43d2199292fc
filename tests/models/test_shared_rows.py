"""Evaluating a batch's shared rows once changes no derivative, in those rows or in the others."""

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.models._fitting import members
from botorch_spacefill.models._fitting.families import Anova
from botorch_spacefill.models._predicting import posterior, shared
from tests.models.cases import LAB, SQUARE, fitted, noise, square, yields


def both_ways(function, monkeypatch, **limits):
    """Return the answers of plain autograd and of the shared rows' formula, which must be used."""
    expected, calls, apply = function(), [], shared._WithShared.apply
    monkeypatch.setattr(
        shared._WithShared, "apply", lambda *given: calls.append(1) or apply(*given)
    )
    monkeypatch.setattr(shared, "_BLOCK_ENTRIES", 1000)
    for name, value in (limits or {"_WORTH_SHARING": 0}).items():
        monkeypatch.setattr(posterior, name, value)
    found = function()
    assert calls
    return found, expected


def loss(model, X):
    normal = model.posterior(X).distribution
    parts = normal.mean, normal.covariance_matrix
    return sum((noise(*each.shape) * each).sin().sum() for each in parts)


def sets(common, own):
    X = torch.cat([common[:2].expand(len(own), -1, -1), own[:, None]], 1)
    return torch.cat([X, common[2:].expand(len(own), -1, -1)], 1).requires_grad_()


@pytest.mark.parametrize("noisy", [True, False])
def test_each_set_has_its_own_gradient_in_the_shared_rows(noisy, monkeypatch):
    seen, new = LAB.sample(12, seed=0), LAB.sample(6, seed=1)
    model = sf.fit_surrogate(seen, yields(seen) + noise(12), LAB, noisy=noisy)
    X = sets(torch.cat([seen[:2], new[:3]]), new[3:])
    found, expected = both_ways(lambda: torch.autograd.grad(loss(model, X), X), monkeypatch)
    assert_close(found, expected, rtol=1e-6, atol=1e-7)


def test_an_acquisition_function_with_cached_draws(monkeypatch):
    function = qLogNoisyExpectedImprovement(fitted(), square(6, seed=2), prune_baseline=False)
    X = square(4, seed=3)[:, None].requires_grad_()
    assert_close(*both_ways(lambda: torch.autograd.grad(function(X).sum(), X), monkeypatch))


def test_second_derivatives_and_function_transforms(monkeypatch):
    X, model = sets(square(3, seed=1), square(2, seed=2)), fitted()

    def derivatives():
        (slope,) = torch.autograd.grad(loss(model, X), X, create_graph=True)
        curvature = torch.autograd.grad((slope * noise(*X.shape)).sum(), X)
        return slope, curvature, torch.func.grad(lambda X: loss(model, X))(X.detach())

    assert_close(*both_ways(derivatives, monkeypatch))


def test_forward_derivatives_reach_the_shared_rows(monkeypatch):
    # The RBF families have no forward derivative.
    monkeypatch.setattr(members, "families", lambda *given: [Anova(*given, nu=2.5)])
    model = sf.fit_surrogate(square(8), square(8).prod(1), SQUARE)
    X = sets(square(3, seed=1), square(2, seed=2))
    forward = torch.func.jvp(lambda X: loss(model, X), (X.detach(),), (torch.ones_like(X),))[1]
    assert_close(forward, torch.autograd.grad(loss(model, X), X)[0].sum())


def test_one_set_whose_graph_would_be_too_large(monkeypatch):
    X = square(20, seed=1).requires_grad_()
    slope = lambda: torch.autograd.grad(loss(fitted(), X), X)  # noqa: E731
    assert_close(*both_ways(slope, monkeypatch, MAX_JOINT_ENTRIES=50_000))
