"""Which methods and likelihoods a copula has, and the objective behind each."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from bayescop.bayes.samplers import laplace
from bayescop.core.composite import FULL, PAIRWISE, has_pairs
from bayescop.core.notices import listing
from bayescop.core.specification import Guess, Specification
from bayescop.core.structure import Matched, Structure
from bayescop.estimators.least_squares import MOST_WEIGHTED, SPEARMAN, LeastSquares
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import maximum, settle_rivals
from bayescop.estimators.objective import Objective
from bayescop.margins.scores import Scores

BAYESIAN = ("nuts", "laplace")
#: The method that maximises each likelihood. The Bayesian ones take the first that a copula has.
_MAXIMISERS = {FULL: "mpl", PAIRWISE: "pairwise", SPEARMAN: "wls"}
_WEIGHTS = ("plain", "optimal")


class Method(NamedTuple):
    """A way of fitting that a copula has."""

    name: str
    likelihood: str
    weights: str = "plain"

    @classmethod
    def choose(
        cls, structure: Structure, name: str, likelihood: str | None, weights: str | None
    ) -> "Method":
        """From the arguments of `fit`."""
        has = not structure.obstacle, has_pairs(structure), isinstance(structure, Matched)
        kinds = [kind for kind, present in zip(_MAXIMISERS, has, strict=True) if present]
        if not kinds:
            raise ValueError(structure.obstacle)
        reason = f" {structure.obstacle}" if structure.obstacle else ""
        if name not in (names := [*BAYESIAN, *(_MAXIMISERS[kind] for kind in kinds)]):
            raise ValueError(
                f"This copula has no method {name!r}. Its methods are {_quoted(names)}.{reason}"
            )
        kinds = [kind for kind in kinds if name in (*BAYESIAN, _MAXIMISERS[kind])]
        if likelihood not in (None, *kinds):
            raise ValueError(
                f"With method={name!r}, this copula's likelihood can be {_quoted(kinds)}, "
                f"not {likelihood!r}.{reason}"
            )
        if weights is not None and name != "wls":
            raise TypeError(f'method={name!r} has no weights; they are for method="wls".')
        if not isinstance(weights, str | None) or weights not in (None, *_WEIGHTS):
            raise ValueError(f"weights must be among {_quoted(_WEIGHTS)}, not {weights!r}.")
        likelihood = likelihood or kinds[0]
        optimal = weights == "optimal" or (likelihood == SPEARMAN and name in BAYESIAN)
        if optimal and structure.dim > MOST_WEIGHTED:
            raise ValueError(
                f"The covariance of all pairs' correlations is too large beyond {MOST_WEIGHTED} "
                f'columns, and there are {structure.dim}. Use method="wls" with plain weights.'
            )
        return cls(name, likelihood, _WEIGHTS[optimal])

    def check_options(self, priors: object, options: Mapping[str, Any]) -> None:
        """Refuse what the method would ignore."""
        if self.name not in BAYESIAN and priors:
            raise ValueError(
                f'method="{self.name}" takes no priors. Use "nuts" or "laplace", or drop them.'
            )
        known = inspect.signature(laplace).parameters if self.name == "laplace" else ()
        if self.name != "nuts" and (strange := sorted(set(options) - {"progressbar", *known})):
            raise TypeError(f"method={self.name!r} has no option {_quoted(strange)}.")

    def prepare(
        self, specification: Specification, scores: Scores, guess: Guess
    ) -> tuple[Objective, Guess]:
        """The objective, and the best of the guess's starts."""
        objective = plain_objective(self.likelihood, specification, scores)
        guess = settle_rivals(objective, guess)
        if self.weights == "optimal":
            pilot = objective.coordinates.filling(maximum(objective, guess.start)[0])
            objective = LeastSquares(specification, scores, pilot)
        return objective, guess

    def uncertainty(self, adjust: bool, source: str | None) -> tuple[bool, str]:
        """Whether the sandwich is called for, and the words for the result."""
        posterior = {"nuts": "NUTS posterior", "laplace": "Laplace posterior"}.get(self.name)
        if self.likelihood == SPEARMAN:  # The normal limit allows for the ranks already.
            if posterior:
                return (
                    False,
                    f"{posterior}, from the asymptotic normal likelihood of Spearman's rho",
                )
            return True, f"WLS on Spearman's rho, {self.weights} weights, rank-based sandwich"
        if self.likelihood == PAIRWISE:
            margins = f" and {source}" * bool(adjust and source)
            if posterior:
                adjusted = f"adjusted for Godambe's curvature{margins}" if adjust else "unadjusted"
                return adjust, f"{posterior}, pairwise likelihood, {adjusted}"
            return True, f"Pairwise likelihood, sandwich for Godambe's information{margins}"
        if not (adjust and source):
            return False, f"{posterior}, unadjusted" if posterior else "MPL, inverse information"
        if posterior:
            return True, f"{posterior}, adjusted for {source}"
        return True, f"MPL, {'rank-based' if source == 'ranks' else 'two-stage'} sandwich"


def plain_objective(likelihood: str, specification: Specification, scores: Scores) -> Objective:
    """That of a kind of likelihood; for the correlations' kind, with plain weights."""
    if likelihood == SPEARMAN:
        return LeastSquares(specification, scores)
    return Likelihood(specification, scores, likelihood == PAIRWISE)


def _quoted(names: Any) -> str:
    return listing(map(repr, names))
