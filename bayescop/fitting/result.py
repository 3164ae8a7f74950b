"""The result of a fit, whatever the method."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayescop.bayes.draws import Draws
from bayescop.bayes.model import build_model
from bayescop.bayes.priors import Prior, choose_priors
from bayescop.compat import InferenceData
from bayescop.core.axes import flat_labels
from bayescop.core.copula import BaseCopula, Seed
from bayescop.core.display import as_html
from bayescop.core.notices import listing
from bayescop.core.options import interval_ends, read_count
from bayescop.core.structure import Tails
from bayescop.estimators.coordinates import to_scales
from bayescop.estimators.estimate import Problem, summary_table
from bayescop.estimators.objective import Objective
from bayescop.fitting.methods import Method, plain_objective
from bayescop.fitting.record import Record, evidence_of
from bayescop.fitting.scenarios import Scenarios
from bayescop.fitting.storage.contents import describe, restore
from bayescop.fitting.storage.netcdf import read_file, write_file
from bayescop.kernels.formula import Array


class Fit(Scenarios):
    """A fitted copula. `bayescop.fit` makes it.

    Attributes
    ----------
    params, stderr : dict of xarray.DataArray
        By parameter name, the estimates and their standard errors: for the Bayesian methods, the
        posterior means and standard deviations. A column whose family lacks a parameter has NaN.
    copula
        The copula, frozen at the estimates.
    loglik : float
        The log-likelihood of that copula: for a pairwise fit the sum over all pairs, and NaN if
        there is no density.
    log_weight_sd : float
        A fit integrates over factors with a few fixed nodes, and then checks itself. This is the
        standard deviation, across the posterior, of the exact log-likelihood less the one that was
        used. At most 0.1 passes; 0 means that the exact one was used throughout.
    likelihood : str
        What was fitted: the ``"full"`` or ``"pairwise"`` likelihood, or the ``"Spearman"`` or
        ``"Kendall"`` matrix.
    u : pandas.DataFrame
        The uniform scores that were fitted.
    method : str
        The method of fitting.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Gumbel(tau=[0.3, 0.5, 0.5, 0.7])).rvs(2000, random_state=1)
    >>> fit = bc.fit(bc.FactorCopula(bc.Gumbel()), u, method="mpl")
    >>> fit.params["tau"].values.round(1)
    array([0.3, 0.5, 0.5, 0.7])
    """

    def __init__(self, record: Record, priors: Sequence[Prior] | None = None) -> None:
        self.method, self.u, self.loglik = record.method, record.scores.u, record.loglik
        self._record, self._priors, self._estimate = record, priors, record.estimate
        self.likelihood, self.log_weight_sd = record.likelihood, record.estimate.log_weight_sd
        self._specification = record.estimate.specification
        self._quantities = self._specification.report(self._estimate.point)
        self.copula: BaseCopula = self._specification.rebuild(self._estimate.point)
        statistics = self._estimate.statistics(0.9)
        self.params, self.stderr = (
            {name: self._labelled(name, values[key]) for name, values in statistics.items()}
            for key in ("estimate", "stderr")
        )

    @cached_property
    def idata(self) -> InferenceData:
        """The posterior draws for ArviZ, as `pm.sample` returns them; None for other methods."""
        return self._estimate.for_arviz(self.u) if isinstance(self._estimate, Draws) else None

    @cached_property
    def model(self) -> pm.Model | None:
        """The PyMC model of a Bayesian fit; None for other methods."""
        if not isinstance(self._estimate, Draws):
            return None
        if self._priors is None and self._record.own_priors:
            raise AttributeError(
                f"This fit has no model: its file keeps the draws, but not your priors on "
                f"{listing(self._record.own_priors)}. To have the model, fit again with them."
            )
        specification, scores = self._specification, self._record.scores
        guess = specification.guess(evidence_of(scores))
        priors = self._priors or choose_priors(specification.unknowns, guess, None)
        way = Method.choose(specification, len(self.u), self.method, self.likelihood)
        objective = way.prepare(specification, scores, guess)[0] if way.weights else self._objective
        return build_model(objective, priors)

    @property
    def _objective(self) -> Objective:
        scores, point = self._record.scores, to_scales(self._estimate.point)
        return plain_objective(self.likelihood, self._specification, scores, point)

    @property
    def margins(self) -> pd.DataFrame:
        """A row per column: the kind of its margin, and that margin's parameters."""
        rows = [{"margin": m.kind, **m.parameters} for m in self._record.scores.margins]
        return pd.DataFrame(rows, self.u.columns)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """A table of the estimated parameters, with central intervals of probability `prob`.

        Its header says what the uncertainty is. NUTS adds the bulk effective sample size and
        R-hat, and a column `note` appears if something went wrong.
        """
        return summary_table(self._estimate, self.u.columns, self._record.problems, prob)

    def draws(self, size: int = 4000, random_seed: Seed = None) -> dict[str, xr.DataArray]:
        """`params` drawn from the posterior, or from the estimator's sampling distribution.

        They give an interval for any function of the parameters, whatever the method.

        Examples
        --------
        >>> import bayescop as bc
        >>> u = bc.FactorCopula(bc.Frank(tau=0.5, dim=5)).rvs(500, random_state=1)
        >>> tau = bc.fit(bc.FactorCopula(bc.Frank()), u, "mpl").draws(random_seed=1)["tau"]
        >>> tau.mean("variable").quantile([0.05, 0.95]).values.round(1)
        array([0.5, 0.5])
        """
        size, rng = read_count(size, "size", 1), np.random.default_rng(random_seed)
        report = self._specification.report(self._estimate.sample(rng, size))
        return {
            name: self._labelled(name, np.broadcast_to(q.values, (size, len(q.estimated))), "draw")
            for name, q in report.items()
        }

    def tail_dependence(
        self, tail: str = "upper", prob: float = 0.9, size: int = 1000, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Each pair's ``"lower"`` or ``"upper"`` tail dependence coefficient, over `size` draws.

        Beside their mean and central interval, `p_dependent` is the share of draws in which it is
        above zero: for a Bayesian fit, the posterior probability that the pair is tail dependent.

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
        ends, size = interval_ends(prob), read_count(size, "size", 1)
        sample = self._estimate.sample(np.random.default_rng(random_seed), size)
        structure, pairs = self._specification.structure, np.triu_indices(self.u.shape[1], 1)
        draws = self._specification.each_draw(sample, size)
        values = np.array([getattr(structure.tail_dependence(own), tail)[pairs] for own in draws])
        table = {"estimate": values.mean(axis=0)}
        table |= zip(ends, np.quantile(values, [*ends.values()], axis=0), strict=True)
        names = flat_labels(self.u.columns)
        index = [[names[j] for j in side] for side in pairs]
        return pd.DataFrame(
            table | {"p_dependent": (values > 0).mean(axis=0)},
            pd.MultiIndex.from_arrays(index, names=["first", "second"]),
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its data, to one netCDF file that `bayescop.load` reads.

        A file that is there already is replaced only once the new one is complete.

        Raises
        ------
        TypeError
            If the copula holds code of your own: a `CustomFamily`, or a function as a mapping.
        """
        write_file(Path(path).expanduser(), describe(self._record))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what a saved file does."""
        return _restored, (describe(self._record),)

    def __repr__(self) -> str:
        notes = "".join(
            f"; {note}" for note in dict.fromkeys(p.note for p in self._record.problems)
        )
        return f"<Fit of {self.copula!r} to {self._outline()}{notes}>"

    def _repr_html_(self) -> str:
        lines = [self._outline(), *map(self._message, self._record.problems)]
        return as_html(
            f"Fit of {self._record.copula!r}", lines, self.summary().rename_axis(columns=None)
        )

    def _outline(self) -> str:
        rows, columns = self.u.shape
        loglik = f"; log-likelihood {self.loglik:.2f}" * (not np.isnan(self.loglik))
        return f"{rows} x {columns} scores: {self._estimate.description}{loglik}"

    def _message(self, problem: Problem) -> str:
        """What to warn of, with the entries concerned."""
        entries = [
            name + f"[{self._labels(name)[entry]}]" * bool(self._quantities[name].axis)
            for name, mask in (problem.where or {}).items()
            for entry in np.flatnonzero(mask)
        ]
        return problem.message + f" This concerns {listing(entries)}." * bool(entries)

    def _labels(self, name: str) -> list[Any]:
        axis = self._quantities[name].axis
        return axis.labels(self.u.columns) if axis else [""]

    def _labelled(self, name: str, values: Array, *dims: str) -> xr.DataArray:
        axis, values = self._quantities[name].axis, np.array(values)
        if axis is None:
            return xr.DataArray(values[..., 0], dims=dims, name=name)
        coords = {side.name: side.labels(self.u.columns) for side in axis.sides}
        return xr.DataArray(axis.fold(values), coords, [*dims, *coords], name)


def _restored(stored: dict[str, Any]) -> Fit:
    return Fit(restore(stored))


def require_fit(fit: object, caller: str) -> None:
    """Refuse anything but a `Fit`."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{caller} takes the result of bayescop.fit, not a {type(fit).__name__}.")


def name_fits(fits: Any, caller: str, *also: type) -> dict[Any, Fit]:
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
    models = [repr(fit._record.copula) for fit in each if isinstance(fit, Fit)]
    numbered = [f"{number}: {fit.method}" for number, fit in enumerate(each)]
    options = [models if len(set(models)) > 1 else [fit.method for fit in each], numbered]
    names = next(names for names in options if len(set(names)) == len(each))
    return dict(zip(names, each, strict=True))


def load(path: str | PathLike[str]) -> Fit:
    """Read a file that `Fit.save` wrote. No code in it is run.

    Raises
    ------
    ValueError
        If the file is not a saved fit, is damaged, or comes from a newer bayescop.

    Examples
    --------
    >>> import bayescop as bc, tempfile
    >>> fit = bc.fit(bc.Frank(), bc.Frank(5).rvs(200, random_state=1), "mpl")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.nc")
    ...     bc.load(f"{folder}/fit.nc").summary().equals(fit.summary())
    True
    """
    return _restored(read_file(Path(path).expanduser()))
