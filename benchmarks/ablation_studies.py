"""The tasks on which `ablation` judges a constant. Each yields one dict of scores for each case."""

import functools

import numpy as np
import torch
from scipy.spatial.distance import cdist, pdist

from botorch_spacefill import (
    DesignEngine,
    DesignSpace,
    DiscreteMeasure,
    SquaredExponentialKernel,
    draw_design,
    select_subset,
    squared_mmd,
)

from .constrained import polytope, simplex
from .design_quality import SIZES, cube
from .design_scores import NAMES, covering, gp_error, scores
from .objectives import FUNCTIONS, disguise
from .quick_fit import error, fit

MULTIPLES = (2, 5, 10)  # Design sizes, in multiples of d.
DISGUISES = 8  # Of a function, for each design.
JUDGES = 4096


def on_cube(X):
    return dict(zip(NAMES, scores(X), strict=True))


def rmse(X, raw, bounds, seed):
    """Return the geometric mean of a default GP's error, over random disguises of a function."""
    generator, errors = torch.Generator().manual_seed(seed), []
    for _ in range(DISGUISES):
        function = disguise(raw, bounds, generator)
        shuffled = X[:, torch.randperm(X.shape[1], generator=generator)]
        test_X = torch.rand(512, X.shape[1], dtype=torch.float64, generator=generator)
        errors.append(error(fit(shuffled, function(shuffled)), test_X, function(test_X)))
    return np.exp(np.log(errors).mean())


def box(seed, timed):
    for index, (raw, bounds) in enumerate(FUNCTIONS.values()):
        d = len(bounds[0])
        n = d * MULTIPLES[(seed + index) % len(MULTIPLES)]
        X = timed(draw_design, cube(d), n, seed=100 * seed + index)
        yield on_cube(X) | {"RMSE": rmse(X, raw, bounds, 100 * seed + index)}


def bowl(seed, timed):
    """A quadratic with its minimum near the centre, which few of the tuning functions resemble."""
    for d, n in ((3, 16), (6, 32), (10, 64)):
        X, bounds = timed(draw_design, cube(d), n, seed=seed), [[-1] * d, [1] * d]
        yield on_cube(X) | {"RMSE": rmse(X, lambda Z: Z.square().sum(-1), bounds, seed)}


def at_sizes(sizes, draw):
    def study(seed, timed):
        return (on_cube(timed(draw, cube(d), n, seed=seed)) for d, n in sizes)

    return study


def from_engine(space, n, seed):
    return DesignEngine(space, seed=seed).draw(n)


def from_one_point(space, n, seed):
    """An engine that is given a point leaves its plan, and adds points one at a time."""
    first = torch.from_numpy(np.random.default_rng(seed).uniform(0.15, 0.85, (1, len(space[0]))))
    return torch.cat([first, DesignEngine(space, X_baseline=first, seed=seed).draw(n - 1)])


def single(objective, score, sizes):
    def study(seed, timed):
        for d, n in sizes:
            X = timed(draw_design, cube(d), n, objective=objective, seed=seed)
            yield {score: on_cube(X)[score]}

    return study


def separation(new, old):
    return 2 / min(pdist(new).min(), cdist(new, old).min(initial=np.inf))


def box_with_baseline(seed, timed):
    rng = np.random.default_rng(seed)
    for d, n in ((2, 12), (3, 20), (6, 30)):
        cluster = rng.uniform(0.2, 0.8, d) + 0.04 * rng.standard_normal((60, d))
        corners = 0.5 * rng.random((40, d)), 0.15 * rng.random((200, d))
        for old in (cluster.clip(0, 1), rng.random((n, d)), *corners):
            X = timed(draw_design, cube(d), n, X_baseline=old, seed=seed).numpy()
            both = np.vstack([X, old])
            yield {
                "Covering": covering(both),
                "Crowding": separation(X, old),
                "GP error": gp_error(both),
            }


def judge(new, judges, old=None):
    """Score points against a sample of their space."""
    old = new[:0] if old is None else old
    X = np.vstack([new, old])
    gaps = cdist(judges, X)

    def kernel(distances):
        scaled = 5**0.5 * distances / judges.var(0).sum() ** 0.5
        return np.exp(-scaled) * (1 + scaled + scaled**2 / 3)

    gram, cross = kernel(cdist(X, X)) + 1e-8 * np.eye(len(X)), kernel(gaps).T
    found = {
        "Covering": gaps.min(1).max(),
        "Crowding": separation(new, old),
        "Axis gap": abs(judges[:1024, None] - X).min(1).mean(),
        "GP error": 1 - (cross * np.linalg.solve(gram, cross)).sum(0).mean(),
    }
    if not len(old):  # The energy distance. Beside a cluster, a small one is not the aim.
        within = 2 * pdist(judges).sum() / len(judges) ** 2
        found["Discrepancy"] = (2 * gaps.mean() - cdist(X, X).mean() - within) ** 0.5
    return found


