"""Small fitted surrogates, made once."""

from functools import cache

import torch

from botorch_spacefill import DesignSpace, UniformMeasure, fit_surrogate

SQUARE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
LAB = DesignSpace(
    {"solvent": ["THF", "MeOH", "DMF"], "T": [40, 60, 80], "loading": (0.1, 10)},
    log_dims=["loading"],
)


def square(n, seed=0):
    return UniformMeasure(SQUARE).sample(n, seed=seed)


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def waves(X):
    a, b = X.unbind(-1)
    return torch.stack([30 + 5 * (4 * a).sin() * (1 + b), 0.01 * (a - (b - 0.4).abs())], -1)


def yields(X):
    return 10 * (X[:, 0] == 1) + X[:, 1] / 4 + 8 * X[:, 2].log10() * (1 + X[:, 0] / 4)


@cache
def _fitted(m):
    X = square(12)
    return fit_surrogate(X, (waves(X) + noise(12, 2) * X.new_tensor([0.5, 5e-4]))[:, :m], SQUARE)


def fitted(m=1):
    """A model of m noisy outputs, in very different units."""
    return _fitted(m).subset_output(list(range(m)))


def joint(model, X, **options):
    posterior = model.posterior(X, **options)
    return posterior.mean[..., 0], posterior.distribution.covariance_matrix
