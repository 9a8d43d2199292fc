"""Read a mapping from names to columns as a measure."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

from botorch.exceptions import InputDataError

from ..._tables.bounds import check_name, read_bounds
from ...measures import Measure, ProductMeasure, UniformMeasure
from ...measures._convert import as_measure, read_measure
from ...measures._distributions.scipy_reader import is_distribution
from .._space import DesignSpace


@read_measure.register(Mapping)
def _from_mapping(mapping: Mapping[Any, Any]) -> Measure:
    """Each stretch of ranges, levels and labels is a box or a space, between the distributions."""
    factors: list[Measure] = []
    for are_distributions, items in groupby(mapping.items(), lambda item: is_distribution(item[1])):
        if are_distributions:
            factors += [_named(*item) for item in items]
        else:
            factors.append(_space(dict(items)))
    return ProductMeasure(*factors) if len(factors) > 1 else factors[0] if factors else _space({})


def _space(columns: dict[Any, Any]) -> Measure:
    return DesignSpace(columns) if read_bounds(columns)[1].listed else UniformMeasure(columns)


def _named(name: Any, distribution: Any) -> Measure:
    check_name(name, "a measure")
    if (measure := as_measure(distribution)).dim != 1:
        raise InputDataError(
            f"The distribution of {name!r} has {measure.dim} dimensions, but a name is for one. "
            "Put it beside the mapping in a ProductMeasure."
        )
    return measure._described(measure._description.with_names([name]))
