"""The groups of inputs among which a variance is divided, and the blocks that are independent."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from torch import Tensor

from ..._utils.inputs import check_size
from ...measures import Measure
from ...measures._support import list_support

MAX_SENSITIVITY_INPUTS = 1000

GroupsLike: TypeAlias = (
    Mapping[Any, Sequence[int | str]] | Sequence[Sequence[int | str] | int | str]
)


class Groups(NamedTuple):
    """Two partitions of the columns: the user's, and the finest into independent blocks."""

    names: tuple[str, ...]
    columns: list[list[int]]
    blocks: list[list[int]]

    @classmethod
    def read(cls, groups: GroupsLike | None, measure: Measure, routine: str) -> "Groups":
        """The inputs that are in no group follow the groups, each by itself."""
        measure._check_probability(routine)
        check_size("The number of inputs", measure.dim, MAX_SENSITIVITY_INPUTS)
        description, names = measure._description, input_names(measure)
        if not isinstance(groups, Mapping | list | tuple | None):
            raise TypeError(
                f"groups must be a list of lists of inputs, or a dict of those, but is {groups!r}."
            )
        given = groups.values() if isinstance(groups, Mapping) else groups or ()
        columns = [
            description.positions([each] if isinstance(each, int) else each, "groups")
            for each in given
        ]
        counts = Counter(j for group in columns for j in group)
        if twice := [names[j] for j, count in counts.items() if count > 1]:
            raise InputDataError(f"groups has {twice} twice. An input can be in only one group.")
        if not all(columns):
            raise InputDataError("groups has an empty group. Leave it out.")
        columns += [[j] for j in range(measure.dim) if j not in counts]
        titles = [" & ".join(names[j] for j in group) for group in columns]
        if isinstance(groups, Mapping):
            titles[: len(groups)] = map(str, groups)
        return cls(tuple(titles), columns, measure._all_active()[0]._finest_blocks())

    def owners(self, device: torch.device) -> Tensor:
        """Return the group of each column."""
        owner = {j: place for place, group in enumerate(self.columns) for j in group}
        return torch.tensor([owner[j] for j in range(len(owner))], device=device)

    def are_listed(self, measure: Measure) -> bool:
        """Return whether every block of dependent inputs is finite, as an exact rule needs."""
        if measure._all_active()[0] is not measure:
            return False
        parts = (measure._marginal(block)._simplify() for block in self.blocks if len(block) > 1)
        return all(list_support(part) is not None for part in parts)

    def of_blocks(self) -> list[list[int]] | None:
        """Return the blocks that make up each group; None if a group splits a block."""
        place = {j: k for k, block in enumerate(self.blocks) for j in block}
        found = [sorted({place[j] for j in group}) for group in self.columns]
        return found if sum(map(len, found)) == len(self.blocks) else None

    def require_independent(self, measure: Measure) -> list[list[int]]:
        if (found := self.of_blocks()) is not None:
            return found
        names, owners = input_names(measure), self.owners(measure.device)
        split = (block for block in self.blocks if len(owners[block].unique()) > 1)
        tied = "; ".join(", ".join(names[j] for j in block) for block in split)
        raise UnsupportedError(
            f"sobol_indices needs independent inputs, but in this {type(measure).__name__} these "
            f"may be dependent: {tied}. Use shapley_effects, or keep them together with `groups`."
        )


def input_names(measure: Measure) -> tuple[str, ...]:
    return tuple(map(str, measure._description.names))
