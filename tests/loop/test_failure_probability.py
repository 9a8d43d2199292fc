"""`failure_probability` against exact and published probabilities."""

import math
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch
from botorch.exceptions import BotorchError, InputDataWarning
from matplotlib.figure import Figure
from scipy import stats
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.analysis._rare.event import read_event
from botorch_spacefill.loop._failure.fit import fit_margins
from botorch_spacefill.plotting import plot_failure_boundary, plot_failure_history
from tests.analysis.test_propagate import holds
from tests.analysis.test_rare_events import four_branches
from tests.project.test_pickles import FIXTURES

NORMAL = stats.norm()
PLANE = {"a": NORMAL, "b": NORMAL}


def linear(X):
    return 6 - X.sum(1) / 2**0.5


@cache
def rarest():
    return sf.failure_probability(linear, PLANE, 60, below=0, tolerance=0.05, q=2, seed=0)


def test_one_in_a_billion_and_a_stop_long_before_the_budget():
    result = rarest()
    assert result.value.item() == pytest.approx(NORMAL.sf(6), rel=0.03) and result.is_converged
    assert len(result.X) < 30 and holds(result, NORMAL.sf(6), 0.999)
    assert_close(result.likeliest, torch.full((1, 2), 18**0.5).double(), atol=0.1, rtol=0)
    assert_close(result.surrogate.posterior(result.X).mean[:, 0], result.Y, atol=1e-3, rtol=0)
    twin = pickle.loads(pickle.dumps(result))
    assert repr(twin) == repr(result) and f"from {len(result.X)} evaluations" in repr(result)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(5))
def test_it_finds_all_four_branches_before_it_stops(seed):
    result = sf.failure_probability(
        four_branches, PLANE, 150, below=0, q=5, tolerance=0.2, seed=seed
    )
    assert result.is_converged and holds(result, 4.457e-3) and len(result.likeliest) == 4


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("joint", "truth"),
    [("all", NORMAL.sf(2) * NORMAL.sf(3)), ("any", 1 - NORMAL.cdf(2) * NORMAL.cdf(3))],
)
def test_named_margins_with_limits_on_either_side(joint, truth):
    def f(X):
        return {"heat": X[:, 0].exp(), "gap": X[:, 1]}

    limits = {"above": {"heat": torch.e**2}, "below": {"gap": -3}}
    result = sf.failure_probability(f, PLANE, 20, joint=joint, q=5, seed=0, **limits)
    assert result.value.item() == pytest.approx(truth, rel=0.03)


def test_it_does_not_stop_while_no_run_has_failed():
    with pytest.warns(InputDataWarning, match="No run has failed"):
        result = sf.failure_probability(
            lambda X: X.tanh().sum(1), PLANE, 25, above=2.5, q=5, tolerance=0.5, seed=0
        )
    assert len(result.X) == 25 and not result.is_converged and holds(result, 0.0)


@pytest.mark.filterwarnings("ignore")
def test_noise_and_runs_without_a_value():
    generator = torch.Generator().manual_seed(0)

    def f(X):
        noise = 0.05 * torch.randn(len(X), generator=generator)
        return (X[:, 0] + noise).where(X[:, 1] > -3, torch.nan)

    result = sf.failure_probability(f, PLANE, 40, above=3, noisy=True, q=10, seed=0)
    assert len(result.X) + len(result.X_failed) == 40 > len(result.X)
    # The region without values is as probable as failure is, and the interval allows for both.
    assert holds(result, NORMAL.sf(3))
    assert result.interval()[1].item() == pytest.approx(2 * NORMAL.sf(3), rel=0.25)


def bent(X):
    return 3 - X[:, 0] + 0.4 * (1.5 * X[:, 1]).sin()


BENT = NORMAL.expect(lambda z: NORMAL.sf(3 + 0.4 * math.sin(1.5 * z)))


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    "spoil",
    [lambda y: y.where(y > 0, -1e6), lambda y: y.clamp_min(-0.01), lambda y: y.clamp_max(1)],
)
def test_a_code_for_collapse_or_a_clipped_margin_does_not_move_the_boundary(spoil):
    result = sf.failure_probability(lambda X: spoil(bent(X)), PLANE, 35, below=0, q=5, seed=0)
    assert holds(result, BENT) and result.value.item() == pytest.approx(BENT, rel=0.05)
    assert result.Y.equal(spoil(bent(result.X)))


def test_ties_on_a_smooth_margin_are_no_plateau():
    X = torch.tensor([[0.1, 1], [0.6, 1], [0.3, 0], [0.9, 0.2], [0, 0.5], [0.5, 0.7], [1, 0.8]])
    fitted = sf.fit_surrogate(X := X.double(), X[:, 1], [[0, 0], [1, 1]], noisy=False)._fitted
    event = read_event(2, None, "any", None, 1)
    model = fit_margins(fitted.coordinates, fitted.data, event, fitted.names, X[:0])
    assert model._fitted.data.Y.equal(X[:, 1:])


