"""select_subset against brute force, and on awkward pools."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchError, UnsupportedError
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from botorch_spacefill import RieszKernel, select_subset


@pytest.mark.parametrize("kernel", [None, RBFKernel(), ScaleKernel(MaternKernel())])
def test_a_small_pool_gives_one_of_the_best_subsets(kernel):
    pool = torch.randn(14, 2, dtype=torch.float64)
    unit = pool / pool.std(0)
    gram = -torch.cdist(unit, unit) if kernel is None else kernel(pool).to_dense().detach()

    def cost(rows):
        rows = torch.as_tensor(rows)
        return float(gram[rows][:, rows].mean() - 2 * gram[rows].mean())

    costs = sorted(map(cost, itertools.combinations(range(14), 4)))  # 1001 of them.
    assert cost(select_subset(pool, 4, kernel=kernel, seed=0)) <= costs[9] + 1e-9


def test_one_hot_factors_are_balanced_and_early_rows_not_favoured():
    pool = torch.eye(4)[torch.cartesian_prod(*[torch.arange(4)] * 3)].flatten(1)
    chosen = []
    for seed in range(12):
        shuffled = pool[torch.randperm(64)] if seed % 2 else pool
        chosen.append(select_subset(shuffled, 8, seed=seed))
        assert (shuffled[chosen[-1]].sum(0) == 2).all()
    assert torch.cat(chosen).double().mean() == pytest.approx(31.5, abs=5)
    assert len(torch.cat(chosen[::2]).unique()) > 24


@pytest.mark.parametrize("pool_dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("baseline_dtype", [torch.float32, torch.float64])
def test_a_baseline_row_counts_as_taken(pool_dtype, baseline_dtype):
    pool = torch.tensor([[0.9], [0.1], [0.5], [0.0], [1.0], [0.3]], dtype=pool_dtype)
    taken = torch.tensor([[0.9]], dtype=baseline_dtype)
    rows = select_subset(pool, 2, X_baseline=taken, seed=0)
    assert pool[rows].min() < 0.2 < pool[rows].max() <= 0.5
    assert sorted(select_subset(pool, 5, X_baseline=taken).tolist()) == [1, 2, 3, 4, 5]


def test_the_units_and_form_of_the_pool_do_not_matter():
    pool = np.random.default_rng(0).random((200, 3))
    expected = select_subset(pool, 6, seed=0)
    for other in (
        pool * [1e-200, 1, 1e200] + [0, 1e6, 0],
        np.column_stack([pool, np.full(200, 7.0)]),
        pd.DataFrame(pool),
        torch.tensor(pool.T.copy(), requires_grad=True).T,
    ):
        assert torch.equal(select_subset(other, 6, seed=0), expected)


def test_rare_rows_are_found_among_many_copies():
    pool = torch.zeros(50_000, 1)
    pool[[7, 49_000], 0] = torch.tensor([1.0, 2.0])
    assert pool[select_subset(pool, 3, seed=0), 0].sort().values.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="only 3 distinct rows"):
        select_subset(pool, 4)


def test_a_large_sorted_pool_is_represented_from_end_to_end():
    pool = torch.linspace(0, 1, 100_000)[:, None]
    chosen = pool[select_subset(pool, 10, seed=0), 0].sort().values
    assert (chosen - (torch.arange(10) + 0.5) / 10).abs().max() < 0.015


def test_what_cannot_be_done_is_refused():
    pool = torch.rand(5, 2)
    with pytest.raises(ValueError, match="more than the 5 rows"):
        select_subset(pool, 6)
    with pytest.raises(ValueError, match="past the limit"):
        select_subset(pool, 10**9)
    with pytest.raises(UnsupportedError, match="singular"):
        select_subset(pool, 2, kernel=RieszKernel(1.0))
    with pytest.raises(UnsupportedError, match="batch shape"):
        select_subset(pool, 2, kernel=RBFKernel(batch_shape=torch.Size([2])))


ENTRIES = st.sampled_from([0.0, -0.0, 1.0, 2.0, 1e-300, 1e308, -1e308])


@given(
    arrays(float, array_shapes(min_side=0, max_dims=3), elements=st.floats())
    | arrays(float, (6, 2), elements=ENTRIES)
    | arrays(float, (3, 1), elements=st.sampled_from([0.0, math.inf, math.nan])),
    st.integers(0, 4),
)
def test_any_pool_gives_distinct_rows_or_a_named_error(pool, n):
    usable = pool.ndim == 2 and pool.shape[1] and np.isfinite(pool).all()
    if usable and n <= len(np.unique(pool, axis=0)):
        rows = select_subset(pool, n, seed=0)
        assert rows.dtype == torch.long and len(np.unique(pool[rows.numpy()], axis=0)) == n
    else:
        with pytest.raises((BotorchError, ValueError), match="pool"):
            select_subset(pool, n)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_sparse_tensor_gives_the_rows_of_a_sparse_matrix(layout):
    dense = torch.rand(200, 12, dtype=torch.float64) * (torch.rand(200, 12) < 0.3)
    pool, baseline = (part.to_sparse(layout=layout) for part in (dense, dense[:3]))
    expected = select_subset(sparse.csr_array(dense.numpy()), 9, X_baseline=dense[:3], seed=0)
    assert torch.equal(select_subset(pool, 9, X_baseline=baseline, seed=0), expected)
