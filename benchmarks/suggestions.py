"""The regret of `suggest`, by itself and within Ax and Optuna, and its speed. About an hour."""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optuna
import pandas as pd
import torch
from botorch import test_functions
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from botorch_spacefill import draw_design, fit_surrogate, suggest
from botorch_spacefill.integrations.optuna import SurrogateSampler

from .common import best_time, in_capped_child, optional, table
from .fidelities import branin, camel

STEPS, FLOOR, NOISE = 30, 1e-3, 0.03


class Function(NamedTuple):
    formula: Callable  # It takes `n x d` points, and is to be minimised.
    d: int
    ends: tuple[float, float]
    least: float = 0.0
    shift: float = 0.1  # The box moves by up to this share, which keeps the optimum in it.


def _stock(function, shift: float = 0.1) -> Function:
    ends = function.bounds[:, 0].tolist()
    return Function(
        lambda X: function._evaluate_true(torch.from_numpy(X)).numpy(),
        function.dim,
        ends,
        function.optimal_value,
        shift,
    )


def _in_pairs(f: Callable) -> Callable:
    return lambda X: f(X[:, ::2], X[:, 1::2]).sum(1)


def goldstein_price(a, b):
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * second)


def beale(a, b):
    return sum((c - a + a * b**k) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1))


def perm(X):
    j = np.arange(1, X.shape[1] + 1)
    return sum((((j + 10) * (X**i - 1 / j**i)).sum(1)) ** 2 for i in j)


def salomon(X):
    radius = np.linalg.norm(X, axis=1)
    return 1 - np.cos(2 * np.pi * radius) + radius / 10


FUNCTIONS = {
    "Powell": _stock(test_functions.Powell(8)),
    "Michalewicz": _stock(test_functions.Michalewicz(5), 0.02),
    "Rastrigin": _stock(test_functions.Rastrigin(3)),
    "Goldstein-Price, twice": Function(_in_pairs(goldstein_price), 4, (-2, 2), 6),
    "Schwefel 1.2": Function(lambda X: (X.cumsum(1) ** 2).sum(1), 10, (-1, 1)),
    "Branin, twice": Function(_in_pairs(lambda a, b: branin(a - 5, b)), 4, (0, 15), 0.795775),
    "Alpine": Function(lambda X: abs(X * np.sin(X) + X / 10).sum(1), 5, (-10, 10)),
    "Beale, three times": Function(_in_pairs(beale), 6, (-4.5, 4.5)),
    "Different powers": Function(lambda X: (abs(X) ** np.arange(2, 9)).sum(1), 7, (-1, 1)),
    "Perm": Function(perm, 3, (-3, 3)),
    "Shekel": _stock(test_functions.Shekel()),
    "Trid": Function(
        lambda X: ((X - 1) ** 2).sum(1) - (X[:, 1:] * X[:, :-1]).sum(1), 6, (-36, 36), -50
    ),
    "Camel, three times": Function(_in_pairs(camel), 6, (-2.5, 2.5), -3.094886),
    "Salomon": Function(salomon, 3, (-20, 20)),
    "Qing": Function(lambda X: ((X**2 - np.arange(1, 6)) ** 2).sum(1), 5, (-5, 5)),
    "Bent cigar's root": Function(lambda X: (X**2 @ [1, 100, 100, 100]) ** 0.25, 4, (-1, 1)),
}


