"""Find a description's columns among those of a table."""

import warnings
from collections.abc import Hashable, Sequence

from botorch.exceptions import BotorchTensorDimensionError, InputDataError, InputDataWarning

from .cells import SPELLINGS, Vocabulary
from .description import Description

Header = Sequence[Hashable]


def find_columns(
    header: Header | None, description: Description, name: str, *, by_default_names: bool = False
) -> list[int] | None:
    """Return where each described column stands in the header; None if they go by position.

    The labels 0, 1, 2, ... that pandas gives are names only beside the same labels. The names x1,
    x2, ... of columns that have none count only `by_default_names`, or where positions cannot do.
    """
    wanted = description.given_names
    if header is None or (header := tuple(header)) == wanted:
        return None
    fits = len(header) == len(wanted)
    if fits and set(header) == set(wanted) and len(set(header)) == len(header):
        places = {own: place for place, own in enumerate(header)}
        return [places[own] for own in wanted]
    if header == tuple(range(len(header))):
        return None
    found = locate(header, description.names, name)
    complete = len(found) == len(wanted)
    if not description.is_named and (not complete or (fits and not by_default_names)):
        if complete and list(found.values()) != list(range(len(header))):
            raise InputDataError(
                f"It is ambiguous whether the columns {list(header)} of {name} go by name or by "
                "position, since the measure has no names. Put them in order, or pass an array."
            )
        return None
    # Columns without names take those that are left, if there are just so many.
    left = sorted({*range(len(header))} - {*found.values()})
    lacking = [j for j in range(len(wanted)) if j not in found]
    if complete or (fits and all(wanted[j] is None for j in lacking)):
        return [found[j] if j in found else left.pop(0) for j in range(len(wanted))]
    if (
        fits
        and (description.learnt or None in wanted)
        and all(map(int.__eq__, found, found.values()))
    ):
        warnings.warn(
            f"The columns {list(header)} of {name} are read by position, as "
            f"{list(description.names)}, since their names differ. Name the measure's columns, or "
            "put the table's in that order.",
            InputDataWarning,
            stacklevel=6,
        )
        return None
    faults = f"lacks columns {[description.names[j] for j in lacking]}"
    if left:
        faults += f" and has the unknown columns {[header[place] for place in left]}"
    raise InputDataError(
        f"Tables are matched by name, but {name} {faults}. Rename or select its columns, or pass "
        "an array to match them by position."
    )


def locate(header: Header, names: Header, name: str) -> dict[int, int]:
    """Map the position of each name that the header has to its place there."""
    own, found = Vocabulary(header), dict[int, int]()
    for spelling in SPELLINGS:
        taken, claims = set(found.values()), dict[int, int]()
        for j in (j for j in range(len(names)) if j not in found):
            places = [place for place in own.spelt(names[j], spelling) if place not in taken]
            if len(places) > 1 or (places and places[0] in claims):
                rivals = [names[k] for k in (claims.get(places[0]), j) if k is not None]
                raise InputDataError(
                    f"Tables are matched by name, but {name} cannot match the repeated or "
                    f"ambiguous columns {[header[place] for place in places]} to {rivals}. Give "
                    "each of those names exactly, and once."
                )
            claims.update(dict.fromkeys(places, j))
        found.update({j: place for place, j in claims.items()})
    return dict(sorted(found.items()))


def order_like(own: Description, other: Description, name: str) -> list[int] | None:
    """Return the order that gives one measure's columns the names of another's, if it needs any."""
    if None in own.given_names and not own.is_named:
        return None
    order = find_columns(own.names if None in own.given_names else own.given_names, other, name)
    if order is not None and len(order) < len(own):
        raise BotorchTensorDimensionError(
            f"{name} has the columns {list(own.names)}, but must have only {list(other.names)}."
        )
    return order
