"""The fit of a default SingleTaskGP, with the gradient written out, for studies of many fits.

The objective, start, bounds and optimiser are those of `fit_gpytorch_mll`.
"""

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.optimize import minimize


def quick_fit(model):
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
    best = torch.from_numpy(minimize(loss, start, jac=True, bounds=bounds).x)
    with torch.no_grad():
        kernel.raw_lengthscale.copy_(best[:d])
        noise.raw_noise.copy_(best[d])
        model.mean_module.raw_constant.copy_(best[-1])
    return model.eval()