class Problem:
    """A function on the unit cube. Every second lies far from zero, and every third has noise."""

    def __init__(self, k: int) -> None:
        self.function, self.rng = [*FUNCTIONS.values()][k], np.random.default_rng(k)
        self.d, self.n, self.seed, self.best = self.function.d, 2 * self.function.d + 2, k, np.inf
        self.shift = self.function.shift * self.rng.uniform(-1, 1, self.d)
        self.unit = np.median(self._gap(self.rng.random((4096, self.d))))
        self.bounds = torch.tensor([[0.0] * self.d, [1.0] * self.d], dtype=torch.float64)

    def _gap(self, U: np.ndarray) -> np.ndarray:
        formula, _, (lower, upper), least, _ = self.function
        return formula(lower + (U + self.shift) * (upper - lower)) - least

    def __call__(self, U) -> np.ndarray:
        gaps = self._gap(np.array(U, dtype=float, ndmin=2))
        self.best = min(self.best, gaps.min() / self.unit)
        noise = NOISE * (self.seed % 3 == 2) * self.rng.normal(size=len(gaps))
        return gaps + self.function.least + self.unit * (100 * (self.seed % 2) + noise)


def default_gp(X: torch.Tensor, Y: torch.Tensor) -> SingleTaskGP:
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _loop(f: Problem, step: Callable) -> None:
    X = draw_design(f.bounds, f.n, seed=f.seed)
    y = torch.from_numpy(f(X))
    for _ in range(STEPS):
        X = torch.cat([X, new := step(X, y)])
        y = torch.cat([y, torch.from_numpy(f(new))])


def by_suggest(f: Problem) -> None:
    _loop(f, lambda X, y: suggest(fit_surrogate(X, y, f.bounds), f.bounds, minimize=0))


def by_default_gp(f: Problem) -> None:
    def step(X, y):
        model = default_gp(X, -y[:, None])
        function = LogExpectedImprovement(model, model.posterior(X).mean.max().detach())
        return optimize_acqf(function, f.bounds, 1, 10, 512)[0]

    _loop(f, step)


def by_hebo(f: Problem) -> None:
    names = [f"x{j}" for j in range(f.d)]
    columns = [{"name": name, "type": "num", "lb": 0, "ub": 1} for name in names]
    space = optional("hebo.design_space.design_space").DesignSpace().parse(columns)

    def step(X, y):
        optimiser = optional("hebo.optimizers.hebo").HEBO(space, rand_sample=f.n)
        optimiser.observe(pd.DataFrame(X.numpy(), columns=names), y.numpy()[:, None])
        return torch.tensor(optimiser.suggest(1)[names].values.astype(float))

    _loop(f, step)


def _in_optuna(sampler: Callable) -> Callable:
    def run(f: Problem) -> None:
        study = optuna.create_study(sampler=sampler(seed=f.seed, n_startup_trials=f.n))
        study.optimize(
            lambda trial: f([trial.suggest_float(f"x{j}", 0, 1) for j in range(f.d)])[0],
            f.n + STEPS,
        )

    return run


def _in_ax(is_ours: bool) -> Callable:
    def run(f: Problem) -> None:
        ax, names = optional("ax"), [f"x{j}" for j in range(f.d)]
        client = ax.Client(random_seed=f.seed)
        client.configure_experiment([ax.RangeParameterConfig(x, (0, 1), "float") for x in names])
        client.configure_optimization("-loss")
        if is_ours:
            optional("botorch_spacefill.integrations.ax").configure_surrogate(client, f.n)
        for _ in range(f.n + STEPS):
            ((index, point),) = client.get_next_trials(1).items()
            client.complete_trial(index, {"loss": f([point[x] for x in names])[0]})

    return run


METHODS = {
    "`suggest`": by_suggest,
    "Default GP": by_default_gp,
    "HEBO": by_hebo,
    "`SurrogateSampler`": _in_optuna(SurrogateSampler),
    "`GPSampler`": _in_optuna(optuna.samplers.GPSampler),
    "`configure_surrogate`": _in_ax(True),
    "Ax's default": _in_ax(False),
}
# Ours, the rival, and the number of functions. The slow rivals get the first ones alone.
COMPARISONS = [
    ("`suggest`", "Default GP", 16),
    ("`suggest`", "HEBO", 12),
    ("`SurrogateSampler`", "`GPSampler`", 12),
    ("`configure_surrogate`", "Ax's default", 12),
]


