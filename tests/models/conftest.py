import pytest

from botorch_spacefill.models._fitting import calibration


@pytest.fixture
def no_offset(monkeypatch):
    """The offset depends on the scale. Without it, a scale's GP is that of the mapped values."""
    monkeypatch.setattr(calibration, "_error_of_mean", lambda _: 0.0)
