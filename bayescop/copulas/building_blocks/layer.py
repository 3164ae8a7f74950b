"""A layer of links, as users write it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayescop.base.axes import Axis
from bayescop.base.mapping import Curve
from bayescop.base.parameters import last_length
from bayescop.families.links.block import FamilyBlock
from bayescop.families.links.family import Family
from bayescop.notices import listing
from bayescop.tables.columns import read_columns

Families = Family | Sequence[Family]


@dataclass(frozen=True, repr=False, eq=False)
class Layer:
    """The links of one factor in a `FactorCopula`.

    Parameters
    ----------
    family
        A family, whose parameters have one value per linked variable or one for all; or a list
        with one family per linked variable.
    on
        The linked columns, by number or by name; by default all.
    shared
        Whether the links have one value of each parameter between them, also when it is estimated.

    Examples
    --------
    >>> import bayescop as bc
    >>> pairs = [bc.Layer(bc.Frank(8), on=[0, 1]), bc.Layer(bc.Frank(4), on=[2, 3])]
    >>> bc.FactorCopula(*pairs).kendall_tau()[0].round(1) + 0
    array([1. , 0.5, 0. , 0. ])
    """

    family: Families
    on: Sequence[Any] | None = None
    shared: bool = False

    def __post_init__(self) -> None:
        family = read_families(self.family)
        on = None if self.on is None else read_columns(self.on, "on")
        self.__dict__.update(family=family, on=on)
        width = width_of(family)
        if on is not None and len(on) < 2:
            raise ValueError(f"A layer must link at least 2 columns, but on is {list(on)}.")
        if on is not None and width not in (None, len(on)):
            raise ValueError(f"{self!r} has {width} links for {len(on)} columns.")
        if self.shared and not (isinstance(family, Family) and not _lengths(family)):
            raise ValueError(f"{self!r} is shared, so it takes one family with single values.")

    def __repr__(self) -> str:
        shown = [show_families(self.family)]
        if self.on is not None:
            shown.append(f"on=[{listing(map(repr, self.on))}]")
        if self.shared:
            shown.append("shared=True")
        return shown[0] if len(shown) == 1 else f"Layer({', '.join(shown)})"


def layer_block(layer: Layer, axis: Axis, prefix: str) -> FamilyBlock:
    """The parameters of a layer whose links lie along this axis."""
    if isinstance(layer.family, Family) and layer.shared:
        return FamilyBlock(layer.family, None, prefix, copies=len(axis))
    return FamilyBlock(layer.family, axis, prefix)


def read_families(layer: object) -> Families:
    """A family, or a tuple of them."""
    members = tuple(layer) if isinstance(layer, list | tuple) else (layer,)
    for member in members:
        if not isinstance(member, Family):
            raise TypeError(
                f"A layer is a family such as Gumbel(), or a list of them, not {member!r}."
            )
        member._require_link()
    return layer if isinstance(layer, Family) else members


def _lengths(family: Family) -> dict[str, int]:
    """The length of each parameter that has several values."""
    pairs = zip(family._parameters, family._values, strict=True)
    lengths = {p.name: last_length(v) for p, v in pairs if not isinstance(v, Curve | None)}
    return {name: length for name, length in lengths.items() if length > 1}


def width_of(layer: Families) -> int | None:
    """The number of links that a layer's parameters imply, if they do."""
    if not isinstance(layer, Family):
        return len(layer)
    lengths = _lengths(layer) | ({} if layer.dim is None else {"dim": layer.dim})
    if len(set(lengths.values())) > 1:
        counts = listing(f"{name} gives {length}" for name, length in lengths.items())
        raise ValueError(f"{layer!r} disagrees on the number of variables: {counts}.")
    return next(iter(lengths.values()), None)


def read_links(layer: object, count: int, name: str, unit: str) -> Families:
    """Families for a known number of links."""
    families = read_families(layer)
    width = width_of(families)
    if width not in (None, count):
        raise ValueError(f"{name} needs one link per {unit}, {count} in all, but it has {width}.")
    return families


def show_families(layer: Families) -> str:
    """A layer as users write it, cut short if it is long."""
    return repr(layer) if isinstance(layer, Family) else f"[{listing(map(repr, layer))}]"
