"""A Bayesian fit: sample, adjust, and label the draws."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from bayescop.bayes.diagnostics import convergence_problems, mixing
from bayescop.bayes.model import OBSERVED, build_model
from bayescop.bayes.posterior import Posterior
from bayescop.bayes.priors import Prior
from bayescop.bayes.samplers import Sampler
from bayescop.compat import InferenceData, inference_data
from bayescop.core.specification import Filling, Guess, Specification
from bayescop.estimators.estimate import NOT_CONVERGED, Problem, Statistics
from bayescop.kernels.formula import Array
from bayescop.margins.scores import Scores


class PosteriorEstimate:
    """An `Estimate` made of posterior draws, with the model and the ArviZ data behind them."""

    def __init__(
        self,
        specification: Specification,
        scores: Scores,
        guess: Guess,
        priors: Sequence[Prior],
        sampler: Sampler,
        adjust: bool,
        rng: np.random.Generator,
    ) -> None:
        self._specification, self._scores = specification, scores
        self.model = build_model(specification, priors, scores.u)
        posterior = Posterior(specification, scores, priors)
        self._priors, self._coordinates = priors, posterior.coordinates
        normal = posterior.approximate(guess, adjust)
        self._plain, self._sampler_statistics = sampler(posterior, normal, rng)
        self._draws = self._plain
        if normal.stretch is not None:
            centre = self._plain.mean(axis=(0, 1))
            self._draws = centre + (self._plain - centre) @ normal.stretch.T
        self._filling = self._coordinates.filling(self._draws)
        self._report = specification.report(self._filling)

        self._mixing: Statistics = {}
        self.problems: list[Problem] = [] if normal.converged else [NOT_CONVERGED]
        if self._sampler_statistics is not None:
            self._mixing = {n: mixing(q.values, q.estimated) for n, q in self._report.items()}
            self.problems = convergence_problems(self._mixing, self._sampler_statistics)
        kind = "Laplace" if self._sampler_statistics is None else "NUTS"
        self.description = f"{kind} posterior, {'adjusted for ranks' if adjust else 'unadjusted'}"

    @property
    def point(self) -> Filling:
        return {unknown: draws.mean(axis=(0, 1)) for unknown, draws in self._filling.items()}

    def statistics(self, prob: float) -> Statistics:
        statistics = {}
        for name, (values, _, estimated) in self._report.items():
            draws = np.broadcast_to(values, (*self._draws.shape[:2], len(estimated)))
            low, high = np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2], axis=(0, 1))
            statistics[name] = {
                "estimate": np.where(estimated, draws.mean(axis=(0, 1)), draws[0, 0]),
                "stderr": draws.std(axis=(0, 1), ddof=1) * estimated,
                "low": low,
                "high": high,
            } | self._mixing.get(name, {})
        return statistics

    def sample(self, rng: np.random.Generator, count: int) -> Filling:
        flat = self._draws.reshape(-1, self._draws.shape[-1])
        return self._coordinates.filling(flat[np.resize(rng.permutation(len(flat)), count)])

    @cached_property
    def idata(self) -> InferenceData:
        """The draws as PyMC would return them."""
        dims = self.model.named_vars_to_dims[OBSERVED]
        observed = self._labelled({OBSERVED: (dims, self._scores.u.to_numpy())})
        groups = {"posterior": self._dataset(self._draws), "observed_data": observed}
        if self._sampler_statistics is not None:
            groups["sample_stats"] = self._sampler_statistics
        if self._draws is not self._plain:
            groups["unadjusted_posterior"] = self._dataset(self._plain)
        return inference_data(groups)

    def _dataset(self, draws: Array) -> xr.Dataset:
        report = self._specification.report(self._coordinates.filling(draws))
        values = {name: q.values for name, q in report.items() if q.estimated.any()}
        for prior in self._priors:
            values[prior.name] = prior.constrain(
                draws[..., self._coordinates.slices[prior.unknown]]
            )[0]
        variables = {}
        for name, array in values.items():
            dims = self.model.named_vars_to_dims.get(name, ())
            variables[name] = (("chain", "draw", *dims), array if dims else array[..., 0])
        chains, length = draws.shape[:2]
        return self._labelled(variables).assign_coords(chain=range(chains), draw=range(length))

    def _labelled(self, variables: Mapping[str, tuple[Sequence[str], Array]]) -> xr.Dataset:
        dataset = xr.Dataset(variables)
        return dataset.assign_coords(
            {dim: list(self.model.coords[dim]) for dim in dataset.dims if dim in self.model.coords}
        )
