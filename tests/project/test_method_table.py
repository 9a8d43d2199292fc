"""Keeps the manual's table of methods true."""

from pathlib import Path

import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.models.kernels.categorical import CategoricalKernel
from gpytorch import kernels

import botorch_spacefill as sf

PAGE = (Path(__file__).parents[2] / "docs" / "kernels.md").read_text(encoding="utf-8")
SECTION = PAGE.split("## What is exact")[1].split("\n## ")[0]
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in line.strip("|").split("|")]
    for line in SECTION.splitlines()
    if line.startswith("|")
)
MEASURES = {
    "Box": [[0, 0, 0], [1, 1, 1]],
    "Normal": sf.GaussianMeasure([0, 0, 0], [1, 2, 3]),
    "Correlated normal": sf.GaussianMeasure([0, 0, 0], torch.eye(3) + 0.5),
    "Points": sf.DiscreteMeasure([[0, 0, 0], [1, 0.5, 1]]),
    "Other 1-D distributions": torch.distributions.Beta(torch.tensor([2.0, 3.0, 4.0]), 2.0),
    "Dirichlet": torch.distributions.Dirichlet(torch.ones(3)),
}
NAMES = {**vars(kernels), **vars(sf.kernels), "CategoricalKernel": CategoricalKernel}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_row(row):
    kernel = eval(row[0], dict(NAMES))
    for column, stated in zip(HEADER[1:], row[1:], strict=True):
        if stated == "refused":
            with pytest.raises(InputDataError):
                sf.energy(kernel, MEASURES[column], num_samples=64)
        else:
            assert sf.embedding_method(kernel, MEASURES[column]) == stated, column


def test_no_kernel_is_left_out():
    wrappers = {"EmbeddedKernel", "ReducedKernel", "TensorProductKernel"}
    assert set(sf.kernels.__all__) - wrappers <= {row[0].split("(")[0] for row in ROWS}
