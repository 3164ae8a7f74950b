"""The nested factor copula (Krupskii and Joe, 2015)."""

from typing import Any

import numpy as np

from bayescop.copulas.columns import Groups, group_numbers
from bayescop.copulas.gaussian_links import with_closed_form
from bayescop.copulas.grouped import GroupedCopula
from bayescop.copulas.guesses import guess_links, loadings_within, principal_loadings
from bayescop.copulas.layer import Families, read_links
from bayescop.copulas.links import Links
from bayescop.copulas.two_levels import TwoLevels
from bayescop.core.axes import Axis
from bayescop.core.specification import Evidence, Guess, Specification
from bayescop.families.block import FamilyBlock


class NestedFactorCopula(GroupedCopula):
    """Variables linked to their group's factor, and those factors to one root.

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

        def guess(evidence: Evidence) -> Guess:
            loadings = loadings_within(evidence.correlation, members)
            first, loadings = guess_links(within, loadings, members, evidence)
            # The groups' factors have the correlations that best explain those across groups.
            spread = np.linalg.pinv(
                np.eye(len(members))[group_numbers(members)] * loadings[:, None]
            )
            loadings = principal_loadings(
                (spread @ evidence.correlation @ spread.T).clip(-0.9, 0.9)
            )
            return Guess.merged(
                guess_links(between, loadings, [range(len(members))], None)[0], first
            )

        return Specification(
            with_closed_form(TwoLevels(Links(between.links), Links(within.links), members)),
            (between, within),
            guess,
            lambda filling: self._with(between.freeze(filling), within.freeze(filling)),
        )