@pytest.mark.filterwarnings("ignore:The probability has not converged")
@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", [2, 0, 1])
def test_runs_are_not_wasted_where_the_function_crashes_just_past_the_limit(seed):
    def f(X):
        return (3.2 - X.sum(1) / 2**0.5).sqrt()

    result = sf.failure_probability(f, PLANE, 36, below=0.2**0.5, q=3, on_failure="skip", seed=seed)
    assert len(result.X_failed) <= 12 and holds(result, NORMAL.sf(3))
    assert result.value.item() == pytest.approx(NORMAL.sf(3), rel=0.25)


def test_a_region_without_values_may_hide_failures():
    def f(X):
        return X[:, 0].where(X[:, 1] < 2, torch.nan)

    with pytest.warns(InputDataWarning) as caught:
        result = sf.failure_probability(f, PLANE, 30, above=3.5, q=10, seed=0)
    assert any("may hide" in str(each.message) for each in caught) and not result.is_converged
    assert holds(result, NORMAL.sf(3.5)) and result.interval()[1] > 10 * result.value


def test_a_checkpoint_resumes_to_the_same_runs(tmp_path):
    def run(f, **options):
        return sf.failure_probability(f, PLANE, 20, below=2, q=5, seed=1, **options)

    seen = []

    def interrupted(X):
        seen.extend(X)
        if len(seen) > 15:
            raise KeyboardInterrupt
        return linear(X)

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, checkpoint=tmp_path / "run.pt")
    with ThreadPoolExecutor(2) as pool:
        resumed = run(linear, checkpoint=tmp_path / "run.pt", executor=pool)
    whole = run(linear)
    assert_close((resumed.X, resumed.value), (whole.X, whole.value))
    with pytest.raises(BotorchError, match="failure_probability"):
        sf.bayes_quad(linear, PLANE, 20, checkpoint=tmp_path / "run.pt")


def test_what_the_first_version_stored_opens(tmp_path):
    folder, measure = FIXTURES / "failure_v1", sf.GaussianMeasure([0.0] * 2, [1.0] * 2).double()
    stored = pickle.loads((folder / "objects.pkl").read_bytes())
    result, values = stored["result"], stored["values"]
    assert_close((result.interval(), result.likeliest), (values["interval"], values["likeliest"]))
    truth = NORMAL.sf(5 / 2**0.5)
    assert stored["output"].probability(above=5, joint="any").value.item() == pytest.approx(0.25)
    assert 0 < stored["acquisition"](torch.full((1, 2), 3.0).double()) <= 1
    path = shutil.copy(folder / "checkpoint.pt", tmp_path)
    resumed = sf.failure_probability(lambda X: X.sum(1), measure, 21, above=5, checkpoint=path)
    assert resumed.X[:20].equal(result.X) and resumed.value.item() == pytest.approx(truth, rel=0.02)


def test_a_list_of_points_is_exact_once_all_are_run():
    result = sf.failure_probability(lambda X: X[:, 0], {"k": [1, 2, 3, 4]}, 10, above=3.5, seed=0)
    assert result.value.item() == pytest.approx(0.25) and result.is_converged


@pytest.mark.parametrize(
    ("event", "message"),
    [({}, "what counts"), ({"below": float("nan")}, "NaN"), ({"below": 0, "joint": "or"}, "joint")],
)
def test_a_wrong_event_costs_no_run(event, message):
    with pytest.raises((BotorchError, ValueError), match=message):
        sf.failure_probability(pytest.fail, PLANE, 20, **event)


def test_a_misspelt_output_is_named_and_the_runs_are_kept():
    with pytest.raises(BotorchError, match=r"names \['gab'\]") as caught:
        sf.failure_probability(lambda X: {"gap": X[:, 0]}, PLANE, 20, below={"gab": 0})
    assert len(caught.value.loop.X) == 10


def test_the_plots():
    result = rarest()
    ax = plot_failure_boundary(result, ["b", "a"], ax=Figure().subplots())
    corners = torch.tensor(ax.collections[-1].get_paths()[0].vertices)
    assert linear(corners).max().abs() < 0.02 and ax.get_xlabel() == "b"
    assert len(ax.collections[1].get_offsets()) == (result.Y < 0).sum()
    runs, values = plot_failure_history(result, ax=Figure().subplots()).lines[0].get_data()
    assert (runs[0], runs[-1], values[-1]) == (10, len(result.X), result.value)
    with pytest.raises(ValueError, match="two different"):
        plot_failure_boundary(result, [0, 0])