def regret(method: str, k: int) -> tuple[float, float]:
    """Return it with the seconds for a step. A run has a process, as HEBO changes settings."""

    def run() -> tuple[float, float]:
        torch.manual_seed(k)
        np.random.seed(k)
        f, start = Problem(k), time.process_time()
        METHODS[method](f)
        return max(f.best, 0) + FLOOR, (time.process_time() - start) / STEPS

    return in_capped_child(run, 12, 900)


def _with_interval(ratios: np.ndarray) -> str:
    logs = np.log(ratios)
    lower, upper = np.exp(stats.t.interval(0.95, len(logs) - 1, logs.mean(), stats.sem(logs)))
    return f"{np.exp(logs.mean()):.2f} ({lower:.2f} to {upper:.2f})"


def one_goal() -> None:
    print(f"""### The regret of `suggest`

Each function is run once, for 2 d + 2 first points and {STEPS} steps. None was used in tuning.
Their boxes are shifted at random. Every second function is raised by 100 times the gap from its
optimum to its median, and every third has noise of {NOISE} times that gap. Regret is that of the
best point, in such gaps, plus {FLOOR}. The first three methods share their first points, and the
others choose their own. The default GP runs `LogExpectedImprovement` under `optimize_acqf`. HEBO is
0.3.6. Ratios are geometric means, with 95% intervals over the functions.""")
    comparisons = [each for each in COMPARISONS if each[1] != "HEBO" or optional("hebo")]
    wanted = {
        (m, k): None for *methods, count in comparisons for m in methods for k in range(count)
    }
    found = {key: regret(*key) for key in wanted}
    rows = []
    for ours, rival, count in comparisons:
        (own, own_seconds), (other, seconds) = (
            np.transpose([found[method, k] for k in range(count)]) for method in (ours, rival)
        )
        times = f"{np.median(own_seconds):.1f}, {np.median(seconds):.1f}"
        lost = f"{(own > 1.5 * other).sum()} of {count}"
        rows.append([f"{ours} / {rival}", _with_interval(own / other), lost, times])
    table(["Methods", "Ratio of regrets", "Ours is 1.5 times worse", "Seconds for a step"], rows)
    table(
        ["Function", "d", *METHODS],
        [
            [name, function.d, *(found.get((method, k), [""])[0] for method in METHODS)]
            for k, (name, function) in enumerate(FUNCTIONS.items())
        ],
    )


_TRADE_OFFS = {
    "Branin-Currin": test_functions.ConstrainedBraninCurrin(),
    "C2-DTLZ2": test_functions.C2DTLZ2(4),
    "SRN": test_functions.SRN(),
    "CONSTR": test_functions.CONSTR(),
    "BNH": test_functions.BNH(),
    "Disc brake": test_functions.DiscBrake(),
}
_REFERENCES = {"SRN": [250.0, 0.0], "BNH": [140.0, 55.0]}  # BoTorch's own leave no volume.


def shortfall(name: str, is_ours: bool) -> float:
    """Return the share of the greatest hypervolume that five batches of four runs leave."""
    problem = _TRADE_OFFS[name].double()
    reference, d = -torch.as_tensor(_REFERENCES.get(name, problem.ref_point)).double(), problem.dim
    bounds = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)

    def f(U):
        X = (problem.bounds[0] + U * problem.bounds.diff(dim=0)).clamp(*problem.bounds)
        return torch.cat(
            [-problem._evaluate_true(X), problem._evaluate_slack_true(X).amin(1, True)], 1
        )

    def volume(Y):
        return DominatedPartitioning(reference, Y[Y[:, 2] >= 0, :2]).compute_hypervolume().item()

    torch.manual_seed(0)
    X = draw_design(bounds, 2 * d + 2, seed=0)
    for _ in range(5):
        if is_ours:
            limits = {0: (reference[0], None), 1: (reference[1], None), 2: (0, None)}
            new = suggest(fit_surrogate(X, f(X), bounds), bounds, 4, maximize=[0, 1], limits=limits)
        else:
            function = qLogNoisyExpectedHypervolumeImprovement(
                default_gp(X, f(X)),
                reference,
                X,
                objective=IdentityMCMultiOutputObjective([0, 1]),
                constraints=[lambda samples: -samples[..., 2]],
                prune_baseline=True,
            )
            new = optimize_acqf(function, bounds, 4, 6, 256, {"maxiter": 50}, sequential=True)[0]
        X = torch.cat([X, new])
    most = volume(f(torch.quasirandom.SobolEngine(d, True, 0).draw(2**17).double()))
    return max(1 - volume(f(X)) / most, 0) + FLOOR


