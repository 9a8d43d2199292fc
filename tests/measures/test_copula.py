"""`GaussianCopula` against SciPy, and as the measure of a whole study."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchError
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import botorch_spacefill as sf

LAWS = [stats.lognorm(0.5), stats.gamma(3), stats.uniform(2, 3), stats.gumbel_r(), stats.norm(1, 2)]
PAIR = [[1, 0.8], [0.8, 1]]


def scores(laws, X):
    return stats.norm.ppf([law.cdf(x) for law, x in zip(laws, X.T.numpy(), strict=True)])


@settings(max_examples=10)
@given(st.integers(0, 2**16), st.integers(2, 5))
def test_samples_and_designs_have_the_marginals_and_the_correlation(seed, d):
    rng = np.random.default_rng(seed)
    laws = [LAWS[j] for j in rng.permutation(5)[:d]]
    correlation = np.corrcoef(rng.normal(size=(d, 2 * d)))
    measure = sf.GaussianCopula(laws, correlation)
    Z = scores(laws, measure.sample(4096, seed=seed))
    assert np.abs(Z @ Z.T / 4096 - correlation).max() < 0.01
    Z = scores(laws, sf.draw_design(measure, 32, seed=seed, effort=0.1))
    assert np.abs(np.corrcoef(Z) - correlation).max() < 0.05
    assert np.allclose(np.sort(stats.norm.cdf(Z)), (np.arange(32) + 0.5) / 32, atol=1e-4)


def test_normal_marginals_and_zero_correlations_keep_their_closed_forms():
    kernel, X = sf.SquaredExponentialKernel(lengthscale=0.7), torch.eye(2, dtype=torch.float64)
    normal = sf.GaussianMeasure([1, 0], [[4, 1.6], [1.6, 1]])
    for copula, same in [
        (sf.GaussianCopula([stats.norm(1, 2), stats.norm()], PAIR), normal),
        (sf.GaussianCopula(LAWS[:2], np.eye(2)), LAWS[:2]),
    ]:
        assert_close(sf.potential(X, kernel, copula), sf.potential(X, kernel, same))


def test_names_labels_and_levels_are_kept():
    columns = {"T": stats.norm(300, 5), "stages": [1, 2, 4], "gas": [True, False]}
    order = ["gas", "stages", "T"]
    table = pd.DataFrame([[1, 0, 0], [0, 1, -0.9], [0, -0.9, 1]], order, order)
    measure = pickle.loads(pickle.dumps(sf.GaussianCopula(columns, table)))
    for X in (sf.draw_design(measure, 24, seed=0), sf.DesignEngine(measure, seed=0).draw(24)):
        sheet = measure.to_table(X)
        assert {*sheet["gas"]} == {True, False} and {*sheet["stages"]} == {1, 2, 4}
        assert sheet["T"].corr(sheet["stages"], "spearman") < -0.7
    model = sf.fit_surrogate(X, X[:, 0] + 5 * X[:, 2], measure, noisy=False)
    effects = sf.shapley_effects(model, measure)
    assert effects.names == tuple(columns)
    assert effects.value[0, 2].item() == pytest.approx(0.2, abs=0.02)


def test_a_matrix_from_a_file_is_read_by_its_header():
    text = "input,b,c,a\nb,1,0.5,0.2\n,,,\nc,0.5,1,0\na,0.2,0,1\n"
    for index in (None, 0):
        table = pd.read_csv(io.StringIO(text), index_col=index)
        measure = sf.GaussianCopula(dict.fromkeys("abc", (0, 1)), table)
        assert measure.correlation.tolist() == [[1, 0.2, 0], [0.2, 1, 0.5], [0, 0.5, 1]]
    ordered = sf.GaussianCopula(dict.fromkeys("abc", (0, 1)), table.loc[list("abc")])
    assert torch.equal(ordered.correlation, measure.correlation)


def test_the_mean_of_a_product_of_log_normal_inputs():
    measure = sf.GaussianCopula([stats.lognorm(0.3)] * 2, PAIR)
    result = sf.bayes_quad(lambda X: X.prod(1), measure, 24, seed=0)
    (lower, upper), truth = result.interval(), np.exp(0.09 * 1.8)
    assert lower < truth < upper and upper - lower < 0.02


def test_a_perfect_correlation_ties_the_ranks():
    X = sf.draw_design(sf.GaussianCopula(LAWS[:2], [[1, -1], [-1, 1]]), 8, seed=0)
    assert np.allclose(scores(LAWS[:2], X).sum(0), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("marginals", "correlation", "message"),
    [
        (LAWS[:3], PAIR, "3 x 3"),
        (LAWS[:2], [[2, 0], [0, 1]], "unit diagonal"),
        (LAWS[:2], [[1, 1.2], [1.2, 1]], "semidefinite"),
        (LAWS[:2], [[1, 0.5], [0, 1]], "symmetric"),
        (sf.GaussianMeasure([0, 0], PAIR), PAIR, "independent"),
        ({"gas": ["N2", "Ar"], "T": (0, 1)}, PAIR, "'gas' has categories"),
    ],
)
def test_bad_arguments_are_refused(marginals, correlation, message):
    with pytest.raises(BotorchError, match=message):
        sf.GaussianCopula(marginals, correlation)
