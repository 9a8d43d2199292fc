"""Models of every supported kind, and dense quadrature of their posteriors."""

import warnings

import gpytorch
import numpy as np
import torch
from botorch.models import (
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.additive_gp import OrthogonalAdditiveGP
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP, EnsembleMapSaasSingleTaskGP
from botorch.models.model import ModelList
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import (
    ChainedInputTransform,
    FilterFeatures,
    InputStandardize,
    NumericToCategoricalEncoding,
)
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from botorch.sampling import IIDNormalSampler
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean, ZeroMean

from botorch_spacefill import (
    DiscreteMeasure,
    GaussianMeasure,
    ProductMaternKernel,
    ProductMeasure,
    UniformMeasure,
)

BOUNDS = torch.tensor([[-1.0, 0.5], [2.0, 3.0]], dtype=torch.float64)


def points(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    unit = torch.rand(*shape, 2, dtype=torch.float64, generator=generator)
    return BOUNDS[0] + (BOUNDS[1] - BOUNDS[0]) * unit


def data(*batch, m=1, n=7, seed=0):
    X = points(*batch, n, seed=seed)
    Y = torch.stack([3 + 10.0**j * (X[..., 0] + j).sin() * X[..., 1] for j in range(m)], -1)
    return X, Y


def shaken(model):
    """Make the hyperparameters differ from their defaults and from each other, as a fit would."""
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(1 + 0.3 * torch.rand(parameter.shape, generator=generator))
            parameter.add_(
                0.2 * (parameter == 0) * torch.rand(parameter.shape, generator=generator)
            )
    return model


def single(*batch, m=1, **options):
    options.setdefault("input_transform", Normalize(2, bounds=BOUNDS))
    return shaken(SingleTaskGP(*data(*batch, m=m), **options))


def fixed_noise(m=1):
    return single(m=m, train_Yvar=torch.logspace(-3, -1, 7 * m).double().reshape(7, m))


def fantasized(model):
    return model.fantasize(points(3, 2, seed=1), IIDNormalSampler(torch.Size([2]), seed=0))


def conditioned(model):
    X, Y = data(m=model.num_outputs, n=2, seed=1)
    model.posterior(X)
    return model.condition_on_observations(X, Y)


def fully_bayesian(name="SaasFullyBayesianSingleTaskGP", **options):
    from botorch.models import fully_bayesian

    model = getattr(fully_bayesian, name)(
        *data(),
        input_transform=Normalize(2, bounds=BOUNDS),
        outcome_transform=Standardize(1),
        **options,
    )
    return with_samples(model)


def with_samples(model):
    samples = model.pyro_model.get_dummy_mcmc_samples(num_mcmc_samples=3, dtype=torch.float64)
    generator = torch.Generator().manual_seed(0)
    model.load_mcmc_samples(
        {
            key: (0.02 if key == "noise" else 1)
            * (0.7 + torch.rand(value.shape, generator=generator, dtype=torch.float64))
            for key, value in samples.items()
        }
    )
    return model.eval()


def robust():
    from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP

    model = RobustRelevancePursuitSingleTaskGP(*data(), input_transform=Normalize(2, bounds=BOUNDS))
    model.likelihood.noise_covar.expand_support([2])
    model.likelihood.noise_covar.raw_rho.data.fill_(0.5)
    return model


class Plain(gpytorch.models.ExactGP):
    def __init__(self, X, y):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.trend, self.covariance = ConstantMean(), ScaleKernel(RBFKernel())
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.trend(x), self.covariance(x))


def plain(kind=Plain):
    X, Y = data()
    return shaken(kind(X, Y[:, 0]))


def mixed(dtype=torch.float64):
    """The second input is one of the categories in LEVELS, and is normalised like the first."""
    X, Y = data()
    X[:, 1] = LEVELS[torch.arange(7) % 3]
    transform = Normalize(2, bounds=torch.tensor([[-1.0, 0.3], [2.0, 3.4]], dtype=dtype))
    return shaken(MixedSingleTaskGP(X.to(dtype), Y.to(dtype), [1], input_transform=transform))


LEVELS = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)

