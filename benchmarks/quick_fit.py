"""The fit of a default SingleTaskGP, with the gradient written out, for studies of many fits.

The objective, start, bounds and optimiser are those of `fit_gpytorch_mll`. With `in_logs`, it
searches the logarithms of the hyperparameters, which takes far fewer steps.
"""

import numpy as np
import torch
from botorch.models import SingleTaskGP
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist


def fit(X, y, in_logs=False):
    """Return the fitted default model of -y, since BoTorch maximises."""
    return quick_fit(SingleTaskGP(X, -y[:, None]), in_logs)


@torch.no_grad()
def error(model, test_X, test_y):
    """Return the RMSE of such a model, as a share of the values' standard deviation."""
    mean = torch.cat([model.posterior(block).mean[:, 0] for block in test_X.split(256)])
    return ((-mean - test_y).square().mean().sqrt() / test_y.std()).item()


@torch.no_grad()
def predictor(model):
    """Return a NumPy function for a default model's means and standard deviations."""
    scales, level = model.covar_module.lengthscale.numpy(), model.mean_module.constant.item()
    X, transform = model.train_inputs[0].numpy() / scales, model.outcome_transform
    gram = np.exp(-cdist(X, X, "sqeuclidean") / 2) + model.likelihood.noise.item() * np.eye(len(X))
    root = lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]
    white, unit = root @ (model.train_targets.numpy() - level), transform.stdvs.item()

    def predict(points):
        cross = np.exp(-cdist(points / scales, X, "sqeuclidean") / 2) @ root.T
        deviations = np.sqrt((1 - (cross**2).sum(1)).clip(1e-12))
        return transform.means.item() + unit * (level + cross @ white), unit * deviations

    return predict


def quick_fit(model, in_logs):
    X, y = model.train_inputs[0].numpy(), model.train_targets.numpy()
    (n, d), kernel, noise = X.shape, model.covar_module, model.likelihood.noise_covar
    priors = [kernel.lengthscale_prior] * d + [noise.noise_prior]
    centre, spread = np.array([[prior.loc.item(), prior.scale.item()] for prior in priors]).T
    squares = ((X[:, None] - X) ** 2).reshape(-1, d)

    def loss(parameters):
        positive, residual = parameters[:-1], y - parameters[-1]
        gram = np.exp(squares @ (-0.5 / positive[:d] ** 2)).reshape(n, n)
        factor = np.linalg.cholesky(gram + positive[d] * np.eye(n))
        root = lapack.dtrtri(factor, lower=True)[0]
        inverse = root.T @ root
        weights = inverse @ residual
        slope = (inverse - np.outer(weights, weights)) / 2
        score = (np.log(positive) - centre) / spread
        value = weights @ residual / 2 + np.log(factor.diagonal()).sum() + n * np.log(2 * np.pi) / 2
        value += (score**2 / 2 + np.log(positive * spread * np.sqrt(2 * np.pi))).sum()
        gradient = np.append((slope * gram).ravel() @ squares / positive[:d] ** 3, slope.trace())
        gradient += (1 + score / spread) / positive
        return value / n, np.append(gradient, -weights.sum()) / n

    start = [*kernel.lengthscale.flatten().tolist(), noise.noise.item(), 0.0]
    bounds = [(0.025, None)] * d + [(1e-4, None), (None, None)]
    if in_logs:

        def log_loss(variables):
            value, gradient = loss(np.append(positive := np.exp(variables[:-1]), variables[-1]))
            return value, gradient * np.append(positive, 1)

        limits = [(np.log(least), 12) for least, _ in bounds[:-1]] + bounds[-1:]
        found = minimize(log_loss, [*np.log(start[:-1]), 0], jac=True, bounds=limits, tol=1e-6).x
        best = torch.from_numpy(np.append(np.exp(found[:-1]), found[-1]))
    else:
        best = torch.from_numpy(minimize(loss, start, jac=True, bounds=bounds).x)
    with torch.no_grad():
        kernel.raw_lengthscale.copy_(best[:d])
        noise.raw_noise.copy_(best[d])
        model.mean_module.raw_constant.copy_(best[-1])
    return model.eval()
