# %% [markdown]
# # Your own kernel, and the reduced kernel in a GP
#
# Any GPyTorch kernel has a potential and an energy. Here we write one, give it closed forms, draw
# a design with it, and then use a reduced kernel to read an integral off a GP's constant mean.

# %%
import math

import matplotlib.pyplot as plt
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.constraints import GreaterThan
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_spacefill as spacefill
from botorch_spacefill.plotting import plot_design, plot_potential_gap

torch.manual_seed(0)
bounds = torch.tensor([[0.0, 0.0], [2 * math.pi, 1.0]], dtype=torch.float64)

# %% [markdown]
# ## A kernel for an angle
#
# The first input is an angle, so 0 and 2π are neighbours. A one-dimensional kernel needs only
# `forward`: as a factor of a tensor product, it is integrated by adaptive quadrature.


# %%
class VonMisesKernel(spacefill.EmbeddedKernel):
    concentration = 8.0

    def forward(self, x1, x2, diag=False, **params):
        angle = (x1 - x2)[..., 0] if diag else x1 - x2.mT
        return (self.concentration * (angle.cos() - 1)).exp()


kernel = spacefill.TensorProductKernel(
    VonMisesKernel(), spacefill.ProductMaternKernel(lengthscale=0.15)
)
print(spacefill.embedding_method(kernel, bounds), kernel.energy(bounds).item())

# %% [markdown]
# Over a whole turn its potential is a constant, a Bessel function. Registering that makes the
# product exact.


# %%
def whole_turn(kernel, measure):
    if abs(measure.bounds.diff(dim=0).item() - 2 * math.pi) > 1e-12:
        raise ValueError("This closed form holds only over a whole turn.")
    return torch.special.i0e(measure.bounds.new_tensor(kernel.concentration))


spacefill.register_embedding(
    VonMisesKernel,
    spacefill.UniformMeasure,
    potential=lambda X, kernel, measure: whole_turn(kernel, measure).expand(X.shape[:-1]),
    energy=whole_turn,
)
print(spacefill.embedding_method(kernel, bounds), kernel.energy(bounds).item())

# %% [markdown]
# Every algorithm now takes the kernel. The design wraps around: a point near the left edge keeps
# others away from the right edge.

# %%
X = spacefill.herding(kernel, bounds, 30, seed=0).points
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_design(X, bounds, circles=False, order=True, labels=["angle", "height"], ax=left)
plot_potential_gap(X, kernel, bounds, labels=["angle", "height"], ax=right)
figure.savefig("own_kernel.png", dpi=120)

# %% [markdown]
# ## The reduced kernel
#
# A GP with the reduced kernel has sample paths that average to zero. So whatever the data, the
# model's constant mean is the average of its prediction, and fitting the model estimates the
# average of the function.

# %%
Y = X[:, :1].sin() ** 2 + X[:, 1:] ** 2  # Its average is 1/2 + 1/3.
base = spacefill.ProductMaternKernel(2.5, ard_num_dims=2, lengthscale_constraint=GreaterThan(0.05))
model = SingleTaskGP(X, Y, covar_module=base.reduced(bounds), outcome_transform=None)
fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
print(f"constant mean {model.mean_module.constant.item():.4f}")
print(f"sample mean   {Y.mean().item():.4f}")
print(f"true average  {5 / 6:.4f}")
