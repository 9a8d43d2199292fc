"""All that the values say of a log-likelihood: its shape, its boundary, and where to look next."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._utils.inputs import to_array
from ..._utils.random import sobol
from ...models._fitting.weighing import MAX_FITTED, MAX_FITTED_ENTRIES
from .modes.scouting import Scouts
from .modes.thin import points_around, thin_modes
from .opinion import Opinion
from .prior import UnfoldedPrior
from .support import Boundary
from .trend import NO_TREND, Bell, Trend, bulk, fit_trends

# The deviations by which a guess is lowered, and over which the boundary is blurred. An estimate
# counts only the mass that the values vouch for, and a new point should bisect the boundary.
_CAUTIOUS, _BOLD = (1.5, 1.0), (0.5, 0.4)

# In units of the scale. The first leaves the peak as it is. The second suits a likelihood that
# falls off a cliff on some sides, and has no trend.
_KNEE, _SHARP_KNEE = 2.0, 0.4
_RECENT, _CLIMB = 0.25, 1.0  # It is climbing if this last share of the points gained so much.
_STRIDES = 1.0, 0.4, 2.5  # Multiples of that move, by which a climb is continued.
_UNLIKELY = 0.1  # A peak with this probability of a finite value is not pursued.
_LOW = 3  # In bulks. A lower bell is of no account.
_AROUND, _STARTS = 256, 300  # The points drawn from a bell, and from the prior for the scouts.
_BLOCK_POINTS = 4096


class LikelihoodModel:
    """It follows from the data alone. Its values are relative to `top`, the best one seen.

    Attributes:
        best: The points with finite values, the best first.
        opinions: Models with different trends, the best first.
        losses: How much worse each one predicts than the first, in log probability.
        peaks: The tops of bells that rise far above any value seen on them. Unless such a bell
            holds the best point, the opinions leave it out until it has been visited.
        thin: Where there are several modes, the standard points of each that has too few.
        strides: Points that continue the climb, if the best value is still rising.
        headroom: How far the best value may yet rise, if there are strides or peaks. It is the
            larger of its recent gain, and the height of the bells within the prior.
    """

    def __init__(self, prior: UnfoldedPrior, X: Tensor, Y: Tensor, noisy: bool) -> None:
        self.prior, self.top, is_possible = prior, float(Y.max()), Y.isfinite()
        order = Y.argsort(descending=True, stable=True)[: int(is_possible.sum())]
        self.best, y = X[order], (Y[order] - self.top).clamp_min(-1e100)
        U, k = prior.standard(self.best), prior.dim
        first, *richer = fit_trends(to_array(U), to_array(y))
        self.peaks, height, trend, kept = self._split_off_unseen([first, *richer][-1], U, y)
        trends = [first, trend] if richer else [first]
        self._values, self._trend = (X, Y), trend
        self.bells, (self.strides, gain) = trend.bells, self._strides(X, Y)

        # Of very many points, the best half is kept, and an even share of the rest. They must
        # be so few that the fit thins them no further, since each has a noise of its own.
        rows, half = kept.nonzero()[:, 0], min(MAX_FITTED, math.isqrt(MAX_FITTED_ENTRIES // k)) // 2
        rows = torch.cat([rows[:half], rows[half :: -(-max(len(rows) - half, 1) // half)]])
        # Early on, even the best points are far below the peak.
        U, y, scale = U[rows], y[rows], max(bulk(k), -float(y[rows][: 2 * k + 2][-1]) / 2)
        flat = Opinion(NO_TREND, U, y, scale, _SHARP_KNEE, noisy)
        shaped = [Opinion(t, U, y, scale, _KNEE, noisy) for t in trends]
        losses = [(each.loss - flat.loss) * each.proof for each in shaped]
        ranked = sorted(zip([0.0, *losses], [flat, *shaped], strict=True), key=lambda pair: pair[0])
        self.opinions = [opinion for _, opinion in ranked]
        self.losses = [loss - ranked[0][0] for loss, _ in ranked]
        self.thin = thin_modes(self.opinions[0], U, y)

        self.boundary = None
        if not is_possible.all():
            V = self.opinions[0].whiten(prior.standard(X))
            near = V.norm(dim=1).argsort()[:MAX_FITTED]
            self.boundary = Boundary(V[near], is_possible[near])
            V = self.opinions[0].whiten(prior.standard(self.peaks))
            self.peaks = self.peaks[self.boundary.log_probability(V) > math.log(_UNLIKELY)]
        self.headroom = max(gain, height) if len(self.strides) or len(self.peaks) else 0.0

    def clouds(self) -> list[Tensor]:
        """Return sets of raw points around which the posterior may lie."""
        return [*map(self._around, self.bells), self.best[: 2 * self.prior.dim + 4]]

    def lower_tops(self) -> Tensor:
        """A bell that was fitted to its slopes alone may be too low, so visit its top once."""
        seen, k = to_array(self.prior.standard(self.best)), self.prior.dim
        tops = [
            bell.centre
            for bell in self.bells
            if -_LOW * bulk(k) < bell.height < -1 and bell(seen).max() < bell.height - 0.5
        ]
        return self.prior.feasible(self.prior.raw(self.best.new_tensor(np.reshape(tops, (-1, k)))))

    def around_thin_modes(self, count: int, seed: int) -> Tensor:
        """Return up to `count` feasible points around the highest of them."""
        if not self.thin or not count:
            return self.best[:0]
        U = points_around(self.thin[0], count, self.opinions[0].whitening, seed)
        return self.prior.feasible(self.prior.raw(U))

    def scouts(self, count: int, unseen: Tensor, seed: int) -> Tensor:
        """Return up to `count` feasible points that look for other modes.

        They keep away from the `unseen` points, which are pending or have failed.
        """
        prior, (X, Y) = self.prior, self._values
        if prior.chart is None or not count:
            return X[:0]
        U = prior.standard(torch.cat([X, unseen]))
        depths = torch.nn.functional.pad(self.top - Y, (0, len(unseen)), value=math.inf)
        good = prior.standard(self.best[: int((depths < bulk(prior.dim)).sum())])
        _, firsts = np.unique(self._trend.owners(to_array(good)), return_index=True)

        def feasible(U: Tensor) -> Tensor:
            return prior.standard(prior.feasible(prior.raw(U)))

        starts = prior.standard(prior.sample.roll(-len(U) * _STARTS, 0)[:_STARTS])
        found = Scouts(U, depths, good[firsts.tolist()]).propose(count, starts, feasible, seed)
        return prior.feasible(prior.raw(found))

    def _around(self, bell: Bell) -> Tensor:
        """Return raw points that follow a bell times a wide normal prior, after their mode."""
        precision = bell.factor @ bell.factor.T
        values, vectors = np.linalg.eigh(precision)
        values, shares = values.clip(0) + 1 / 4, values.clip(0) / (values.clip(0) + 1 / 4)
        scores = torch.special.ndtri(sobol(_AROUND, len(values), 0)).numpy()
        scores[0] = 0
        U = (bell.centre @ vectors * shares + scores / values**0.5) @ vectors.T
        return self.prior.raw(self.best.new_tensor(U.clip(-50, 50)))

    def _split_off_unseen(
        self, trend: Trend, U: Tensor, y: Tensor
    ) -> tuple[Tensor, float, Trend, Tensor]:
        """Return the `peaks`, the trend's height, the rest of it, and which points that leaves."""
        prior, depth, owners = self.prior, bulk(self.prior.dim), trend.owners(to_array(U))
        near = prior.feasible(torch.cat(list(map(self._around, trend.bells))))
        X = torch.cat([near, prior.sample])
        candidates, peaks, seen = to_array(prior.standard(X)), [], []
        for place, bell in enumerate(trend.bells):
            values, best = bell(candidates), to_array(y)[owners == place].max(initial=-np.inf)
            if is_unseen := values.max() > max(best + depth / 2, -2 * depth):
                peaks.append(int(values.argmax()))
            if place == owners[0] or not is_unseen:
                seen.append(place)
        kept = torch.as_tensor(np.isin(owners, seen), device=y.device) | (y > -depth)
        rest = trend._replace(bells=[trend.bells[place] for place in seen])
        return X[peaks], float(trend(candidates).max()), rest, kept

    def _strides(self, X: Tensor, Y: Tensor) -> tuple[Tensor, float]:
        """Return the `strides`, and what the climb has lately gained."""
        earlier = Y[: math.ceil((1 - _RECENT) * len(Y))]
        if not _CLIMB < (gain := self.top - float(earlier.max())) < math.inf:
            return X[:0], 0.0
        old, new = self.prior.standard(torch.stack([X[earlier.argmax()], self.best[0]]))
        U = new + X.new_tensor(_STRIDES)[:, None] * (new - old)
        return self.prior.feasible(self.prior.raw(U)), gain

    def is_nearest(self, failed: Tensor, X: Tensor) -> Tensor:
        """Return which of X lie nearer to a failed point than to any that has a value."""
        known, whiten = self._values[0], self.opinions[0].whiten
        V, evaluated = (whiten(self.prior.standard(P)) for P in (X, torch.cat([known, failed])))
        return torch.cdist(V, evaluated).argmin(1) >= len(known)

    def withheld(self, X: Tensor) -> Tensor:
        """Return by how much caution lowers `log_density`."""
        U, opinion = self.prior.standard(X), self.opinions[0]
        return opinion.values(U, 0.0) - opinion.values(U, _CAUTIOUS[0])

    def log_density(self, X: Tensor, opinion: int = 0, is_bold: bool = False) -> Tensor:
        """Return the logarithm of the likelihood that the estimate integrates.

        It `is_bold` when choosing points, since a wrong guess then costs only an evaluation.
        """
        caution, ramp = _BOLD if is_bold else _CAUTIOUS

        def block(U: Tensor) -> Tensor:
            values = self.opinions[opinion].values(U, caution, is_quick=is_bold)
            if self.boundary is None:
                return values
            return values + self.boundary.log_probability(self.opinions[0].whiten(U), ramp)

        return torch.cat(list(map(block, self.prior.standard(X).split(_BLOCK_POINTS))))
