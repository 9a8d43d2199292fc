"""Quadrature rules against values found by adaptive quadrature and by hand."""

import pytest
import torch
from gpytorch.kernels import ScaleKernel

from botorch_spacefill import (
    GaussianMeasure,
    ProductMaternKernel,
    SquaredExponentialKernel,
    quadrature_rule,
)

# fmt: off
X = [
    [-0.8, 0.6], [-0.2, 2.4], [0.3, 1.1], [0.9, 2.9], [1.2, 1.7], [1.9, 0.8], [-1.0, 3.0], [0.5,
    2.0]
]
Y = [
    -0.6561772136612, -0.2749198390753, 0.08376964803367, 1.878586668098, 0.9586399896775,
    1.311700326537, -1.111385841483, 0.4026037281724
]
CASES = [
    ("rbf", "uniform", 0.3870399605239, 0.009842008909801, [
        0.1097887137904, 0.2242942023653, 0.209425831787, 0.1140700169038, 0.250969531774,
        0.08914478690874, 0.04314922252572, -0.05130464863624
    ]),
    ("rbf", "gaussian", 0.2541508863084, 0.006781229997754, [
        0.1051514988801, 0.1761608071967, 0.2872450648153, 0.03475849066819, 0.2183023506857,
        0.04823906854932, 0.02619053979933, 0.09632046773195
    ]),
    ("matern12", "uniform", 0.3192969491751, 0.06878048086833, [
        0.08753437873321, 0.1328152764473, 0.1254241630509, 0.08608325666812, 0.1420714321881,
        0.08908848105109, 0.04728403284076, 0.1006573656491
    ]),
    ("matern32", "uniform", 0.3525994527969, 0.03277793128815, [
        0.1087464306867, 0.174284970067, 0.1570631663277, 0.09035663856242, 0.1927357288122,
        0.1026232394176, 0.05138486323732, 0.06632867440441
    ]),
    ("matern32", "gaussian", 0.265765030958, 0.03067824014068, [
        0.09505452434264, 0.1572375359835, 0.2423672985802, 0.0340309768754, 0.1909512929135,
        0.05306619798478, 0.02421828332065, 0.1524763866269
    ]),
]
# fmt: on


@pytest.mark.parametrize(("family", "law", "mean", "variance", "weights"), CASES)
def test_zero_mean_rule_matches_adaptive_quadrature(family, law, mean, variance, weights):
    options = {"ard_num_dims": 2, "lengthscale": torch.tensor([0.7, 1.3], dtype=torch.float64)}
    if family == "rbf":
        base = SquaredExponentialKernel(**options)
    else:
        base = ProductMaternKernel(nu=int(family[-2]) / 2, **options)
    kernel = ScaleKernel(base).double()
    kernel.outputscale = torch.tensor(1.7, dtype=torch.float64)
    measure = [[-1, 0.5], [2, 3]] if law == "uniform" else GaussianMeasure([0.4, 1.6], [0.6, 0.35])
    rule = quadrature_rule(X, kernel, measure, trend=None)
    assert rule.weights.tolist() == pytest.approx(weights, abs=1e-11)
    assert (rule.weights.new_tensor(Y) @ rule.weights).item() == pytest.approx(mean, abs=1e-11)
    assert rule.variance.item() == pytest.approx(variance, abs=1e-12)


def test_one_exact_node_in_three_dimensions():
    kernel = SquaredExponentialKernel(ard_num_dims=3, lengthscale=torch.tensor([0.2, 0.5, 2.0]))
    cube = [[0, 0, 0], [1, 1, 1]]
    prior = quadrature_rule(torch.empty(0, 3), kernel, cube, trend=None)
    rule = quadrature_rule([[0.5, 0.5, 0.5]], kernel, cube, trend=None)
    found = [prior.variance.item(), rule.weights.item(), rule.variance.item()]
    assert found == pytest.approx([0.315332, 0.419248, 0.139564], abs=1e-6)


def test_one_noisy_node():
    kernel = SquaredExponentialKernel(lengthscale=0.2)
    rule = quadrature_rule([[0.5]], kernel, [[0], [1]], trend=None, noise=0.01)
    assert rule.variance.item() == pytest.approx(0.178629, abs=1e-6)
