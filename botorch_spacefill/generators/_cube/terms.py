"""The energies that the designs on the cube trade off.

To add one, subclass `EnergyTerm`, `ProductTerm` or `GaussianTerm`, and list it in an objective.
Below, N points carry mass, and r_k is the rate (inverse lengthscale) of column k.
"""

import numpy as np
from scipy.special import erf

from .. import _tuning as tuning
from .geometry import Floats, spacing

_MOST_IMPORTANCE = 1000  # In all. A factor of the discrepancy reaches 1 + c / 2.


class EnergyTerm:
    """A positive energy, built from the columns one at a time::

        E = constant + sum_(i != j) K(x_i, x_j) + sum_i sum_s coefficients[s] prod_k g_sk(x_ik)

    This class has no K. The functions g are called the singles, since each sees one point.

    Attributes:
        weight: How much it counts in an objective. A negative weight rewards it.
        is_repulsion: Whether it only measures how close pairs are. Then old points without mass
            take part, and pairs of two old points do not.
    """

    coefficients: tuple[float, ...] = ()
    is_repulsion = False

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def singles(self, column: int, x: Floats) -> list[Floats]:
        """Return g_sk(x) for each s, elementwise."""
        return []

    def constant(self, columns: Floats) -> float:
        """Return the part that no swap within a column changes, for the `d x N` points."""
        return 0.0


class ProductTerm(EnergyTerm):
    """A term with ``K(x, y) = prod_k factor_k(x_k, y_k)``. Factors must stay well above zero."""

    def factor(self, column: int, x: Floats, y: Floats) -> Floats:
        """Return the `a x b` factors between the a values x and the b values y."""
        raise NotImplementedError


class GaussianTerm(EnergyTerm):
    """A term with ``K(x, y) = exp(-precision |r (x - y)|^2)``.

    The precision is `sharpness` over the squared `gap` between neighbours, which by default is the
    spacing of a good design. The factors of such a kernel underflow, so the searches keep its
    exponent instead.
    """

    def __init__(
        self, weight: float, rates: Floats, mass: int, sharpness: float, gap: float | None = None
    ) -> None:
        super().__init__(weight)
        self.precision = sharpness / (gap or spacing(mass, rates)) ** 2


class Discrepancy(ProductTerm):
    """N^2 times the squared centred L2 discrepancy. It keeps the projections uniform.

    It is an MMD. With u = |x - 1/2|, v = |y - 1/2| and a column's importance c, the factors are::

        kernel     1 + c (u + v - |x - y|) / 2
        potential  1 + c u (1 - u) / 2
        energy     1 + c / 12

    The importance is r_k^2, scaled down if the product of the factors could overflow.
    """

    def __init__(self, weight: float, rates: Floats, mass: int) -> None:
        super().__init__(weight)
        self.importance = rates**2 * min(1, _MOST_IMPORTANCE / (rates**2).sum())
        self.coefficients = (1.0, -2.0 * mass)  # Of K(x, x), and of the potential.

    def factor(self, column: int, x: Floats, y: Floats) -> Floats:
        half = self.importance[column] / 2
        factor = x[:, None] - y
        np.abs(factor, out=factor)
        factor *= -half
        factor += (1 + half * np.abs(x - 0.5))[:, None]
        factor += half * np.abs(y - 0.5)
        return factor

    def singles(self, column: int, x: Floats) -> list[Floats]:
        offset = np.abs(x - 0.5)
        scaled = self.importance[column] * offset
        return [1 + scaled, 1 + scaled * (1 - offset) / 2]

    def constant(self, columns: Floats) -> float:
        return float(columns.shape[1] ** 2 * np.prod(1 + self.importance / 12))


class Crowding(GaussianTerm):
    """The sum over pairs of a Gaussian far narrower than the spacing. It parts the closest ones."""

    is_repulsion = True


class Unevenness(GaussianTerm):
    """N^2 times the squared MMD of a Gaussian about as wide as the spacing.

    It fills holes, and unlike a repulsion it does not drive points into the corners. With
    w = r_k sqrt(precision), a column's factors are::

        potential  sqrt(pi) (erf(w x) + erf(w (1 - x))) / (2 w)
        energy     sqrt(pi) erf(w) / w - (1 - exp(-w^2)) / w^2
    """

    def __init__(self, weight: float, rates: Floats, mass: int, sharpness: float) -> None:
        super().__init__(weight, rates, mass, sharpness)
        self.rates = rates * np.sqrt(self.precision)
        self.coefficients = (-2.0 * mass,)

    def singles(self, column: int, x: Floats) -> list[Floats]:
        w = self.rates[column]
        return [np.sqrt(np.pi) / (2 * w) * (erf(w * x) + erf(w * (1 - x)))]

    def constant(self, columns: Floats) -> float:
        mass, w = columns.shape[1], self.rates
        energy = np.prod(np.sqrt(np.pi) * erf(w) / w + np.expm1(-(w**2)) / w**2)
        return float(mass**2 * energy + mass)  # The last is the diagonal, where K is 1.


class RadialSpread(EnergyTerm):
    """How much the distances from the centre vary. It is rewarded.

    The other terms alone would put all the points on one sphere, where a model cannot tell a bowl
    from a constant. With z the squared distance |r (x - 1/2)|^2, standardised under the uniform
    measure and multiplied by -tilt::

        E = sum_i (exp(z_i) - 1 - z_i)

    For a small tilt that is a variance. The tilt makes it prefer inner points to outer ones, which
    cost more covering.
    """

    coefficients = (1.0,)

    def __init__(self, weight: float, rates: Floats) -> None:
        super().__init__(weight)
        self.tilt = tuning.RADIAL_TILT / np.sqrt(rates.sum())
        # For uniform x, (x - 1/2)^2 has mean 1/12 and variance 1/180.
        self.slopes = self.tilt * rates**2 / np.sqrt((rates**4).sum() / 180)

    def singles(self, column: int, x: Floats) -> list[Floats]:
        return [np.exp(self.slopes[column] * (1 / 12 - (x - 0.5) ** 2))]

    def constant(self, columns: Floats) -> float:
        z = self.slopes @ (1 / 12 - (columns - 0.5) ** 2)
        return float(-(1 + z).sum())
