"""An average's likeliest member, as an ordinary `SingleTaskGP`."""

from functools import reduce
from operator import mul
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.transforms import Standardize
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from ..embedding._formulas.anova import Centred, Polynomial
from ..embedding._formulas.stationary import Categorical, Gaussian, Matern
from ..embedding._formulas.tabulated import Tabulated
from ..kernels import ProductMaternKernel, SquaredExponentialKernel
from ..kernels._anova import AnovaKernel, PolynomialAnovaKernel, TableKernel
from ._average import Average
from ._stored import dump, load
from ._surrogate import Surrogate


def likeliest_models(model: Surrogate) -> list[SingleTaskGP]:
    """Return one for each output, on its scale, with any observations since the fit."""
    if model.batch_shape:
        raise UnsupportedError(
            "A batch of fantasies has no single kernel. Pass the original model."
        )
    fitted, averages, data = model._fitted, model._fitted.averages, model._all_data()
    if model._added is not None:
        with torch.no_grad():
            averages = load(dump(fitted), model._description, data, fitted.requests, fitted.others)
    return [_likeliest_model(average, data.X[average.sample.rows]) for average in averages]


@torch.no_grad()
def _likeliest_model(average: Average, X: Tensor) -> SingleTaskGP:
    """Return it in evaluation mode. X are the raw points of the average's sample."""
    sample, best = average.sample, average.likeliest
    if not len(X):
        raise UnsupportedError("The model's target has no runs yet. Begin with `draw_design`.")
    kernel = reduce(mul, map(_kernel, best.member.form.terms[0].atoms))
    is_flat = bool(sample.y.max() == sample.y.min())
    standardize = Standardize(1, min_stdv=torch.inf if is_flat else 0.0)
    likelihood: Any = GaussianLikelihood(noise_constraint=_logarithmic())
    if sample.variances is not None:
        likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(sample.y))
    model = SingleTaskGP(
        X.clone(),
        sample.y[:, None].clone(),  # The squares of the values themselves may underflow.
        likelihood=likelihood,
        covar_module=ScaleKernel(kernel, outputscale_constraint=_logarithmic()),
        input_transform=sample.coordinates.as_transform(),
        outcome_transform=standardize,
    )
    mean, deviation = standardize.means[0, 0], standardize.stdvs[0, 0]
    scale = (best.solution.scale if sample.is_informative else best.scale) / deviation**2
    model.mean_module.constant = (best.solution.constant - mean) / deviation
    model.covar_module.outputscale = scale
    noise = scale * best.member.noise.each
    if average.transfer.sources:  # That GP only stands in for the mean, and knows no noise.
        noise = (
            noise + (average.noise if sample.variances is None else sample.variances) / deviation**2
        )
    likelihood.noise_covar.noise = noise.reshape(-1)
    standardize.means = sample.shift + sample.unit * standardize.means
    standardize.stdvs = sample.unit * standardize.stdvs
    standardize._stdvs_sq = standardize.stdvs**2
    return model.eval()


def _kernel(atom: Any) -> Kernel:
    """Return the GPyTorch kernel that has this atom as its form."""
    first, columns = atom.parameters[0], atom.columns
    if isinstance(atom, Polynomial):
        return PolynomialAnovaKernel(first.log(), atom.parameters[1], active_dims=columns).to(first)
    if isinstance(atom, Tabulated):
        return TableKernel(*atom.parameters, active_dims=columns)
    options: dict[str, Any] = {"active_dims": columns, "lengthscale_constraint": _logarithmic()}
    kernel: Kernel
    if isinstance(atom, Categorical):  # BoTorch's kernel averages over its columns.
        kernel = CategoricalKernel(ard_num_dims=len(columns), **options)
        lengths = 1 / (len(columns) * first.flatten())
    elif isinstance(atom, Centred):
        kernel = AnovaKernel(atom.nu, first.log().reshape(1, -1), *atom.parameters[2:], **options)
        lengths = atom.lengthscales()
    elif isinstance(atom, Matern):
        kernel = ProductMaternKernel(nu=atom.order + 0.5, ard_num_dims=len(columns), **options)
        lengths = atom.lengthscales()
    elif isinstance(atom, Gaussian):
        kernel = SquaredExponentialKernel(ard_num_dims=len(columns), **options)
        lengths = atom.lengthscales()
    else:
        raise NotImplementedError(f"No GPyTorch kernel is listed for {type(atom).__name__}.")
    return kernel.to(first).initialize(raw_lengthscale=lengths.log()[None])


def _logarithmic() -> Positive:
    """A constraint under which the raw parameter is the logarithm."""
    return Positive(transform=torch.exp, inv_transform=torch.log)
