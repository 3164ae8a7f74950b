"""The result of a fit, whatever the method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayescop.arrays import Array
from bayescop.base.axes import flat_labels
from bayescop.base.copula import BaseCopula, Seed
from bayescop.base.specification import Guess, one_by_one
from bayescop.base.structure import Tails
from bayescop.bayes.draws import Draws
from bayescop.bayes.model import build_model
from bayescop.bayes.priors import Prior, choose_priors
from bayescop.compat import InferenceData
from bayescop.estimators.coordinates import to_scales
from bayescop.estimators.estimate import Problem, summary_table
from bayescop.estimators.maximum import choose_rotation
from bayescop.fitting.average import Weighted
from bayescop.fitting.factors import Factors
from bayescop.fitting.for_arviz import fit_for_arviz
from bayescop.fitting.methods import Method
from bayescop.fitting.new_rows import read_later_rows
from bayescop.fitting.record import Record, log_likelihood
from bayescop.fitting.scenarios import Scenarios
from bayescop.fitting.sites import AtSites
from bayescop.fitting.storage.contents import describe, restore
from bayescop.fitting.storage.netcdf import write_file
from bayescop.margins.coefficients import coefficient_table
from bayescop.margins.scores import summarise_data
from bayescop.margins.words import margin_table
from bayescop.notices import listing
from bayescop.options import LIMITS, interval_ends, read_count, require_room
from bayescop.tables.html import as_html

_UPDATED = "; parameters from the first"


class Fit(Scenarios, Factors, AtSites):
    """A fitted copula. `bayescop.fit` makes it.

    Attributes
    ----------
    params, stderr : dict of xarray.DataArray
        By parameter name, the estimates and their standard errors: for the Bayesian methods, the
        posterior means and standard deviations. A column whose family lacks a parameter has NaN.
    copula
        The copula, frozen at the estimates; with `dependence`, at the average covariates. Where
        the posterior means together do not fit the data, as on a curved ridge, it is frozen at the
        posterior's mode.
    loglik : float
        The log-likelihood of that copula: for a pairwise fit the sum over all pairs, and NaN if
        there is no density.
    log_weight_sd : float
        A fit integrates over factors with a few fixed nodes, and then checks itself. This is the
        standard deviation, across the posterior, of the exact log-likelihood less the one that was
        used. At most 0.1 or 0.3 passes, as `Budget` says. It is 0 for the exact one.
    route : pandas.DataFrame
        The steps that the fit took, each with its result. They also go to the logger "bayescop".
    likelihood : str
        What was fitted: the ``"full"`` or ``"pairwise"`` likelihood, or the ``"Spearman"`` or
        ``"Kendall"`` matrix.
    u : pandas.DataFrame
        The uniform scores that were fitted.
    method : str
        The method of fitting.
    record
        All of this in the library's own terms, for its checks, risk and selection to read. Its
        parts may change between releases.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Gumbel(tau=[0.3, 0.5, 0.5, 0.7])).rvs(2000, random_state=1)
    >>> fit = bc.fit(bc.FactorCopula(bc.Gumbel()), u, method="mpl")
    >>> fit.params["tau"].values.round(1)
    array([0.3, 0.5, 0.5, 0.7])
    """

    def __init__(self, record: Record, priors: Sequence[Prior] | None = None) -> None:
        self.method = record.method
        self.u = record.scores.u
        self.loglik = record.loglik
        self.record = record
        self._priors = priors
        self._estimate = record.estimate
        self.likelihood = record.likelihood
        self.log_weight_sd = record.estimate.log_weight_sd
        self.route = pd.DataFrame(record.route, columns=["step", "result"])
        self._specification = record.specification
        self._quantities = self._specification.report(self._estimate.point)
        self.copula: BaseCopula = self._specification.rebuild(self._estimate.point)
        statistics = self._estimate.statistics(0.9)
        self.params, self.stderr = (
            {name: self._labelled(name, values[key]) for name, values in statistics.items()}
            for key in ("estimate", "stderr")
        )

    @property
    def records(self) -> Weighted:
        """For the library's own use: `record`, as the one fit to average over."""
        return [(self.record, 1.0)]

    @cached_property
    def idata(self) -> InferenceData:
        """The draws in ArviZ's groups; None unless the method is Bayesian.

        The prior, the predictive groups and the log-densities are computed when first read.
        """
        if not isinstance(self._estimate, Draws):
            return None
        priors = (lambda: self._all_priors) if self._knows_priors else None
        return fit_for_arviz(self.record, self._estimate, priors)

    @cached_property
    def model(self) -> pm.Model | None:
        """The PyMC model of a Bayesian fit; None for other methods."""
        if not isinstance(self._estimate, Draws):
            return None
        if not self._knows_priors:
            raise AttributeError(
                f"This fit has no model: its file keeps the draws, but not your priors on "
                f"{listing(self.record.own_priors)}. To have the model, fit again with them."
            )
        specification = self._specification
        method = Method.choose(specification, len(self.u), self.method, self.likelihood)
        if not method.weights:
            return build_model(self.record.objective(), self._all_priors)
        objective, _ = method.prepare(specification, self.record.scores, self._guess)
        return build_model(objective, self._all_priors)

    @property
    def _knows_priors(self) -> bool:
        return self._priors is not None or not self.record.own_priors

    @cached_property
    def _guess(self) -> Guess:
        return self._specification.guess(summarise_data(self.record.scores))

    @cached_property
    def _all_priors(self) -> Sequence[Prior]:
        """Those of a loaded fit are the defaults. They keep positive the links that are so."""
        if self._priors is not None:
            return self._priors
        assert isinstance(self._estimate, Draws)
        likeliest = choose_rotation(self.record.objective(), self._guess)
        taus = to_scales(self._estimate.plain)
        agrees = all((taus[u][..., at] > 0).all() for u, at in likeliest.positive.items())
        return choose_priors(self._specification, likeliest if agrees else self._guess, None)

    @property
    def margins(self) -> pd.DataFrame:
        """A row per column: the kind of its margin, and that margin's parameters.

        A GARCH margin adds two tests of its residuals at ten lags, each with its p-value: Ljung and
        Box's for autocorrelation, and Engle's for clusters of volatility. ``raw_`` marks the same
        for the data themselves. A column whose gaps depend on the others has their share, and their
        shift and log-spread among the observed values' normal scores.
        """
        return margin_table(self.record.scores)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """A table of the estimated parameters, with central intervals of probability `prob`.

        Its header says what the uncertainty is. NUTS adds the bulk effective sample size and
        R-hat, and a column `note` appears if something went wrong.

        Parameters
        ----------
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            A row per parameter and variable, with `estimate`, `stderr` and the interval's ends.
        """
        table = summary_table(self._estimate, self.u.columns, self.record.problems, prob)
        coefficients = self.coefficients(prob)
        if coefficients.empty:
            return table
        labels = [(part, f"{name}: {term}") for part, name, term in coefficients.index]
        coefficients.index = pd.MultiIndex.from_tuples(labels, names=table.index.names)
        return pd.concat([table, coefficients]).rename_axis(columns=table.columns.name)

    def coefficients(self, prob: float = 0.9) -> pd.DataFrame:
        """How the margins move with the covariates. `summary` ends with the same rows.

        Parameters
        ----------
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each `location`, `log_scale` or `log_odds`, variable and term.

        Examples
        --------
        >>> import bayescop as bc, numpy as np
        >>> age = np.linspace(20, 80, 500)
        >>> data = bc.Frank(5).rvs(500, random_state=1) + 0.1 * age[:, None]
        >>> fit = bc.fit(bc.Frank(), data, "mpl", covariates={"age": age})
        >>> print(fit.coefficients().loc[("location", 0, "age"), "estimate"].round(2))
        0.1
        """
        return coefficient_table(self.record.scores, prob)

    @property
    def covariates(self) -> pd.DataFrame | None:
        """Those of the fitted rows, if the margins or the dependence move with any."""
        covariates = self.record.scores.covariates
        return covariates and covariates.frame.copy()

    def draws(
        self, size: int = 4000, random_seed: Seed = None, *, covariates: Any = None
    ) -> dict[str, xr.DataArray]:
        """`params` drawn from the posterior, or from the estimator's sampling distribution.

        They give an interval for any function of the parameters, whatever the method.

        Parameters
        ----------
        size
            The number of draws.
        random_seed
            The same seed gives the same result.
        covariates
            For a fit with `dependence`: rows to give the parameters in, in place of their average.

        Returns
        -------
        dict of xarray.DataArray
            By parameter name, with the first dimension ``draw``; and with `covariates`, ``row``.

        Examples
        --------
        >>> import bayescop as bc
        >>> u = bc.FactorCopula(bc.Frank(tau=0.5, dim=5)).rvs(500, random_state=1)
        >>> tau = bc.fit(bc.FactorCopula(bc.Frank()), u, "mpl").draws(random_seed=1)["tau"]
        >>> tau.mean("variable").quantile([0.05, 0.95]).values.round(1)
        array([0.5, 0.5])
        """
        size = read_count(size, "size", 1)
        rng = np.random.default_rng(random_seed)
        scores = self.record.scores
        terms = None if covariates is None else scores.terms_of(scores.scenario(covariates))
        sizes = {"draw": size} if terms is None else {"draw": size, "row": len(terms)}
        count = sum(len(q.estimated) for q in self._quantities.values())
        require_room(size=size, rows=sizes.get("row", 1), parameters=count)
        draws = self._estimate.sample(rng, size)
        if terms is not None:
            each = [*map(self._specification.at(terms).in_rows, one_by_one(draws, size))]
            draws = {u: np.array([np.atleast_2d(own[u]) for own in each]) for u in draws}
        return {
            name: self._labelled(
                name, np.broadcast_to(x, (*sizes.values(), len(estimated))), *sizes
            )
            for name, (x, _, estimated) in self._specification.report(draws).items()
        }

    def tail_dependence(
        self, tail: str = "upper", prob: float = 0.9, size: int = 1000, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Each pair's ``"lower"`` or ``"upper"`` tail dependence coefficient, over `size` draws.

        Beside their mean and central interval, `p_dependent` is the share of draws in which it is
        above zero: for a Bayesian fit, the posterior probability that the pair is tail dependent.

        Parameters
        ----------
        tail
            ``"lower"`` or ``"upper"``.
        prob
            The probability of the central intervals.
        size
            The number of draws.
        random_seed
            The same seed gives the same result.

        Returns
        -------
        pandas.DataFrame
            A row per pair.

        Examples
        --------
        >>> import bayescop as bc
        >>> u = bc.LinearFactorCopula([2, 2, 0.5]).rvs(1000, random_state=1)
        >>> fit = bc.fit(bc.LinearFactorCopula(), u, "laplace", random_seed=1)
        >>> fit.tail_dependence(random_seed=1)["p_dependent"].tolist()
        [1.0, 0.0, 0.0]
        """
        if tail not in Tails._fields:
            raise ValueError(f"tail must be 'lower' or 'upper', not {tail!r}.")
        ends = interval_ends(prob)
        size = read_count(size, "size", 1, LIMITS["draws"])
        structure = self.record.structure
        pairs = np.triu_indices(self.u.shape[1], 1)
        require_room(size=size, pairs=len(pairs[0]))
        draws = self.record.draw_arguments(np.random.default_rng(random_seed), size)
        values = np.array([getattr(structure.tail_dependence(own), tail)[pairs] for own in draws])
        table = {"estimate": values.mean(axis=0)}
        table |= zip(ends, np.quantile(values, [*ends.values()], axis=0), strict=True)
        names = flat_labels(self.u.columns)
        index = [[names[j] for j in side] for side in pairs]
        return pd.DataFrame(
            table | {"p_dependent": (values > 0).mean(axis=0)},
            pd.MultiIndex.from_arrays(index, names=["first", "second"]),
        )

    def update(self, data: Any, *, covariates: Any = None) -> "Fit":
        """The fit with rows that follow its own, and with all its parameters as they are.

        GARCH margins and a `Dynamic` copula move on through those rows, so that `simulate` and
        `risk` are for the period after them. Ranks take them in too.

        Parameters
        ----------
        data
            A table with the fitted columns, or one row as a Series. Rows that were fitted, or are
            in other units, are refused.
        covariates
            Those of these rows, for a fit that has any; unless `data` holds them or their dates.

        Returns
        -------
        Fit
            A new one; this one stays as it is.

        Examples
        --------
        >>> import bayescop as bc
        >>> u = bc.Dynamic(bc.EllipticalFactorCopula(0.7, dim=5), 0.05, 0.95).rvs(600, 1)
        >>> fit = bc.fit(bc.Dynamic(bc.EllipticalFactorCopula()), u[:500], "mpl")
        >>> len(fit.update(u[500:]).dependence())
        600
        """
        record = self.record
        table = read_later_rows(
            data, covariates, record.scores, self._specification.structure.traits.is_serial
        )
        estimate: Any = self._estimate
        if _UPDATED not in estimate.description:
            words = f"{estimate.description}{_UPDATED} {len(self.u)} rows"
            estimate = replace(estimate, description=words)
        scores = record.scores.extended(table)
        record = record._replace(scores=scores, estimate=estimate)
        loglik = log_likelihood(record.objective(), estimate.point)
        return Fit(record._replace(loglik=loglik), self._priors)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its data, to one netCDF file that `bayescop.load` reads.

        A file that is there already is replaced only once the new one is complete.

        Parameters
        ----------
        path
            The file's name, which by custom ends in ``.nc``.

        Raises
        ------
        TypeError
            If the copula holds code of your own: a `CustomFamily`, or a function as a mapping.
        """
        write_file(Path(path).expanduser(), describe(self.record), _restored)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what a saved file does."""
        return _restored, (describe(self.record),)

    def __repr__(self) -> str:
        notes = "".join(f"; {note}" for note in dict.fromkeys(p.note for p in self.record.problems))
        route = f"\n Route: {self._route}" if self._route else ""
        return f"<Fit of {self.copula!r} to {self._outline()}{notes}{route}>"

    def _repr_html_(self) -> str:
        lines = [self._outline(), *map(self._message, self.record.problems)]
        lines += [f"Route: {self._route}"] if self._route else []
        return as_html(
            f"Fit of {self.record.copula!r}", lines, self.summary().rename_axis(columns=None)
        )

    @property
    def _route(self) -> str:
        return " > ".join(self.route["step"])

    def _outline(self) -> str:
        rows, columns = self.u.shape
        loglik = "" if np.isnan(self.loglik) else f"; log-likelihood {self.loglik:.2f}"
        return f"{rows} x {columns} scores: {self._estimate.description}{loglik}"

    def _message(self, problem: Problem) -> str:
        """What to warn of, with the entries concerned."""
        entries = [
            f"{name}[{self._labels(name)[entry]}]" if self._quantities[name].axis else name
            for name, mask in (problem.where or {}).items()
            for entry in np.flatnonzero(mask)
        ]
        return (
            f"{problem.message} This concerns {listing(entries)}." if entries else problem.message
        )

    def _labels(self, name: str) -> list[Any]:
        axis = self._quantities[name].axis
        return axis.labels(self.u.columns) if axis else [""]

    def _labelled(self, name: str, values: Array, *dims: str) -> xr.DataArray:
        axis = self._quantities[name].axis
        values = np.array(values)
        if axis is None:
            return xr.DataArray(values[..., 0], dims=dims, name=name)
        coords = {side.name: side.labels(self.u.columns) for side in axis.sides}
        return xr.DataArray(axis.fold(values), coords, [*dims, *coords], name)


def _restored(stored: dict[str, Any]) -> Fit:
    return Fit(restore(stored))


def require_fit(fit: object, caller: str) -> None:
    """Refuse anything but a `Fit`."""
    if not isinstance(fit, Fit):
        advice = " Give it the winner, `best`." if isinstance(fit, Scenarios) else ""
        raise TypeError(
            f"{caller} takes the result of bayescop.fit, not a {type(fit).__name__}.{advice}"
        )


def name_fits(fits: Any, caller: str, *also: type) -> dict[Any, Any]:
    """A dict of fits as it is; one fit or a list, named by what tells them apart."""
    each = list(fits.values()) if isinstance(fits, Mapping) else fits
    each = each if isinstance(each, list | tuple) else [each]
    if not each:
        raise ValueError(f"{caller} needs at least one fit.")
    for fit in each:
        if not isinstance(fit, also):
            require_fit(fit, caller)
    if isinstance(fits, Mapping):
        return dict(fits)
    models = [repr(fit.record.copula) for fit in each if isinstance(fit, Fit)]
    numbered = [f"{number}: {fit.method}" for number, fit in enumerate(each)]
    options = [models if len(set(models)) > 1 else [fit.method for fit in each], numbered]
    names = next(names for names in options if len(set(names)) == len(each))
    return dict(zip(names, each, strict=True))
