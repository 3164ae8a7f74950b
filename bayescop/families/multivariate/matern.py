"""Matern's correlation of sites on a plane or on the globe (Stein, 1999, section 2.7)."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from scipy.special import gammaln, kve

from bayescop.arrays import Array, from_pairs
from bayescop.base.parameters import (
    UNIT,
    Interval,
    Parameter,
    Scale,
    Value,
    is_symbolic,
    read_value,
    show_value,
)
from bayescop.families.multivariate.correlation_models import CorrelationModel
from bayescop.options import require_room
from bayescop.tables.columns import per_column
from bayescop.tables.sites import read_sites

_EARTH_RADIUS = 6371.0
_SMOOTHNESS = Parameter("smoothness", Interval(0), Parameter.plain("order", Interval(0, 5)).scale)
_NUGGET = Parameter.plain("nugget", UNIT)


class Matern(CorrelationModel):
    """Correlations that fall with the distance h between sites, for any `corr=`.

    With the smoothness s, and the modified Bessel function K of that order::

        rho(h) = (1 - nugget) 2^(1 - s) / Gamma(s) x^s K(x),   x = sqrt(2 s) h / length

    A smoothness of 0.5 gives exp(-h / length). See Stein (1999). Each parameter is a number, a
    PyTensor variable, or None to estimate it.

    Parameters
    ----------
    sites
        Coordinates, with a row per site. A DataFrame's rows are matched to the data's columns by
        name, unless they are merely numbered.
    length
        In the coordinates' unit, or in kilometres for longitude and latitude.
    smoothness
        Above 0. An estimate stays below 5.
    nugget
        The share of each site's variance that is its own, as from errors of measurement.
    lonlat
        Whether the coordinates are degrees of longitude and then latitude. By default they are if
        a DataFrame's columns are so named. Distances are then chords of the globe.
    axes
        The coordinates' names, by which those of new sites are read; by default a DataFrame's.

    Examples
    --------
    >>> import bayescop as bc, numpy as np
    >>> sites = np.random.default_rng(1).uniform(0, 100, (12, 2))
    >>> u = bc.Gaussian(corr=bc.Matern(sites, length=40)).rvs(2000, random_state=1)
    >>> fit = bc.fit(bc.Gaussian(corr=bc.Matern(sites)), u, "mpl")
    >>> print(fit.params["length"].values.round(-1))
    40.0
    """

    _shapes = ((), (), ())

    def __init__(
        self,
        sites: Any,
        length: Any = None,
        smoothness: Any = 0.5,
        *,
        nugget: Any = 0,
        lonlat: bool | None = None,
        axes: Sequence[str] | None = None,
    ) -> None:
        self.sites, self._names, self.lonlat, self.axes = read_sites(sites, lonlat, axes)
        self.dim = len(self.sites)
        if self.dim < 2:
            raise ValueError("Matern needs at least 2 sites, one for each column of the data.")
        given = {"length": length, "smoothness": smoothness, "nugget": nugget}
        self._values = tuple(
            None if x is None else read_value(x, name, UNIT if name == "nugget" else Interval(0))
            for name, x in given.items()
        )
        self.length, self.smoothness, self.nugget = self._values
        has_nugget = nugget is None or is_symbolic(self.nugget) or self.nugget.all()
        if not (has_nugget or self._distances.all()) or not self._distances.any():
            pair = np.transpose(np.triu_indices(self.dim, 1))[self._distances.argmin()]
            first, second = ((self._names or range(self.dim))[site] for site in pair)
            raise ValueError(
                f"The sites {first!r} and {second!r} are in the same place. Drop one, or allow for "
                "their difference with nugget=None."
            )

    @cached_property
    def _distances(self) -> Array:
        require_room(sites=self.dim, neighbours=self.dim)
        if not self.lonlat:
            return np.asarray(pdist(self.sites))
        longitude, latitude = np.radians(self.sites.T)
        ring = np.cos(latitude)
        points = np.c_[ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
        return np.asarray(_EARTH_RADIUS * pdist(points))

    @property
    def distances(self) -> Array:
        """The matrix of distances between the sites."""
        return np.asarray(from_pairs(self._distances, self.dim) - np.eye(self.dim))

    @property
    def matrix(self) -> Array:
        """The correlation matrix, if every parameter is a number."""
        if any(value is None or is_symbolic(value) for value in self._values):
            raise ValueError(f"{self!r} has no matrix until each parameter is a number.")
        return from_pairs(self._pairs(*self._values), self.dim)

    @property
    def _parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """The length is estimated as its share of itself plus the mean distance."""
        usual = self._distances.mean()
        scale = Scale(
            "length_share",
            Interval(0, 1),
            lambda length: length / (length + usual),
            lambda share: usual * share / (1 - share),
            gap=5e-4,
        )
        return Parameter("length", Interval(0), scale), _SMOOTHNESS, _NUGGET

    def _pairs(self, *values: Array) -> Array:
        length, order, nugget = values
        x = np.maximum(np.sqrt(2 * order) * self._distances / length, 1e-20)
        log_rho = -x
        if order != 0.5:
            log_rho += np.log(2 * kve(order, x)) + order * np.log(x / 2) - gammaln(order)
        return np.asarray((1 - nugget) * np.exp(np.minimum(log_rho, 0)))

    def _start(self, correlation: Array) -> Sequence[Array]:
        """The length that best matches the correlations."""
        observed = correlation[np.triu_indices(self.dim, 1)]
        order = np.array(0.6) if self.smoothness is None else self.smoothness
        nugget = np.array(0.1) if self.nugget is None else self.nugget
        lengths = self._distances.mean() * np.geomspace(0.03, 30, 25)
        errors = [np.sum((self._pairs(own, order, nugget) - observed) ** 2) for own in lengths]
        return lengths[np.argmin(errors)], order, nugget

    def _with(self, values: Sequence[Value] | None) -> "Matern":
        other = copy.copy(self)
        other._values = (None, *self._values[1:]) if values is None else tuple(values)
        other.length, other.smoothness, other.nugget = other._values
        return other

    def _at(self, sites: Array) -> "Matern":
        """The same parameters at other sites."""
        return Matern(
            sites,
            self.length,
            self.smoothness,
            nugget=self.nugget,
            lonlat=self.lonlat,
            axes=self.axes,
        )

    def _for_columns(self, names: pd.Index) -> "Matern":
        if self._names is None:
            return self
        by_name = dict(zip(self._names, self.sites, strict=True))
        return self._at(np.array(per_column(by_name, names, "sites")))

    def __repr__(self) -> str:
        given = {"length": self.length, "smoothness": self.smoothness, "nugget": self.nugget}
        usual = {"length": "None", "smoothness": "0.5", "nugget": "0"}
        shown = [f"{k}={show_value(x)}" for k, x in given.items() if show_value(x) != usual[k]]
        return f"Matern({', '.join([f'{self.dim} sites', *shown])})"
