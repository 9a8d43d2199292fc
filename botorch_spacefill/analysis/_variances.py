"""The exact parts of the variance of a sum of tensor products, under independent inputs.

The function is ``f(x) = sum_t sum_i a_ti prod_j k_tij(x_j)``, as a GP's mean is: t runs over the
kernel's terms and i over the data. Each factor is its mean p plus a centred function, and those
give the parts of f that depend on exactly one input or two. See appendix C of the paper.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from ..embedding._formulas.factors import Factors
from ..embedding._formulas.form import Form, Term
from ..embedding._integrators.grids import product_rule
from ..measures import Measure

_MOST_ENTRIES = 2**27  # Of the factors on their nodes, for one input and for all after compression.
_BLOCK_ENTRIES = 2**21
_EPSILON = torch.finfo(torch.float64).eps


class Expansion(NamedTuple):
    """The function ``sum_i weights_i term(centres_i, x)``."""

    term: Term
    centres: Tensor  # batch x n x d
    weights: Tensor  # batch x n


class Variances(NamedTuple):
    whole: Tensor  # batch
    first: Tensor  # batch x d
    total: Tensor  # batch x d
    pairs: Tensor  # batch x d x d
    rounding: Tensor  # `batch` estimates of the error in `whole` and `total`


class _Product(NamedTuple):
    """An expansion, by the s inputs that it reads."""

    weights: Tensor  # batch x n
    inputs: list[int]
    means: Tensor  # s x batch x n
    # For each input, `batch x n x m` centred factors in a basis that is orthonormal for it.
    centred: dict[int, Tensor]


def exact_variances(
    expansions: Sequence[Expansion], groups: list[list[int]], measure: Measure, batch: torch.Size
) -> Variances | None:
    """Return the variances, or None if there is no exact rule or it would be too large.

    Input j is the columns `groups[j]` of the measure and of the centres.
    """
    if (products := _tabulate(expansions, groups, measure, batch)) is None:
        return None
    d, like = len(groups), expansions[0].weights
    first, pairs = like.new_zeros(*batch, d), like.new_zeros(*batch, d, d)
    for j in range(d):
        if own := [product for product in products if j in product.centred]:
            first[..., j], pairs[..., j, :] = _low_orders(own, j, d)
    pairs = pairs + pairs.mT
    whole, squares, total = like.new_zeros(batch), like.new_zeros(batch), torch.zeros_like(first)
    for left, right in combinations_with_replacement(products, 2):
        if shared := [j for j in left.inputs if j in right.centred]:
            sums = (1 if left is right else 2) * _all_orders(left, right, shared)
            whole, squares = whole + sums[0], squares + sums[1]
            total[..., shared] += sums[2:].movedim(0, -1)
    # The low orders are sums of squares, and keep their digits where these sums cancel.
    total = total.maximum(first + pairs.sum(-1))
    whole = whole.maximum(first.sum(-1) + pairs.sum((-2, -1)) / 2).maximum(total.amax(-1))
    return Variances(whole, first, total, pairs, 4 * _EPSILON * squares.sqrt())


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


def _low_orders(products: list[_Product], j: int, d: int) -> tuple[Tensor, Tensor]:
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


def _all_orders(left: _Product, right: _Product, shared: list[int]) -> Tensor:
    """Return two expansions' covariance, the squares of its terms, and its part in each input.

    Between the factors of two centres, let C be the covariance, P the product of the means, and
    W = C + P. Summed over the pairs of centres with their weights, the results are::

        prod_j W_j - prod_j P_j = sum_j C_j prod_(l < j) P_l prod_(l > j) W_l
        C_j prod_(l != j) W_l,   for each shared input j
    """

    def reduced(product: _Product) -> tuple[Tensor, Tensor]:
        """Take the means of the inputs that only it reads into its weights."""
        places = [product.inputs.index(j) for j in shared]
        others = [place for place in range(len(product.inputs)) if place not in places]
        return product.weights * product.means[others].prod(0), product.means[places]

    (a, p), (b, r) = reduced(left), reduced(right)
    size, sums = max(_BLOCK_ENTRIES // max(r.numel(), 1), 1), a.new_zeros(())
    for start in range(0, a.shape[-1], size):
        rows = slice(start, start + size)
        C = torch.stack([left.centred[j][..., rows, :] @ right.centred[j].mT for j in shared])
        P = p[..., rows, None] * r[..., None, :]
        W = C + P
        terms = a[..., rows, None] * b[..., None, :] * C * _after(W)
        whole = (terms * _before(P)).sum(0, keepdim=True)
        sums = sums + torch.cat([whole, whole.square(), terms * _before(W)]).sum((-2, -1))
    return sums
