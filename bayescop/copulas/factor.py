"""Factor copulas, as users write them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from bayescop.copulas.assembly import assemble
from bayescop.copulas.columns import look_up, require_numbers
from bayescop.copulas.gaussian_links import with_closed_form
from bayescop.copulas.guesses import guess_links, loadings_within, partial_out
from bayescop.copulas.layer import Families, Layer, layer_block, width_of
from bayescop.copulas.layered import Mapped, Tie
from bayescop.copulas.links import Links
from bayescop.core.axes import Axis
from bayescop.core.copula import BaseCopula, require_copula
from bayescop.core.notices import listing
from bayescop.core.specification import Evidence, Filling, Guess, Specification
from bayescop.families.block import FamilyBlock
from bayescop.families.curve_block import CurveBlock
from bayescop.families.elliptical import elliptical_tau
from bayescop.families.independence import Independence


class FactorCopula(BaseCopula):
    """Variables tied to latent factors by bivariate links.

    Parameters
    ----------
    *layers
        One per factor, applied to the variables in order. A layer is a family, whose parameters
        have one value per variable or one for all; a list with one family per variable; or a
        `Layer`. A parameter of shape (rows, variables) or (rows, 1) varies by row.
    inner
        The copula of the variables given the factors; by default they are independent. Its
        parameters may be functions of the last factor's value t, or `bayescop.mappings`.

    Examples
    --------
    >>> import bayescop as bc
    >>> copula = bc.FactorCopula([bc.Gumbel(2), bc.Frank(tau=-0.4), bc.StudentT(0.7, nu=4)])
    >>> copula.kendall_tau().round(2)
    array([[ 1.  , -0.26,  0.32],
           [-0.26,  1.  , -0.26],
           [ 0.32, -0.26,  1.  ]])
    >>> varying = bc.FactorCopula(bc.Frank([3, 4, 5]), inner=bc.Clayton(tau=lambda t: t / 2))
    >>> varying.rvs(100, random_state=1).shape
    (100, 3)
    """

    layers: tuple[Families | Layer, ...]
    inner: BaseCopula | None
    _layers: tuple[Layer, ...]
    _dim: int | None

    def __init__(self, *layers: Families | Layer, inner: BaseCopula | None = None) -> None:
        if not layers:
            raise TypeError("FactorCopula needs at least one layer, as in FactorCopula(Gumbel()).")
        if inner is not None:
            require_copula(inner)
        read = tuple(layer if isinstance(layer, Layer) else Layer(layer) for layer in layers)
        given = tuple(a if a is b else b.family for a, b in zip(layers, read, strict=True))
        dims = {f"layer {k}": width_of(x.family) for k, x in enumerate(read, 1) if x.on is None}
        dims = {
            name: dim
            for name, dim in (dims | {"inner": inner.dim if inner else None}).items()
            if dim is not None
        }
        if len(set(dims.values())) > 1:
            counts = listing(f"{name} has {dim}" for name, dim in dims.items())
            raise ValueError(f"The parts disagree on the number of variables: {counts}.")
        if (dim := next(iter(dims.values()), None)) in (0, 1):
            raise ValueError(f"A list of families needs one per variable, not {dim} in all.")
        self.__dict__.update(layers=given, inner=inner, _layers=read, _dim=dim)

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return self._dim

    def __repr__(self) -> str:
        inner = "" if self.inner is None else f", inner={self.inner!r}"
        return f"FactorCopula({', '.join(map(repr, self._layers))}{inner})"

    def _for_columns(self, names: pd.Index) -> BaseCopula:
        layers = [
            replace(layer, on=look_up(layer.on, names, "on"))
            if isinstance(layer, Layer) and layer.on is not None
            else layer
            for layer in self.layers
        ]
        return FactorCopula(*layers, inner=self.inner and self.inner._for_columns(names))

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        dim = dim or self._least_dim()
        blocks, ties = [], []
        for number, layer in enumerate(self._layers, 1):
            name = prefix + f"layer{number}_" * (len(self._layers) > 1)
            on = require_numbers(layer.on or range(dim), dim, "on")
            axis = Axis.of_variables(on, (name or "layer_") * (on != tuple(range(dim))))
            blocks.append(layer_block(layer, axis, name))
            ties.append(Tie(Links(blocks[-1].links), on))
        inner = None
        if not isinstance(self.inner, Independence | None):
            inner = self.inner._specify(dim, prefix + "inner_")
            if inner.structure.kinked:
                raise ValueError(
                    f"{self.inner!r} cannot be an inner copula: it is not smooth enough to be "
                    "integrated over a factor. Use it on its own."
                )
        curves = inner.loose_curves if inner else []
        mapped = tuple(_mapped(*pair) for pair in curves)

        def rebuild(filling: Filling | None) -> FactorCopula:
            layers = [
                replace(layer, family=block.freeze(filling))
                if isinstance(layer, Layer)
                else block.freeze(filling)
                for layer, block in zip(self.layers, blocks, strict=True)
            ]
            copula = FactorCopula(*layers, inner=inner.rebuild(filling) if inner else self.inner)
            copula.__dict__["_dim"] = dim
            return copula

        return Specification(
            with_closed_form(assemble(dim, ties, inner.structure if inner else None, mapped)),
            (*blocks, *(inner.blocks if inner else ()), *(curve for _, curve in curves)),
            partial(_guess, blocks, ties, inner, all(curve.mirrors for _, curve in curves)),
            rebuild,
        )

    def _factor_labels(self) -> list[tuple[Any, Sequence[int] | None]]:
        return [(number, layer.on) for number, layer in enumerate(self._layers, 1)]

    def _least_dim(self) -> int:
        """Without data, the columns that the layers name are all there are."""
        named = [c for layer in self._layers for c in layer.on or () if isinstance(c, int)]
        if not named:
            raise ValueError(
                f"{self!r} does not say how many variables it has. "
                "Give a parameter one value per variable, or give the family a dim=."
            )
        return 1 + max(named)


def _mapped(before: int, block: CurveBlock) -> Mapped:
    valid = block.curve.parameter.range
    low, high = (0 if closed else 1e-15 for closed in valid.closed)
    return Mapped(
        before + block.curve.index, tuple(block.positions), (valid.low + low, valid.high - high)
    )


def _guess(
    blocks: list[FamilyBlock],
    ties: list[Tie],
    inner: Specification | None,
    mirrors: bool,
    evidence: Evidence,
) -> Guess:
    """Each layer starts from a share of the correlation that those before it leave.

    Unless the inner copula `mirrors`, the direction of the last factor matters.
    """
    guesses, correlation = [], evidence.correlation
    for number, (block, tie) in enumerate(zip(blocks, ties, strict=True)):
        on = list(tie.on)
        covered = inner is not None or any(set(on) < set(t.on) for t in ties[number + 1 :])
        loadings = loadings_within(correlation, [on]) * (0.75 if covered else 1)
        named = None if number else evidence._replace(names=[evidence.names[j] for j in on])
        guess, loadings[on] = guess_links(block, loadings[on], [range(len(on))], named)
        if block is blocks[-1] and not mirrors and any(guess.positive.values()):
            guess = guess._replace(
                positive={}, rivals=[block.guess(-elliptical_tau(loadings[on])).start]
            )
        guesses.append(guess)
        correlation = partial_out(correlation, loadings)
    if inner is not None:
        guesses.append(inner.guess(evidence._replace(correlation=correlation))._replace(advice=[]))
    return Guess.merged(*guesses)
