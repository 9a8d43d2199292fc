"""The exact parts of the variance of a sum of tensor products, under independent inputs.

The function is ``f(x) = sum_t sum_i a_ti prod_j k_tij(x_j)``, as a GP's mean is: t runs over the
kernel's terms and i over the data. Each factor is its mean p plus a centred function, and those
give the parts of f that depend on exactly one input or two. See appendix C of the paper.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...embedding._formulas.factors import Factors
from ...embedding._formulas.form import Form, Term
from ...embedding._integrators.grids import product_rule
from ...measures import Measure

_MOST_ENTRIES = 2**27  # Of the factors on their nodes, for one input and for all after compression.
_BLOCK_ENTRIES = 2**21
_EPSILON = torch.finfo(torch.float64).eps


class Expansion(NamedTuple):
    """The function ``sum_i weights_i term(centres_i, x)``."""

    term: Term
    centres: Tensor  # batch x n x d
    weights: Tensor  # batch x n


class Division(NamedTuple):
    """What to find, for g groups of independent blocks. The whole variance is always found.

    A block that is in no group must be constant.
    """

    groups: list[list[int]]
    wanted: Literal["whole", "indices", "shapley"]


class Variances(NamedTuple):
    """Those that were not asked for may be zero."""

    whole: Tensor  # batch
    first: Tensor  # batch x g
    total: Tensor  # batch x g
    pairs: Tensor  # batch x g x g
    shapley: Tensor  # batch x g
    rounding: Tensor  # `batch` estimates of the error in `whole` and `total`

    @staticmethod
    def trailing() -> tuple[int, ...]:
        """Return how many dimensions each field has after the batch."""
        return 0, 1, 1, 2, 1, 0

    def times(self, factors: Tensor) -> "Variances":
        fields = zip(self, self.trailing(), strict=True)
        return Variances(*(field * factors[(..., *[None] * k)] for field, k in fields))

    def shares(self) -> "Variances":
        """Divide them by the whole, unless that is zero."""
        unit, fields = (
            self.whole.where(self.whole > 0, 1.0),
            zip(self, self.trailing(), strict=True),
        )
        return Variances(*(field / unit[(..., *[None] * k)] for field, k in fields))


class _Product(NamedTuple):
    """An expansion, by the s inputs that it reads."""

    weights: Tensor  # batch x n
    inputs: list[int]
    means: Tensor  # s x batch x n
    # For each input, `batch x n x m` centred factors in a basis that is orthonormal for it.
    centred: dict[int, Tensor]


def exact_variances(
    expansions: Sequence[Expansion],
    blocks: list[list[int]],
    measure: Measure,
    batch: torch.Size,
    division: Division,
) -> Variances | None:
    """Return the variances, or None if there is no exact rule or it would be too large.

    Input j is the columns `blocks[j]` of the measure and of the centres.
    """
    if (products := _tabulate(expansions, blocks, measure, batch)) is None:
        return None
    (groups, wanted), like = division, expansions[0].weights
    g, is_single = len(groups), all(len(group) == 1 for group in groups)
    first, total, shapley = like.new_zeros(3, *batch, g)
    pairs, (whole, squares) = like.new_zeros(*batch, g, g), like.new_zeros(2, *batch)
    for left, right in combinations_with_replacement(products, 2):
        for shared, weights, C, P in _covariances(left, right, groups):
            weights = weights if left is right else 2 * weights
            terms = weights * C * _after(C + P)
            own = (terms * _before(P)).sum(0)
            whole += own.sum((-2, -1))
            squares += own.square().sum((-2, -1))
            total[..., shared] += _added(terms * _before(C + P))
            if wanted == "shapley":
                shapley[..., shared] += _shapley(weights, C, P)
            elif wanted == "indices" and not is_single:
                first[..., shared] += _added(weights * C * _before(P) * _after(P))
                for k in range(len(shared) - 1):
                    lead, rest = weights * C[k] * P[:k].prod(0), P[k + 1 :]
                    joint = lead * C[k + 1 :] * _before(rest) * _after(rest)
                    pairs[..., shared[k], shared[k + 1 :]] += _added(joint)
    if wanted == "indices" and is_single:
        order = [group[0] for group in groups]
        first, pairs = _low_orders(products, len(blocks), like.new_zeros(batch))
        first, pairs = first[..., order], pairs[..., order, :][..., order]
    first, pairs = first.clamp_min(0), (pairs + pairs.mT).clamp_min(0)
    # The low orders of single inputs are sums of squares, and keep their digits where these cancel.
    total = total.maximum(first + pairs.sum(-1))
    whole = whole.maximum(first.sum(-1) + pairs.sum((-2, -1)) / 2).maximum(total.amax(-1))
    rounding = 4 * _EPSILON * squares.sqrt()
    return Variances(whole, first, total, pairs, shapley.clamp_min(0), rounding)


def _tabulate(
    expansions: Sequence[Expansion], groups: list[list[int]], measure: Measure, batch: torch.Size
) -> list[_Product] | None:
    owner = {column: j for j, group in enumerate(groups) for column in group}
    atoms = (atom for expansion in expansions for atom in expansion.term.atoms)
    if any(not isinstance(a, Factors) and len({owner[c] for c in a.columns}) > 1 for a in atoms):
        return None
    means: list[dict[int, Tensor]] = [{} for _ in expansions]
    centred: list[dict[int, Tensor]] = [{} for _ in expansions]
    kept = 0
    for j, group in enumerate(groups):
        found = ((t, each.term.atoms_on(group)) for t, each in enumerate(expansions))
        kernels = {t: Form([Term(own)], len(group), batch) for t, own in found if own}
        if not kernels:
            continue
        centres = [expansions[t].centres[..., group] for t in kernels]
        cuts = torch.cat([points[..., 0].flatten() for points in centres]).unique()
        if (rule := product_rule(measure._marginal(group), cuts, [*kernels.values()])) is None:
            return None
        (nodes, weights), sizes = rule, [points.shape[-2] for points in centres]
        count = batch.numel() * sum(sizes)
        kept += count * min(len(nodes), sum(sizes))
        if max(kept, count * len(nodes)) > _MOST_ENTRIES:
            return None
        pairs = zip(kernels.values(), centres, strict=True)
        values = torch.cat([kernel.gram(points, nodes) for kernel, points in pairs], -2)
        # Relative to one node, so that a factor which does not vary has no variance at all.
        level = values[..., [int(weights.argmax())]]
        offset = (values - level) @ (weights / weights.sum())[:, None]
        rows = (values - level - offset) * weights.sqrt()
        if len(nodes) > sum(sizes):  # A basis of their span keeps all their inner products.
            rows = torch.linalg.qr(rows.mT, mode="r").R.mT
        parts = (level + offset)[..., 0].split(sizes, -1), rows.split(sizes, -2)
        for t, mean, own in zip(kernels, *parts, strict=True):
            means[t][j], centred[t][j] = mean, own
    return [
        _Product(each.term.scale(each.weights, 1), [*own], torch.stack([*own.values()]), rows)
        for each, own, rows in zip(expansions, means, centred, strict=True)
        if own
    ]


def _before(factors: Tensor) -> Tensor:
    """Return, along the first dimension, the product of the factors before each."""
    return torch.cat([torch.ones_like(factors[:1]), factors[:-1].cumprod(0)])


def _after(factors: Tensor) -> Tensor:
    return _before(factors.flip(0)).flip(0)


def _added(terms: Tensor) -> Tensor:
    """Sum `g x batch x n x n` terms over the pairs of centres, and put the groups last."""
    return terms.sum((-2, -1)).movedim(0, -1)


def _low_orders(products: list[_Product], d: int, zero: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `batch x d` variances of the main effects, and the pairs' upper triangle."""
    first, pairs = zero.new_zeros(*zero.shape, d), zero.new_zeros(*zero.shape, d, d)
    for j in range(d):
        if own := [product for product in products if j in product.centred]:
            first[..., j], pairs[..., j, :] = _effects_of(own, j, d)
    return first, pairs


