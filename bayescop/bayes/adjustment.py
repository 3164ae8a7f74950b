"""The sandwich for a user's model: what ranking and dependent rows add to its posterior's width.

Each row has an effect on the total score, both of its own and through the ranks of other rows.
Copulas with the same number of rows are taken to share them, and so their effects are added. That
does no harm if they do not, since independent effects have no covariance.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from bayescop.arrays import Array, Indices, Mask, symmetric_power
from bayescop.bayes.observed_scores import is_ranked, is_whole_ranking, refuse_heavy_ties
from bayescop.bayes.own_model import DensityRows, OwnModel
from bayescop.bayes.stretch import adjust_draws
from bayescop.estimators.sandwich import MarginInfluence, halvings_for
from bayescop.inference.log_density import Information
from bayescop.inference.mode import LEAST_PRECISION, Mode
from bayescop.margins.base import Margin
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import Scores

#: A step in all coordinates, which shows whether the rows' weights depend on them.
_TRIAL_STEP = 1e-3


class Observed(NamedTuple):
    """The fixed scores of an observed copula.

    Attributes
    ----------
    number
        That of its density in the `OwnModel`.
    copies
        How many times in a row the density takes each row: once for each component of a mixture.
    """

    number: int
    u: pd.DataFrame
    copies: int

    @property
    def ranked(self) -> Mask:
        """Which columns look like ranks."""
        return np.array([is_ranked(column) for column in self.u.to_numpy().T])

    def by_row(self, values: Array) -> Array:
        """The sums over each row's copies."""
        return np.asarray(values.reshape(len(self.u), self.copies, *values.shape[1:]).sum(axis=1))


def observed_scores(posterior: OwnModel) -> list[Observed]:
    """Those that no margin of a `Joint` moves. Heavy ties are refused."""
    found = []
    for number, (logits, *_) in enumerate(posterior.inputs(posterior.start)):
        if 0 in posterior.moving[number] or posterior.densities[number].cells:
            continue
        changes = np.diff(np.nan_to_num(logits), axis=0).any(axis=1)
        copies = int(np.gcd.reduce([*np.flatnonzero(changes) + 1, len(logits)]))
        u = pd.DataFrame(expit(logits[::copies]))
        labels = _row_labels(posterior, number)
        if labels is not None and len(labels) == len(u):
            u.index = labels
        refuse_heavy_ties(u)
        found.append(Observed(number, u, copies))
    return found


def _row_labels(posterior: OwnModel, number: int) -> pd.Index | None:
    """The index of the frame that was observed, or else the coordinates of the first dimension."""
    source = posterior.sources[number]
    labels = getattr(source.tag, "rows", None)
    if labels is None or isinstance(labels, pd.RangeIndex):
        first_dim, *_ = posterior.model.named_vars_to_dims.get(source.name, [None])
        labels = posterior.model.coords.get(first_dim)
    return None if labels is None else pd.Index(labels)


