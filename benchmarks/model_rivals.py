"""Models of a region's data. Each returns a function for the means and deviations of new values."""

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.additive_gp import OrthogonalAdditiveGP
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_spacefill import fit_surrogate

from .common import optional

_MOST_TERMS = 300  # Of the polynomials among which least angle regression chooses.


def predictions(model, encode=np.asarray, noise=True):
    @torch.no_grad()
    def predict(X):
        posterior = model.posterior(torch.from_numpy(encode(X)), observation_noise=noise)
        return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy()

    return predict


def surrogate(region, X, y):
    return predictions(fit_surrogate(X, y, region.space()))


def stock(kind, encode, X, y, **options):
    model = kind(torch.from_numpy(encode(X)), torch.from_numpy(y)[:, None], **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return predictions(model, encode)


def mixed(region, X, y):
    if region.categories:
        return stock(MixedSingleTaskGP, np.asarray, X, y, cat_dims=list(region.categories))
    return None


def orthogonal(region, X, y):
    centre, spread = y.mean(), y.std()
    predict = stock(
        OrthogonalAdditiveGP, region.encode, X, (y - centre) / spread, second_order=True
    )

    def in_raw_units(X):
        mean, deviation = predict(X)
        return centre + spread * mean, spread * deviation

    return in_raw_units


def chaos(region, X, y):
    """Legendre polynomials chosen by LARS. Their leave-one-out error gives the interval."""
    if not (ot := optional("openturns")):
        return None
    ot.Log.Show(ot.Log.NONE)
    # One column of each category follows from the others.
    ends = (
        len(X.T) - len(region.categories) + np.cumsum(list(region.categories.values()), dtype=int)
    )

    def encode(X):
        return np.delete(region.encode(X), ends - 1, axis=1)

    Z = encode(X)
    laws = [ot.Uniform(0, 1)] * Z.shape[1]
    order = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), 0.75)
    size = max(k for p in range(1, 7) if (k := order.getStrataCumulatedCardinal(p)) <= _MOST_TERMS)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * len(laws), order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
    method = ot.FunctionalChaosAlgorithm(Z, y[:, None], ot.ComposedDistribution(laws), *strategies)
    try:
        method.run()
    except TypeError:  # OpenTURNS' error for a singular basis, as a column of few levels gives.
        return None
    function = (result := method.getResult()).getMetaModel()
    deviation = np.sqrt(result.getRelativeErrors()[0] * y.var())
    return lambda X: (np.array(function(encode(X)))[:, 0], deviation)


# These take half a minute for each fit, so they get only some of the data sets.
SLOW = "`AdditiveMapSaasSingleTaskGP`", "`OrthogonalAdditiveGP`"
MODELS = {
    "Default GP": lambda region, X, y: stock(SingleTaskGP, region.encode, X, y),
    "`fit_surrogate`": surrogate,
    "`MixedSingleTaskGP`": mixed,
    "`AdditiveMapSaasSingleTaskGP`": lambda region, X, y: stock(
        AdditiveMapSaasSingleTaskGP, region.encode, X, y
    ),
    "`OrthogonalAdditiveGP`": orthogonal,
    "OpenTURNS' sparse chaos": chaos,
}
