import importlib
import sys

import pytest


@pytest.mark.parametrize(
    ("feature", "library", "advice"),
    [
        ("integrations.ax", "ax", r'"\.\[ax\]".*pip install ax-platform'),
        ("integrations.optuna", "optuna", r'"\.\[optuna\]".*pip install optuna'),
        ("plotting", "matplotlib", r'"\.\[plot\]".*pip install matplotlib'),
    ],
)
def test_a_missing_library_is_named_with_its_extra(monkeypatch, feature, library, advice):
    # None in sys.modules makes Python's own import fail as if the module were not installed.
    for name in [library, *(name for name in sys.modules if name.startswith(f"{library}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    for name in [name for name in sys.modules if name.startswith(f"botorch_spacefill.{feature}")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ModuleNotFoundError, match=advice):
        importlib.import_module(f"botorch_spacefill.{feature}")
