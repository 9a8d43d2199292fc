# %% [markdown]
# # Integrating a fitted GP, and sequential Bayesian quadrature
#
# We want the average of an expensive function over a box. First we read it off a GP that is
# already fitted, then we choose points that sharpen it, and last we let `bayes_quad` do it all.

# %%
import os

import matplotlib.pyplot as plt
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_spacefill import (
    GaussianMeasure,
    bayes_quad,
    draw_design,
    integrate,
    qIntegralVarianceReduction,
)

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
torch.manual_seed(0)
bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
EXACT = 0.629016837551


def f(X):
    bump = (-9 * (X - X.new_tensor([0.3, 0.6])).square().sum(-1)).exp()
    return bump + (3 * X[:, 0]).sin() * X[:, 1]


def fit(X):
    model = SingleTaskGP(X, f(X)[:, None], input_transform=Normalize(2, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def report(label, integral):
    print(f"{label}: {integral.mean.item():.5f} ± {integral.variance.sqrt().item():.5f}")


# %% [markdown]
# ## A model that you have fitted
#
# `integrate` takes the model as it is, transforms included. The same model answers for any
# measure: a box, a slice of it, or a normal distribution around a setting.

# %%
X = draw_design(bounds, 10, seed=0)
model = fit(X)
report(f"The box (truly {EXACT:.5f})", integrate(model, bounds))
report("The slice x1 = 0.3", integrate(model, [[0.3, 0.0], [0.3, 1.0]]))
report("Around the centre", integrate(model, GaussianMeasure([0.5, 0.5], [0.01, 0.01])))

# %% [markdown]
# ## The points that sharpen it most
#
# The acquisition function is the share of the integral's variance that a batch would remove. The
# map shows it for one point; a batch is optimised jointly, so its points do not repeat each other.

# %%
acquisition = qIntegralVarianceReduction(model, bounds)
batch, share = optimize_acqf(acquisition, bounds, q=4, num_restarts=4, raw_samples=128)
print(f"Four more points should remove {share:.0%} of the variance.")
report("After them and a new fit", integrate(fit(torch.cat([X, batch])), bounds))

side = torch.linspace(0, 1, 80, dtype=torch.float64)
shares = acquisition(torch.cartesian_prod(side, side)[:, None]).reshape(80, 80)
figure, axes = plt.subplots(figsize=(5.5, 4.8), layout="constrained")
filled = axes.contourf(side, side, shares.T, levels=12, cmap="Blues")
figure.colorbar(filled, label="Share of the variance that one point removes")
axes.scatter(*X.T, color="black", label="Observed", clip_on=False)
axes.scatter(*batch.T, color="tab:orange", marker="*", s=150, label="Next batch", clip_on=False)
axes.set(xlabel="x1", ylabel="x2", aspect="equal")
figure.legend(loc="outside upper center", ncols=2)
figure.savefig("integrate_model_acquisition.png")

# %% [markdown]
# ## The whole loop
#
# `bayes_quad` designs, fits and selects by itself. It treats the function as free of noise, and its
# interval also allows for the fitted hyperparameters.

# %%
result = bayes_quad(f, bounds, 14 if SMOKE_TEST else 60, num_initial=10, seed=0)
report("bayes_quad", result)

history = result.history
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.semilogy(history.n, history.interval()[1] - history.mean, label="Half the 95% interval")
axes.semilogy(history.n, (history.mean - EXACT).abs(), ".", label="True error")
axes.set(xlabel="Evaluations", ylabel="Error of the average")
axes.legend()
figure.savefig("integrate_model_convergence.png")
