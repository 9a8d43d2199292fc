"""Read the distributions of `scipy.stats`, and lists of distributions, as measures."""

from abc import ABC
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from torch import distributions

from ..._utils.inputs import Array
from .._base import DiscreteMeasure, Measure
from .._composite import ProductMeasure
from .._convert import read_measure
from .._gaussian import GaussianMeasure
from .._uniform import UniformMeasure
from .evidence import MASS_ERROR, attempt
from .line import Line
from .sampled import SampledDistribution
from .scipy_adapter import ScipyPoints, ScipyScalar, draw

_FIRST_REACH, _LAST_REACH = 2**6, 2**19  # How far from its median a count is listed.
_NEGLIGIBLE = 1e-17  # The outer half of such a list holds no more mass than this.


class FromScipy(ABC):  # noqa: B024
    """Matches the objects of `scipy.stats` without importing it, which is slow."""

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return any(base.__module__.startswith("scipy.stats") for base in other.__mro__)


def is_distribution(value: Any) -> bool:
    return isinstance(value, FromScipy | distributions.Distribution | Measure)


@read_measure.register(list)
@read_measure.register(tuple)
def _from_list(values: Any) -> Measure:
    if any(map(is_distribution, values)):
        return ProductMeasure(*values)
    return UniformMeasure(values)


@read_measure.register(FromScipy)
def _from_scipy(variable: Any) -> Measure:
    """Parameters of shape d describe d independent inputs."""
    from scipy import stats

    if isinstance(variable, stats.rv_continuous | stats.rv_discrete) and not variable.shapes:
        variable = variable.freeze()
    if isinstance(getattr(variable, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return _from_frozen(variable)
    if type(variable).__name__ == "multivariate_normal_frozen":
        return GaussianMeasure(variable.mean, variable.cov)
    if hasattr(variable, "icdf"):
        return _from_random_variable(variable)
    if not type(variable).__name__.endswith("_frozen"):
        raise InputDataError(
            f"Expected a frozen distribution, such as scipy.stats.gamma(2, scale=3), but got a "
            f"{type(variable).__name__}. Call it with its parameters, or pass a DiscreteMeasure."
        )
    return _sampled(variable)


def _sampled(variable: Any) -> Measure:
    shape = draw(variable, 2, np.random.default_rng(0)).shape[1:]
    _check_shape(shape, variable)
    return SampledDistribution(ScipyPoints(variable, shape))


def _check_shape(shape: tuple[int, ...], variable: Any) -> None:
    if len(shape) > 1:
        raise UnsupportedError(
            f"A distribution must describe one point, but the draws of this "
            f"{type(variable).__name__} have shape {shape}. Pass a DiscreteMeasure of flat ones."
        )


def _check_parameters(variable: Any) -> None:
    if np.isnan(variable.support()).any():
        name = getattr(getattr(variable, "dist", None), "name", type(variable).__name__)
        raise InputDataError(f"The parameters of this {name} distribution are not valid in SciPy.")


def _from_frozen(variable: Any) -> Measure:
    from scipy import stats

    _check_parameters(variable)
    family, discrete = variable.dist, isinstance(variable.dist, stats.rv_discrete)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, variable.args, strict=False)) | variable.kwds
    if shape := np.shape(variable.support()[0]):
        _check_shape(shape, variable)
        columns = {name: np.broadcast_to(value, shape) for name, value in given.items()}
        members = ({name: v[i] for name, v in columns.items()} for i in range(shape[0]))
        return ProductMeasure(*(_from_frozen(family(**member)) for member in members))
    # Quadrature resolves a density best in its own coordinates, where its ends are exact.
    shift, scale = (
        torch.tensor([float(given.pop(name, default))], dtype=torch.float64, device="cpu")
        for name, default in (("loc", 0), ("scale", 1))
    )
    standard: Measure
    if discrete and hasattr(family, "xk"):
        standard = DiscreteMeasure(family.xk[:, None], family.pk / family.pk.sum())
    elif discrete:
        standard = _count(family(**given))
    elif type(family) is type(stats.norm):
        standard = GaussianMeasure([0.0], [1.0])
    elif type(family) is type(stats.uniform):
        standard = UniformMeasure([[0.0], [1.0]])
    elif type(family) is type(stats.lognorm):
        standard = Line(distributions.LogNormal(0 * scale[0], scale.new_tensor(given["s"])))
    else:
        invertible = type(family)._ppf is not stats.rv_continuous._ppf
        standard = Line(ScipyScalar(family(**given), _kinks(family, given), invertible))
    return standard._affine(scale, shift)


