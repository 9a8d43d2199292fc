"""Space-filling designs and Bayesian quadrature for BoTorch and GPyTorch."""

import importlib as _importlib
import typing as _typing

from . import _storage as _storage
from .algorithms import (
    Design,
    EquilibriumMeasure,
    SpectralModel,
    coffee_house,
    equilibrium_measure,
    fekete_points,
    herding,
    projection_design,
    refine,
    sequential_quadrature,
    support_points,
    vertex_exchange,
)
from .analysis import (
    Estimate,
    OutputDistribution,
    marginalize,
    propagate,
    shapley_effects,
    sobol_indices,
)
from .criteria import (
    DesignReport,
    covering_radius,
    design_report,
    imspe,
    packing_radius,
    physical_energy,
    squared_mmd,
)
from .embedding import embedding_method, energy, potential, register_embedding
from .generators import DesignEngine, draw_design, draw_spacefill_samples, select_subset
from .kernels import (
    DiscrepancyKernel,
    DistanceInducedKernel,
    DistanceKernel,
    EmbeddedKernel,
    LogarithmicKernel,
    MultiquadricKernel,
    ProductMaternKernel,
    RadialMaternKernel,
    ReducedKernel,
    RieszKernel,
    ShiftedInverseKernel,
    SquaredExponentialKernel,
    TensorProductKernel,
    TriangularKernel,
)
from .measures import (
    DiscreteMeasure,
    GaussianCopula,
    GaussianMeasure,
    Measure,
    MixtureMeasure,
    ProductMeasure,
    UniformMeasure,
)
from .models import Surrogate, fit_surrogate
from .quadrature import QuadratureRule, blue_rule, integrate, quadrature_rule
from .spaces import DesignSpace

if _typing.TYPE_CHECKING:
    from .acquisition import (
        qIntegralVarianceReduction,
        qKernelHerding,
        qPredictionVarianceReduction,
        qProbabilityVarianceReduction,
        qVertexDirection,
    )
    from .loop import (
        Evidence,
        FailureProbability,
        QuadratureLoop,
        bayes_quad,
        failure_probability,
        log_evidence,
    )
    from .optim import optimize_acqf_space, recommend, suggest

__all__ = [
    "Design",
    "DesignEngine",
    "DesignReport",
    "DesignSpace",
    "DiscrepancyKernel",
    "DiscreteMeasure",
    "DistanceInducedKernel",
    "DistanceKernel",
    "EmbeddedKernel",
    "EquilibriumMeasure",
    "Estimate",
    "Evidence",
    "FailureProbability",
    "GaussianCopula",
    "GaussianMeasure",
    "LogarithmicKernel",
    "Measure",
    "MixtureMeasure",
    "MultiquadricKernel",
    "OutputDistribution",
    "ProductMaternKernel",
    "ProductMeasure",
    "QuadratureLoop",
    "QuadratureRule",
    "RadialMaternKernel",
    "ReducedKernel",
    "RieszKernel",
    "ShiftedInverseKernel",
    "SpectralModel",
    "SquaredExponentialKernel",
    "Surrogate",
    "TensorProductKernel",
    "TriangularKernel",
    "UniformMeasure",
    "bayes_quad",
    "blue_rule",
    "coffee_house",
    "covering_radius",
    "design_report",
    "draw_design",
    "draw_spacefill_samples",
    "embedding_method",
    "energy",
    "equilibrium_measure",
    "failure_probability",
    "fekete_points",
    "fit_surrogate",
    "herding",
    "imspe",
    "integrate",
    "log_evidence",
    "marginalize",
    "optimize_acqf_space",
    "packing_radius",
    "physical_energy",
    "potential",
    "projection_design",
    "propagate",
    "qIntegralVarianceReduction",
    "qKernelHerding",
    "qPredictionVarianceReduction",
    "qProbabilityVarianceReduction",
    "qVertexDirection",
    "quadrature_rule",
    "recommend",
    "refine",
    "register_embedding",
    "select_subset",
    "sequential_quadrature",
    "shapley_effects",
    "sobol_indices",
    "squared_mmd",
    "suggest",
    "support_points",
    "vertex_exchange",
]

# These load on first use: BoTorch's optimisers and input constructors are slow to import.
_LAZY = {
    "qIntegralVarianceReduction": "acquisition",
    "qKernelHerding": "acquisition",
    "qPredictionVarianceReduction": "acquisition",
    "qProbabilityVarianceReduction": "acquisition",
    "qVertexDirection": "acquisition",
    "QuadratureLoop": "loop",
    "bayes_quad": "loop",
    "Evidence": "loop",
    "log_evidence": "loop",
    "FailureProbability": "loop",
    "failure_probability": "loop",
    "optimize_acqf_space": "optim",
    "recommend": "optim",
    "suggest": "optim",
}

if not _typing.TYPE_CHECKING:  # Otherwise type checkers would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
