"""Eigenpairs of the reduced kernel, from those of the kernel's factors."""

import copy
from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._utils.inputs import check_size
from ..embedding._expand import expand
from ..embedding._formulas.form import Form, multiply
from ..embedding._integrators.grids import line_grid, replace_by_nodes, tensorise
from ..measures import DiscreteMeasure, Measure

MAX_NODES = 4096
MAX_SPECTRAL_DIMENSION = 100
_LINE_NODES = 256
_WHOLE_NODES = 2048
_PRODUCTS = 1024
_ROUNDING = 1e-13  # Eigenvalues below this share of the kernel's scale are noise.


class Factor:
    """The eigenpairs of a kernel on some columns, or of its reduction, with Nystrom's extension."""

    def __init__(
        self, form: Form, columns: list[int], rule: DiscreteMeasure, reduce: bool = False
    ) -> None:
        check_size("The number of nodes", len(rule.points), MAX_NODES, "Use a smaller sample.")
        self.form, self.columns, self.nodes = form, columns, rule.points.detach()
        self.weights = rule.weights.detach() / rule.weights.detach().sum()
        matrix, root = form.gram(self.nodes, self.nodes), self.weights.sqrt()
        potential, scale = matrix @ self.weights, self.weights @ matrix.abs() @ self.weights
        self.energy = self.weights @ potential
        self.shift = potential - self.energy if reduce else None
        if self.shift is not None:
            matrix = matrix - potential[:, None] - self.shift
        values, vectors = torch.linalg.eigh(root[:, None] * matrix * root)
        scale = scale.maximum(values[-1])
        self.definite = bool(values[0] >= -1e-9 * scale)
        kept = values > _ROUNDING * scale
        self.values, vectors = values[kept].flip(0), vectors[:, kept].flip(1)
        self.means = root @ vectors
        self.extension = root[:, None] * vectors / self.values

    def evaluate(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return the first `count` eigenfunctions at X, and the kernel's potential."""
        rows = self.form.gram(X[..., self.columns], self.nodes)
        potential = rows @ self.weights
        if self.shift is not None:
            rows = rows - potential[:, None] - self.shift
        return rows @ self.extension[:, :count], potential


class TensorBasis:
    """The leading eigenpairs of the reduction of a product of factors.

    Products e_a of the factors' eigenfunctions diagonalise the kernel, with eigenvalues l_a and
    means c_a, but not its reduction ``sum_a l_a (e_a - c_a)(x) (e_a - c_a)(y)``. That has the
    spectrum of ``diag(l) - u u'``, with ``u = sqrt(l) c``, here taken on the largest `products`
    of the l_a. The functions are orthonormal and centred however many are dropped.
    """

    def __init__(self, factors: Sequence[Factor], products: int) -> None:
        self.factors = factors
        values = factors[0].values.new_ones(1)
        self.orders = torch.zeros(1, 0, dtype=torch.long, device=values.device)
        for factor in factors:
            table = values[:, None] * factor.values
            values, flat = table.flatten().topk(min(products, table.numel()))
            rows, orders = torch.unravel_index(flat, table.shape) if len(flat) else (flat, flat)
            self.orders = torch.cat([self.orders[rows], orders[:, None]], 1)
        self.line_means = torch.stack(
            [factor.means[orders] for factor, orders in zip(factors, self.orders.T, strict=True)]
        )
        self.means = self.line_means.prod(0)
        update = values.sqrt() * self.means
        eigenvalues, vectors = torch.linalg.eigh(values.diag() - update[:, None] * update)
        kept = eigenvalues > _ROUNDING * values[:1].sum()
        self.eigenvalues = eigenvalues[kept].flip(0)
        # The k-th eigenfunction is sum_a coefficients[a, k] (e_a - c_a).
        self.coefficients = values.sqrt()[:, None] * vectors[:, kept].flip(1)
        self.coefficients /= self.eigenvalues.sqrt()

    def truncate(self, count: int) -> None:
        self.eigenvalues = self.eigenvalues[:count].clone()
        self.coefficients = self.coefficients[:, :count].clone()

    def evaluate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the eigenfunctions at X, and the reduced diagonal's excess over the kernel's."""
        products, potential, energy = X.new_ones(()), X.new_ones(()), X.new_ones(())
        for factor, orders in zip(self.factors, self.orders.T, strict=True):
            functions, part = factor.evaluate(X, max(orders.tolist(), default=0) + 1)
            products = products * functions[..., orders]
            potential, energy = potential * part, energy * factor.energy
        return (products - self.means) @ self.coefficients, energy - 2 * potential

    def variance_parts(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``Var E[f | x_j]`` and ``E Var[f | x_-j]`` by factor, for these coefficients."""
        weights = self.coefficients @ coefficients
        mean, square = weights @ self.means, weights @ weights
        first, total = [], []
        for j, factor in enumerate(self.factors):
            others = [i for i in range(len(self.factors)) if i != j]
            # Averaging over some columns leaves a series in the orthonormal functions of the rest.
            alone = torch.zeros_like(factor.values)
            alone.index_add_(0, self.orders[:, j], weights * self.line_means[others].prod(0))
            orders = self.orders.index_fill(1, self.orders.new_tensor([j]), 0)
            groups = orders.unique(dim=0, return_inverse=True)[1]
            without = torch.zeros_like(weights).index_add_(0, groups, weights * self.line_means[j])
            first.append(alone @ alone - mean**2)
            total.append(square - without @ without)
        return torch.stack(first), torch.stack(total)


def spectral_basis(kernel: Kernel, measure: Measure, count: int) -> tuple[Form, TensorBasis]:
    """Return a frozen copy of the kernel, and the `count` leading eigenpairs of its reduction."""
    check_size("The dimension", measure.dim, MAX_SPECTRAL_DIMENSION)
    expand(kernel, measure.dim).require_unbatched("SpectralModel")
    form = expand(copy.deepcopy(kernel).requires_grad_(False), measure.dim)
    form.require_bounded("SpectralModel")
    terms, lines, factors = tensorise(form), measure._lines(), []
    if terms and len(terms) == 1 and lines:
        ((scale, kernels),) = terms
        kernels[0] = Form(multiply([scale], kernels[0].terms), 1, form.batch_shape)
        size = max(_LINE_NODES, 2 * count if measure.dim == 1 else 0)
        rules = [line_grid(line, size) for line in lines]
        factors = [Factor(kernels[j], [j], rule) for j, rule in enumerate(rules)]
    if not factors or not all(factor.definite for factor in factors):
        # Decompose the reduced kernel instead, which is positive semidefinite even if the kernel
        # is only conditionally so.
        what = f"{form.name} under this measure is no product of positive definite 1-D factors"
        rule = rules[0] if len(factors) == 1 else replace_by_nodes(measure, _WHOLE_NODES, what)
        factors = [Factor(form, list(range(measure.dim)), rule, reduce=True)]
        if not factors[0].definite:
            raise NotPSDError(f"{form.name} is not positive definite here, even conditionally.")
    basis = TensorBasis(factors, max(_PRODUCTS, 4 * count))
    if len(basis.eigenvalues) < count:
        raise ValueError(
            f"size is {count + 1}, but only {len(basis.eigenvalues)} eigenvalues lie above "
            f"rounding. Lower size to {len(basis.eigenvalues) + 1}, or use a rougher kernel."
        )
    basis.truncate(count)
    return form, basis
