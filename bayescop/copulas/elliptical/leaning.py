"""What a t copula gains when all its variables also lean with one heavy-tailed shock."""

from abc import abstractmethod

from bayescop.arrays import Array
from bayescop.base.specification import Block, Unknown, UnknownValues


class Shock(Block):
    """Parameters that add a shock to the variables of a t copula, whose blocks are `beneath`."""

    beneath: tuple[Block, ...]

    @property
    @abstractmethod
    def loading_unknowns(self) -> list[Unknown]:
        """Those that move `loadings`. Each is a scalar, or has an entry for each variable."""

    @abstractmethod
    def loadings(self, unknown_values: UnknownValues) -> Array:
        """Each variable's rough correlation with the shock, as if that were a normal factor."""
