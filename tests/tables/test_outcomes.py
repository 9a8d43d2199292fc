"""Outcomes belong to their own rows and their own names, at every entry point."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from torch.testing import assert_close

import botorch_spacefill as sf

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")

LINE = {"a": (0, 1)}
RUNS = pd.DataFrame({"a": np.linspace(0, 1, 6)}).assign(y=lambda t: 2 * t.a, z=lambda t: 50 - t.a)


def targets(model):
    return model.train_targets.numpy().T


@pytest.mark.parametrize(
    "text",
    [
        RUNS.to_csv(index=False),
        RUNS.to_csv(),
        "Plate 7\n\n" + RUNS.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=","),
        RUNS.to_csv(index=False).replace("\n", "\n,,\n"),
    ],
)
def test_outcomes_are_found_by_name_as_inputs_are(tmp_path, text):
    (path := tmp_path / "runs.csv").write_text(text)
    model = sf.fit_surrogate(path, ["z", "y"], LINE)
    assert np.array_equal(targets(model), RUNS[["z", "y"]])
    assert "z: leave-one-out" in repr(model).splitlines()[1]


def test_the_other_columns_are_the_inputs_of_plain_bounds():
    model = sf.fit_surrogate(RUNS[["y", "a"]], "y", [[0], [1]])
    assert_close(model.posterior([[0.3]]).mean.item(), 0.6, atol=1e-3, rtol=0)


def test_a_missing_result_is_named_by_its_row_in_the_file(tmp_path):
    (path := tmp_path / "runs.csv").write_text("a,y\n0,1\n\n0.2,\n0.4,n/a\n0.6,#DIV/0!\n0.8,2\n1,3")
    with pytest.warns(InputDataWarning, match="left out: rows 4, 5, 6"):
        assert targets(sf.fit_surrogate(path, "y", LINE)).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        (RUNS, "yield", r"'yield', but X has only 'a', 'y', 'z'"),
        (RUNS, ["y", "y"], "twice"),
        (RUNS, "a", "'a' is an input"),
        (RUNS[["a"]].to_numpy(), "y", "X is no table"),
        (RUNS.assign(y=["<0.1", 1, 2, 3, 4, 5]), "y", r"'y' of X .* '<0.1' at position 0"),
    ],
)
def test_a_wrong_name_or_cell_is_refused(X, Y, message):
    with pytest.raises(InputDataError, match=message):
        sf.fit_surrogate(X, Y, LINE)


@pytest.mark.parametrize("names", [("z", "y"), ("z_var", "y_var"), ("var(z)", "var(y)")])
def test_variances_follow_their_outputs(names):
    variances = pd.DataFrame({names[0]: [4.0] * 6, names[1]: 0.01})
    model = sf.fit_surrogate(RUNS, ["y", "z"], LINE, Yvar=variances)
    assert model.likelihood.noise[:, 0].tolist() == [0.01, 4.0]


def test_variances_may_be_columns_of_the_table():
    model = sf.fit_surrogate(RUNS.assign(s=4.0, t=0.01), ["y", "z"], LINE, Yvar=["t", "s"])
    assert model.likelihood.noise[:, 0].tolist() == [0.01, 4.0]


def told(X, Y, Yvar=None):
    sf.QuadratureLoop(LINE).tell(X, Y, Yvar)


def fitted(X, Y, Yvar=None):
    sf.fit_surrogate(X, Y, LINE, Yvar=Yvar)


def conditioned(X, Y, Yvar=None):
    sf.fit_surrogate(RUNS, "y", LINE).condition_on_observations(X, Y, Yvar)


@pytest.mark.parametrize("call", [fitted, told, conditioned])
@pytest.mark.parametrize(
    "arguments",
    [
        (RUNS[["a"]], RUNS.y[::-1]),
        (RUNS[["a"]][1:], RUNS[["y"]][:-1]),
        (RUNS[["a"]][::-1], pd.Series(np.arange(6.0))),
        ({"a": RUNS.a}, {"y": RUNS.y[::-1]}),
        ({"a": RUNS.a, "y": RUNS.y[::-1]}, "y"),
        (RUNS[["a"]], RUNS.y, RUNS.z[::-1]),
        (RUNS[["a"]].to_numpy(), RUNS.y, RUNS.z[::-1]),
    ],
)
def test_rows_whose_indexes_disagree_are_not_paired(call, arguments):
    with pytest.raises(InputDataError, match=r"different indexes.*\.loc\["):
        call(*arguments)


@pytest.mark.parametrize(
    ("X", "Y"),
    [
        (RUNS[::-1], RUNS.y[::-1]),
        (RUNS[3:], pd.Series(RUNS.y[3:].to_numpy())),
        (RUNS[3:].reset_index(drop=True), RUNS.y[3:]),
        (RUNS.reindex([0, 1, 9, 2, 3]), RUNS.y[:4]),
    ],
)
def test_rows_whose_indexes_agree_or_say_nothing_are_paired(X, Y):
    model = sf.fit_surrogate(X, Y, LINE)
    assert torch.equal(model.train_targets, 2 * model.train_inputs[0][:, 0])


SQUARE = sf.UniformMeasure({"a": (0, 1), "y": (0, 2)})
SWAPPED = RUNS[["y", "a"]][:2]


@pytest.mark.parametrize(
    "rows",
    [
        list(SWAPPED.itertuples()),
        list(SWAPPED.itertuples(index=False)),
        [row for _, row in SWAPPED.iterrows()],
        {name: SWAPPED[name] for name in SWAPPED},
    ],
)
def test_labelled_rows_keep_their_names(rows):
    assert np.array_equal(SQUARE.from_table(rows), SWAPPED[["a", "y"]])


def test_one_named_tuple_is_a_row():
    assert SQUARE.from_table(list(SWAPPED.itertuples())[1]).tolist() == [[0.2, 0.4]]


@pytest.mark.parametrize("table", [SWAPPED.to_dict(), SWAPPED.to_dict("index"), {"a": {0, 1}}])
def test_a_dict_of_dicts_is_refused(table):
    with pytest.raises(InputDataError, match=r"in place of a column.*to_dict\('list'\)"):
        SQUARE.from_table(table)


KERNEL = sf.ProductMaternKernel()


@pytest.mark.parametrize(
    "call",
    [
        sf.DiscreteMeasure,
        lambda X, own: sf.squared_mmd(X, KERNEL, LINE, weights=own),
        lambda X, own: sf.quadrature_rule(X, KERNEL, LINE, noise=own),
        lambda X, own: sf.blue_rule(X, KERNEL, noise=own),
        lambda X, own: sf.imspe(X, KERNEL, LINE, noise=own),
        lambda X, own: sf.vertex_exchange(KERNEL, LINE, candidates=X, weights=own),
        lambda X, own: sf.SpectralModel(KERNEL, LINE, 3).posterior(X, own),
    ],
)
def test_weights_and_noise_are_not_paired_against_their_index(call):
    with pytest.raises(InputDataError, match="different indexes"):
        call(RUNS[["a"]], RUNS.z[::-1] / RUNS.z.sum())


def test_the_weights_of_outputs_are_matched_by_name():
    model = sf.fit_surrogate(RUNS.assign(z=np.sin(9 * RUNS.a)), ["y", "z"], LINE)
    named, listed, swapped = (
        sf.qIntegralVarianceReduction(model, LINE, output_weights=w)(torch.tensor([[0.3]]).double())
        for w in (pd.Series({"z": 0.0, "y": 1.0}), [1, 0], [0, 1])
    )
    assert named == listed != swapped


def test_another_outcome_is_not_taken_for_the_only_output():
    loop, model = sf.QuadratureLoop(LINE), sf.fit_surrogate(RUNS, "y", LINE)
    loop.tell(RUNS[:3], "y")
    for call in (loop.tell, model.condition_on_observations):
        with pytest.raises(InputDataError, match="'z' for the outputs 'y'"):
            call(RUNS[3:], "z")
        call(RUNS[3:], 2 * RUNS.a[3:])
