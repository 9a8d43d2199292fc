"""The classifier of failed runs, beside rejection sampling of its own prior."""

import pytest
import torch
from torch.testing import assert_close

from botorch_spacefill.models._classifier import Classifier


@pytest.mark.parametrize("lost", [0.0, 0.05])
def test_the_chances_are_those_of_the_prior_draws_that_show_the_same_signs(lost):
    X = torch.tensor([[-1.5, 0], [-0.5, 1], [0, -1], [0.5, 0.5], [1, 1.5], [1.5, -0.5]]).double()
    signs, new = X.new_tensor([1, 1, 1, 1, -1, -1]), 1.7 * (2 * torch.rand(12, 2).double() - 1)
    classifier = Classifier(X, torch.arange(2), signs, lost)
    root = torch.linalg.cholesky(classifier._gram(torch.cat([X, new])))
    is_positive = torch.randn(400_000, 18).double() @ root.T > 0
    chances = is_positive[:, :6] * (1 - lost)
    weights = chances.where(signs > 0, 1 - chances).prod(1)
    truth = weights @ is_positive[:, 6:].float() / weights.sum()
    assert_close(torch.special.ndtr(classifier.score(new)).float(), truth, atol=0.05, rtol=0)
