"""Factor copulas, as users write them."""

from collections.abc import Sequence

from bayescop.copulas.guesses import guess_layer, principal_loadings
from bayescop.copulas.links import Links
from bayescop.copulas.one_factor import OneFactor
from bayescop.core.copula import BaseCopula
from bayescop.core.notices import listing
from bayescop.core.parameters import last_length
from bayescop.core.specification import VARIABLE, Guess, Specification
from bayescop.core.tables import correlation
from bayescop.families.base import Family
from bayescop.families.block import FamilyBlock
from bayescop.kernels.formula import Array

Families = Family | Sequence[Family]


class FactorCopula(BaseCopula):
    """Variables that are independent given a latent factor, each tied to it by a bivariate link.

    Parameters
    ----------
    layer
        A family, whose parameters have one value per variable or one for all; or a list with one
        family per variable. A parameter of shape (rows, variables) or (rows, 1) varies by row.

    Examples
    --------
    >>> import bayescop as bc
    >>> copula = bc.FactorCopula([bc.Gumbel(2), bc.Frank(tau=-0.4), bc.StudentT(0.7, nu=4)])
    >>> copula.kendall_tau().round(2)
    array([[ 1.  , -0.26,  0.32],
           [-0.26,  1.  , -0.26],
           [ 0.32, -0.26,  1.  ]])
    """

    layers: tuple[Families, ...]
    _dim: int | None

    def __init__(self, layer: Families, /) -> None:
        layer = read_families(layer)
        self.__dict__.update(layers=(layer,), _dim=width_of(layer))

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return self._dim

    def __repr__(self) -> str:
        return f"FactorCopula({', '.join(map(show_families, self.layers))})"

    def _specify(self, dim: int | None) -> Specification:
        if dim is None:
            raise ValueError(
                f"{self!r} does not say how many variables it has. "
                "Give a parameter one value per variable, or give the family a dim=."
            )
        block = FamilyBlock(self.layers[0], dim, VARIABLE)

        def guess(scores: Array, names: Sequence[object]) -> Guess:
            return guess_layer(block, principal_loadings(correlation(scores)), len(scores), names)

        return Specification(OneFactor(Links(block.links)), (block,), guess, FactorCopula)


def read_families(layer: object) -> Families:
    """A family, or a tuple of them."""
    members = tuple(layer) if isinstance(layer, list | tuple) else (layer,)
    for member in members:
        if not isinstance(member, Family):
            raise TypeError(
                f"A layer is a family such as Gumbel(), or a list of them, not {member!r}."
            )
    return layer if isinstance(layer, Family) else members


def width_of(layer: Families) -> int | None:
    """The number of variables that a layer's parameters imply, if they do."""
    if not isinstance(layer, Family):
        if len(layer) < 2:
            raise ValueError(f"A list of families needs one per variable, not {len(layer)} in all.")
        return len(layer)
    pairs = zip(layer._parameters, layer._values, strict=True)
    lengths = {p.name: last_length(value) for p, value in pairs if value is not None}
    lengths = {name: length for name, length in lengths.items() if length > 1}
    if layer.dim is not None:
        lengths["dim"] = layer.dim
    if len(set(lengths.values())) > 1:
        counts = listing(f"{name} gives {length}" for name, length in lengths.items())
        raise ValueError(f"{layer!r} disagrees on the number of variables: {counts}.")
    return next(iter(lengths.values()), None)


def show_families(layer: Families) -> str:
    """A layer as users write it, cut short if it is long."""
    return repr(layer) if isinstance(layer, Family) else f"[{listing(map(repr, layer))}]"