MODELS = {
    "default": lambda: shaken(SingleTaskGP((data()[0] + 1) / 4, data()[1])),
    "normalized": single,
    "learned bounds": lambda: single(input_transform=Normalize(2)),
    "some columns": lambda: single(
        input_transform=Normalize(2, indices=[1]), covar_module=RBFKernel(ard_num_dims=2)
    ),
    "chained": lambda: single(
        input_transform=ChainedInputTransform(
            a=InputStandardize(2), b=Normalize(2, bounds=BOUNDS, reverse=True), c=Normalize(2)
        ),
        outcome_transform=ChainedOutcomeTransform(a=Standardize(1), b=Standardize(1)),
    ),
    "raw outcomes": lambda: single(outcome_transform=None, covar_module=ScaleKernel(RBFKernel())),
    "fixed noise": fixed_noise,
    "zero mean": lambda: single(mean_module=ZeroMean()),
    "linear mean": lambda: single(mean_module=LinearMean(2)),
    "radial Matern": lambda: single(covar_module=ScaleKernel(MaternKernel(ard_num_dims=2))),
    "product Matern": lambda: single(covar_module=ProductMaternKernel(2.5, ard_num_dims=2)),
    "sum and product": lambda: single(
        covar_module=RQKernel() + RBFKernel(active_dims=[0]) * RBFKernel(active_dims=[1])
    ),
    "outputs": lambda: single(m=2),
    "outputs, fixed noise": lambda: fixed_noise(m=2),
    "batch": lambda: single(3),
    "batch, outputs": lambda: single(3, m=2),
    "batch of bounds": lambda: single(
        3,
        input_transform=Normalize(2, batch_shape=torch.Size([3])),
        mean_module=LinearMean(2, batch_shape=torch.Size([3])),
        covar_module=ScaleKernel(
            RBFKernel(active_dims=[1, 0], ard_num_dims=2, batch_shape=torch.Size([3]))
        ),
    ),
    "list": lambda: ModelListGP(single(), single(input_transform=Normalize(2)), fixed_noise()),
    "conditioned": lambda: conditioned(single(input_transform=Normalize(2))),
    "fantasized": lambda: fantasized(single()),
    "fantasized outputs": lambda: fantasized(single(m=2)),
    "additive": lambda: AdditiveMapSaasSingleTaskGP(*data(), input_transform=Normalize(2)),
    "ensemble": lambda: shaken(EnsembleMapSaasSingleTaskGP(*data(), input_transform=Normalize(2))),
    "SAAS": fully_bayesian,
    "fully Bayesian": lambda: conditioned(fully_bayesian("FullyBayesianSingleTaskGP")),
    "robust": robust,
    "plain": plain,
}


