# %% [markdown]
# # A whole study: run sheet, results, model and the next plates
#
# We want the best yield of a reaction. A plate holds eight wells at one temperature, and THF and
# methanol must not be heated to 80 °C. One description of the inputs serves every step.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch

from botorch_spacefill import DesignSpace, draw_design, fit_surrogate, recommend, suggest
from botorch_spacefill.plotting import plot_left_out

wells, rounds = (2, 1) if os.environ.get("SMOKE_TEST") else (8, 2)
torch.manual_seed(0)
space = DesignSpace(
    {
        "solvent": ["THF", "MeOH", "DMF", "toluene"],
        "T": [40, 60, 80],
        "loading": (0.1, 10),
        "water": (0, 0.5),
    },
    log_dims=["loading"],
    forbidden=[{"solvent": ["THF", "MeOH"], "T": 80}],
)
print(space)

# %% [markdown]
# ## The first three plates
#
# Each gets a temperature of its own, and is balanced by itself.

# %%
X = draw_design(space, 3 * wells, blocks=3, shared=["T"], seed=0)
sheet = space.to_table(X, "plates.csv")
print(sheet.head(wells).round(2))

# %% [markdown]
# ## The results come back
#
# A formula stands in for the laboratory. It reads the run sheet, and adds a column to it. One
# well is lost, and one yield is typed without its decimal point.

# %%
rng = np.random.default_rng(0)


def laboratory(runs):
    best_T = runs["solvent"].map({"THF": 55, "MeOH": 45, "DMF": 75, "toluene": 85})
    ceiling = runs["solvent"].map({"THF": 70, "MeOH": 55, "DMF": 92, "toluene": 75})
    losses = ((runs["T"] - best_T) / 35) ** 2 + np.log(runs["loading"] / 2.5) ** 2 / 4
    losses += ((runs["water"] - 0.12) / 0.3) ** 2
    measured = ceiling * np.exp(-losses) + rng.normal(size=len(runs))
    return runs.assign(**{"yield": measured.clip(0, 100).round(1)})


results = laboratory(pd.read_csv("plates.csv"))
results.loc[3, "yield"] = np.nan
results.loc[5, "yield"] *= 10
results.to_csv("results.csv", index=False)

# %% [markdown]
# ## The model
#
# It takes the file as it is. It names the lost well and the result that it distrusts.

# %%
model = fit_surrogate("results.csv", "yield", space, outcome_bounds=(0, 100))
print(model)

# %% [markdown]
# ## Further plates
#
# Ask for the plate that should improve the yield most. No well repeats one that has been run. At
# the end come the best wells, as the model judges them, and the best untried setting.

# %%
for _ in range(rounds):
    X = suggest(model, space, wells, maximize="yield", shared=["T"])
    results = pd.concat([results, laboratory(space.to_table(X))], ignore_index=True)
    results.to_csv("results.csv", index=False)
    model = fit_surrogate("results.csv", "yield", space, outcome_bounds=(0, 100))
    trusted = results[~model.left_out().distrusted[:, 0].numpy()]
    print(f"A plate at {X[0, 1]:g} °C: the best yield so far is {trusted['yield'].max():.1f}%.")

print(model)
print(recommend(model, space, maximize="yield", n=3).round(2))

# %% [markdown]
# ## The picture
#
# On the left are the trusted wells, and in the middle each well's prediction from the others. On
# the right is the model along the loading, with the other inputs as in the best well.

# %%
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for solvent, own in trusted.groupby("solvent"):
    left.plot(own.index + 1, own["yield"], "o", label=solvent)
starts = np.arange(0, len(results), wells)
left.axvspan(0.5, 3 * wells + 0.5, color="gray", alpha=0.12, label="first design")
left.set_xticks(starts + (wells + 1) / 2, [f"{T} °C" for T in results["T"][starts]])
left.set_xticks(starts + 0.5, minor=True)
left.tick_params(axis="x", length=0)
left.grid(axis="x", which="minor")
left.set(xlabel="plate", ylabel="yield, %", title="The wells", xlim=(0.5, len(results) + 0.5))
left.legend(loc="lower right")

plot_left_out(model, ax=middle).set_title("Each well from the others")

best = trusted.loc[[trusted["yield"].idxmax()] * 80]
line = best.assign(loading=np.geomspace(0.1, 10, len(best)))
posterior = model.posterior(line)
lower, upper = posterior.quantile(torch.tensor([0.025, 0.975]))[..., 0]
right.fill_between(line["loading"], lower, upper, alpha=0.25, label="95% interval")
right.plot(line["loading"], posterior.mean[:, 0], label="model")
right.plot(best["loading"].iloc[0], best["yield"].iloc[0], "k*", markersize=12, label="best well")
title = f"{best['solvent'].iloc[0]} at {best['T'].iloc[0]} °C"
right.set(xscale="log", xlabel="loading, mol%", ylabel="yield, %", title=title)
right.legend(loc="upper left")
figure.savefig("study.png", dpi=120)
print("Saved plates.csv, results.csv and study.png")
