"""Where the classes that stored pickles name are now. Importing this module lets those open.

A pickle names a class by its module. For each module that no longer exists, a placeholder in
`sys.modules` finds the class when asked. Add an entry whenever a class that can be pickled moves.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

# Former module: {present module: the names of the classes}.
MOVED = {
    "_utils.kriging": {"_utils.numerics.kriging": "Kriging"},
    "measures._copying": {"measures._distributions.copying": "_Inverse"},
    "measures._discrete": {"measures._base": "DiscreteMeasure"},
    "measures._distribution": {
        "measures._distributions.line": "Line Landmarks _Angle",
        "measures._distributions.sampled": "SampledDistribution",
        "measures._distributions.copying": "_Inverse",
    },
    "measures._sampled": {
        "measures._distributions.sampled": "SampledDistribution",
        "measures._base": "OwnSamples",
    },
    "measures._truncated": {
        "measures._distributions.truncated": "TruncatedGaussian _TruncatedNormal"
    },
    "spaces._constraints": {
        "spaces._linear": "LinearConstraints",
        "spaces._nonlinear": "NonlinearConstraint",
    },
    "embedding._anova": {"embedding._formulas.anova": "Centred Polynomial"},
    "embedding._atoms": {"embedding._formulas.opaque": "Opaque"},
    "embedding._factors": {"embedding._formulas.factors": "Linear Piecewise"},
    "embedding._form": {"embedding._formulas.form": "Form Term"},
    "embedding._opaque": {"embedding._formulas.opaque": "Opaque"},
    "embedding._radial": {
        "embedding._formulas.radial": "RadialMatern RadialPower RationalQuadratic"
    },
    "embedding._stationary": {
        "embedding._formulas.stationary": "Categorical Gaussian Matern Periodic Power"
    },
    "quadrature._model_measure": {"quadrature._model.measure": "ModelEmbedding"},
    "quadrature._model_posterior": {"quadrature._model.posterior": "IntegralPosterior"},
    "quadrature._deferred": {
        "models._predicting.deferred": "DeferredMixturePosterior DeferredPosterior"
    },
    "designs._equilibrium": {"designs._exchange.equilibrium": "EquilibriumMeasure"},
    "designs._spectral_basis": {"designs._spectral.basis": "Factor TensorBasis"},
    "loop._fit": {"loop._state": "Fit"},
}


class _FormerModule(ModuleType):
    def __init__(self, name: str, homes: dict[str, str]) -> None:
        super().__init__(f"{__package__}.{name}")
        self._homes = {kind: home for home, kinds in homes.items() for kind in kinds.split()}

    def __getattr__(self, name: str) -> Any:
        if name not in self._homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__package__}.{self._homes[name]}"), name)


for _module in map(_FormerModule, MOVED, MOVED.values()):
    sys.modules[_module.__name__] = _module
