"""Dense references for the design algorithms, built from the kernel's own `__call__`."""

import torch

from botorch_spacefill import energy, potential

SQUARE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
LINE = SQUARE[:, :1]


def random_points(n, d=2, seed=0):
    return torch.rand(n, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def grid(n, lower=0.0, upper=1.0):
    return torch.linspace(lower, upper, n, dtype=torch.float64)[:, None]


@torch.no_grad()
def gram(kernel, X, Y=None):
    return kernel(X, X if Y is None else Y).to_dense()


class Problem:
    """The squared MMD as a quadratic in the weights of some points."""

    @torch.no_grad()
    def __init__(self, kernel, measure, points):
        self.K = gram(kernel, points)
        self.P, self.E = potential(points, kernel, measure), energy(kernel, measure)

    def mmd(self, weights):
        return ((weights @ self.K) * weights).sum(-1) - 2 * weights @ self.P + self.E

    def best_signed(self, rows=slice(None)):
        """Return the optimal weights of sum one on some rows, and their squared MMD."""
        K, P = self.K[rows][:, rows], self.P[rows]
        system = torch.nn.functional.pad(K, (0, 1, 0, 1), value=1.0)
        system[-1, -1] = 0
        weights = torch.linalg.solve(system, torch.cat([P, P.new_ones(1)]))[:-1]
        return weights, weights @ K @ weights - 2 * weights @ P + self.E

    def least_on_simplex(self):
        from scipy.optimize import minimize

        K, P, count = self.K.numpy(), self.P.numpy(), len(self.P)
        result = minimize(
            lambda w: (w @ K @ w - 2 * w @ P, 2 * (K @ w - P)),
            [1 / count] * count,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * count,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            options={"ftol": 1e-15, "maxiter": 2000},
        )
        return float(self.mmd(torch.from_numpy(result.x)))
