# %% [markdown]
# # A probability of failure
#
# A steel column can crush or buckle. It should fail less than once in a million, which plain Monte
# Carlo would need hundreds of millions of simulations to measure. Here there are at most forty.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from botorch_spacefill import failure_probability
from botorch_spacefill.plotting import plot_failure_boundary, plot_failure_history

inputs = {
    "load": stats.gumbel_r(300, 20),  # kN
    "strength": stats.lognorm(0.07, scale=355),  # MPa
    "width": stats.norm(46, 1),  # mm
}


def margins(X):
    load, strength, width = X.T
    crushing = strength * width**2 / 1000
    buckling = math.pi**2 * 210 * width**4 / 12 / 1060**2
    return {"crushing": crushing - load, "buckling": buckling - load}


# %% [markdown]
# Each way to fail is an output of its own, and the column fails if either is below zero. The run
# stops when the interval is within a tenth of the value, and further runs have borne the model out.

# %%
result = failure_probability(margins, inputs, 40, below=0, q=5, tolerance=0.1, seed=0)
print(result)
print(dict(zip(inputs, result.likeliest[0].round().tolist(), strict=True)))

# %% [markdown]
# That is the likeliest way to fail: a very heavy load on a slightly thin column. After the first
# ten runs, most lie on the boundary. The right plot holds the strength at that point's value.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
plot_failure_history(result, ax=left)
plot_failure_boundary(result, ["load", "width"], ax=right)

# %% [markdown]
# This toy can be checked. Given the strength and the width, the load's own distribution gives the
# chance of failure.

# %%
levels = stats.qmc.Sobol(2, seed=0).random(2**16).T
strength, width = inputs["strength"].ppf(levels[0]), inputs["width"].ppf(levels[1])
capacities = margins(np.column_stack([0 * width, strength, width]))
print(f"{inputs['load'].sf(np.minimum(*capacities.values())).mean():.3g}")
