"""Where the classes that stored pickles name are now. Importing this module lets those open.

A pickle names a class by its module. A table has ``{former module: {present module: names}}``, with
"Old=New" for a class that was renamed. Add an entry whenever a class that can be pickled moves.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from . import analyses, designs, loop, models, spaces

_PACKAGE = __name__.partition(".")[0]
_PARTS = analyses, designs, loop, models, spaces

# The modules that no longer exist. Each gets a placeholder in `sys.modules`.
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
    "quadrature._deferred": {
        "models._predicting.deferred": "DeferredMixturePosterior DeferredPosterior"
    },
}


MOVED |= {module: homes for part in _PARTS for module, homes in part.MOVED.items()}
# The modules that still exist. Each ends with ``__getattr__ = former_names(__name__)``.
LEFT = {module: homes for part in _PARTS for module, homes in part.LEFT.items()}


def former_names(module: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__`, which finds the classes that it once held."""
    homes = (MOVED | LEFT)[module.removeprefix(f"{_PACKAGE}.")]
    entries = ((home, entry.split("=")) for home, own in homes.items() for entry in own.split())
    places = {names[0]: (home, names[-1]) for home, names in entries}

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, present = places[name]
        return getattr(importlib.import_module(f"{_PACKAGE}.{home}"), present)

    return find


for _name in (f"{_PACKAGE}.{module}" for module in MOVED):
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name])["__getattr__"] = former_names(_name)
