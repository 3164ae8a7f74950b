"""Arrays for xarray whose values are computed only when they are first read."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bayescop.arrays import Array


class _Deferred(BackendArray):
    def __init__(self, shape: tuple[int, ...], compute: Callable[[], Array]) -> None:
        self.shape = shape
        self.dtype = np.dtype(float)
        self._compute = cache(compute)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, lambda basic: np.array(self._compute()[basic])
        )

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, since it cannot hold the function."""
        return indexing.NumpyIndexingAdapter, (self._compute(),)


def lazy(shape: tuple[int, ...], compute: Callable[[], Array]) -> Any:
    """What xarray takes as a variable's data, in the way of its backends for files."""
    return indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Deferred(shape, compute)))
