"""Redraws designs.png, the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.utils.sampling import draw_sobol_samples

from botorch_spacefill import DesignSpace, covering_radius, draw_design
from botorch_spacefill.plotting import plot_design

n, square = 30, torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
ring = DesignSpace(
    square,
    nonlinear_inequality_constraints=[
        (lambda x: x.norm() - 0.5, True),
        (lambda x: 1 - x.norm(), True),
    ],
)


def typical(draw):
    """Return the design of median covering radius among eleven seeds."""
    return sorted(map(draw, range(11)), key=lambda X: covering_radius(X, square))[5]


figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.7), layout="constrained")
for ax, name, X in [
    (axes[0], "Sobol'", typical(lambda seed: draw_sobol_samples(square, n, 1, seed=seed)[:, 0])),
    (axes[1], "draw_design", typical(lambda seed: draw_design(square, n, seed=seed))),
]:
    plot_design(X, square, ax=ax)
    ax.set_title(f"{name}: covering radius {covering_radius(X, square):.3f}")
plot_design(draw_design(ring, n, seed=0), square, circles=False, ax=axes[2])
axes[2].set_title("draw_design under constraints")
for radius in (0.5, 1):
    axes[2].add_patch(plt.Circle((0, 0), radius, fill=False, color="gray"))
figure.savefig(Path(__file__).with_name("designs.png"), dpi=100)