def variational(*batch, m=1, dtype=torch.float64, **options):
    X, Y = (part.to(dtype) for part in data(*batch, m=m))
    with torch.random.fork_rng(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # BoTorch advises against transforms with minibatches.
        torch.manual_seed(0)
        model = SingleTaskVariationalGP(
            X,
            Y,
            num_outputs=m,
            inducing_points=4,
            input_transform=Normalize(2, bounds=BOUNDS.to(dtype)),
            outcome_transform=Standardize(m, batch_shape=torch.Size(batch)),
            **options,
        )
        model(X)  # The first call starts the variational distribution.
        for name, parameter in model.named_parameters():
            if "_variational_distribution" in name:
                parameter.data.mul_(0.5).add_(0.2 * torch.randn_like(parameter))
    return model


def orthogonal(**options):
    kernel = OrthogonalAdditiveKernel(2, dtype=torch.float64, **options)
    transform = Normalize(2, bounds=BOUNDS)
    return shaken(OrthogonalAdditiveGP(*data(), kernel, input_transform=transform))


def filtered():
    steps = ChainedInputTransform(a=Normalize(2), b=FilterFeatures(torch.tensor([1])))
    return single(input_transform=steps, covar_module=RBFKernel())


# Models with a closed form, for which `condition_on_observations` is no reference.
OTHERS = {
    "variational": variational,
    "variational outputs": lambda: variational(m=2),
    "variational batch": lambda: variational(3),
    "orthogonal": orthogonal,
    "orthogonal pairs": lambda: orthogonal(
        second_order=True, base_kernel=ScaleKernel(RBFKernel(batch_shape=torch.Size([2])))
    ),
    "filtered": filtered,
    "swapped": lambda: single(input_transform=FilterFeatures(torch.tensor([1, 0]))),
}


def coded_data(levels, n=9):
    X, Y = data(n=n)
    X[:, 1] = X.new_tensor(levels)[torch.arange(n) % len(levels)]
    return X, Y + X[:, 1:]


def multi_task(levels=(0, 1, 2), **options):
    transform = Normalize(2, indices=[0], bounds=BOUNDS)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return shaken(MultiTaskGP(*coded_data(levels), 1, input_transform=transform, **options))


def one_hot(codes):
    return torch.nn.functional.one_hot(codes, 3)


def encoded():
    steps = ChainedInputTransform(
        a=NumericToCategoricalEncoding(2, {1: 3}, {1: one_hot}), b=Normalize(4)
    )
    return shaken(SingleTaskGP(*coded_data((0, 1, 2)), input_transform=steps))


# Models whose second input is one of these codes.
CODED = {
    "mixed": (mixed, (1, 2, 3)),
    "encoded": (encoded, (0, 1, 2)),
    "tasks": (multi_task, (0, 1, 2)),
    "scattered tasks": (
        lambda: multi_task((1, 4, 6), train_Yvar=torch.logspace(-3, -1, 9).double()[:, None]),
        (1, 4, 6),
    ),
    "a task without data": (lambda: multi_task((0, 2), all_tasks=[0, 1, 2]), (0, 1, 2)),
    "tasks, linear mean": (lambda: multi_task(mean_module=LinearMean(2)), (0, 1, 2)),
}
ROUGH = {"radial Matern", "product Matern", "additive", "ensemble", "SAAS", "fully Bayesian"}
EVERY = [*MODELS, *OTHERS, *CODED]


def case(kind, size=None):
    """Return any of the models, a measure for it, and a rule for each of that measure's inputs."""
    rules = [gauss_rule(*ends, size or (36 if kind in ROUGH else 20)) for ends in BOUNDS.T]
    if kind not in CODED:
        return (MODELS | OTHERS)[kind](), UniformMeasure(BOUNDS), rules
    build, levels = CODED[kind]
    rules[1] = BOUNDS.new_tensor(levels), BOUNDS.new_tensor([0.5, 0.3, 0.2])
    codes = DiscreteMeasure(rules[1][0][:, None], rules[1][1])
    return build(), ProductMeasure(BOUNDS[:, :1], codes), rules


@torch.no_grad()
def joint(model, X):
    """Return the model's own `batch x m x n` means and `batch x m x n x n` covariances."""
    if isinstance(model, ModelList):
        means, covariances = zip(*(joint(member, X) for member in model.models), strict=True)
        return torch.cat(means, -2), torch.cat(covariances, -3)
    whole = model.posterior(X).distribution if hasattr(model, "posterior") else model.eval()(X)
    several = isinstance(whole, gpytorch.distributions.MultitaskMultivariateNormal)
    parts = [whole[..., j] for j in range(whole.num_tasks)] if several else [whole]
    covariance = torch.stack([part.covariance_matrix for part in parts], -3)
    if isinstance(model, SingleTaskVariationalGP):  # Its jitter is white noise: no average has it.
        standardize = getattr(model, "outcome_transform", None)
        scales = standardize.stdvs.mT[..., None] ** 2 if standardize else 1
        jitter = gpytorch.settings.variational_cholesky_jitter.value(X.dtype)
        covariance = covariance - jitter * scales * torch.eye(X.shape[-2])
    return torch.stack([part.mean for part in parts], -2), covariance


def gauss_rule(lower, upper, size):
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(size))
    return lower + (upper - lower) * (nodes + 1) / 2, weights / 2


