"""Put every column of a correlated Gaussian's design on the centres of its own strata."""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from .._utils.inputs import Array, to_array
from ..measures import Measure

_ROUNDS = 12  # The ranks have settled by then, or they cycle.
_SWAP_WORK = 2**27  # The most pairs of points to score in all.
_SINGULAR = 1e-9


def stratify_marginals(measure: Measure, X: Tensor) -> Tensor:
    """Return the design with stratified columns, if the measure is a Gaussian or its copula.

    It is Iman and Conover's method, started from X and repeated: map the points linearly so that
    they have the right correlations, then give each column the strata's centres in the same order.
    Swaps of neighbouring values then mend most of the error that is left. A singular Gaussian's
    design stays as it is, since it must keep to a subspace.
    """
    if (found := measure._as_normal_scores()) is None or measure._is_columnwise() or len(X) < 2:
        return X
    measure, from_scores = found
    mean, covariance = map(to_array, measure._moments())
    varying = covariance.diagonal() > 0
    if measure._freedom() < varying.sum():
        return X
    deviations = np.sqrt(covariance.diagonal()[varying])
    target = covariance[np.ix_(varying, varying)] / deviations / deviations[:, None]
    scores = ndtri((np.arange(len(X)) + 0.5) / len(X))
    unit = scores / np.linalg.norm(scores)  # So that Z' Z is the matrix of correlations.

    points, root = np.tile(mean, (len(X), 1)), _power(target, 0.5)
    rankings = [to_array(X)[:, varying].argsort(0).argsort(0)]
    for _ in range(_ROUNDS):
        Z = unit[rankings[-1]]
        rankings.append((Z @ _power(Z.T @ Z, -0.5) @ root).argsort(0).argsort(0))
    ranks = min(rankings, key=lambda ranks: np.square(unit[ranks].T @ unit[ranks] - target).sum())
    points[:, varying] = mean[varying] + deviations * scores[_swap(ranks, unit, target)]
    return from_scores(torch.from_numpy(points).to(X))


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _SINGULAR
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def _swap(ranks: Array, unit: Array, target: Array) -> Array:
    """Lower the squared error of the correlations, by the best swap of neighbours in each column.

    Swapping points i and j in column k changes row k of ``Z' Z`` by ``-(Z_ik - Z_jk)(Z_i - Z_j)``,
    but not on the diagonal.
    """
    (n, d), Z = ranks.shape, unit[ranks]
    for _ in range(min(n, _SWAP_WORK // (n * d * d))):
        changed = False
        for k in range(d):
            order, errors = ranks[:, k].argsort(), Z[:, k] @ Z - target[k]
            steps = np.diff(Z[order], axis=0)
            changes = -steps[:, [k]] * steps * (np.arange(d) != k)
            gains = (changes * (2 * errors + changes)).sum(1)
            if gains.min() < 0:
                pair = order[gains.argmin() :][:2]
                ranks[pair, k], Z[pair, k], changed = ranks[pair[::-1], k], Z[pair[::-1], k], True
        if not changed:
            break
    return ranks
