"""A run that raises saves its values in a temporary file, which the tests must not leave behind."""

from functools import partial
from tempfile import TemporaryDirectory, mkstemp

import pytest

from botorch_spacefill.loop import _checkpoint


@pytest.fixture(autouse=True)
def temporary_folder(monkeypatch):
    with TemporaryDirectory() as folder:
        monkeypatch.setattr(_checkpoint, "mkstemp", partial(mkstemp, dir=folder))
        yield folder
