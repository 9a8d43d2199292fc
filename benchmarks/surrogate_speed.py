"""The time and memory of fit_surrogate, and of bayes_quad on its slowest kinds of problem."""

from .common import peak_memory, table

SETUP = """
import warnings, torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from botorch_spacefill import *
warnings.simplefilter("ignore")
torch.manual_seed(0)
def f(X):
    return (3 * X[:, :1]).sin() * X[:, 1:2] + (X[:, 2:3] - 0.3).abs() * X[:, :1]
def cube(d):
    return [[0] * d, [1] * d]
def stock(X, Y):
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
first = torch.rand(9, 3).double()
stock(first, f(first)), fit_surrogate(first, f(first), cube(3))
"""
LOOPS = {
    "n = 500, d = 3": "bayes_quad(f, cube(3), 500, seed=0)",
    "n = 20 on a simplex of 4": (
        "space = DesignSpace(cube(4), equality_constraints=[([0, 1, 2, 3], [1] * 4, 1)])\n"
        "bayes_quad(f, space, 20, seed=0)"
    ),
    "n = 20, d = 2, a cooling curve of 200 outputs": (
        "t = torch.linspace(0, 3, 200)\n"
        "curve = lambda X: 95 + (95 - 20 * X[:, :1]) * (-(0.5 + X[:, 1:]) * t).expm1()\n"
        "bayes_quad(curve, cube(2), 20, seed=0)"
    ),
}


def fit_and_predict(n, d):
    setup = (
        f"{SETUP}X = torch.rand({n} + 500, {d}).double()\nY = f(X) + 0.01 * torch.randn(len(X), 1)"
    )
    fits = f"fit_surrogate(X[:{n}], Y[:{n}], cube({d}))", f"stock(X[:{n}], Y[:{n}])"
    runs = (peak_memory(setup, f"{fit}.posterior(X[{n}:]).variance") for fit in fits)
    return [n, d, *(figure for run in runs for figure in run)]


def main():
    print("""### Time and memory of the surrogate

Each row fits noisy values of sin(3 x₁) x₂ + x₁ |x₃ - 0.3| once, in a new process, and predicts 500
more. The default GP is a `SingleTaskGP` under `fit_gpytorch_mll`.""")
    header = ["n", "d", "Seconds", "Peak GB", "Default GP, seconds", "Default GP, peak GB"]
    table(header, [fit_and_predict(*size) for size in ((50, 6), (500, 6), (2000, 6), (500, 100))])
    print("`bayes_quad`'s own work, with that function or the one named:")
    table(
        ["Problem", "Seconds", "Peak GB"],
        [[name, *peak_memory(SETUP, code)] for name, code in LOOPS.items()],
    )


if __name__ == "__main__":
    main()
