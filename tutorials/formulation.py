# %% [markdown]
# # A formulation, from a table to the next batch
#
# A coating is a mixture of two to four of six ingredients, cured in one of three ways. An
# ingredient is either left out or used within its range, and the recipe must meet a price.

# %%
import os

import pandas as pd
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP
from botorch.optim import optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_spacefill import DesignSpace, design_report, draw_design
from botorch_spacefill.plotting import plot_pairs

n, choices = (12, 128) if os.environ.get("SMOKE_TEST") else (24, 2048)
torch.manual_seed(0)

ingredients = pd.DataFrame(
    {
        "least": [0.2, 0.2, 0.1, 0.1, 0.02, 0.02],
        "most": [0.8, 0.8, 0.6, 0.6, 0.15, 0.15],
        "price": [4.0, 7.0, 1.0, 2.0, 20.0, 12.0],
    },
    index=["acrylic", "epoxy", "chalk", "talc", "pigment", "wax"],
)
cures = ["air", "oven", "UV"]

# %% [markdown]
# ## The space
#
# Bounds that come as a table give the space its column names. The first count allows two to four
# ingredients, and the second asks for at least one resin.

# %%
bounds = ingredients[["least", "most"]].T.assign(cure=[0, 2])
parts = range(len(ingredients))
space = DesignSpace(
    bounds,
    cat_dims={6: [0, 1, 2]},
    equality_constraints=[(parts, [1] * 6, 1.0)],
    inequality_constraints=[(parts, -ingredients["price"], -6.0)],
    cardinality_constraints=[(parts, 2, 4), ([0, 1], 1, 2)],
)


def as_table(X):
    return pd.DataFrame(X.numpy(), columns=bounds.columns)


def sheet(table):
    """Return the table as the laboratory wants it."""
    return table.assign(cure=[cures[int(code)] for code in table["cure"]]).round(3)


first = as_table(draw_design(space, n, seed=0))
print(sheet(first).head(8))
print(design_report(first, space))

axes = plot_pairs(first, space)
axes[-1, 0].set_yticks([0, 1, 2], cures)
axes[-1, -1].set_xticks([0, 1, 2], cures)
axes[0, 0].figure.savefig("formulation.png", dpi=100)

# %% [markdown]
# ## The results come back
#
# A formula stands in for the laboratory, which returns the columns in an order of its own. Tables
# are matched by name, so more space-filling runs can be planned straight from it.

# %%
results = first.sort_index(axis=1)
resin = results["acrylic"] + 1.5 * results["epoxy"] * (results["cure"] == 1)
results["hardness"] = resin * (1 + 2 * results["talc"]) - 3 * results["wax"]

more = draw_design(space, 3, X_baseline=results.drop(columns="hardness"), seed=0)
print(sheet(as_table(more)))

# %% [markdown]
# ## The next batch
#
# To improve the hardness instead, fit a model and let BoTorch choose among feasible recipes. The
# manual's page on formulations shows how to refine a recipe's amounts as well.

# %%
X = torch.tensor(results[bounds.columns].to_numpy())
Y = torch.tensor(results[["hardness"]].to_numpy())
model = MixedSingleTaskGP(X, Y, cat_dims=[6])
fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

batch, _ = optimize_acqf_discrete(
    qLogNoisyExpectedImprovement(model, X), q=4, choices=space.sample(choices, seed=1)
)
print(sheet(as_table(batch)))
