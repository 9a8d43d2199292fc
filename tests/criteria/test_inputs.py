"""What every score does with unusual and bad points."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from botorch_spacefill import (
    ProductMaternKernel,
    covering_radius,
    design_report,
    packing_radius,
    physical_energy,
    squared_mmd,
)

SQUARE = [[0, 0], [1, 1]]
SCORES = {
    "mmd": lambda X: squared_mmd(X, ProductMaternKernel(), SQUARE).item(),
    "covering": lambda X: covering_radius(X, SQUARE).item(),
    "packing": lambda X: packing_radius(X).item(),
    "energy": lambda X: physical_energy(X).item(),
    "report": lambda X: sum(design_report(X, SQUARE).scores.values()),
}
every_score = pytest.mark.parametrize("score", SCORES.values(), ids=SCORES)


@every_score
def test_every_container_gives_the_same_score_and_is_left_alone(score):
    array = np.random.default_rng(0).random((6, 2))
    backwards, tensor = array[::-1].copy()[::-1], torch.tensor(array)
    backwards.flags.writeable = False
    state, expected = torch.get_rng_state(), score(tensor)
    strided, tracked = tensor.T.contiguous().T, tensor.clone().requires_grad_()
    for X in (array.tolist(), backwards, pd.DataFrame(array), strided, tracked):
        assert score(X) == pytest.approx(expected, rel=1e-14)
    with torch.no_grad():
        assert score(tracked) == pytest.approx(expected, rel=1e-14)
    assert np.array_equal(tensor, array) and torch.equal(state, torch.get_rng_state())


@every_score
@given(
    X=arrays(
        float,
        st.sampled_from([(0, 2), (1, 2), (2, 2), (4, 2), (4, 2), (2,), (3, 0), (3, 1)]),
        elements=st.sampled_from([0.0, 0.5, 1.0, -3.0, 1e-300, 1e15, np.nan, np.inf]),
    )
)
def test_any_array_gives_a_finite_score_or_a_named_error(score, X):
    try:
        value = score(X)
    except (InputDataError, BotorchTensorDimensionError) as error:
        assert str(error).startswith(("X ", "The energy overflows"))
    else:
        assert np.isfinite(X).all() and np.isfinite(value) and value >= 0


@every_score
def test_a_billion_points_are_refused_before_any_work(score):
    with pytest.raises(ValueError, match="past the limit"):
        score(torch.zeros(1, 2).expand(10**9, 2))
