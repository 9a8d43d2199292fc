# %% [markdown]
# # Using what you already know
#
# Six costly runs say little about a wavy function. With a cheap simulation beside them, they say a
# lot. Then come 30 ligands, of which only 16 can be run.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from botorch_spacefill import DesignSpace, draw_design, fit_surrogate, integrate

# %% [markdown]
# ## A cheap simulation
#
# The simulation has other units than the laboratory, and misses a trend.

# %%
space = DesignSpace({"dose": (0, 1)})


def laboratory(dose):
    return (6 * dose - 2) ** 2 * np.sin(12 * dose - 4)


cheap = space.to_table(draw_design(space, 20, seed=0)).assign(origin="simulation")
cheap["response"] = 500 * (laboratory(cheap["dose"]) + 20 * cheap["dose"])
costly = space.to_table(draw_design(space, 6, seed=0)).assign(origin="laboratory")
costly["response"] = laboratory(costly["dose"])

runs = pd.concat([cheap, costly], ignore_index=True)
models = {
    "The laboratory alone": fit_surrogate(costly, "response", space),
    "With the simulation": fit_surrogate(runs, "response", space, source=("origin", "laboratory")),
}
print(models["With the simulation"])

# %%
doses = np.linspace(0, 1, 200)
_, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True)
for ax, (title, model) in zip(axes, models.items(), strict=True):
    posterior = model.posterior({"dose": doses})
    mean, reach = posterior.mean[:, 0], 1.96 * posterior.variance[:, 0].sqrt()
    ax.fill_between(doses, mean - reach, mean + reach, alpha=0.2)
    ax.plot(doses, mean)
    ax.plot(doses, laboratory(doses), "k--", costly["dose"], costly["response"], "ko")
    ax.set(title=title, xlabel="dose")

# %% [markdown]
# Everything that takes a surrogate takes this one. The true average is 0.453.

# %%
for title, model in models.items():
    print(title, integrate(model, space), sep="\n")

# %% [markdown]
# ## Descriptors
#
# The ligands and their properties are made up. Each also has a small effect that neither property
# explains.

# %%
rng = np.random.default_rng(0)
ligands = pd.DataFrame(
    {"cone angle": rng.uniform(120, 190, 30), "pKa": rng.uniform(2, 12, 30)},
    index=[f"L{k + 1}" for k in range(30)],
)
yields = 80 - ((ligands["cone angle"] - 165) / 7) ** 2 + ligands["pKa"] + rng.normal(0, 1, 30)

_, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True)
labels = {"Plain labels": list(ligands.index), "With descriptors": ligands}
for ax, (title, column) in zip(axes, labels.items(), strict=True):
    space = DesignSpace({"ligand": column})
    runs = space.to_table(draw_design(space, 16, seed=0))
    model = fit_surrogate(runs, yields[runs["ligand"]].values, space)
    untried = yields.drop(runs["ligand"])
    posterior = model.posterior({"ligand": untried.index})
    ax.errorbar(untried, posterior.mean[:, 0], 1.96 * posterior.variance[:, 0].sqrt(), fmt="o")
    ax.axline((70, 70), slope=1, color="grey", linestyle="--")
    ax.set(title=title, xlabel="true yield of an untried ligand", ylabel="predicted")
print(model)