@functools.cache
def regions():
    """Return spaces with continuous columns, each with a size and a sample."""
    rng, spaces = np.random.default_rng(0), []
    for build, d, n in ((simplex, 3, 15), (simplex, 7, 35), (polytope, 4, 25), (polytope, 12, 40)):
        spaces.append((DesignSpace(cube(d), **build(d, rng)[0]), n))
    mixture = [([0, 1, 2], [1, 1, 1], 1.0)]
    spaces.append((DesignSpace(cube(6), equality_constraints=mixture), 30))
    spaces.append((DesignSpace(cube(4), inequality_constraints=[([0, 1], [-1, -1], -0.2)]), 20))
    levels = {3: [0, 0.5, 1], 4: [0, 1]}
    spaces.append((DesignSpace(cube(5), discrete_dims=levels, equality_constraints=mixture), 24))
    return [(space, n, space.sample(JUDGES, seed=999).numpy()) for space, n in spaces]


def constrained(seed, timed):
    for space, n, judges in regions():
        yield judge(timed(draw_design, space, n, seed=seed).numpy(), judges)


def constrained_with_baseline(seed, timed):
    for space, n, judges in regions():
        cluster = judges[cdist(judges[seed, None], judges)[0].argsort()[:40]]
        for size in (2, n // 3):
            X = timed(draw_design, space, size, X_baseline=cluster, seed=seed)
            yield judge(X.numpy(), judges, cluster)


def finite(seed, timed):
    for d, count, budget, n in ((2, 21, 1.2, 15), (4, 9, 2.0, 27), (5, 5, 4.0, 20), (7, 3, 5, 30)):
        levels = dict.fromkeys(range(d), np.linspace(0, 1, count))
        below = [(range(d), [-1] * d, -budget)]
        space = DesignSpace(cube(d), discrete_dims=levels, inequality_constraints=below)
        X = timed(draw_design, space, n, seed=seed)
        found = judge(X.numpy(), space.sample(JUDGES, seed=999).numpy())
        del found["Axis gap"]  # It is zero once every level is in use.
        yield found


def from_table(seed, timed):
    rng = np.random.default_rng(seed)
    for rows, d, n in ((3000, 3, 20), (10_000, 10, 100), (10_000, 5, 50)):
        pool, kernel = rng.standard_normal((rows, d)), SquaredExponentialKernel(lengthscale=d**0.5)
        chosen = timed(select_subset, pool, n, kernel=kernel, seed=seed)
        with torch.no_grad():
            yield {"Discrepancy": squared_mmd(pool[chosen], kernel, DiscreteMeasure(pool)) ** 0.5}


def skewed_table(seed, timed):
    rng = np.random.default_rng(seed)
    for d, n in ((2, 20), (6, 30), (20, 50)):
        pool = rng.standard_normal((3000, d))
        pool[:, ::2] = np.exp(2 * pool[:, ::2])
        ranks = (pool.argsort(0).argsort(0) + 0.5) / len(pool)
        yield on_cube(torch.tensor(ranks[timed(select_subset, pool, n, seed=seed)]))


def large_constrained(seed, timed):
    for (space, _, judges), n in zip(regions(), (1100, 2200), strict=False):
        yield judge(timed(draw_design, space, n, seed=seed).numpy(), judges)


STUDIES = {
    "box": box,
    "bowl": bowl,
    "narrow box": at_sizes([(2, 15), (2, 20), (2, 50), (2, 100), (3, 40), (3, 90)], draw_design),
    "sparse box": at_sizes([(5, 12), (8, 16), (10, 20), (15, 30), (20, 40)], draw_design),
    "large box": at_sizes([(3, 300), (10, 600), (6, 1200)], draw_design),
    "box, baseline": box_with_baseline,
    "maximin": single("maximin", "Crowding", [(2, 60), (3, 25), (4, 10), (6, 40), (12, 30)]),
    "discrepancy": single("discrepancy", "Discrepancy", [(2, 15), (4, 10), (6, 40)]),
    "plan": at_sizes([(2, 11), (2, 64), (3, 26), (5, 44), (8, 14), (16, 32)], from_engine),
    "long plan": at_sizes([(3, 256)], from_engine),
    "longest plan": at_sizes([(2, 2560)], from_engine),
    "engine": at_sizes([*SIZES, (4, 300)], from_one_point),
    "wide engine": at_sizes([(50, 60), (150, 30), (400, 40)], from_one_point),
    "constrained": constrained,
    "constrained, baseline": constrained_with_baseline,
    "finite": finite,
    "table": from_table,
    "skewed table": skewed_table,
    "large constrained": large_constrained,
    "long engine": at_sizes([(3, 1200)], from_one_point),
}
