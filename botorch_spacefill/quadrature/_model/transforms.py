"""What a model's transforms do to each column."""

from enum import IntEnum
from typing import Any, NamedTuple

from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    FilterFeatures,
    Log10,
    NumericToCategoricalEncoding,
    OneHotToNumeric,
    Warp,
)
from botorch.models.transforms.outcome import ChainedOutcomeTransform

from ..._utils.classes import CALL, behaves_as
from ...models._coordinates import FlooredLog10


class Change(IntEnum):
    NONE = 0
    AFFINE = 1
    BENT = 2  # By a smooth function that is not affine.
    CODED = 3  # By a function that makes sense only on levels.


class Source(NamedTuple):
    """The raw inputs that a column is computed from. Only a coded one has more or less than one."""

    inputs: frozenset[int]
    change: Change = Change.NONE

    def after(self, change: Change) -> "Source":
        return Source(self.inputs, max(self.change, change))


def identity(dim: int) -> list[Source]:
    return [Source(frozenset([column])) for column in range(dim)]


def trace(transform: Any, sources: list[Source]) -> list[Source] | None:
    """Follow columns through an input transform. Return None if one of its steps is unknown."""
    for step in leaves(transform):
        if not step.transform_on_eval:
            continue
        if _is(step, AffineInputTransform):
            sources = [source.after(Change.AFFINE) for source in sources]
        elif _is(step, Log10, FlooredLog10, Warp):
            bent = {column % len(sources) for column in step.indices.tolist()}
            sources = [s.after(Change.BENT) if j in bent else s for j, s in enumerate(sources)]
        elif _is(step, FilterFeatures):
            sources = [sources[column] for column in step.feature_indices.tolist()]
        elif _is(step, NumericToCategoricalEncoding):
            encoded = zip(step.encoded_idx, step.categorical_features, strict=True)
            sources = _recode(step, sources, [(new, [old]) for new, old in encoded])
        elif _is(step, OneHotToNumeric):
            if step.categorical_features:
                decoded = zip(step.ordinal_idx, step.onehot_idx, strict=True)
                sources = _recode(step, sources, [([new], old) for new, old in decoded])
        else:
            return None
    return sources


def _recode(step: Any, sources: list[Source], codes: list[tuple[Any, Any]]) -> list[Source]:
    """Return the columns after an encoding, given the new and the old columns of each category."""
    moved = zip(step.new_numerical_idx, step.numerical_idx, strict=True)
    result = {new: sources[old] for new, old in moved}
    for new, old in codes:
        inputs = frozenset().union(*(sources[column].inputs for column in old))
        result |= dict.fromkeys(new, Source(inputs, Change.CODED))
    return [result[column] for column in range(len(result))]


def _is(step: Any, *kinds: type) -> bool:
    """Return whether a transform does what one of these classes does, overriding nothing."""
    methods = (*CALL, "transform", "_transform", "_untransform")
    return any(behaves_as(step, kind, methods) for kind in kinds)


def leaves(transform: Any) -> list[Any]:
    """Return the steps of an input or outcome transform, in order."""
    methods = (*CALL, "transform", "untransform_posterior")
    chains = ChainedOutcomeTransform, ChainedInputTransform
    if any(behaves_as(transform, kind, methods) for kind in chains):
        return [leaf for step in transform.values() for leaf in leaves(step)]
    return [] if transform is None else [transform]
