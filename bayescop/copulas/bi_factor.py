"""The bi-factor copula (Krupskii and Joe, 2015)."""

from typing import Any

import numpy as np

from bayescop.copulas.assembly import assemble
from bayescop.copulas.columns import Groups, group_numbers
from bayescop.copulas.gaussian_links import with_closed_form
from bayescop.copulas.grouped import GroupedCopula
from bayescop.copulas.guesses import guess_links, loadings_within, partial_out, principal_loadings
from bayescop.copulas.layer import Families, read_links
from bayescop.copulas.layered import Tie
from bayescop.copulas.links import Links
from bayescop.copulas.one_factor import TOLERANCES, OneFactor
from bayescop.copulas.product import Product
from bayescop.core.axes import Axis
from bayescop.core.parts import Part, picks
from bayescop.core.specification import Evidence, Guess, Specification
from bayescop.families.block import FamilyBlock


class BiFactorCopula(GroupedCopula):
    """A factor common to all variables, and given that, one factor per group.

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
        everyone, members = tuple(range(self.dim)), self._groups.members
        common, specific = (
            FamilyBlock(getattr(self, role), Axis.of_variables(everyone), f"{prefix}{role}_")
            for role in self._roles
        )
        parts = []
        for group in members:
            links, own = Links(tuple(specific.links[j] for j in group)), tuple(range(len(group)))
            structure = assemble(len(group), [Tie(links, own)], None)
            if isinstance(structure, OneFactor):
                structure = OneFactor(links, TOLERANCES[2])
            parts.append(Part(structure, group, picks(links.arity, group)))

        def guess(evidence: Evidence) -> Guess:
            numbers = group_numbers(members)
            apart = np.not_equal.outer(numbers, numbers) if len(members) > 1 else None
            loadings = principal_loadings(evidence.correlation, apart)
            first, loadings = guess_links(common, loadings, [everyone], evidence)
            loadings = loadings_within(partial_out(evidence.correlation, loadings), members)
            return Guess.merged(first, guess_links(specific, loadings, members, None)[0])

        tie, groups = Tie(Links(common.links), everyone), Product(self.dim, tuple(parts))
        return Specification(
            with_closed_form(assemble(self.dim, [tie], groups)),
            (common, specific),
            guess,
            lambda filling: self._with(common.freeze(filling), specific.freeze(filling)),
        )
