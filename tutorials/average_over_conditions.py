# %% [markdown]
# # The best design on average over conditions
#
# A process has two settings that we choose. Its yield also depends on the humidity, which we can
# set in the laboratory but not in the field. We want the settings with the best average yield in
# the field, from few runs.

# %%
import os

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_spacefill import (
    DiscreteMeasure,
    GaussianMeasure,
    ProductMeasure,
    draw_design,
    marginalize,
    qIntegralVarianceReduction,
    sobol_indices,
)
from botorch_spacefill.plotting import plot_main_effects, plot_sobol_indices

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
torch.manual_seed(0)
names = ["temperature", "time", "humidity"]
bounds = torch.tensor([[100.0, 10.0, 20.0], [200.0, 60.0, 80.0]], dtype=torch.float64)
settings, field = bounds[:, :2], GaussianMeasure([50.0], [10.0**2])
search = {"q": 1, "num_restarts": 4, "raw_samples": 128}


def run(X):
    """A tall peak that the humidity moves about, and a lower one that stays."""
    u, v, w = ((X - bounds[0]) / (bounds[1] - bounds[0])).unbind(-1)
    fickle = (-14 * ((u - 0.25) ** 2 + (v - 0.6 - 1.5 * (w - 0.5)) ** 2)).exp()
    steady = (-9 * ((u - 0.8) ** 2 + (v - 0.3) ** 2)).exp()
    return (95 * fickle + 70 * steady + 10 * w)[..., None]


def true_average(x):
    humidities = field.discretize(1024).points
    return run(torch.cat([x.expand(1024, 2), humidities], 1)).mean().item()


def fit(X, Y):
    model = SingleTaskGP(X, Y, input_transform=Normalize(3, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


# %% [markdown]
# ## The loop
#
# One GP models all three inputs. `marginalize` turns it into a GP of the average yield, on which a
# stock acquisition function picks the settings. `qIntegralVarianceReduction`, with those held, then
# picks the humidity that says most about their average.

# %%
X = draw_design(bounds, 15, seed=0)
Y, history = run(X), []
for _ in range(2 if SMOKE_TEST else 14):
    model = fit(X, Y)
    average = marginalize(model, field, dims=[2])
    best, _ = optimize_acqf(PosteriorMean(average), settings, **search)
    history.append(true_average(best))

    x, _ = optimize_acqf(qLogNoisyExpectedImprovement(average, X[:, :2]), settings, **search)
    learn = qIntegralVarianceReduction(model, ProductMeasure(DiscreteMeasure(x), field))
    held = dict(enumerate(x[0].tolist()))
    point, _ = optimize_acqf(learn, bounds, fixed_features=held, **search)
    X, Y = torch.cat([X, point]), torch.cat([Y, run(point)])

# %% [markdown]
# ## The answer
#
# We recommend the settings with the best posterior mean of the average, because the best single
# run may only have been lucky with the humidity.

# %%
model = fit(X, Y)
average = marginalize(model, field, dims=[2])
best, _ = optimize_acqf(PosteriorMean(average), settings, **search)
history.append(true_average(best))
belief = average.posterior(best)
grid = torch.cartesian_prod(*(torch.linspace(*ends, 41).double() for ends in settings.T))
optimum = max(map(true_average, grid[:: 50 if SMOKE_TEST else 1]))
print(f"Recommended: temperature {best[0, 0]:.0f}, time {best[0, 1]:.0f}")
print(f"Its average: {belief.mean.item():.1f} ± {belief.variance.sqrt().item():.1f}")
print(f"Truly {history[-1]:.1f}; the best on a grid is {optimum:.1f}")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.plot(range(15, len(X) + 1), history, marker=".", label="Recommended settings")
axes.axhline(optimum, color="grey", linestyle="--", label="Best on a grid")
axes.set(xlabel="Runs", ylabel="True average yield")
axes.legend()
figure.savefig("average_over_conditions_progress.png")

# %% [markdown]
# ## What matters
#
# The same model says how much of the yield's variance each input causes, and in which direction.
# These describe the model: its runs now crowd near the optimum, so it knows the rest less well.

# %%
inputs = ProductMeasure(settings, field)
indices = sobol_indices(model, inputs)
print(indices)  # Bounds in a DataFrame would give the inputs their names.
plot_sobol_indices(indices, labels=names).figure.savefig("average_over_conditions_indices.png")
panels = plot_main_effects(model, inputs, labels=names)
panels[0].figure.savefig("average_over_conditions_effects.png")
