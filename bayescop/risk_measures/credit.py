"""From counts of defaults by rating to the loss of a book of loans."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import bernoulli

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.copula import Seed
from bayescop.base.structure import Arguments
from bayescop.copulas.factor import FactorCopula
from bayescop.estimators.default_counts import DefaultCounts
from bayescop.families.gaussian import Gaussian
from bayescop.families.links.family import Family
from bayescop.fitting.prospects import OfNumbers, arguments_of
from bayescop.inference.budget import DEFAULT
from bayescop.inference.chains import Sampling
from bayescop.inference.peaks import find_peaks
from bayescop.inference.run import draw_posterior
from bayescop.margins.base import Margin
from bayescop.margins.known import Known
from bayescop.notices import listing
from bayescop.options import interval_ends, read_count
from bayescop.progress import watching
from bayescop.risk_measures.outcomes import Outcomes
from bayescop.risk_measures.risk import Risk
from bayescop.risk_measures.summaries import BATCHES
from bayescop.workers import seeds

#: The bounds of the logits of a probability of default, and of a tau.
_BOUNDS = np.array([[-30.0, -9], [10, 4]])


class DefaultRates:
    """Each rating's probability of default and its tau with the factor; see `fit_defaults`."""

    def __init__(self, counts: DefaultCounts, ratings: pd.Index, draws: Array) -> None:
        self._counts = counts
        self._ratings = ratings
        self._logits, of_taus = np.split(draws, 2, axis=1)
        self._taus = counts.taus(of_taus)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """The posterior means, with their central intervals.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each rating's `probability` and `tau`.
        """
        draws = np.hstack([expit(self._logits), self._taus])
        table = {"estimate": draws.mean(axis=0), "stderr": draws.std(axis=0)}
        table |= {name: np.quantile(draws, q, axis=0) for name, q in interval_ends(prob).items()}
        sides = [["probability", "tau"], self._ratings]
        return pd.DataFrame(table, pd.MultiIndex.from_product(sides, names=["parameter", "rating"]))

    def risk(self, ratings: Any, *, draws: int = 200, random_seed: Seed = None) -> Risk:
        """That of some obligors in one period. Each is a column, which is 1 if it defaults.

        So `Risk.portfolio` with their exposures as weights gives the loss, and
        `Risk.contributions` each one's share of it.

        Parameters
        ----------
        ratings
            Each obligor's, as a list, or as a dict or a Series by name.
        draws
            How many to take from the posterior.
        random_seed
            The same seed gives the same result.

        Returns
        -------
        Risk
            Its intervals hold the doubt about the probabilities and the taus.
        """
        ratings = pd.Series(ratings)
        numbers = self._ratings.get_indexer(ratings)
        if (numbers < 0).any():
            raise ValueError(
                f"The rating {ratings[numbers < 0].tolist()[0]!r} is not among those that were "
                f"counted: {listing(map(repr, self._ratings.tolist()))}."
            )
        count = read_count(draws, "draws", 2 * BATCHES)
        (seed,) = seeds(np.random.default_rng(random_seed), 1)
        return Risk(partial(self._outcomes, ratings.index, numbers, count, seed))

    def _outcomes(self, names: pd.Index, numbers: Indices, count: int, seed: int) -> Outcomes:
        rng = np.random.default_rng(seed)
        chosen = np.ix_(rng.choice(len(self._taus), count), numbers)
        copulas = [FactorCopula(self._counts.links(taus)) for taus in self._taus[chosen]]
        return Outcomes(_OfObligors(copulas, names, self._logits[chosen]), 1, None, rng)

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3g}".format)


class _OfObligors(OfNumbers):
    """For each draw, a copula and the logits of the obligors' probabilities of default."""

    is_in_doubt = True

    def __init__(self, copulas: list[FactorCopula], names: pd.Index, logits: Array) -> None:
        chances = pd.Series(expit(logits).mean(axis=0), names)
        super().__init__(copulas[0], chances.map(_bernoulli_at(chances)), len(copulas))
        self.name = f"{len(names)} obligors"
        self._copulas = copulas
        self._logits = logits

    def parameters(self, draw: int, terms: Array) -> Arguments:
        return arguments_of(self._copulas[draw], self.whole.dim)[1]

    def margins(self, draw: int) -> list[Margin]:
        chances = expit(self._logits[draw])
        laws = _bernoulli_at(chances)
        return [Known(np.zeros(0), distribution=laws[chance]) for chance in chances]

    def values(self, draw: int, terms: Array, logits: Array, wanted: Mask) -> Array:
        return np.asarray(logits > -self._logits[draw], float).swapaxes(0, 1)[..., wanted]