def grid(first=None, second=None, size=20):
    rules = [rule or gauss_rule(*BOUNDS[:, j], size) for j, rule in enumerate((first, second))]
    nodes, weights = (torch.cartesian_prod(*parts) for parts in zip(*rules, strict=True))
    return nodes, weights.prod(-1)


def dense(model, nodes, weights):
    """Return the `batch x m` mean and variance of a weighted sum of the model's own posterior."""
    mean, covariance = joint(model, nodes)
    return mean @ weights, covariance @ weights @ weights


# From adaptive quadrature, to 1e-13: zero mean, no noise, outputscale 1.7, lengthscales 0.7, 1.3.
NODES = [
    [-0.8, 0.6],
    [-0.2, 2.4],
    [0.3, 1.1],
    [0.9, 2.9],
    [1.2, 1.7],
    [1.9, 0.8],
    [-1.0, 3.0],
    [0.5, 2.0],
]
VALUES = [
    -0.656177213661186,
    -0.274919839075338,
    0.08376964803366664,
    1.878586668098143,
    0.9586399896774958,
    1.3117003265367702,
    -1.1113858414827136,
    0.40260372817239704,
]
NEW_POINTS = [[0.0, 1.5], [1.5, 2.5], [-0.5, 1.0], [2.0, 0.5]]
# (kernel, measure): the mean, the variance, and the share that each new point removes.
REFERENCE = {
    ("rbf", "uniform"): (
        0.387039960523872,
        0.00984200890980147,
        [0.07930174505937855, 0.3583998580242797, 0.16170609762758184, 0.08957328719915283],
    ),
    ("rbf", "gaussian"): (
        0.25415088630843863,
        0.006781229997754323,
        [0.1607487605934321, 0.011568163143441751, 0.3278308541488771, 0.009705529963316356],
    ),
    ("matern12", "uniform"): (
        0.3192969491750758,
        0.06878048086833238,
        [0.12363270789066279, 0.1554507889580171, 0.13435363912318327, 0.001943588461509479],
    ),
    ("matern32", "uniform"): (
        0.35259945279691524,
        0.03277793128814793,
        [0.08589291332191192, 0.2651181946866013, 0.2147142347487126, 0.02400706880226239],
    ),
    ("matern32", "gaussian"): (
        0.26576503095803605,
        0.03067824014068088,
        [0.304267297912146, 0.012230353794567824, 0.26928043044211525, 0.0030618524323176373],
    ),
}


def reference(kernel, measure, noise=0.0):
    """Return the model and measure of an entry of REFERENCE."""
    X, Y = (torch.tensor(values, dtype=torch.float64) for values in (NODES, VALUES))
    nu = {"matern12": 0.5, "matern32": 1.5}.get(kernel)
    base = ProductMaternKernel(nu, ard_num_dims=2) if nu else RBFKernel(ard_num_dims=2)
    scaled = ScaleKernel(base).double()
    base.lengthscale, scaled.outputscale = X.new_tensor([0.7, 1.3]), X.new_tensor(1.7)
    with gpytorch.settings.min_fixed_noise(double_value=0.0):
        model = SingleTaskGP(
            X,
            Y[:, None],
            torch.full_like(Y[:, None], noise),
            covar_module=scaled,
            mean_module=ZeroMean(),
            outcome_transform=None,
        )
    return model, BOUNDS if measure == "uniform" else GaussianMeasure([0.4, 1.6], [0.6, 0.35])
