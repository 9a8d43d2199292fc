"""Loops, checkpoints and results that were stored earlier open whole."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.loop.test_checkpoint import SQUARE, assert_refused, triangle

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def released():
    return pickle.loads((FIXTURES / "release_379de5c" / "goals.pkl").read_bytes())


def test_a_result_keeps_its_likeliest_gp_but_stands_for_its_surrogate(released):
    for result in (released["result"], pickle.loads(pickle.dumps(released["result"]))):
        assert_close(result.history.interval(0.9), released["history"], rtol=1e-14, atol=0)
        assert_close(result.model.posterior(result.X / 2).mean, released["likeliest"])
        assert_close(sf.integrate(result, SQUARE).variance, released["variance"], rtol=1e-4, atol=0)


@pytest.mark.parametrize("version", [1, 2])
def test_a_result_without_a_surrogate_stands_for_its_gp(version):
    result = pickle.loads((FIXTURES / f"pickles_v{version}" / "result.pkl").read_bytes())["object"]
    assert result.surrogate is None and result.X_failed.shape == (0, 2)
    assert_close(sf.integrate(result, SQUARE).mean, result.mean.reshape(-1), rtol=1e-6, atol=0)
    assert_close(
        sf.sobol_indices(result, SQUARE).total, sf.sobol_indices(result.model, SQUARE).total
    )


def test_sobol_indices_keep_their_intervals(released):
    ends = [(end.total, end.second_order, end.variance) for end in released["indices"].interval()]
    assert_close(ends, released["ends"], rtol=1e-14, atol=0)


@pytest.mark.filterwarnings("ignore:The run has not settled")
def test_loops_keep_their_goals(released):
    logarithmic, evidence = (loop.result() for loop in released["loops"])
    assert_close(evidence.value, released["values"][1], rtol=1e-4, atol=0)
    # The loop fits its model of the logarithm afresh. The stored mean was that of its median.
    line = (torch.arange(200, dtype=torch.float64) + 0.5) / 200
    posterior = logarithmic.surrogate.posterior(torch.cartesian_prod(line, line)[:, None])
    assert_close(logarithmic.mean, posterior.mean.mean(), rtol=1e-4, atol=0)
    median = posterior.quantile(torch.tensor(0.5)).mean()
    assert (median - released["values"][0]).abs() < 0.1 * logarithmic.variance.sqrt()
    with pytest.raises(Exception, match="positive"):
        released["loops"][0].tell([[0.5, 0.5]], [-1.0])


def test_a_checkpoint_of_version_4(tmp_path):
    path = Path(shutil.copy(FIXTURES / "checkpoint_v4.pt", tmp_path / "run.pt"))
    stored, loop = torch.load(path, weights_only=True), sf.QuadratureLoop(triangle(1.0))
    assert_refused(path, triangle(1.2), "measure")
    result = sf.bayes_quad(lambda X: X.sum(1).exp(), triangle(1.0), 10, q=2, checkpoint=path)
    assert torch.equal(result.X[:8], stored["X"]) and result.mean.item() == pytest.approx(
        2, abs=0.01
    )
    loop.load_state_dict(stored)
    assert loop.state_dict()["goal"] == {"name": "bayes_quad", "scale": "log"}
