"""Draw the other inputs of a dependent block, given some of them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tables.description import Description
from ..._utils.random import substream
from ...measures import DiscreteMeasure, Measure
from ...measures._base import REPLICATES
from .sampling import samples_of

_DONORS, _COSTLY_DONORS = 1024, 256  # In the pool of each branch.
_BLOCK_ENTRIES = 2**20
_MOST_INDICATORS = 64  # Rarer categories are not told apart.
_NEGLIGIBLE = 1e-9  # The variance of a feature that is constant, or follows from the others.
_LEAST_RESIDUAL = 0.01  # It bounds the weight of a direction that an equality fixes.
# Squared distances. They make an exact match the nearest, and pick one of those at random.
_IN_ANY_FEATURE, _IN_A_TIE = 1e-4, 1e-7


class PairedBlock:
    """Points x of a block, each with an independent point y for each of b branches.

    It serves as it is for a single input.
    """

    def __init__(self, measure: Measure, uniform: Tensor) -> None:
        points = samples_of(measure, uniform)
        self.x, self.y = points[:, :1], points[:, 1:]  # rows x 1 x k, and rows x b x k

    def given(self, rows: Tensor, known: Tensor) -> Tensor:
        """Return `rows x b x k` points that share the `known` columns with x, and nothing more."""
        if known.all() or not known.any():
            return self._raw((self.x.expand_as(self.y) if known.all() else self.y)[rows])
        return self._raw(self._completed(rows, known))

    def _completed(self, rows: Tensor, known: Tensor) -> Tensor:
        raise NotImplementedError

    def _raw(self, points: Tensor) -> Tensor:
        return points


class NormalBlock(PairedBlock):
    """In normal scores, ``y + B (x_u - y_u)`` is an exact draw, for the regression B on x_u."""

    def __init__(self, normal: Measure, raw: Callable[[Tensor], Tensor], uniform: Tensor) -> None:
        super().__init__(normal, uniform)
        self._to_raw, covariance = raw, normal._moments()[1]
        self._deviations = covariance.diagonal().sqrt().clamp_min(1e-300)
        self._correlation = covariance / self._deviations / self._deviations[:, None]

    def _completed(self, rows: Tensor, known: Tensor) -> Tensor:
        x, y, joint = self.x[rows], self.y[rows], self._correlation[known]
        slopes = torch.linalg.pinv(joint[:, known], rtol=_NEGLIGIBLE, hermitian=True) @ joint
        shift = ((x - y) / self._deviations)[..., known] @ slopes * self._deviations
        return torch.where(known, x, y + shift)

    def _raw(self, points: Tensor) -> Tensor:
        return self._to_raw(points.flatten(0, 1)).view_as(points)


class MatchedBlock(PairedBlock):
    """Takes the other columns from a donor: a point whose known ones say the same about them.

    What they say is measured by the canonical correlations r between features of the two sets of
    columns, and a direction weighs ``r^2 / (1 - r^2)`` in the distance. A linear regression closes
    the gap that is left, and so keeps linear equalities. This is exact where a donor matches
    exactly, as among a few levels, and otherwise an approximation. Each branch has a pool of donors
    of its own, so that their mismatches are independent.

    Args:
        table: The block's own rows, if they are a sample of something. Each replicate then starts
            from its own share of them, and no row is its own donor.
    """

    def __init__(
        self,
        measure: Measure,
        description: Description,
        uniform: Tensor,
        seed: int,
        table: DiscreteMeasure | None,
        replicate: int,
    ) -> None:
        super().__init__(measure, uniform)
        size, branches = _COSTLY_DONORS if measure._is_costly() else _DONORS, self.y.shape[1]
        count, self.identities = branches * size, None
        # Each pool has its own seed, since the runs of one Sobol' sample depend on each other.
        pools = (
            measure if table is None else _share_of(table, k, branches, seed)
            for k in range(branches)
        )
        self.donors = torch.cat([p._sample(size, substream(seed, k)) for k, p in enumerate(pools)])
        if table is not None:
            self.x = _share_of(table, replicate, REPLICATES, 0)._quantile(uniform[..., 0])[:, None]
            ids = torch.cat([self.x[:, 0], self.donors]).unique(dim=0, return_inverse=True)[1]
            self.identities = ids.split([len(self.x), count])
        generator = torch.Generator().manual_seed(seed)
        self.ties, self.own_ties = (
            torch.rand(len(each), generator=generator, dtype=each.dtype).to(each.device)
            for each in (self.donors, self.x)
        )
        self.distinct = len(self.donors.unique(dim=0)) if table is not None else count
        self.ends = self.donors.aminmax(dim=0)
        columns = description.columns
        smooth = [
            c.kind == "continuous" or (table is not None and c.levels is None) for c in columns
        ]
        self.is_smooth = self.x.new_tensor(smooth).bool()
        self.is_optional = self.x.new_tensor([c.optional for c in columns]).bool()
        features, self.owners, self.is_linear = _features(
            torch.cat([self.x[:, 0], self.donors]), description
        )
        deviations, means = torch.std_mean(features[len(self.x) :], 0)
        features = (features - means) / deviations.where(deviations > 0, 1.0)
        self.own, self.features = features.split([len(self.x), count])
        self.covariance = self.features.T @ self.features / count
        self.with_columns = self.features.T @ (self.donors - self.donors.mean(0)) / count

    def _whitening(self, chosen: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(self.covariance[chosen][:, chosen])
        return vectors[:, values > _NEGLIGIBLE] / values[values > _NEGLIGIBLE].sqrt()

    def _metric(self, chosen: Tensor) -> Tensor:
        """Return the map from the known features to the coordinates in which donors are sought."""
        left, right = self._whitening(chosen), self._whitening(~chosen)
        joint = left.T @ self.covariance[chosen][:, ~chosen] @ right
        squares, directions = torch.linalg.eigh(joint @ joint.T)
        chance = sum(size**0.5 for size in joint.shape) ** 2 / self.distinct
        weights = (squares - chance).clamp_min(0) / (1 + _LEAST_RESIDUAL - squares)
        return left @ directions * (weights + _IN_ANY_FEATURE).sqrt()

    def _nearest(self, rows: Tensor, chosen: Tensor) -> Tensor:
        metric, tie = self._metric(chosen), _IN_A_TIE**0.5
        donors = torch.cat([self.features[:, chosen] @ metric, tie * self.ties[:, None]], 1)
        lengths, found = donors.square().sum(1), []
        for part in rows.split(_BLOCK_ENTRIES // len(donors)):
            own = torch.cat(
                [self.own[part][:, chosen] @ metric, tie * self.own_ties[part, None]], 1
            )
            distances = torch.addmm(lengths, own, donors.T, alpha=-2)
            if self.identities is not None:
                distances[self.identities[0][part, None] == self.identities[1]] = torch.inf
            found.append(distances.unflatten(1, (self.y.shape[1], -1)).min(-1).indices)
        return torch.cat(found) + torch.arange(0, len(donors), len(donors) // self.y.shape[1]).to(
            rows
        )

    def _completed(self, rows: Tensor, known: Tensor) -> Tensor:
        nearest = self._nearest(rows, known[self.owners])
        linear, donors = known[self.owners] & self.is_linear, self.donors[nearest]
        whitening = self._whitening(linear)
        gaps = (self.own[rows, None] - self.features[nearest])[..., linear]
        moved = (donors + gaps @ whitening @ whitening.T @ self.with_columns[linear]).clamp(
            *self.ends
        )
        can_move = self.is_smooth & ~(self.is_optional & (donors == 0))
        return torch.where(known, self.x[rows], moved.where(can_move, donors))


def _share_of(table: DiscreteMeasure, index: int, count: int, seed: int) -> DiscreteMeasure:
    """Return one of `count` random parts of a table. Equal rows are in the same part."""
    distinct, ids = table.points.unique(dim=0, return_inverse=True)
    order = torch.randperm(len(distinct), generator=torch.Generator().manual_seed(seed))
    rows = order.to(ids)[ids] % count == index % len(distinct)
    return DiscreteMeasure(table.points[rows], table.weights[rows])


def _features(X: Tensor, description: Description) -> tuple[Tensor, Tensor, Tensor]:
    """Return features of some points, the column of each, and which serve a linear regression."""
    found: list[tuple[Tensor, int, bool]] = []
    for j, (column, x) in enumerate(zip(description.columns, X.unbind(1), strict=True)):
        levels, codes, counts = x.unique(return_inverse=True, return_counts=True)
        if column.kind == "categories":
            common = counts.topk(min(len(counts), _MOST_INDICATORS)).indices
            found += [((x == level).double(), j, True) for level in levels[common]]
            continue
        rank = (counts.cumsum(0) - counts / 2)[codes].double() / len(x) - 0.5
        found += [(x, j, True), (rank, j, False), (rank**2, j, False)]
        found += [((x == 0).double(), j, False)] * column.optional
    features, owners, is_linear = zip(*found, strict=True)
    return torch.stack(features, 1), X.new_tensor(owners).long(), X.new_tensor(is_linear).bool()
