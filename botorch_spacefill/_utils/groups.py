"""Groups of columns."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def connected(links: Sequence[Sequence[int]], count: int) -> list[list[int]]:
    """Partition the columns into the smallest groups that no link crosses, in sorted order."""
    edges = np.array([pair for link in links for pair in pairwise(link)], int).reshape(-1, 2)
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    groups: dict[int, list[int]] = {}
    for column, label in enumerate(connected_components(graph, directed=False)[1].tolist()):
        groups.setdefault(label, []).append(column)
    return list(groups.values())
