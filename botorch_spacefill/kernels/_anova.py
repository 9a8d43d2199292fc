"""A surrogate's own kernels, as GPyTorch modules. Pickles name these classes."""

from typing import Any

import torch
from torch import Tensor

from ..embedding._expand import ColumnIndices, rates_of
from ..embedding._formulas.anova import Centred, Polynomial
from ..embedding._formulas.factors import per_column
from ..embedding._formulas.form import Term
from ..embedding._formulas.tabulated import Tabulated
from ._base import EmbeddedKernel


class AnovaKernel(EmbeddedKernel):
    """``prod_j (1 + weight_j k_j(x_j, y_j))``, where each k_j is a reduced Matérn or RBF kernel.

    Args:
        nu: 0.5, 1.5, 2.5, or infinity for the RBF.
        log_weight: `1 x d`.
        nodes: `d x k x 1` values on which each k_j averages to zero.
        masses: Their `d x k x 1` probabilities.
    """

    has_lengthscale = True
    nodes: Tensor
    masses: Tensor

    def __init__(
        self, nu: float, log_weight: Tensor, nodes: Tensor, masses: Tensor, **kwargs: Any
    ) -> None:
        super().__init__(ard_num_dims=len(nodes), **kwargs)
        self.nu, self.log_weight = nu, torch.nn.Parameter(log_weight.clone())
        self.register_buffer("nodes", nodes.clone())
        self.register_buffer("masses", masses.clone())

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        fitted = (per_column(p, len(columns)) for p in (self.log_weight.exp(), 1 / rates_of(self)))
        parameters = (*fitted, self.nodes.double(), self.masses.double())
        return [Term((Centred(columns, parameters, self.nu),))]


class PolynomialAnovaKernel(EmbeddedKernel):
    """``prod_j (1 + sum_k variance_jk P_jk(x_j) P_jk(y_j))``, over the degrees k = 1 to 5.

    Args:
        log_variance: `d x 1 x 5`.
        coefficients: Those of the polynomials, `d x 6 x 5`.
    """

    coefficients: Tensor

    def __init__(self, log_variance: Tensor, coefficients: Tensor, **kwargs: Any) -> None:
        super().__init__(ard_num_dims=len(coefficients), **kwargs)
        self.log_variance = torch.nn.Parameter(log_variance.clone())
        self.register_buffer("coefficients", coefficients.clone())

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        parameters = self.log_variance.double().exp(), self.coefficients.double()
        return [Term((Polynomial(columns, parameters),))]


class TableKernel(EmbeddedKernel):
    """The factor of a category with descriptors, given the parameters of `Tabulated`."""

    table: Tensor
    coding: Tensor

    def __init__(self, table: Tensor, coding: Tensor, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.register_buffer("table", table.clone())
        self.register_buffer("coding", coding.clone())

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return [Term((Tabulated(columns, (self.table.double(), self.coding.double())),))]
