"""Each kind of GP behind a reading, against the textbook's dense formulas."""

import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.embedding._expand import expand
from botorch_spacefill.models._gp import Values, for_sets
from botorch_spacefill.quadrature._model.posteriors import KernelAtPoints, UnknownMeanGP, WhitenedGP
from tests.quadrature import models
from tests.quadrature.models import BOUNDS, points

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.mark.parametrize(("make", "constant"), [(WhitenedGP.of_data, 0.0), (UnknownMeanGP, 1e7)])
def test_moments_before_and_after_pending_points(make, constant):
    """A flat prior of the constant is the limit of a large constant in the kernel."""
    form = expand(sf.ProductMaternKernel(lengthscale=1.5), 2)
    X, P, Z = points(6), points(2, seed=1), points(3, 4, seed=2)
    y, noise = X.sum(1).sin(), torch.linspace(0.01, 0.3, 8).double()

    def gram(A, B):
        return form.gram(A, B) + constant

    def weights_and_covariance(data):
        weights = torch.linalg.solve(gram(data, data) + noise[: len(data)].diag(), gram(data, Z))
        return weights, gram(Z, Z) - gram(Z, data) @ weights

    gp = make(KernelAtPoints(form, X), y, noise[:6])
    weights, before = weights_and_covariance(X)
    _, after = weights_and_covariance(torch.cat([X, P]))
    in_turn = gp.expecting(P[:1], noise[6:7]).expecting(P[1:], noise[7:])
    for own, covariance in (gp, before), (gp.expecting(P, noise[6:]), after), (in_turn, after):
        assert_close(own.moments(Values(Z), True), (y @ weights, covariance), rtol=0, atol=1e-6)
        left, right = (own.project(Values(half)) for half in Z.split(2, -2))
        assert_close(own.cross(left, right, Z[:, 2:]), covariance[:, :2, 2:], rtol=0, atol=1e-6)


@given(st.lists(st.sampled_from([(1, 1), (1, 3), (2, 1), (2, 2)]), max_size=3), st.integers(0, 3))
def test_sets_give_what_broadcasting_gives(sizes, dropped):
    shape, batch = [size for size, _ in sizes], [size for _, size in sizes][dropped:]
    generator = torch.Generator().manual_seed(0)
    sets, matrix = (torch.rand(*s, generator=generator) for s in ((*shape, 2, 4), (*batch, 5, 4)))
    assert_close(for_sets(lambda rows: matrix @ rows.mT, sets, batch), sets @ matrix.mT)


def test_a_conditionally_positive_kernel_needs_an_unknown_mean():
    X = torch.linspace(0, 1, 9).double()[:, None]
    model = SingleTaskGP(X, X**2, torch.full_like(X, 1e-6), covar_module=sf.DistanceKernel())
    found = sf.integrate(model, [[0], [1]], unknown_mean=True).mean
    assert_close(found, torch.trapezoid(X**2, X, dim=0), rtol=1e-4, atol=0)
    with pytest.raises(NotPSDError, match="unknown_mean=True"):
        sf.integrate(model, [[0], [1]])


def test_an_average_has_gradients_after_a_first_use_in_inference_mode():
    average, x = sf.marginalize(models.variational(), BOUNDS[:, 1:], [1]), points(2)[:, :1]
    with torch.inference_mode():
        average.posterior(x)
    assert torch.autograd.gradcheck(lambda x: average.posterior(x).variance, x.requires_grad_())