def _kinks(family: Any, shapes: dict[str, Any]) -> list[float]:
    """Return where a standard density is not smooth, besides its ends and its median."""
    if hasattr(family, "_hbins"):  # A histogram.
        return list(family._hbins)
    known: dict[str, Any] = {
        "triang": lambda c: [c],
        "trapezoid": lambda c, d: [c, d],
        "laplace_asymmetric": lambda kappa: [0],
        "skewcauchy": lambda a: [0],
        "crystalball": lambda beta, m: [-beta],
        "irwinhall": lambda n: range(1, int(n)),
    }
    return list(known[family.name](**shapes)) if family.name in known else []


def _from_random_variable(variable: Any) -> Measure:
    """Read one of the classes that SciPy added in version 1.15."""
    from scipy import stats

    _check_parameters(variable)
    if type(variable) is stats.Mixture:
        kinks = [float(end) for part in variable.components for end in part.support()]
        return Line(ScipyScalar(variable, [end for end in kinks if np.isfinite(end)]))
    shape = np.shape(variable.support()[0])
    _check_shape(shape, variable)
    if type(variable).__name__ in ("Normal", "StandardNormal"):
        return GaussianMeasure(variable.mean(), variable.variance())
    if type(variable) is stats.Uniform:
        return UniformMeasure(np.reshape(variable.support(), (2, -1)))
    if shape:
        return ProductMeasure(*(_scalar(_Member(variable, i), variable) for i in range(shape[0])))
    return _scalar(variable, variable)


def _scalar(variable: Any, whole: Any) -> Measure:
    if any(base.__name__ == "DiscreteDistribution" for base in type(whole).__mro__):
        return _count(variable)
    # A variable that was made from a classic family does not tell where that has a kink.
    mode = attempt(lambda: float(variable.mode()))
    return Line(ScipyScalar(variable, [] if mode is None or not np.isfinite(mode) else [mode]))


class _Member:
    """One entry of a random variable with array parameters, which SciPy cannot index."""

    def __init__(self, variable: Any, index: int) -> None:
        self.variable, self.index = variable, index

    def __getattr__(self, name: str) -> Any:
        method = getattr(object.__getattribute__(self, "variable"), name)
        if name.startswith("_"):
            raise AttributeError(name)

        def own(*arguments: Any, **options: Any) -> Array:
            if name != "sample":
                arguments = tuple(np.asarray(x)[..., None] for x in arguments)
            return np.asarray(method(*arguments, **options))[..., self.index]

        return own


def _count(variable: Any) -> Measure:
    """List a distribution on the integers, unless its tails are too long for that."""
    middle = np.sort(draw(variable, 9, np.random.default_rng(0)))[4]
    reach = _FIRST_REACH
    while reach <= _LAST_REACH:
        offsets = np.arange(-reach, reach + 1)
        weights = variable.pmf(middle + offsets)
        ends = weights[abs(offsets) > reach // 2].sum()
        if ends < _NEGLIGIBLE and abs(weights.sum() - 1) < MASS_ERROR:
            kept = weights > _NEGLIGIBLE / len(weights)
            return DiscreteMeasure((middle + offsets)[kept, None], weights[kept] / weights.sum())
        reach *= 4
    return _sampled(variable)
