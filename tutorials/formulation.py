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

from botorch_spacefill import (
    DesignSpace,
    design_report,
    draw_design,
    fit_surrogate,
    optimize_acqf_space,
)
from botorch_spacefill.plotting import plot_pairs

n, q = (12, 1) if os.environ.get("SMOKE_TEST") else (24, 4)
torch.manual_seed(0)

ingredients = pd.DataFrame(
    {
        "least": [0.2, 0.2, 0.1, 0.1, 0.02, 0.02],
        "most": [0.8, 0.8, 0.6, 0.6, 0.15, 0.15],
        "price": [4.0, 7.0, 1.0, 2.0, 20.0, 12.0],
    },
    index=["acrylic", "epoxy", "chalk", "talc", "pigment", "wax"],
)

# %% [markdown]
# ## The space
#
# The first count allows two to four ingredients, and the second asks for at least one resin.

# %%
parts = list(ingredients.index)
space = DesignSpace(
    {**ingredients[["least", "most"]].T, "cure": ["air", "oven", "UV"]},
    equality_constraints=[(parts, [1] * 6, 1.0)],
    inequality_constraints=[(parts, -ingredients["price"], -6.0)],
    cardinality_constraints=[(parts, 2, 4), (["acrylic", "epoxy"], 1, 2)],
)
print(space)

first = space.to_table(draw_design(space, n, seed=0))
print(first.head(8).round(3))
print(design_report(first, space))
plot_pairs(first, space)[0, 0].figure.savefig("formulation.png", dpi=100)

# %% [markdown]
# ## The results come back
#
# A formula stands in for the laboratory, which returns the columns in an order of its own. Tables
# are matched by name, so more space-filling runs can be planned straight from it.

# %%
results = first.sort_index(axis=1)
resin = results["acrylic"] + 1.5 * results["epoxy"] * (results["cure"] == "oven")
results["hardness"] = resin * (1 + 2 * results["talc"]) - 3 * results["wax"]

more = draw_design(space, 3, X_baseline=results, seed=0)
print(space.to_table(more).round(3))

# %% [markdown]
# ## The next batch
#
# To improve the hardness instead, fit a model and search the same space. The formula's own optimum
# is 0.75 of epoxy and 0.25 of talc, cured in the oven.

# %%
model = fit_surrogate(results, results[["hardness"]], space, noisy=False)
improvement = qLogNoisyExpectedImprovement(model, space.from_table(results))
batch, _ = optimize_acqf_space(improvement, space, q)
print(space.to_table(batch).round(3))