def two_goals() -> None:
    print("""### Two goals and a limit

BoTorch's constrained problems get 2 d + 2 first points and five batches of four. Several
constraints count as their least slack. Both methods know the problem's reference point, which
`suggest` gets as limits. The rival is the default GP with
`qLogNoisyExpectedHypervolumeImprovement`. Cells give the share of the hypervolume of 131,072 Sobol'
points that is not reached.""")
    found = np.array(
        [[shortfall(name, is_ours) for is_ours in (True, False)] for name in _TRADE_OFFS]
    )
    rows = [
        [name, *own, f"{own[0] / own[1]:.2f}"] for name, own in zip(_TRADE_OFFS, found, strict=True)
    ]
    table(
        ["Problem", "`suggest`", "Default GP", "Ratio"],
        [*rows, ["**All**", "", "", _with_interval(found[:, 0] / found[:, 1])]],
    )


def speed() -> None:
    print("""### The time of a suggestion

The models have 50 noisy runs in 6 inputs. Their fit is not counted.""")
    torch.manual_seed(0)
    X = draw_design(bounds := [[0.0] * 6, [1.0] * 6], 50, seed=0)
    Y = torch.stack(
        [-test_functions.Hartmann()(X), X[:, 0] + X[:, 1] ** 2, (3 * X[:, 2:4]).sin().sum(1)], 1
    )
    model = fit_surrogate(X, Y := Y + 0.03 * torch.randn_like(Y), bounds)
    goals = {"maximize": 0, "minimize": 1, "limits": {2: (None, 1.2)}}
    calls = {
        "One run": lambda: suggest(model, bounds, maximize=0),
        "Eight runs, two goals and a limit": lambda: suggest(model, bounds, 8, **goals),
        "The same, with a shared column": lambda: suggest(model, bounds, 8, shared=[5], **goals),
    }
    table(["`suggest`", "Seconds"], [[name, best_time(call, 2)] for name, call in calls.items()])

    def times(each) -> list[float]:
        points, functions = torch.rand(1000, 1, 6).double(), [LogExpectedImprovement(each, 1.0)]
        functions.append(qLogNoisyExpectedImprovement(each, X))
        few = points[:16].clone().requires_grad_()
        with torch.no_grad():
            found = [best_time(lambda: each.posterior(points[:, 0]).rsample())]
            found += [best_time(lambda a=a: a(points[:512])) for a in functions]
        return found + [best_time(lambda a=a: a(few).sum().backward()) for a in functions]

    names = "`LogExpectedImprovement`", "`qLogNoisyExpectedImprovement`"
    titles = [f"{name}, {what}" for what in ("512 values", "16 gradients") for name in names]
    ratios = np.divide(times(model.subset_output([0])), times(default_gp(X, Y[:, :1])))
    rows = zip(["A joint draw at 1,000 points", *titles], ratios, strict=True)
    table(["On a whole surrogate", "Time / the default GP's"], rows)


def quieten() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (one_goal, two_goals, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    only = parser.parse_args().only
    quieten()
    for name in [only] if only else parts:
        parts[name]()
