"""Every kernel of GPyTorch and BoTorch agrees with its own matrix, or is refused by name."""

import pytest
import torch
from gpytorch import kernels, likelihoods

import botorch_spacefill as sf
from tests.hosts.classes import agrees_or_is_named, build, subclasses
from tests.quadrature.dense import gauss_grid

pytestmark = pytest.mark.filterwarnings("ignore")

KINDS = subclasses(kernels.Kernel, "gpytorch.kernels", "botorch.models")
UNBUILT = {
    "Kernel": "It is abstract.",
    "keops.KeOpsKernel": "It is abstract.",
    "MultiDeviceKernel": "It needs several GPUs.",
}
REFUSED = {
    "IndexKernel": "Its inputs are codes.",
    "PositiveIndexKernel": "Its inputs are codes.",
    "InducingPointKernel": "Its diagonal depends on the call.",
    **dict.fromkeys(
        [
            *("LCMKernel", "MultitaskKernel", "Matern52KernelGrad", "PolynomialKernelGrad"),
            *("RBFKernelGrad", "RBFKernelGradGrad"),
        ],
        "It has several outputs.",
    ),
}
# Dimensions that a kernel's own arguments rule out.
ONLY = {
    **dict.fromkeys(["DeltaKernel", "IndexKernel", "PositiveIndexKernel"], 1),
    **dict.fromkeys(["GaussianSymmetrizedKLKernel", "LinearTruncatedFidelityKernel"], 2),
    **dict.fromkeys(["MultiTaskConditionalKernel", "HierarchicalConditionalKernel"], 2),
    "HammingIMQKernel": 2,
}


def make(kind, d):
    arguments = {
        **dict.fromkeys(
            ["base_kernel", "radial_base_kernel", "data_covar_module"], kernels.RBFKernel
        ),
        **dict.fromkeys(["num_dims", "dim"], lambda: d),
        **dict.fromkeys(["num_tasks", "num_angular_weights", "power", "vocab_size"], lambda: 2),
        "base_kernels": lambda: [kernels.RBFKernel()],
        "batch_shape": torch.Size,
        "decomposition": lambda: {str(column): [column] for column in range(d)},
        "distance_function": lambda: torch.cdist,
        "feature_indices": lambda: [[0], [0]],
        "fidelity_dims": lambda: [1],
        "grid": lambda: [torch.linspace(0, 1, 5)] * d,
        "grid_size": lambda: 12,
        "hierarchical_dependencies": lambda: {0: {0: [1]}},
        "inducing_points": lambda: torch.rand(3, d),
        "likelihood": likelihoods.GaussianLikelihood,
        "num_samples": lambda: 8,
    }
    options = {
        "ArcKernel": {"ard_num_dims": d},
        "GridInterpolationKernel": {"grid_bounds": [(0.0, 1.0)] * d},
        "LinearTruncatedFidelityKernel": {"dimension": d},
        "OrthogonalAdditiveKernel": {"dtype": torch.float64},
        "RFFKernel": {"num_dims": d},
        "SpectralMixtureKernel": {"num_mixtures": 2, "ard_num_dims": d},
    }
    if kind in (kernels.AdditiveKernel, kernels.ProductKernel):
        return kind(kernels.RBFKernel(), kernels.MaternKernel())
    return build(kind, arguments, **options.get(kind.__name__, {}))


CASES = [(n, d) for n in KINDS if n not in UNBUILT for d in (1, 2) if ONLY.get(n, d) == d]


@pytest.mark.sweep(single=False)
@pytest.mark.parametrize(("name", "d"), CASES)
@pytest.mark.parametrize("single", [False, True], ids=["float64", "float32"])
def test_kernel(name, d, single):
    kernel = make(KINDS[name], d).double()
    with torch.no_grad():
        for parameter in kernel.parameters():
            parameter.copy_((parameter + 0.3 * torch.rand_like(parameter)).float())
    bounds = torch.tensor([[0.1, 0.2], [0.7, 0.6]], dtype=torch.float64)[:, :d]
    X = sf.UniformMeasure(bounds).sample(3, seed=0)
    # Two rules, so that no node meets itself: a test of equality has no mass.
    (Y, weights), (Z, others) = (
        gauss_grid(bounds, (150 if d == 1 else 25) + more) for more in (0, 1)
    )

    def compare():
        state = torch.get_rng_state()
        kernel.float() if single else kernel
        method = sf.embedding_method(kernel, bounds)
        potential = sf.potential(X, kernel, bounds, num_samples=1024)
        energy = sf.energy(kernel, bounds, num_samples=1024).double()
        assert torch.equal(state, torch.get_rng_state())
        with torch.no_grad():
            rows, matrix = (kernel.double()(points, Z).to_dense() for points in (X, Y))
        error = (2e-3 if method == "sampled" else 5e-5) * matrix.abs().max().item()
        torch.testing.assert_close(potential, rows @ others, rtol=0, atol=error)
        torch.testing.assert_close(energy, weights @ matrix @ others, rtol=0, atol=error)

    agrees_or_is_named(compare, KINDS[name], REFUSED)


def test_the_lists_name_real_classes():
    assert {*UNBUILT, *REFUSED, *ONLY} <= KINDS.keys() and len(KINDS) > 40
