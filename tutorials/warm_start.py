# %% [markdown]
# # Warm-starting Bayesian optimisation
#
# One call replaces `draw_sobol_samples` at the start of a BoTorch loop. Here it starts a search
# for the maximum of the (negated) Hartmann function in six dimensions.

# %%
import os

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_spacefill import design_report, draw_design
from botorch_spacefill.plotting import plot_design, plot_scores

quick = bool(os.environ.get("SMOKE_TEST"))
n, steps, restarts, sizes = (6, 1, 2, [3, 4]) if quick else (30, 30, 8, [8, 15, 30, 60])
function = Hartmann(dim=6, negate=True)
bounds = function.bounds

# %% [markdown]
# ## The design
#
# The report sets each score beside the median of five Sobol' sets of the same size.

# %%
design = draw_design(bounds, n, seed=0)  # In place of draw_sobol_samples(bounds, n, 1).squeeze(1).
print(design_report(design, bounds))

# %% [markdown]
# ## The loop
#
# This is an ordinary BoTorch loop.

# %%
torch.manual_seed(0)
X, Y = design, function(design).unsqueeze(-1)
for _ in range(steps):
    model = SingleTaskGP(X, Y, input_transform=Normalize(6, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acquisition = qLogExpectedImprovement(model, best_f=Y.max())
    point, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=restarts, raw_samples=512)
    X, Y = torch.cat([X, point]), torch.cat([Y, function(point).unsqueeze(-1)])
print(f"Best value: {Y[:n].max():.3f} in the design and {Y.max():.3f} after the loop.")
print(f"The maximum is {function.optimal_value:.3f}.")

# %% [markdown]
# ## The picture
#
# How a single run ends is mostly luck, whatever its start: a second peak of height 3.2 catches
# many. The benchmarks page compares starts over many functions and seeds.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
plot_design(design[:, :2], bounds[:, :2], circles=False, ax=axes[0])
axes[0].set_title("Two of the design's six inputs")
plot_scores(
    lambda size: draw_design(bounds, size, seed=0),
    bounds,
    score="packing radius",
    sizes=sizes,
    label="draw_design",
    ax=axes[1],
).set_title("Separation (higher is better)")
evaluations = range(1, len(Y) + 1)
axes[2].axvspan(0.5, n + 0.5, color="gray", alpha=0.1, label="initial design")
axes[2].plot(evaluations, Y, ".")
axes[2].step(evaluations, Y.cummax(0).values, where="post", label="best so far")
axes[2].axhline(function.optimal_value, color="gray", linestyle=":", label="maximum")
axes[2].set(xlabel="evaluation", ylabel="value", title="The loop")
axes[2].legend(loc="center left")
figure.savefig("warm_start.png", dpi=120)
print("Saved warm_start.png")
