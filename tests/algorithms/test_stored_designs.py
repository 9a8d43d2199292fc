"""Pickles from the release in which the algorithms were in `designs`."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scipy.stats import qmc
from torch.testing import assert_close

from botorch_spacefill import Design, EquilibriumMeasure, SpectralModel

FIXTURE = Path(__file__).parents[1] / "fixtures" / "release_379de5c" / "designs.pkl"


@pytest.fixture
def stored():
    return pickle.loads(FIXTURE.read_bytes())


@pytest.mark.parametrize(
    ("name", "kind"), [("design", Design), ("equilibrium", EquilibriumMeasure)]
)
def test_results_keep_every_field(stored, name, kind):
    assert type(stored[name]) is kind
    assert_close(vars(stored[name]), stored[f"{name}_fields"], rtol=0, atol=0)
    assert b"algorithms._" not in pickle.dumps(stored[name])


def test_a_spectral_model_gives_the_same_posterior(stored):
    assert type(stored["model"]) is SpectralModel
    assert_close(stored["model"].posterior(stored["X"], stored["X"].sum(1)), stored["posterior"])


def test_an_engine_continues_within_a_block_of_its_plan(stored):
    engine = stored["engine"]
    assert torch.equal(engine.state_dict()["drawn"], stored["drawn"])
    X = torch.cat([stored["drawn"], engine.draw(32 - len(stored["drawn"]))])
    rivals = [qmc.discrepancy(qmc.Sobol(3, seed=seed).random(32)) for seed in range(9)]
    assert ((32 * X).long().sort(0).values == torch.arange(32)[:, None]).all()
    assert qmc.discrepancy(X) < sorted(rivals)[4]


def test_they_open_before_the_package_is_imported():
    program = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", program, FIXTURE], cwd=FIXTURE.parents[3], check=True)
