# %% [markdown]
# # Ax and Optuna
#
# One call gives either optimiser a space-filling start. The problem is a made-up training loss
# with a log-scaled rate, a dropout share, a depth and a choice of optimiser.

# %%
import logging
import math
import os

import optuna
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.utils.common.logger import set_ax_logger_levels
from matplotlib import pyplot
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from botorch_spacefill import DesignSpace
from botorch_spacefill.integrations.ax import configure_design
from botorch_spacefill.integrations.optuna import enqueue_design
from botorch_spacefill.plotting import plot_design

set_ax_logger_levels(logging.WARNING)
optuna.logging.set_verbosity(optuna.logging.WARNING)

INITIAL, FURTHER = (6, 0) if os.environ.get("SMOKE_TEST") else (12, 4)
OPTIMISERS = ["adam", "sgd", "lion"]


def loss(rate, dropout, depth, optimiser):
    penalty = {"adam": 0.0, "sgd": 0.4, "lion": 0.2}[optimiser]
    return (math.log10(rate) + 3.2) ** 2 + 8 * (dropout - 0.2) ** 2 + abs(depth - 3) / 4 + penalty


# %% [markdown]
# ## Ax
#
# `configure_design` replaces `configure_generation_strategy`. A trial that you have already run
# counts toward the design, which keeps clear of it.

# %%
client = Client(random_seed=0)
client.configure_experiment(
    [
        RangeParameterConfig("rate", (1e-5, 1e-1), "float", scaling="log"),
        RangeParameterConfig("dropout", (0.0, 0.6), "float"),
        RangeParameterConfig("depth", (1, 4), "int"),
        ChoiceParameterConfig("optimiser", OPTIMISERS, "str", is_ordered=False),
    ]
)
client.configure_optimization("-loss")

known = {"rate": 1e-2, "dropout": 0.5, "depth": 2, "optimiser": "sgd"}
client.complete_trial(client.attach_trial(known), {"loss": loss(**known)})
configure_design(client, INITIAL)

for _ in range(INITIAL - 1 + FURTHER):
    for index, parameters in client.get_next_trials(1).items():
        client.complete_trial(index, {"loss": loss(**parameters)})

summary = client.summarize()
print(summary[["generation_node", *known, "loss"]].to_string())

# %% [markdown]
# ## Optuna
#
# Optuna learns a search space only by running the objective, so `enqueue_design` is told it. After
# the queued trials, the study's own sampler carries on.

# %%
search_space = {
    "rate": FloatDistribution(1e-5, 1e-1, log=True),
    "dropout": FloatDistribution(0.0, 0.6),
    "depth": IntDistribution(1, 4),
    "optimiser": CategoricalDistribution(OPTIMISERS),
}
study = optuna.create_study(sampler=optuna.samplers.TPESampler(n_startup_trials=INITIAL, seed=0))
enqueue_design(study, search_space, INITIAL, seed=0)

for _ in range(INITIAL + FURTHER):
    trial = study.ask(search_space)
    study.tell(trial, loss(**trial.params))
print(f"Optuna's best loss is {study.best_value:.3f}, at {study.best_params}")

# %% [markdown]
# ## Where the trials went
#
# The dots are the initial trials, seen in two of the four parameters. The crosses are those that
# each optimiser chose afterwards.

# %%
names = ["rate", "dropout"]
plane = DesignSpace([[1e-5, 0.0], [1e-1, 0.6]], log_dims=[0])
runs = {
    "Ax": summary[names].to_numpy().tolist(),
    "Optuna": [[trial.params[name] for name in names] for trial in study.trials],
}
figure, axes = pyplot.subplots(1, 2, figsize=(8, 4), layout="constrained")
for ax, (title, points) in zip(axes, runs.items(), strict=True):
    plot_design(points[:INITIAL], plane, circles=False, labels=names, ax=ax).set_title(title)
    for point in points[INITIAL:]:
        ax.plot(*point, "x", color="C1", clip_on=False)
figure.savefig("ax_and_optuna.png", dpi=120)
