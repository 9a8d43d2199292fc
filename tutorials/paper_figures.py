# %% [markdown]
# # The paper's figures
#
# This redraws the figures of Pronzato and Zhigljavsky, [*Bayesian quadrature and energy
# minimization for space-filling design*](https://arxiv.org/abs/1808.10722), and prints our numbers
# beside the printed ones. The paper does not say which Sobol' sequence it used, so the radii agree
# in size, not digit for digit.

# %%
import os

import matplotlib.pyplot as plt
import torch
from torch.quasirandom import SobolEngine

import botorch_spacefill as sf
from botorch_spacefill.plotting import plot_design

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
plt.rcParams["figure.autolayout"] = not SMOKE_TEST
n = 6 if SMOKE_TEST else 100
sizes = range(2, n + 1)
square = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def sobol(count, d):
    return SobolEngine(d).draw(count, dtype=torch.float64)


def herd(kernel, d):
    """Start at the centre, and add n - 1 of the first 4096 Sobol' points."""
    centre, cube = square.new_full((1, d), 0.5), square[:, :1].repeat(1, d)
    design = sf.herding(
        kernel, cube, n - 1, candidates=sobol(64 if SMOKE_TEST else 4096, d), X_baseline=centre
    )
    return torch.cat([centre, design.points])


def matern(theta):
    return sf.ProductMaternKernel(nu=1.5, lengthscale=1 / theta).requires_grad_(False)


def panels(*titles):
    figure, axes = plt.subplots(1, len(titles), figsize=(4.5 * len(titles), 4.4))
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    return figure, axes


# %% [markdown]
# ## Weights of the best linear unbiased estimator
#
# For a smooth process the estimator of the mean imitates derivatives, with large weights of
# alternating sign. The paper takes 101 nodes for both kernels. The squared exponential's Gram
# matrix is then singular in float64, and its weights would be rounding noise, so we take nine.

# %%
figure, axes = panels("Squared exponential, 9 nodes", "Matérn 5/2, 101 nodes")
kernels = (
    sf.SquaredExponentialKernel(lengthscale=0.5**0.5),
    sf.ProductMaternKernel(2.5, lengthscale=1.0),
)
for ax, kernel, count in zip(axes, kernels, (9, 101), strict=True):
    x = torch.linspace(0, 1, count, dtype=torch.float64)
    weights = sf.blue_rule(x[:, None], kernel).weights.detach()
    heights = weights.sign() * weights.abs().clamp_min(1).log10()
    ax.stem(x.numpy(), heights.numpy(), basefmt="0.7")
    ax.set(xlabel="x", ylabel="sign(w) log10 max(|w|, 1)")
figure.savefig("paper_blue_weights.png")

# %% [markdown]
# ## Herding, then refinement
#
# Herding with the product Matérn 3/2 kernel, θ = 10, spreads 100 points more evenly than Sobol'.
# Moving them to a local minimum of the integral's variance, or of the MMD, does better again.

# %%
herded = herd(matern(10), 2)
refined = sf.refine(herded, matern(10), square, criterion="variance").points
rows = [
    ("Sobol'", sobol(n, 2), 0.1377, 0.0204),
    ("herding", herded, 0.0925, 0.0262),
    ("then least variance", refined, 0.0869, 0.0364),
    (
        "then least MMD",
        sf.refine(herded, matern(10), square, criterion="mmd").points,
        0.0955,
        0.0359,
    ),
]
print(f"{f'{n} points':20}  covering  printed   packing  printed")
for name, X, covering, packing in rows:
    ours = sf.covering_radius(X, square), sf.packing_radius(X)
    print(f"{name:20}{ours[0]:10.4f}{covering:9.4f}{ours[1]:10.4f}{packing:9.4f}")

figure, axes = panels("Herding, θ = 10", "Sobol'", "Herding, then least variance")
for ax, X in zip(axes, (herded, sobol(n, 2), refined), strict=True):
    plot_design(X, square, ax=ax)
figure.savefig("paper_designs.png")

# %% [markdown]
# ## Every beginning is a design
#
# The curves compare the first points of a sequence with those of Sobol', and values below 1 favour
# the sequence. Coffee-house ordering makes a sequence of the refined design.


