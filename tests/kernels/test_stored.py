"""States saved by earlier releases, with the Gram matrices that they gave."""

from pathlib import Path

import pytest
import torch
from gpytorch import kernels, priors
from torch import distributions

import botorch_spacefill as sf
from tests.embedding.helpers import assert_close, cube, dense

FIXTURE = Path(__file__).parents[1] / "fixtures" / "kernels_v1.pt"


def reduced(measure):
    return sf.ProductMaternKernel().reduced(measure)


# Each takes a number that changes the measure, which loading must then restore.
BUILDERS = {
    "product Matern": lambda a: sf.ProductMaternKernel(
        2.5, 2, batch_shape=torch.Size([3]), lengthscale_prior=priors.GammaPrior(a, 2.0)
    ),
    "radial Matern": lambda a: kernels.ScaleKernel(sf.RadialMaternKernel(active_dims=[1, 0])),
    "tensor": lambda a: sf.TensorProductKernel(
        sf.SquaredExponentialKernel(), sf.DistanceInducedKernel(0.5)
    ),
    "distance": lambda a: sf.DistanceKernel(active_dims=[1]),
    "box": lambda a: reduced(cube(2) * a),
    "Gaussian": lambda a: reduced(sf.GaussianMeasure([0, a], [a, 1])),
    "mixture": lambda a: reduced(
        sf.MixtureMeasure([cube(2), sf.DiscreteMeasure(cube(2) * a)], [a, 1 - a])
    ),
    "distributions": lambda a: reduced(
        sf.ProductMeasure(distributions.Beta(a, 2.0), distributions.LogNormal(0.0, a))
    ),
    "space": lambda a: reduced(sf.DesignSpace(cube(2) * 0.75)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_stored_kernel_opens_whole(name):
    stored = torch.load(FIXTURE, weights_only=True)[name]
    kernel = BUILDERS[name](2.0).double()
    kernel.load_state_dict(stored["state"], strict=True)
    assert_close(dense(kernel, stored["X"], stored["X"]), stored["gram"], atol=1e-10)