class Adjustment:
    """It stretches a model's draws. What it cannot adjust for, it refuses before there are any.

    Parameters
    ----------
    all_ranked
        Whether to take all columns as ranks, and not only those that look like ranks.
    """

    def __init__(
        self, exact: OwnModel, tables: Sequence[Observed], all_ranked: bool, clusters: Any
    ) -> None:
        self._exact = exact
        # Too few rows show no variance. They count as part of the prior.
        self._tables = [table for table in tables if len(table.u) >= Margin.least_rows] or tables
        self._kinds = {
            table.number: np.where(table.ranked | all_ranked, "ranks", "uniform").tolist()
            for table in self._tables
        }
        self._scores = {
            table.number: to_scores(table.u, self._kinds[table.number], clusters=clusters)
            for table in self._tables
        }
        step = _TRIAL_STEP * np.cos(np.arange(len(exact.start)))
        self._at_start, moved = exact.rows(exact.start), exact.rows(exact.start + step)
        #: The sources in which the rows' weights depend on the coordinates, as in a mixture.
        self._mixtures = {
            source
            for source, before, after in zip(exact.sources, self._at_start, moved, strict=True)
            if not np.allclose(before.weights, after.weights, rtol=1e-9, atol=0)
        }
        for table in self._tables:
            source = exact.sources[table.number]
            if source in self._mixtures and len(moved[table.number].term) != len(table.u):
                raise ValueError(
                    f"The posterior cannot be adjusted for ranks, because {source.name!r} mixes "
                    "copulas' densities but has no entry for each row. Give the Potential one "
                    "entry per row, and PyMC will add them. Or adjust=False takes scores as exact."
                )

    def __call__(self, draws: Array, curve: Mode) -> tuple[Array, str | None]:
        """As `adjust_draws`, by the sandwich at the centre of a normal curve."""
        posterior = curve.rule.density
        assert isinstance(posterior, OwnModel)
        numbers = [table.number for table in self._tables]
        mixed = [number for number in numbers if self._exact.sources[number] in self._mixtures]
        prior = posterior.curvature_without(curve.x, straightened=numbers, left_out=mixed)
        likelihood = curve.information.curvature + curve.prior_curvature - prior
        # A hierarchical prior curves the wrong way in some directions, which ranks do not change.
        prior = symmetric_power(prior, 1)
        curve = curve._replace(
            information=Information(likelihood, self._effects(posterior, curve.x)),
            prior_curvature=prior,
            root=symmetric_power(likelihood + prior, -0.5, LEAST_PRECISION),
        )
        is_pairwise = any(
            density.structure.traits.times_counted > 1 for density in self._exact.densities
        )
        stretched, shortfall = adjust_draws(
            draws, curve, self._bias(curve.x), may_narrow=is_pairwise
        )
        is_valid = np.apply_along_axis(self._is_valid, -1, stretched)
        return np.where(is_valid[..., None], stretched, draws), shortfall

    def _bias(self, x: Array) -> Array:
        """That of the gradient, as in `Likelihood.bias_from_ranks`."""
        inputs = self._exact.inputs(x)

        def in_halves(seed: int) -> Array:
            """Copulas that have the same rows share their halves, with each other and with fit."""
            logits = {}
            for table in self._tables:
                points = np.array(inputs[table.number][0][:: table.copies])
                for rows in self._ranked_together(table, inputs[table.number][1:]):
                    scores = to_scores(
                        table.u.to_numpy()[rows], self._kinds[table.number], clusters=1
                    )
                    points[rows] += scores.ranked_in_halves(np.random.default_rng(seed))
                    points[rows] -= scores.logits
                logits[table.number] = points.repeat(table.copies, axis=0)
            return self._exact.gradient_with(x, logits)

        gradients = [in_halves(seed) for seed in range(halvings_for(self._exact.seconds))]
        return np.asarray(np.mean(gradients, axis=0) - self._exact.gradient_with(x, {}))

    def _is_valid(self, x: Array) -> bool:
        """Whether the copulas' parameters are in range, which the priors need not ensure."""
        pairs = zip(self._exact.densities, self._exact.inputs(x), strict=True)
        return all(density.structure.admissible(inputs[1:]).all() for density, inputs in pairs)

    def _effects(self, posterior: OwnModel, x: Array) -> Array:
        """`Information.effects`, by differences of the rows' log-likelihoods."""
        steps = posterior.steps(x)
        inputs = posterior.inputs(x)
        influences = [self._influence(table, inputs[table.number][1:]) for table in self._tables]
        effects = {len(table.u): np.zeros((len(table.u), len(x))) for table in self._tables}
        before = posterior.rows(x)
        for index, step in enumerate(np.diag(steps)):
            after = posterior.rows(x + step)
            for table, influence in zip(self._tables, influences, strict=True):
                old, new = before[table.number], after[table.number]
                change = self._log_likelihoods(table, new) - self._log_likelihoods(table, old)
                through_ranks = influence(table.by_row(new.in_logits - old.in_logits))
                effects[len(table.u)][:, index] += (change + through_ranks) / steps[index]
        return np.vstack([self._by_cluster(by_row) for by_row in effects.values()])

    def _log_likelihoods(self, table: Observed, rows: DensityRows) -> Array:
        """A copula's share of each row's."""
        source = self._exact.sources[table.number]
        if source in self._mixtures:
            return rows.term / sum(other is source for other in self._exact.sources)
        return table.by_row(rows.weights * np.where(rows.weights, rows.values, 0))

    def _used(self, tables: Sequence[Observed]) -> Mask:
        """Which rows have a weight in any of these copulas. The others count as left out."""
        each = [table.by_row(self._at_start[table.number].weights != 0) for table in tables]
        return np.asarray(np.any(each, axis=0))

    def _influence(self, table: Observed, arguments: Sequence[Array]) -> Callable[[Array], Array]:
        """The `MarginInfluence` of the rows that were ranked together, on each other."""
        u = table.u.reset_index(drop=True)
        parts = []
        for rows in self._ranked_together(table, arguments):
            scores: Scores = to_scores(u.iloc[rows], self._kinds[table.number])
            parts.append((rows, MarginInfluence(scores._replace(u=u.iloc[rows]))))

        def influence(in_logits: Array) -> Array:
            effects = np.zeros(len(u))
            for rows, within in parts:
                effects[rows] = within(in_logits[rows])
            return effects

        return influence

    def _by_cluster(self, effects: Array) -> Array:
        """Centre the effects of the copulas that have so many rows, and add those of a cluster."""
        tables = [table for table in self._tables if len(table.u) == len(effects)]
        used = self._used(tables)
        centred = (effects - effects[used].mean(axis=0)) * used[:, None]
        each = [self._scores[table.number] for table in tables]
        clustered = [scores for scores in each if scores.clusters is not None]
        return clustered[0].by_cluster(centred) if clustered else centred[used]

    def _ranked_together(self, table: Observed, arguments: Sequence[Array]) -> list[Indices]:
        """The groups of rows that share their parameters, if each was ranked apart; or else all."""
        rows = np.flatnonzero(self._used([x for x in self._tables if x.u.equals(table.u)]))
        varying = [argument[:: table.copies] for argument in arguments if len(argument) > 1]
        if not varying:
            return [rows]
        labels = np.unique(np.hstack(varying)[rows], axis=0, return_inverse=True)[1].ravel()
        groups = np.split(rows[labels.argsort(kind="stable")], np.bincount(labels).cumsum()[:-1])
        u = table.u.to_numpy()
        are_apart = all(is_whole_ranking(column) for group in groups for column in u[group].T)
        return groups if are_apart else [rows]