def _bernoulli_at(chances: Any) -> dict[float, Any]:
    """One for each distinct chance, as SciPy takes long to make them."""
    return {chance: bernoulli(chance) for chance in set(chances)}


def fit_defaults(
    defaults: Any,
    obligors: Any,
    link: Family | None = None,
    random_seed: Seed = None,
    *,
    progressbar: bool = True,
) -> DefaultRates:
    """Fit a one-factor copula of obligors to each period's counts of defaults by rating.

    The obligors of a rating share a probability of default and a tau. The ratings' taus borrow
    strength from each other, and the periods are independent.

    Parameters
    ----------
    defaults
        A table with a row for each period and a column for each rating. NaN is left out.
    obligors
        How many began each period: a table with the same labels, or one number for each rating.
    link
        ``Gaussian()`` by default, which gives Vasicek's (2002) model. Defaults are its upper tail,
        so with ``Gumbel()`` they come in larger waves.
    random_seed
        The same seed gives the same result.
    progressbar
        Whether to show what is being done, once that takes a few seconds.

    Returns
    -------
    DefaultRates
        The posterior, which gives the risk of a book.

    Examples
    --------
    >>> import bayescop as bc
    >>> counts = {"BB": [2, 9, 1, 3, 0, 14, 4, 2], "B": [11, 30, 8, 15, 6, 41, 19, 12]}
    >>> rates = bc.fit_defaults(counts, {"BB": 400, "B": 300}, random_seed=1)
    >>> rates.summary().loc["probability", "estimate"].round(2).tolist()
    [0.02, 0.07]
    """
    link = Gaussian() if link is None else link
    if not isinstance(link, Family):
        raise TypeError(f"link must be a family, such as bayescop.Gumbel(), not {link!r}.")
    defaults, obligors = _read_counts(defaults, obligors)
    counts = DefaultCounts(link, defaults.to_numpy(), obligors.to_numpy())
    low, high = _BOUNDS.repeat(defaults.shape[1], axis=1)
    rng = np.random.default_rng(random_seed)
    with watching(progressbar):
        peaks = find_peaks(counts, [counts.start], (low, high), False, DEFAULT)
        posterior = draw_posterior(counts, peaks, Sampling.read(4, 1000), DEFAULT, rng)
    return DefaultRates(counts, defaults.columns, posterior.chains.pooled)


def _read_counts(defaults: Any, obligors: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """With the same labels, and with zeros where either is missing."""
    defaults = pd.DataFrame(defaults).astype(float)
    if isinstance(obligors, dict | pd.Series):
        obligors = pd.DataFrame(dict(obligors), defaults.index)
    elif not isinstance(obligors, pd.DataFrame):
        obligors = pd.DataFrame(np.broadcast_to(obligors, defaults.shape), *defaults.axes)
    for ours, theirs in zip(defaults.axes, obligors.axes, strict=True):
        if unmatched := ours.symmetric_difference(theirs, sort=False).tolist():
            raise ValueError(f"Only one of defaults and obligors has the label {unmatched[0]!r}.")
    obligors = obligors.reindex_like(defaults).astype(float)
    is_known = defaults.notna() & obligors.notna()
    defaults, obligors = defaults.where(is_known, 0), obligors.where(is_known, 0)
    is_wrong = (defaults % 1 != 0) | (defaults < 0) | (defaults > obligors) | np.isinf(obligors)
    for row, column in np.argwhere(is_wrong.to_numpy())[:1]:
        raise ValueError(
            f"Rating {defaults.columns.tolist()[column]!r} has {defaults.iat[row, column]:g} "
            f"defaults among {obligors.iat[row, column]:g} obligors in row {defaults.index[row]}. "
            "Give whole counts, not rates."
        )
    for rating in defaults.columns[obligors.sum() == 0].tolist()[:1]:
        raise ValueError(f"Rating {rating!r} has no obligors in any row. Drop it.")
    if len(defaults) < 2:
        raise ValueError("One period cannot show how defaults come together. Give several rows.")
    return defaults, obligors