# %%
def plot_efficiencies(ax, X, covering_radii):
    pair = X, sobol(*X.shape)
    covering = [covering_radii(Z) for Z in pair]
    packing = [torch.stack([sf.packing_radius(Z[:k]) for k in sizes]) for Z in pair]
    ratios = covering[0] / covering[1], packing[1] / packing[0]
    ax.plot(sizes, ratios[0], label="covering radius / Sobol's")
    ax.plot(sizes, ratios[1], "--", label="Sobol's packing radius / ours")
    ax.axhline(1, color="0.6", linewidth=0.8)
    ax.set_xlabel("n")
    ax.legend()
    print(f"{ax.get_title()}, n = {n}: efficiencies {ratios[0][-1]:.2f} and {ratios[1][-1]:.2f}")


def exact_radii(X):
    return torch.stack([sf.covering_radius(X[:k], square) for k in sizes])


figure, axes = panels("Herding, θ = 10", "Coffee-house order")
plot_efficiencies(axes[0], herded, exact_radii)
plot_efficiencies(axes[1], sf.coffee_house(refined, center=[0.5, 0.5]).points, exact_radii)
figure.savefig("paper_efficiencies.png")

# %% [markdown]
# ## Decay of the energy
#
# The squared MMD falls faster for a longer correlation length. That does not mean better points,
# as the design for θ = 1 in the next figure shows.

# %%
figure, axes = panels("θ = 10", "θ = 1")
for ax, theta in zip(axes, (10, 1), strict=True):
    kernel = matern(theta)
    for X, style, label in ((herd(kernel, 2), "-", "herding"), (sobol(n, 2), "--", "Sobol'")):
        ax.loglog(sizes, [sf.squared_mmd(X[:k], kernel, square) for k in sizes], style, label=label)
    ax.set(xlabel="n", ylabel="squared MMD")
    ax.legend()
figure.savefig("paper_energy_decay.png")

# %% [markdown]
# ## A singular kernel in ten dimensions
#
# Herding never evaluates K(x, x), so it can use the product of logarithmic kernels. As in the
# paper, the covering radius is estimated on 2^19 Sobol' points and the 3^10 factorial design.

# %%
levels = square.new_tensor([0, 1] if SMOKE_TEST else [0, 0.5, 1])
probes = torch.cat([sobol(2**8 if SMOKE_TEST else 2**19, 10), torch.cartesian_prod(*[levels] * 10)])


def estimated_radii(X):
    blocks = (torch.cdist(block, X).cummin(1).values.amax(0) for block in probes.split(4096))
    return torch.stack(list(blocks)).amax(0)[1:]


figure, axes = panels("Herding, θ = 1", "Logarithmic kernel, d = 10")
plot_design(herd(matern(1), 2), square, ax=axes[0])
plot_efficiencies(axes[1], herd(sf.LogarithmicKernel(product=True), 10), estimated_radii)
figure.savefig("paper_logarithmic.png")

# %% [markdown]
# ## The spectral design
#
# The model has the constant and 14 eigenfunctions, and 100 equally spaced nodes stand for each
# column of the measure. The paper reports 44 support points that merge into 25, and calls that
# measure c-optimal. It is the A-optimal measure that has these counts, so we show both.

# %%
nodes = sf.DiscreteMeasure(torch.linspace(0, 1, 100, dtype=torch.float64)[:, None])
model = sf.SpectralModel(matern(2), sf.ProductMeasure(nodes, nodes), 4 if SMOKE_TEST else 15)
side = 4 if SMOKE_TEST else 32
grid = torch.cartesian_prod(*[torch.linspace(0, 1, side, dtype=torch.float64)] * 2)

figure, axes = plt.subplots(2, 2, figsize=(9, 9))
print("criterion       value  support  merged  covering")
for (left, right), criterion in zip(axes, "Ac", strict=True):
    measure = model.optimal_measure(grid, 15, criterion=criterion)
    exact = model.extract(measure, 1.5 / 31).points
    counts = f"{len(measure.points):9}{len(exact):8}"
    print(
        f"{criterion:9}{measure.trace[-1]:12.8f}{counts}{sf.covering_radius(exact, square):10.4f}"
    )
    plot_design(measure, square, circles=False, ax=left).set_title(f"{criterion}-optimal measure")
    plot_design(exact, square, ax=right).set_title(f"{len(exact)} points extracted")
print(f"{'printed':21}{44:9}{25:8}")
figure.savefig("paper_spectral.png")
