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
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_spacefill import design_report, draw_design, draw_spacefill_samples
from botorch_spacefill.plotting import plot_design

n, steps, restarts = (8, 1, 2) if os.environ.get("SMOKE_TEST") else (30, 20, 8)
function = Hartmann(dim=6, negate=True)
bounds = function.bounds

# %% [markdown]
# ## The design
#
# The report sets each score beside the median of five Sobol' sets of the same size.

# %%
design = draw_design(bounds, n, seed=0)
sobol = draw_sobol_samples(bounds, n, q=1, seed=0).squeeze(1)
print(design_report(design, bounds))

# %% [markdown]
# ## The loop
#
# This is an ordinary BoTorch loop. The `generator` is optional: it spreads out the raw samples
# from which `optimize_acqf` picks its starts.


# %%
def raw_samples(n, q, seed):
    return draw_spacefill_samples(bounds, n, q, seed=seed)


def optimize(X):
    torch.manual_seed(0)
    Y = function(X).unsqueeze(-1)
    for _ in range(steps):
        model = SingleTaskGP(X, Y, input_transform=Normalize(6, bounds=bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acquisition = qLogExpectedImprovement(model, best_f=Y.max())
        point, _ = optimize_acqf(
            acquisition, bounds, q=1, num_restarts=restarts, raw_samples=512, generator=raw_samples
        )
        X, Y = torch.cat([X, point]), torch.cat([Y, function(point).unsqueeze(-1)])
    return Y.squeeze(-1).cummax(0).values


starts = {"draw_design": design, "Sobol'": sobol}
best = {name: optimize(X) for name, X in starts.items()}
for name, values in best.items():
    print(f"Best value from {name}: {values[-1]:.3f} (the maximum is {function.optimal_value:.3f})")

# %% [markdown]
# ## The picture
#
# The first two panels show two of the six inputs. The last shows one run from each start, so it
# says little about which is better: Hartmann's function has a second peak of height 3.2 that can
# catch either. The benchmarks page compares the two over many functions and seeds.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
for ax, (name, X) in zip(axes, starts.items(), strict=False):
    plot_design(X[:, :2], bounds[:, :2], circles=False, ax=ax).set_title(name)
    axes[2].step(range(1, n + steps + 1), best[name], where="post", label=name)
axes[2].axhline(function.optimal_value, color="gray", linestyle=":", label="maximum")
axes[2].axvspan(1, n, color="gray", alpha=0.1, label="initial design")
axes[2].set(xlabel="evaluations", ylabel="best value so far", title="One run from each")
axes[2].legend(loc="lower right")
figure.savefig("warm_start.png", dpi=120)
print("Saved warm_start.png")
