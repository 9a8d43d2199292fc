"""Groups of columns."""

from collections.abc import Sequence


def connected(links: Sequence[Sequence[int]], count: int) -> list[list[int]]:
    """Partition the columns into the smallest groups that no link crosses."""
    groups = [{column} for column in range(count)]
    for link in links:
        if len(link) > 1:
            joined = set().union(*(groups[column] for column in link))
            for column in joined:
                groups[column] = joined
    return [sorted(group) for column, group in enumerate(groups) if column == min(group)]
