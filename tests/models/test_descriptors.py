"""Categories whose labels have descriptors: reading them, designs, and the surrogate."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.exceptions import InputDataError
from botorch.sampling.pathwise import draw_matheron_paths
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist, pdist
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.models._coordinates import Coordinates
from botorch_spacefill.models._fitting.families import UNKNOWN_NOISE, Distances, families


def ligands(count=30, seed=0, columns=("cone", "charge")):
    values = np.random.default_rng(seed).normal(size=(count, len(columns)))
    return pd.DataFrame(values, [f"L{k}" for k in range(count)], columns)


def space_of(labels):
    return sf.DesignSpace({"ligand": labels, "T": (0.0, 1.0)})


def effect(frame):
    cone, charge = torch.tensor(frame.values[:, :2]).T
    return lambda X: (cone.sin() + charge / 2)[X[:, 0].long()] + X[:, 1]


@pytest.fixture(scope="module")
def model():
    space = space_of(ligands())
    X = sf.draw_design(space, 22, seed=0)
    noise = 0.05 * torch.from_numpy(np.random.default_rng(0).normal(size=22))
    return sf.fit_surrogate(X, effect(ligands())(X) + noise, space, log_outcome=False)


def test_the_index_gives_the_labels_and_the_column_stays_one(tmp_path):
    space = space_of(ligands().assign(smiles="CP(C)C"))
    X = sf.draw_design(space, 8, seed=0)
    table = space.to_table(X, tmp_path / "runs.csv")
    assert list(table) == ["ligand", "T"] and set(table.ligand) < set(ligands().index)
    assert_close(space.from_table(tmp_path / "runs.csv"), X)


@given(factor=st.floats(1e-9, 1e9), offset=st.floats(-100, 100), sign=st.sampled_from([-1, 1]))
def test_units_constants_and_duplicates_change_nothing(factor, offset, sign):
    frame = ligands(9)
    messy = frame.assign(again=sign * factor * (frame.cone + offset), same=factor, name="x")
    messy["charge"] = (factor * frame.charge).map(repr)
    own, other = (space_of(each)._description.descriptors[0] for each in (frame, messy))
    np.testing.assert_allclose(other, own, atol=1e-9)
    assert pdist(own, "sqeuclidean").mean() == pytest.approx(1)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (ligands(3).assign(cone=[1, None, 2]), "no finite 'cone' for 'L1'"),
        (ligands(3).assign(cone=[1, 2, "n/a"]), "no finite 'cone' for 'L2'"),
        (ligands(3).assign(cone=[1, 2, "3 deg"]), "must hold real numbers"),
        (ligands(3).rename_axis("name").reset_index(), r"set_index\('name'\)"),
        (ligands(3).rename(index={"L1": "L0"}), "'L0' twice"),
        (ligands(3)[[]].assign(smiles="C"), "no column of numbers"),
        (ligands(3)[:0], "empty"),
    ],
)
def test_bad_descriptors(frame, message):
    with pytest.raises(InputDataError, match=message):
        space_of(frame)


@pytest.mark.parametrize("other", [(0.0, 1.0), {1, 2, 3}, stats.norm()])
def test_a_design_spreads_over_the_descriptors(other):
    """Of six tight clusters of five labels, six runs take one each, and six more do so again."""
    frame = ligands(6).loc[[f"L{k}" for k in np.random.default_rng(1).permutation(30) % 6]]
    cluster = frame.index.factorize()[0]
    frame = frame.set_axis(ligands().index) + 0.01 * ligands(seed=2)
    space = {"ligand": frame, "T": other}
    for seed in range(2):
        first = sf.draw_design(space, 6, seed=seed)
        assert len({*cluster[first[:, 0].long()]}) == 6
        labels = torch.cat([first, sf.draw_design(space, 6, X_baseline=first, seed=seed)])[:, 0]
        assert len(labels.unique()) == 12 and {*np.bincount(cluster[labels.long()])} == {2}


def test_plates_that_share_a_ligand_spread_over_the_descriptors_too():
    frame = pd.DataFrame({"cone": np.random.default_rng(0).permutation(30)}, ligands().index)
    X = sf.draw_design(space_of(frame), 9, blocks=3, shared=["ligand"], seed=0)
    assert sorted(frame.cone.values[X[:, 0].unique().long()] // 10) == [0, 1, 2]


@pytest.mark.sweep(1)
@pytest.mark.parametrize("columns", [2, 200])
def test_labels_that_were_never_run_are_predicted(columns):
    frame, ratios, held = ligands(), [], []
    if columns > 2:  # Computed descriptors are many noisy views of a few properties.
        views = frame.values @ np.random.default_rng(1).normal(size=(2, columns))
        frame = 0.2 * ligands(seed=3, columns=range(columns)) + views
    f, new = effect(ligands()), space_of(frame).sample(256, seed=1)
    for seed in range(3):
        X = sf.draw_design(space_of(frame), 22, seed=seed)
        unseen = new[~torch.isin(new[:, 0], X[:, 0])]
        posteriors = [
            sf.fit_surrogate(X, f(X), space_of(labels)).posterior(unseen)
            for labels in (frame, list(frame.index))
        ]
        errors = [each.mean[:, 0] - f(unseen) for each in posteriors]
        ratios.append(errors[0].norm() / errors[1].norm())
        held.append((errors[0].abs() < 1.96 * posteriors[0].variance[:, 0].sqrt()).double().mean())
    assert np.mean(ratios) < 0.5 and np.mean(held) > 0.85


def test_labels_with_the_same_descriptors_may_differ():
    frame = ligands(6)
    frame.loc["L1"] = frame.loc["L0"]
    X = sf.draw_design(space_of(frame), 24, seed=0)
    model = sf.fit_surrogate(X, X[:, 1] + (X[:, 0] == 1), space_of(frame))
    assert_close(
        model.posterior([[0, 0.5], [1, 0.5]]).mean[:, 0].tolist(), [0.5, 1.5], rtol=0, atol=0.02
    )


@pytest.mark.parametrize("count", [5, 150])
def test_the_kernel_and_its_derivatives(count):
    wide = ligands(count, 1, range(15))
    space = sf.DesignSpace({"a": ligands(4), "x": (0, 1), "b": ["u", "v"], "c": wide})
    coordinates = Coordinates.of(space)
    Z = coordinates(space.sample(9, seed=0))
    for family in families(coordinates, UNKNOWN_NOISE)[8:10]:
        parameters = family.centre + np.random.default_rng(0).normal(size=len(family.centre))
        gram, derivatives = family.gram(parameters, Distances(coordinates, Z))
        assert torch.linalg.eigvalsh(gram).min() > 0
        assert_close(gram, family.form(parameters).gram(Z, Z))
        for step, slope in zip(1e-5 * np.eye(len(parameters)), derivatives(), strict=True):
            up, down = (family.form(parameters + s).gram(Z, Z) for s in (step, -step))
            assert_close(slope, (up - down) / 2e-5, rtol=1e-5, atol=1e-7)


@pytest.mark.filterwarnings("error")
def test_integrals_sensitivities_and_searches(model):
    space = space_of(ligands())
    nodes, masses = (torch.from_numpy(each) for each in np.polynomial.legendre.leggauss(20))
    X = torch.cartesian_prod(torch.arange(30.0).double(), (1 + nodes) / 2)
    weights, posterior = masses.repeat(30) / 60, model.posterior(X)
    result, mean = sf.integrate(model, space), posterior.mean[:, 0]
    assert not result.approximate
    assert_close(result.mean[0], mean @ weights, rtol=0, atol=1e-4)
    assert_close(
        result.variance[0], weights @ posterior.covariance_matrix @ weights, rtol=0.02, atol=0
    )
    share = (mean.view(30, 20) @ masses / 2).var(correction=0) / (
        (mean - mean @ weights) ** 2 @ weights
    )
    indices = sf.sobol_indices(model, space)
    assert indices.first_order.shape[-1] == 2
    assert_close(indices.first_order.flatten()[0], share, rtol=0, atol=1e-3)

    after = model.condition_on_observations(X[:1], mean[:1])
    left = after.posterior(X).variance[:, 0] @ weights / (posterior.variance[:, 0] @ weights)
    reduction = sf.qPredictionVarianceReduction(model, space)
    assert_close(reduction(X[None, :1])[0], 1 - left, rtol=0.02, atol=0)
    assert sf.qKernelHerding(model, space)(X[:9, None]).isfinite().all()
    function = LogExpectedImprovement(model, model.train_targets.max())
    assert sf.optimize_acqf_space(function, space, 1, seed=0)[1] >= function(X[:, None]).max()


def test_paths_pickles_and_states(model):
    X = space_of(ligands()).sample(6, seed=2)
    draws = torch.cat([draw_matheron_paths(model, torch.Size([200]))(X) for _ in range(6)])
    assert_close(draws.std(0), model.posterior(X).variance[:, 0].sqrt(), rtol=0.2, atol=0)
    twin, space = pickle.loads(pickle.dumps((model, space_of(ligands()))))
    assert_close(twin.posterior(X).mean, model.posterior(X).mean)
    assert cdist(space._description.descriptors[0], model._description.descriptors[0]).trace() == 0
    plain = sf.fit_surrogate(X, X[:, 1], space_of(list(ligands().index)))
    with pytest.raises(ValueError, match="other descriptors"):
        plain.load_state_dict(model.state_dict())
