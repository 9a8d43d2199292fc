# %% [markdown]
# # Constrained and mixed spaces
#
# Sobol' points fill a box. Once a constraint cuts the box down, or an input is an integer,
# rejecting or rounding them loses their evenness. A `DesignSpace` describes the real region, in
# the formats of `botorch.optim`, and `draw_design` fills that.

# %%
import os

import matplotlib.pyplot as plt
import torch

from botorch_spacefill import DesignSpace, design_report, draw_design, select_subset

n = 9 if os.environ.get("SMOKE_TEST") else 24

# %% [markdown]
# ## A mixture
#
# Three fractions sum to one, and the first may not exceed 0.7. An inequality reads
# `sum(coefficients * x[indices]) >= rhs`. The report compares the design with random feasible
# points.

# %%
mixture = DesignSpace(
    [[0, 0, 0], [1, 1, 1]],
    equality_constraints=[([0, 1, 2], [1, 1, 1], 1.0)],
    inequality_constraints=[([0], [-1], -0.7)],
)
X = draw_design(mixture, n, seed=0)
print(design_report(X, mixture))

corners = torch.tensor([[0.5, 0.75**0.5], [0, 0], [1, 0]], dtype=torch.float64)
figure, ax = plt.subplots(figsize=(4.5, 4), layout="constrained")
ax.scatter(*(mixture.sample(4096, seed=1) @ corners).T, s=6, color="0.88")
ax.scatter(*(X @ corners).T, zorder=3)
# Each side is the axis of one part, with grid lines at equal fractions of it.
for part, angle in enumerate([60, 0, -60]):
    tip, start, across = corners.roll(-part, 0)
    outward = (tip + start) / 2 - corners.mean(0)
    for share in (0.0, 0.2, 0.4, 0.6, 0.8):
        ends = share * tip + (1 - share) * torch.stack([start, across])
        ax.plot(*ends.T, color="0.6" if share else "black", lw=0.5 if share else 1)
        if share:
            ax.text(*(ends[0] + 0.17 * outward), f"{share:g}", ha="center", va="center", size=8)
    middle = (tip + start) / 2 + 0.45 * outward
    ax.text(*middle, f"fraction of part {part + 1}", rotation=angle, ha="center", va="center")
ax.set(title="A mixture with part 1 capped at 0.7", aspect="equal", ylim=(-0.18, 0.92))
ax.set_axis_off()
figure.savefig("mixture.png", dpi=120)

# %% [markdown]
# ## A curved region, with points already run
#
# A nonlinear constraint is feasible where it is at least zero, and needs no starting points.
# Given `X_baseline`, the new points go where the old ones are not.

# %%
curved = DesignSpace(
    [[0.5, 0.5], [3, 3]],
    nonlinear_inequality_constraints=[(lambda x: 2 - x[0] * x[1], True)],
)
old = draw_design([[0.5, 0.5], [1.2, 1.2]], 6, seed=0)
new = draw_design(curved, n, X_baseline=old, seed=0)

figure, ax = plt.subplots(figsize=(4.5, 4), layout="constrained")
ax.scatter(*curved.sample(4096, seed=1).T, s=6, color="0.88")
ax.scatter(*old.T, marker="x", color="black", label="already run")
ax.scatter(*new.T, label="new")
ax.set(title="x1 x2 ≤ 2", xlabel="x1", ylabel="x2", aspect="equal")
ax.legend()
figure.savefig("curved.png", dpi=120)

# %% [markdown]
# ## A log scale, an integer and a category
#
# Each decade of the learning rate gets the same number of points, and so does each level.

# %%
training = DesignSpace(
    [[1e-5, 1, 0], [1e-1, 4, 2]],
    log_dims=[0],
    discrete_dims={1: [1, 2, 3, 4]},
    cat_dims={2: [0, 1, 2]},
)
X = draw_design(training, n, seed=0)

figure, ax = plt.subplots(figsize=(4.5, 4), layout="constrained")
for code, (name, marker) in enumerate([("SGD", "o"), ("Adam", "s"), ("RMSprop", "^")]):
    ax.scatter(*X[X[:, 2] == code, :2].T, marker=marker, label=name)
ax.set(title="Mixed inputs", xscale="log", xlabel="learning rate", ylabel="layers")
ax.set(yticks=[1, 2, 3, 4], ylim=(0.6, 4.9))
ax.legend(ncols=3, loc="upper center")
figure.savefig("mixed.png", dpi=120)

# %% [markdown]
# ## A library of candidates
#
# When only listed rows can be run, `select_subset` returns the indices of those that represent
# the list best. The units of the columns do not matter.

# %%
z = torch.randn(3000, 2, generator=torch.Generator().manual_seed(0))
pool = torch.stack([300 + 60 * z[:, 0], 2 + 0.4 * z[:, 0] ** 2 + 0.4 * z[:, 1]], dim=1)
rows = select_subset(pool, n, seed=0)

figure, ax = plt.subplots(figsize=(4.5, 4), layout="constrained")
ax.scatter(*pool.T, s=6, color="0.88")
ax.scatter(*pool[rows].T)
ax.set(title=f"{n} of {len(pool):,} candidates", xlabel="molar mass", ylabel="log P")
figure.savefig("pool.png", dpi=120)
