"""Each column's factor of each of a surrogate's kernels, in as few calls as possible."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..embedding._formulas.anova import Centred
from ..embedding._formulas.form import Term


class Places(NamedTuple):
    """`d x m` values of the columns, with each centred factor's potentials there."""

    values: Tensor
    potentials: dict[Centred, Tensor]

    def join(self, *others: "Places") -> "Places":
        parts = self, *others
        potentials = {a: torch.cat([p.potentials[a] for p in parts], -1) for a in self.potentials}
        return Places(torch.cat([part.values for part in parts], -1), potentials)


class KernelFactors:
    """t kernels, each a product over all d columns. Neighbours of one family form a batch."""

    def __init__(self, terms: Sequence[Term]) -> None:
        groups = ([term.atoms for term in group] for _, group in groupby(terms, _family))
        self._batches = [list(map(_stacked, zip(*group, strict=True))) for group in groups]

    def at(self, values: Tensor) -> Places:
        """A potential costs as much as 32 values of its factor, so it is found only once."""
        centred = (a for atoms in self._batches for a in atoms if isinstance(a, Centred))
        potentials = {a: a._potential(a.pick(values.T).T[:, None], a._base.value) for a in centred}
        return Places(values, potentials)

    def __call__(self, left: Places, right: Places) -> Tensor:
        """Return the `d x t x k x m` factors between k and m places."""

        def factor(atom: Any) -> Tensor:
            x, y = atom.pick(left.values.T).T[..., None], atom.pick(right.values.T).T[:, None]
            if not isinstance(atom, Centred):
                return atom.value(x, y)
            sides = left.potentials[atom].mT, right.potentials[atom]
            return atom._combine(atom._base.value(x, y), *sides)

        def of_batch(atoms: list[Any]) -> Tensor:
            if len(atoms) == 1:
                return factor(atoms[0])
            order = np.argsort([column for atom in atoms for column in atom.columns])
            return torch.cat(list(map(factor, atoms)), 1)[:, order.tolist()]

        return torch.cat([of_batch(atoms).transpose(0, 1) for atoms in self._batches], 1)


def _family(term: Term) -> list[tuple[Any, ...]]:
    return [
        (type(atom), *(getattr(atom, f.name) for f in fields(atom) if f.name != "parameters"))
        for atom in term.atoms
    ]


def _stacked(atoms: Sequence[Any]) -> Any:
    parameters = zip(*(atom.parameters for atom in atoms), strict=True)
    return replace(atoms[0], parameters=tuple(map(torch.stack, parameters)))
