"""The ablation benchmark stays in step with the tuned constants."""

import pytest

from benchmarks.ablation import TRIALS, run
from benchmarks.ablation_studies import STUDIES, at_sizes, from_one_point
from botorch_spacefill.generators import _tuning


def test_every_constant_has_one_trial_with_another_value():
    trials = [pair for study in TRIALS.values() for pair in study.items()]
    assert sorted(name for name, _ in trials) == [name for name in dir(_tuning) if name.isupper()]
    assert all(getattr(_tuning, name) != value for name, value in trials)


@pytest.mark.filterwarnings("ignore")
def test_a_trial_reaches_the_designs_and_is_undone(monkeypatch):
    monkeypatch.setitem(STUDIES, "wide engine", at_sizes([(150, 8)], from_one_point))
    usual, changed, again = (
        run("wide engine", name, 1) for name in (None, "REPULSION_COLUMNS", None)
    )
    assert (usual["Crowding"] == again["Crowding"]).all()
    assert (usual["Crowding"] != changed["Crowding"]).any()
