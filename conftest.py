"""Settings shared by the tests and the doctests."""

import pytest
import torch
from hypothesis import HealthCheck, settings

# The problems are small and run in parallel workers, so more threads only contend.
torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed(doctest_namespace):
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)
