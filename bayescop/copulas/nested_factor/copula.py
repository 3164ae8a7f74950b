"""The nested factor copula (Krupskii and Joe, 2015)."""

from typing import Any

from bayescop.base.axes import Axis
from bayescop.base.specification import DataSummary, Guess, Specification
from bayescop.copulas.building_blocks.groups import GroupedCopula, Groups
from bayescop.copulas.building_blocks.guesses import (
    correlation_between,
    guess_links,
    loadings_within,
    principal_loadings,
)
from bayescop.copulas.building_blocks.layer import Families, read_links
from bayescop.copulas.building_blocks.links import Links
from bayescop.copulas.nested_factor.gaussian_links import nested_factors
from bayescop.families.links.block import FamilyBlock


class NestedFactorCopula(GroupedCopula):
    """Variables linked to their group's factor, and those factors to one root.

    On the unit cube, with links b_g between the factor v_g of group g and the root v, and links c_j
    within the groups::

        c(u) = integral of prod_g [integral of b_g(v_g, v) prod_(j in g) c_j(u_j, v_g) dv_g] dv

    All integrals run from 0 to 1. The links' parameters have their families' ranges. See Krupskii
    and Joe (2015).

    Parameters
    ----------
    between
        The links of the groups' factors to the root: a family, whose parameters have one value per
        group or one for all, or a list with a family per group. Groups come in sorted order.
    within
        The same for the links of the variables to their group's factor.
    groups
        A label per column, as a list or as a dict by column name.

    Examples
    --------
    >>> import bayescop as bc
    >>> copula = bc.NestedFactorCopula(bc.Gumbel(2), bc.Gumbel(4), groups=["a", "a", "b", "b"])
    >>> copula.kendall_tau()[0].round(2)
    array([1.  , 0.65, 0.28, 0.28])
    """

    _roles = ("between", "within")
    between: Families
    within: Families

    def __init__(self, between: Families, within: Families, groups: Any) -> None:
        self.__dict__["_groups"] = Groups.read(groups)
        self.__dict__.update(
            between=read_links(between, len(self._groups.labels), "between", "group"),
            within=read_links(within, self.dim, "within", "variable"),
        )

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        members = self._groups.members
        between = FamilyBlock(self.between, self._groups.axis(prefix), f"{prefix}between_")
        within = FamilyBlock(self.within, Axis.of_variables(range(self.dim)), f"{prefix}within_")

        def guess(data_summary: DataSummary) -> Guess:
            loadings = loadings_within(data_summary.correlation, members)
            first, loadings = guess_links(within, loadings, members, data_summary)
            across = correlation_between(data_summary.correlation, members, loadings)
            loadings = principal_loadings(across)
            return Guess.merged(
                guess_links(between, loadings, [range(len(members))], None)[0], first
            )

        return Specification(
            nested_factors(Links(between.links), Links(within.links), members),
            (between, within),
            guess,
            lambda unknown_values: self._with(
                between.freeze(unknown_values), within.freeze(unknown_values)
            ),
        )