def _effects_of(products: list[_Product], j: int, d: int) -> tuple[Tensor, Tensor]:
    """Return the variance of input j's main effect, and those of its pairs with later inputs.

    With B the centred factors, these effects have the coordinates::

        sum_i a_i B_ij prod_(l != j) p_il        sum_i a_i B_ij B_ik' prod_(l != j, k) p_il
    """
    main = products[0].weights.new_zeros(())
    joint: dict[int, Tensor] = {}
    for weights, inputs, means, centred in products:
        place = inputs.index(j)
        earlier, later = weights * means[:place].prod(0), means[place + 1 :]
        main = main + (earlier * later.prod(0)).unsqueeze(-2) @ centred[j]
        if len(later):
            others = earlier * _before(later) * _after(later)
            for k, own in zip(inputs[place + 1 :], others, strict=True):
                joint[k] = joint.get(k, 0) + centred[j].mT @ (own[..., None] * centred[k])
    pairs = main.new_zeros(*main.shape[:-2], d)
    for k, effect in joint.items():
        pairs[..., k] = effect.square().sum((-2, -1))
    return main.square().sum((-2, -1)), pairs


def _covariances(
    left: _Product, right: _Product, groups: list[list[int]]
) -> Iterator[tuple[list[int], Tensor, Tensor, Tensor]]:
    """Yield the groups that two expansions share, and the weights, C and P of some of their pairs.

    Between the factors of two centres in a group, C is the covariance and P the product of the
    means. Let W = C + P. Summed over the pairs of centres with their weights, these are::

        whole = prod_j W_j - prod_j P_j = sum_j C_j prod_(l < j) P_l prod_(l > j) W_l
        total_j = C_j prod_(l != j) W_l      first_j = C_j prod_(l != j) P_l
    """
    common = left.centred.keys() & right.centred.keys() & {j for group in groups for j in group}
    members = {g: own for g, group in enumerate(groups) if (own := sorted(common & {*group}))}
    if not members:
        return

    def reduced(product: _Product) -> tuple[Tensor, dict[int, Tensor]]:
        """Take the means of the inputs that only it reads into its weights."""
        others = [place for place, j in enumerate(product.inputs) if j not in common]
        means = dict(zip(product.inputs, product.means, strict=True))
        return product.weights * product.means[others].prod(0), means

    def of_group(inputs: list[int], rows: slice) -> tuple[Tensor, Tensor]:
        def of_input(j: int) -> tuple[Tensor, Tensor]:
            covariance = left.centred[j][..., rows, :] @ right.centred[j].mT
            return covariance, p[j][..., rows, None] * r[j][..., None, :]

        C, P = of_input(inputs[0])
        for covariance, means in map(of_input, inputs[1:]):
            C, P = C * (covariance + means) + P * covariance, P * means
        return C, P

    (a, p), (b, r) = reduced(left), reduced(right)
    size = max(_BLOCK_ENTRIES // max(len(members) * b.numel(), 1), 1)
    for start in range(0, a.shape[-1], size):
        rows = slice(start, start + size)
        C, P = map(
            torch.stack, zip(*(of_group(own, rows) for own in members.values()), strict=True)
        )
        yield [*members], a[..., rows, None] * b[..., None, :], C, P


def _shapley(weights: Tensor, C: Tensor, P: Tensor) -> Tensor:
    """Share each interaction equally among its groups, by a Gauss rule that is exact for::

    shapley_j = integral from 0 to 1 of C_j prod_(l != j) (P_l + t C_l) dt
    """
    nodes, masses = np.polynomial.legendre.leggauss((len(C) + 1) // 2)
    total = C.new_zeros(())
    for node, mass in zip(nodes.tolist(), masses.tolist(), strict=True):
        factors = P + (1 + node) / 2 * C
        total = total + mass / 2 * _added(weights * C * _before(factors) * _after(factors))
    return total
