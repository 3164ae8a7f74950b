"""The result of a fit, whatever the method."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayescop.bayes.estimate import PosteriorEstimate
from bayescop.compat import InferenceData
from bayescop.core.axes import VARIABLE
from bayescop.core.copula import BaseCopula
from bayescop.core.notices import listing
from bayescop.core.specification import Specification
from bayescop.core.tables import read_probability
from bayescop.estimators.estimate import Estimate, Problem
from bayescop.estimators.identification import identification_problems
from bayescop.margins.scores import Scores


class Fit:
    """A fitted copula. `bayescop.fit` makes it.

    Attributes
    ----------
    params, stderr : dict of xarray.DataArray
        By parameter name, the estimates and their standard errors: for the Bayesian methods, the
        posterior means and standard deviations. A column whose family lacks a parameter has NaN.
    copula
        The copula, frozen at the estimates.
    loglik : float
        The log-likelihood of that copula.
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

    def __init__(
        self, method: str, specification: Specification, scores: Scores, estimate: Estimate
    ) -> None:
        self.method, self.u = method, scores.u
        self._specification, self._estimate = specification, estimate
        self._quantities = specification.report(estimate.point)
        self.copula: BaseCopula = specification.rebuild(estimate.point)
        self._problems = estimate.problems + identification_problems(specification, estimate.point)
        self.loglik = float(self.copula.logpdf(self.u).sum())
        statistics = estimate.statistics(0.9)
        self.params, self.stderr = (
            {name: self._labelled(name, values[key]) for name, values in statistics.items()}
            for key in ("estimate", "stderr")
        )

    @property
    def idata(self) -> InferenceData:
        """The posterior draws for ArviZ, as `pm.sample` returns them; None for other methods."""
        return self._estimate.idata if isinstance(self._estimate, PosteriorEstimate) else None

    @property
    def model(self) -> pm.Model | None:
        """The PyMC model of a Bayesian fit; None for other methods."""
        return self._estimate.model if isinstance(self._estimate, PosteriorEstimate) else None

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """A table of the estimated parameters, with central intervals of probability `prob`.

        Its header says what the uncertainty is. NUTS adds the bulk effective sample size and
        R-hat, and a column `note` appears if something went wrong.
        """
        tail = 50 * (1 - read_probability(prob, "prob"))
        statistics = self._estimate.statistics(prob)
        blocks = {}
        for name, quantity in self._quantities.items():
            block = pd.DataFrame(statistics[name], pd.Index(self._labels(name)))
            if self._problems:
                block["note"] = [
                    ", ".join(p.note for p in self._problems if _touches(p, name, entry))
                    for entry in range(len(block))
                ]
            if quantity.estimated.any():
                blocks[name] = block[quantity.estimated]
        table = pd.concat(blocks, names=["parameter", VARIABLE])
        table = table.rename(columns={"low": f"{tail:g}%", "high": f"{100 - tail:g}%"})
        return table.rename_axis(columns=self._estimate.description)

    def __repr__(self) -> str:
        rows, columns = self.u.shape
        notes = "".join(f"; {problem.note}" for problem in self._problems)
        return (
            f"<Fit of {self.copula!r} to {rows} x {columns} scores: "
            f"{self._estimate.description}; log-likelihood {self.loglik:.2f}{notes}>"
        )

    def _messages(self) -> list[str]:
        """What to warn of, with the entries concerned."""
        messages = []
        for problem in self._problems:
            entries = [
                name + f"[{self._labels(name)[entry]}]" * bool(self._quantities[name].axis)
                for name, mask in (problem.where or {}).items()
                for entry in np.flatnonzero(mask)
            ]
            messages.append(problem.message + f" This concerns {listing(entries)}." * bool(entries))
        return messages

    def _labels(self, name: str) -> list[Any]:
        axis = self._quantities[name].axis
        return axis.labels(self.u.columns) if axis else [""]

    def _labelled(self, name: str, values: Any) -> xr.DataArray:
        axis = self._quantities[name].axis
        if axis is None:
            return xr.DataArray(values[0], name=name)
        return xr.DataArray(np.array(values), {axis.name: self._labels(name)}, [axis.name], name)


def _touches(problem: Problem, name: str, entry: int) -> bool:
    return problem.where is None or bool(problem.where[name][entry])
