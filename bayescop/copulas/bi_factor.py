"""The bi-factor copula (Krupskii and Joe, 2015)."""

from typing import Any

import numpy as np

from bayescop.base.axes import Axis
from bayescop.base.specification import DataSummary, Guess, Specification
from bayescop.base.structure import Part, argument_indices
from bayescop.copulas.building_blocks.groups import GroupedCopula, Groups, group_numbers
from bayescop.copulas.building_blocks.guesses import (
    guess_links,
    loadings_within,
    partial_out,
    principal_loadings,
)
from bayescop.copulas.building_blocks.layer import Families, read_links
from bayescop.copulas.building_blocks.links import LayerLinks, Links
from bayescop.copulas.building_blocks.one_factor import OneFactor
from bayescop.copulas.building_blocks.product import Product
from bayescop.copulas.factor.assembly import assemble
from bayescop.copulas.factor.gaussian_links import with_closed_form
from bayescop.families.links.block import FamilyBlock
from bayescop.quadrature.adaptive import TOLERANCES


class BiFactorCopula(GroupedCopula):
    """A factor common to all variables, and given that, one factor per group.

    On the unit cube, with ``w_j = C_j(u_j | v)`` under the common links c_j, specific links s_j,
    and a factor v_g for each group g::

        c(u) = integral of prod_j c_j(u_j, v)
               prod_g [integral of prod_(j in g) s_j(w_j, v_g) dv_g] dv

    All integrals run from 0 to 1. The links' parameters have their families' ranges. See Krupskii
    and Joe (2015).

    Parameters
    ----------
    common, specific
        The links to the common factor and to the groups' factors. Each is a family, whose
        parameters have one value per variable or one for all, or a list with a family per variable.
    groups
        A label per column, as a list or as a dict by column name.

    Examples
    --------
    >>> import bayescop as bc
    >>> copula = bc.BiFactorCopula(bc.Gumbel(2), bc.Frank(5), groups=["a", "a", "b", "b"])
    >>> copula.kendall_tau()[0].round(1)
    array([1. , 0.5, 0.3, 0.3])
    """

    _roles = ("common", "specific")
    common: Families
    specific: Families

    def __init__(self, common: Families, specific: Families, groups: Any) -> None:
        self.__dict__["_groups"] = Groups.read(groups)
        for role, links in zip(self._roles, (common, specific), strict=True):
            self.__dict__[role] = read_links(links, self.dim, role, "variable")

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        everyone = tuple(range(self.dim))
        members = self._groups.members
        common, specific = (
            FamilyBlock(getattr(self, role), Axis.of_variables(everyone), f"{prefix}{role}_")
            for role in self._roles
        )
        parts = []
        for group in members:
            links = Links(tuple(specific.links[j] for j in group))
            own = tuple(range(len(group)))
            structure = assemble(len(group), [LayerLinks(links, own)], None)
            if isinstance(structure, OneFactor):
                structure = OneFactor(links, TOLERANCES[2])
            parts.append(Part(structure, group, argument_indices(links.arity, group)))

        def guess(data_summary: DataSummary) -> Guess:
            numbers = group_numbers(members)
            apart = np.not_equal.outer(numbers, numbers) if len(members) > 1 else None
            loadings = principal_loadings(data_summary.correlation, apart)
            first, loadings = guess_links(common, loadings, [everyone], data_summary)
            loadings = loadings_within(partial_out(data_summary.correlation, loadings), members)
            return Guess.merged(first, guess_links(specific, loadings, members, None)[0])

        layer = LayerLinks(Links(common.links), everyone)
        groups = Product(self.dim, tuple(parts))
        return Specification(
            with_closed_form(assemble(self.dim, [layer], groups)),
            (common, specific),
            guess,
            lambda unknown_values: self._with(
                common.freeze(unknown_values), specific.freeze(unknown_values)
            ),
        )
