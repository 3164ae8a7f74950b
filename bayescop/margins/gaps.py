"""Gaps that depend on the other columns, and so leave a column's observed values a biased sample.

With a share s of its values missing, a column's distribution function is

    F = (1 - s) G + s Phi((z - shift) / spread),   where z = inv(Phi)(G),

and G is that of its observed values. So the missing values are normal, on the scale of the observed
ones' normal scores. If gaps are at random given the other columns (Rubin, 1976), the likelihood of
the copula tells the shift and the spread.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from bayescop.arrays import Array
from bayescop.base.cells import within
from bayescop.base.measures import correlation
from bayescop.base.points import OPEN_END
from bayescop.compiler.elementary import log_add_exp, softplus
from bayescop.compiler.expression import Expr, exp
from bayescop.compiler.formula import evaluate_several
from bayescop.compiler.normal import normal_logit, normal_score
from bayescop.margins.latent import expected_scores

#: Gaps count as informative from so many standard errors of their difference from the observed
#: rows, if that also moves the margin by so many of its own.
_SIGNIFICANT = 3
_MATERIAL = 0.5
_LEAST_GAPS = 5
_MOST_PREDICTORS = 20
_GRID = np.linspace(-OPEN_END, OPEN_END, 4001)[1:-1]


def _population(observed: Expr, share: Expr, shift: Expr, log_spread: Expr) -> tuple[Expr, Expr]:
    """The logit of F from those of G and of the share; and log dF / dG."""
    z = normal_score(observed)
    standard = (z - shift) * exp(-log_spread)
    log_ratio = (z * z - standard * standard) / 2 - log_spread
    log_stretch = log_add_exp(-softplus(share), log_ratio - softplus(-share))
    return within(share, observed, normal_logit(standard)), log_stretch


def to_population(
    observed: Array, share: Array | float, shift: Array | float, log_spread: Array | float
) -> Array:
    """Those two, each stacked on its slopes in the observed logit, the shift and the log-spread."""
    is_inner = abs(observed) < OPEN_END
    inputs = np.where(is_inner, observed, 0), logit(share), shift, log_spread
    found = evaluate_several(_population, inputs, (0, 2, 3)) * is_inner
    found[0, 0] = np.where(is_inner, found[0, 0], observed)
    return found


class GapLaw(NamedTuple):
    """The terms of the formula above, which a margin keeps among its parameters.

    Without a share it is false, and changes nothing.
    """

    gap_share: float = 0.0
    gap_shift: float = 0.0
    gap_log_spread: float = 0.0
    gap_shift_se: float = 0.0
    gap_log_spread_se: float = 0.0

    def __bool__(self) -> bool:
        return self.gap_share > 0

    def population(self, levels: Array) -> Array:
        """F from G."""
        return np.asarray(expit(self.in_column(logit(levels)))) if self else levels

    def in_column(self, logits: Array) -> Array:
        """The same of logits."""
        return np.asarray(to_population(logits, *self[:3])[0, 0]) if self else logits

    def in_sample(self, logits: Array) -> Array:
        """The inverse of `in_column`."""
        return np.asarray(np.interp(logits, self.in_column(_GRID), _GRID)) if self else logits

    def log_stretch(self, logits: Array) -> Array:
        """log dF / dG, at logits of F."""
        if not self:
            return np.zeros(logits.shape)
        return np.asarray(np.interp(logits, *to_population(_GRID, *self[:3])[:, 0]))

    def drawn(self, weights: Array) -> dict[str, float]:
        """Its terms that are in doubt, with two of `Margin.reweighted`'s weights as the noise."""
        if not self:
            return {}
        noise = ndtri(np.exp(-abs(weights[[0, len(weights) // 2]])))
        return dict(zip(self._fields[1:3], np.add(self[1:3], noise * self[3:]), strict=True))


def informative_gaps(points: Array) -> dict[int, GapLaw]:
    """Rough laws, for the columns whose gaps lie where the others predict unusual values."""
    scores = expected_scores(points)
    gaps = np.isnan(scores)
    columns = np.flatnonzero(gaps.sum(axis=0) >= _LEAST_GAPS).tolist()
    if not columns:
        return {}
    strengths = abs(np.nan_to_num(correlation(scores)))
    np.fill_diagonal(strengths, -1)
    laws = {}
    for j in columns:
        others = np.argsort(-strengths[j])[: min(_MOST_PREDICTORS, len(strengths) - 1)]
        if law := _rough_law(scores[:, j], _predictions(scores[:, j], scores[:, others])):
            laws[j] = law
    return laws


def _predictions(scores: Array, others: Array) -> Array:
    """By ridge regression. An observed row's leaves that row out, as a gap's does."""
    is_seen = ~np.isnan(scores)
    others = np.nan_to_num(others)
    others -= others[is_seen].mean(axis=0)
    seen = others[is_seen]
    weighted = np.linalg.solve(seen.T @ seen + seen.shape[1] * np.eye(seen.shape[1]), seen.T)
    predictions = others @ (weighted @ scores[is_seen])
    leverages = (seen * weighted.T).sum(axis=1)
    predictions[is_seen] = (predictions[is_seen] - leverages * scores[is_seen]) / (1 - leverages)
    return np.asarray(predictions)


def _rough_law(scores: Array, predictions: Array) -> GapLaw | None:
    """A narrower spread is no sign, since rows with one gap often have others, and predict less."""
    is_gap = np.isnan(scores)
    if not (predictions[~is_gap].std() > 0 and scores[~is_gap].std() > 0):
        return None
    centred = predictions - predictions[~is_gap].mean()
    slope = max(np.mean((centred * scores)[~is_gap]) / np.mean(centred[~is_gap] ** 2), 0)
    share = float(is_gap.mean())
    moments = (slope * centred) ** np.array([[1], [2]])
    changes = moments[:, is_gap].mean(axis=1) - moments[:, ~is_gap].mean(axis=1)
    errors = moments.std(axis=1) / np.sqrt(len(scores) * share * (1 - share))
    sizes = np.array([abs(changes[0]), changes[1]])
    is_material = share * sizes * np.sqrt(len(scores)) > _MATERIAL * scores[~is_gap].std()
    if not (is_material & (sizes > _SIGNIFICANT * errors)).any():
        return None
    shift = np.clip(changes[0] / scores[~is_gap].var(), -3, 3)
    has_spread = len(np.unique(scores[~is_gap])) > 2
    variance = np.clip(1 + changes[1] - changes[0] ** 2, 0.3, 3)
    return GapLaw(share, float(shift), float(has_spread * np.log(variance) / 2))
