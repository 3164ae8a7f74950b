"""What the fit of a Matern copula says of sites that have no data."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayescop.arrays import Array
from bayescop.base.conditional import KnownValues, complete
from bayescop.base.copula import BaseCopula, Seed
from bayescop.copulas.building_blocks.wrapper import CopulaWrapper
from bayescop.families.multivariate.matern import Matern
from bayescop.fitting.new_rows import read_columns_of
from bayescop.fitting.record import Record
from bayescop.options import interval_ends, read_choice, read_count, require_room
from bayescop.tables.sites import read_sites

_MOST_DRAWS = 100
_NEIGHBOURS = 4


def matern_of(copula: BaseCopula) -> Matern | None:
    """The copula's, if it has one."""
    if isinstance(copula, CopulaWrapper):
        return matern_of(copula.copula)
    corr = getattr(copula, "corr", None)
    return corr if isinstance(corr, Matern) else None


def _at_sites(copula: Any, sites: Array) -> BaseCopula:
    if isinstance(copula, CopulaWrapper):
        return copula._with(copula=_at_sites(copula.copula, sites))
    other: BaseCopula = copy.copy(copula)
    other.__dict__.update(corr=copula.corr._at(sites), _dim=len(sites))
    return other


class AtSites:
    """The methods of `Fit` that deal in new sites."""

    record: Record

    def simulate_sites(
        self,
        sites: Any,
        size: int,
        random_seed: Seed = None,
        *,
        given: Any = None,
        scale: str = "data",
    ) -> pd.DataFrame:
        """New rows at the fitted sites and at others, perhaps given one row at the fitted ones.

        Parameters
        ----------
        sites
            The new sites' coordinates, as `Matern` takes them.
        size
            The number of rows.
        random_seed
            The same seed gives the same result.
        given
            One row of data, as a Series or a dict of some columns.
        scale
            ``"uniform"`` for each site's quantile; or ``"data"``, for which a new site borrows the
            quantiles of the four nearest ones, weighted by their inverse squared distances.

        Returns
        -------
        pandas.DataFrame
            The data's columns, and then one for each new site.

        Examples
        --------
        >>> import bayescop as bc
        >>> sites = [[0, 0], [0, 1], [1, 0], [1, 1]]
        >>> u = bc.Gaussian(corr=bc.Matern(sites, 2)).rvs(200, random_state=1)
        >>> fit = bc.fit(bc.Gaussian(corr=bc.Matern(sites)), u, "mpl")
        >>> fit.simulate_sites({"middle": [0.5, 0.5]}, 100).columns.tolist()
        [0, 1, 2, 3, 'middle']
        """
        columns = self.record.scores.u.columns
        row = np.full((1, len(columns)), np.nan)
        if given is not None:
            row = self._values(pd.DataFrame([dict.fromkeys(columns, np.nan) | dict(given)]))[1]
        names, drawn = self._draw_sites(sites, row, read_count(size, "size", 1), random_seed, scale)
        drawn = drawn[:, 0]
        if scale == "data":
            np.copyto(drawn[:, : len(columns)], row, where=~np.isnan(row))
        return pd.DataFrame(drawn, columns=[*columns, *names])

    def predict_sites(
        self,
        sites: Any,
        data: Any = None,
        *,
        scale: str = "data",
        prob: float = 0.9,
        draws: int = 200,
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """For each row, the median and an interval at new sites, given the observed ones.

        Parameters
        ----------
        sites, scale
            As in `simulate_sites`.
        data
            Rows with the fitted columns; by default those that were fitted.
        prob
            The probability of the intervals.
        draws
            The number for each row.
        random_seed
            The same seed gives the same result.

        Returns
        -------
        pandas.DataFrame
            A row for each row of the data. The columns have two levels: site and statistic.

        Examples
        --------
        >>> import bayescop as bc
        >>> sites = [[0, 0], [0, 1], [1, 0], [1, 1]]
        >>> u = bc.Gaussian(corr=bc.Matern(sites, 2)).rvs(200, random_state=1)
        >>> fit = bc.fit(bc.Gaussian(corr=bc.Matern(sites)), u, "mpl")
        >>> fit.predict_sites({"middle": [0.5, 0.5]})["middle"].columns.tolist()
        ['estimate', '5%', '95%']
        """
        ends = interval_ends(prob)
        index, values = self._values(data)
        draws = read_count(draws, "draws", 2)
        names, drawn = self._draw_sites(sites, values, draws, random_seed, scale)
        found = np.quantile(drawn[..., -len(names) :], [0.5, *ends.values()], axis=0)
        columns = pd.MultiIndex.from_product([names, ["estimate", *ends]], names=["site", None])
        return pd.DataFrame(np.moveaxis(found, 0, -1).reshape(len(index), -1), index, columns)

    def _values(self, data: Any) -> tuple[pd.Index, Array]:
        scores = self.record.scores
        if scores.are_in_time:
            raise ValueError("New sites need margins that stay the same in time, not GARCH ones.")
        scores.require_alike("A new site")
        table = scores.table if data is None else read_columns_of(data, None, scores)
        return table.rows, table.values

    def _draw_sites(
        self, sites: Any, values: Array, draws: int, seed: Seed, scale: str
    ) -> tuple[list[Any], Array]:
        """The new sites' names, and all sites' values as (draws, rows, sites)."""
        read_choice(scale, "scale", ("data", "uniform"))
        matern = matern_of(self.record.copula)
        if matern is None:
            raise ValueError(
                f"{self.record.copula!r} knows of no sites. Fit a copula with corr=Matern(sites)."
            )
        new, names, *_ = read_sites(sites, matern.lonlat, matern.axes)
        if new.shape[1] != matern.sites.shape[1]:
            raise ValueError(f"sites needs a row of {matern.sites.shape[1]} coordinates per site.")
        everywhere = np.vstack([matern.sites, new])
        require_room(draws=draws, rows=len(values), sites=len(everywhere))
        require_room(sites=len(everywhere), neighbours=len(everywhere))
        margins = self.record.scores.margins
        points = np.full((len(values), len(everywhere)), np.nan)
        for column, margin in enumerate(margins):  # A censored value is known here too.
            present = np.flatnonzero(~np.isnan(values[:, column]))
            points[present, column] = [margin.logit(value) for value in values[present, column]]
        edge = logit(1e-9)
        points = points.clip(edge, -edge)

        rng = np.random.default_rng(seed)
        count = min(draws, _MOST_DRAWS)
        copies = -(-draws // count)
        sample = self.record.estimate.sample(rng, count)
        each = []
        for draw in range(count):
            copula = self.record.specification.rebuild({u: x[draw] for u, x in sample.items()})
            structure, arguments = _at_sites(copula, everywhere)._frozen(len(everywhere))
            known = KnownValues.of(structure, [np.atleast_2d(a) for a in arguments], points)
            logits = complete(rng, known, copies).logits
            each.append(logits.reshape(len(points), copies, -1).swapaxes(0, 1))
        logits = np.where(np.isnan(points), np.concatenate(each)[:draws], points)
        names = names or [f"site {number}" for number in range(1, 1 + len(new))]
        if scale == "uniform":
            return names, np.asarray(expit(logits))
        distances = Matern(everywhere, nugget=None, lonlat=matern.lonlat).distances[:, : matern.dim]
        drawn = np.zeros_like(logits)
        for site, own in enumerate(distances):
            nearest = [site] if site < matern.dim else np.argsort(own)[:_NEIGHBOURS].tolist()
            weights = (own[nearest] + 1e-9 * own.mean()) ** -2
            for column, weight in zip(nearest, weights / weights.sum(), strict=True):
                drawn[..., site] += weight * margins[column].paths(logits[..., site])
        return names, drawn
