"""Factor copulas, as users write them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.base.axes import Axis
from bayescop.base.copula import BaseCopula, require_copula
from bayescop.base.mapping import Target
from bayescop.base.specification import DataSummary, Guess, Specification, UnknownValues
from bayescop.copulas.building_blocks.guesses import guess_links, loadings_within, partial_out
from bayescop.copulas.building_blocks.layer import Families, Layer, layer_block, width_of
from bayescop.copulas.building_blocks.links import LayerLinks, Links
from bayescop.copulas.factor.assembly import assemble
from bayescop.copulas.factor.gaussian_links import with_closed_form
from bayescop.copulas.factor.layered import Mapped
from bayescop.families.independence import Independence
from bayescop.families.links.block import FamilyBlock
from bayescop.families.multivariate.elliptical import elliptical_tau
from bayescop.notices import listing
from bayescop.tables.columns import look_up, require_numbers

#: By how much the first guess of two factors is also tried rotated.
_ANGLES = np.radians([-30, 30])
#: A layer's loadings shrink to this share if a wider layer or an inner copula comes after it.
_SHARE = 0.75


class FactorCopula(BaseCopula):
    """Variables tied to latent factors by bivariate links.

    Let variable j and a uniform factor v have the copula density c_j. On the unit cube::

        c(u_1, ..., u_d) = integral from 0 to 1 of c_1(u_1, v) ... c_d(u_d, v) dv

    A further layer, or an inner copula, is the copula of the conditional probabilities
    ``C_j(u_j | v)``, and its density joins the product. The links' parameters have their families'
    ranges. See Krupskii and Joe (2013), and Uyttendaele and Mazo (2016), equation 2.11.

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
        dim = next(iter(dims.values()), None)
        if dim in (0, 1):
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
        blocks = []
        layer_links = []
        for number, layer in enumerate(self._layers, 1):
            name = f"{prefix}layer{number}_" if len(self._layers) > 1 else prefix
            on = require_numbers(layer.on or range(dim), dim, "on")
            on_all = on == tuple(range(dim))
            axis = Axis.of_variables(on, "" if on_all else name or "layer_")
            blocks.append(layer_block(layer, axis, name))
            layer_links.append(LayerLinks(Links(blocks[-1].links), on))
        inner = None
        if not isinstance(self.inner, Independence | None):
            inner = self.inner._specify(dim, prefix + "inner_")
            if inner.structure.traits.kinked:
                raise ValueError(
                    f"{self.inner!r} cannot be an inner copula: it is not smooth enough to be "
                    "integrated over a factor. Use it on its own."
                )
            if inner.structure.traits.is_serial:
                raise ValueError("A Dynamic copula cannot be an inner one. Use it on its own.")
        curves = inner.loose_curves if inner else []
        mapped = tuple(_mapped(before, target) for before, own in curves for target in own.targets)

        def rebuild(unknown_values: UnknownValues | None) -> FactorCopula:
            layers = [
                replace(layer, family=block.freeze(unknown_values))
                if isinstance(layer, Layer)
                else block.freeze(unknown_values)
                for layer, block in zip(self.layers, blocks, strict=True)
            ]
            copula = FactorCopula(
                *layers, inner=inner.rebuild(unknown_values) if inner else self.inner
            )
            copula.__dict__["_dim"] = dim
            return copula

        return Specification(
            with_closed_form(
                assemble(dim, layer_links, inner.structure if inner else None, mapped)
            ),
            (*blocks, *(inner.blocks if inner else ()), *(curve for _, curve in curves)),
            partial(_guess, blocks, layer_links, inner, all(curve.mirrors for _, curve in curves)),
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


def _mapped(before: int, target: Target) -> Mapped:
    valid = target.range
    low, high = (0 if closed else 1e-15 for closed in valid.closed)
    return Mapped(before + target.argument, target.entries, (valid.low + low, valid.high - high))


def _guess(
    blocks: list[FamilyBlock],
    layer_links: list[LayerLinks],
    inner: Specification | None,
    mirrors: bool,
    data_summary: DataSummary,
) -> Guess:
    """Each layer starts from a share of the correlation that those before it leave.

    Unless the inner copula `mirrors`, the direction of the last factor matters.
    """
    guesses = []
    all_loadings = []
    correlation = data_summary.correlation
    for number, (block, links) in enumerate(zip(blocks, layer_links, strict=True)):
        on = list(links.on)
        covered = inner is not None or any(set(on) < set(t.on) for t in layer_links[number + 1 :])
        loadings = loadings_within(correlation, [on])
        if covered:
            loadings *= _SHARE
        # Only the first layer links the columns themselves, so only it gets advice on their signs.
        names = [data_summary.names[j] for j in on]
        for_advice = data_summary._replace(names=names) if number == 0 else None
        guess, turned = guess_links(block, loadings[on], [range(len(on))], for_advice)
        loadings[on] = turned
        if block is blocks[-1] and not mirrors and any(guess.positive.values()):
            guess = guess._replace(
                positive={}, other_starts=[block.guess(-elliptical_tau(loadings[on])).start]
            )
        guesses.append(guess)
        all_loadings.append(loadings[on])
        correlation = partial_out(correlation, loadings)
    if inner is not None:
        guesses.append(
            inner.guess(data_summary._replace(correlation=correlation))._replace(advice=[])
        )
    guess = Guess.merged(*guesses)
    two_over_all = [len(links.on) for links in layer_links] == [len(correlation)] * 2
    if inner is None and two_over_all and layer_links[0].on == layer_links[1].on:
        rotated = [_rotated_guess(blocks, all_loadings, angle) for angle in _ANGLES]
        return guess._replace(rotated=[own._replace(advice=guess.advice) for own in rotated])
    return guess


def _rotated_guess(blocks: list[FamilyBlock], loadings: list[Array], angle: float) -> Guess:
    """Correlations cannot tell how two factors are rotated, but links that are not Gaussian can."""
    first, second = loadings
    plane = (first + 1j * second * np.sqrt(1 - first**2)) * np.exp(1j * angle)
    loadings = [plane.real, plane.imag / np.sqrt(1 - plane.real**2)]
    everyone = [range(len(first))]
    pairs = zip(blocks, loadings, strict=True)
    return Guess.merged(*(guess_links(block, own, everyone, None)[0] for block, own in pairs))
