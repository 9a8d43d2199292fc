# %% [markdown]
# # A whole study of a simulator: spread, risk and what matters
#
# A silo's support beam must not bend by more than 40 mm. Its material, its section and its loads
# are uncertain, and each run of the simulator is costly. We want the risk of bending too far, and
# to know which input to control more tightly.

# %%
import os

import numpy as np
import pandas as pd
from scipy import stats

from botorch_spacefill import (
    GaussianCopula,
    draw_design,
    fit_surrogate,
    propagate,
    shapley_effects,
    sobol_indices,
)
from botorch_spacefill.plotting import plot_distribution, plot_main_effects, plot_sobol_indices

# %% [markdown]
# ## The inputs
#
# Each has a distribution of its own. Snow and wind tend to come together, so a copula ties them.

# %%
marginals = {
    "modulus": stats.lognorm(0.06, scale=200),  # GPa
    "height": stats.norm(300, 6),  # mm
    "span": (5.9, 6.1),  # m
    "snow": stats.gumbel_r(20, 4),  # kN
    "wind": stats.weibull_min(2, scale=12),  # m/s
    "support": ["pinned", "bolted"],
}
correlation = pd.DataFrame(np.eye(6), list(marginals), list(marginals))
correlation.loc["snow", "wind"] = correlation.loc["wind", "snow"] = 0.6
inputs = GaussianCopula(marginals, correlation)

# %% [markdown]
# ## The runs
#
# A formula stands in for the simulator. It returns the deflection itself, and not whether the beam
# fails: a model can follow a smooth margin into the tail, but not a jump.


# %%
def simulator(runs):
    stiffness = runs["modulus"] * 2.5 * runs["height"] ** 3 / 1e6
    load = np.hypot(25 + runs["snow"], 0.06 * runs["wind"] ** 2)
    fixity = runs["support"].map({"pinned": 1.0, "bolted": 0.85})
    return 1500 * fixity * load * runs["span"] ** 3 / stiffness / 48


runs = inputs.to_table(draw_design(inputs, 24 if os.environ.get("SMOKE_TEST") else 60, seed=0))
runs["deflection"] = simulator(runs)
model = fit_surrogate(runs, "deflection", inputs, noisy=False)
print(model)

# %% [markdown]
# ## The spread and the risk
#
# Each interval covers what the runs leave unknown, and the error of sampling the model.

# %%
deflection = propagate(model, inputs)
print(deflection)
print("\nThe risk of passing 40 mm:")
print(deflection.probability(above=40))

# %% [markdown]
# This simulator is cheap enough to check. The dots come from a million runs of it.

# %%
truth = simulator(inputs.to_table(inputs.sample(2**20, seed=1)))
print(f"From a million runs: {(truth > 40).mean():.3g}")
ax = plot_distribution(deflection, tails=True, label=f"from {len(runs)} runs")
levels = [0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999]
ax.plot(truth.quantile(levels), levels, "k.")
ax.axvline(40, color="gray", linestyle="--")

# %% [markdown]
# ## What matters
#
# Sobol' indices need independent inputs, so snow and wind count as one group. Shapley effects give
# each of the two its own share, in which the wind also gets credit for foretelling the snow.

# %%
indices = sobol_indices(model, inputs, groups={"weather": ["snow", "wind"]})
print(indices)
plot_sobol_indices(indices)
print(shapley_effects(model, inputs))

# %% [markdown]
# The main effects show in which direction each input acts, and how strongly.

# %%
plot_main_effects(model, inputs)
