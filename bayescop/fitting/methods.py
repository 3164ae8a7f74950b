"""Which methods and likelihoods a copula has, and the objective behind each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bayescop.base.cells import can_take, why_no_cells
from bayescop.base.pairwise import FULL, PAIRWISE, PairwiseLikelihood, has_pairs
from bayescop.base.specification import Guess, Specification, UnknownValues
from bayescop.base.structure import KENDALL, SPEARMAN, CorrelationStructure, Structure
from bayescop.estimators.least_squares import LeastSquares, TwoStage
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import choose_start, maximum
from bayescop.estimators.moments import elliptical_correlations, spearman
from bayescop.estimators.objective import Objective
from bayescop.estimators.weights import (
    DIAGONAL,
    MOST_WEIGHTED,
    OPTIMAL,
    PLAIN,
    sample_weights,
    simulated_weights,
    suited,
)
from bayescop.inference.chains import Sampling
from bayescop.margins.scores import Scores
from bayescop.notices import listing
from bayescop.options import read_chains, read_choice, read_count

BAYESIAN = ("nuts", "laplace")
#: The method that maximises each likelihood. The Bayesian ones take the first that a copula has.
_MAXIMISERS = {FULL: "mpl", PAIRWISE: "pairwise", SPEARMAN: "wls", KENDALL: "wls"}
_SANDWICHES = {"ranks": "rank-based sandwich", "fitted margins": "two-stage sandwich"}
_MEASURES = {SPEARMAN: spearman, KENDALL: elliptical_correlations}
#: A region's edges are long, narrow ridges in the sampler's coordinates, where usual steps diverge.
_TARGET_ACCEPT_IN_A_REGION = 0.95
_OUR_SETTINGS = "blocking", "return_raw_trace", "zarr_store"


class Method(NamedTuple):
    """A method of fitting that a copula has. Only those that match correlations have weights."""

    name: str
    likelihood: str
    weights: str | None = None

    @classmethod
    def choose(
        cls,
        specification: Specification,
        rows: int,
        name: str,
        likelihood: str | None = None,
        weights: str | None = None,
        cells: int = 0,
    ) -> "Method":
        """From the arguments of `fit`, for rows that have up to so many cells."""
        structure = specification.structure
        kinds = _likelihoods_of(structure)
        if not kinds:
            raise ValueError(structure.traits.why_no_density)
        reason = f" {structure.traits.why_no_density}" if structure.traits.why_no_density else ""
        names = [*BAYESIAN, *(_MAXIMISERS[kind] for kind in kinds)]
        if _has_region(specification):
            names.remove("laplace")  # No normal curve suits a posterior that a region cuts off.
        if name not in names:
            raise ValueError(
                f"This copula has no method {name!r}. Its methods are {_quoted(names)}.{reason}"
            )
        if name in BAYESIAN:
            kinds = [kind for kind in kinds if kind != KENDALL] or kinds
        else:
            kinds = [kind for kind in kinds if _MAXIMISERS[kind] == name]
        if likelihood not in (None, *kinds):
            raise ValueError(
                f"With method={name!r}, this copula's likelihood can be {_quoted(kinds)}, "
                f"not {likelihood!r}.{reason}"
            )
        if weights is not None and name != "wls":
            raise TypeError(f'method={name!r} has no weights; they are for method="wls".')
        read_choice(weights, "weights", (None, PLAIN, DIAGONAL, OPTIMAL))
        likelihood = _first_that_takes(cells, structure, [likelihood] if likelihood else kinds)
        if likelihood in _MEASURES and name in BAYESIAN:
            weights = OPTIMAL
        elif likelihood == KENDALL:
            weights = weights or suited(rows, structure.dim * (structure.dim - 1) // 2)
        elif likelihood == SPEARMAN:
            weights = weights or PLAIN
        if weights == OPTIMAL and structure.dim > MOST_WEIGHTED:
            raise ValueError(
                f"The covariance of all pairs' correlations is too large beyond {MOST_WEIGHTED} "
                f'columns, and there are {structure.dim}. Use method="wls" with other weights.'
            )
        return cls(name, likelihood, weights)

    def check_options(self, priors: object, options: Mapping[str, Any]) -> None:
        """Refuse what the method would ignore."""
        if self.name not in BAYESIAN and priors:
            raise ValueError(
                f'method="{self.name}" takes no priors. Use "nuts" or "laplace", or drop them.'
            )
        known = ("draws", "chains") if self.name == "laplace" else ()
        strange = sorted(set(options) - set(known))
        if strange and self.name != "nuts":
            raise TypeError(f"method={self.name!r} has no option {_quoted(strange)}.")

    def prepare(
        self, specification: Specification, scores: Scores, guess: Guess
    ) -> tuple[Objective, Guess]:
        """The objective, and the best of the guess's starts."""
        if self.weights is None:
            objective = plain_objective(self.likelihood, specification, scores, guess.start)
            return objective, choose_start(objective, guess)
        measure = _MEASURES[self.likelihood]
        u = scores.u.to_numpy()
        # The data's own covariance would bias the estimate unless there were far more rows.
        simulated = self.weights == OPTIMAL and (self.likelihood == SPEARMAN or self.name != "wls")
        moments = measure(u)
        weights = sample_weights(moments, PLAIN if simulated else self.weights)
        squares = LeastSquares(specification, scores, moments, weights)
        guess = choose_start(squares, guess)
        if simulated:
            pilot = squares.coordinates.values_at(maximum(squares, guess.start)[0])
            arguments = specification.matrices(pilot)
            weights = simulated_weights(measure, specification.structure, arguments, u)
            squares = LeastSquares(specification, scores, moments, weights)
        # Degrees of freedom move no correlation, so the likelihood estimates them afterwards.
        scalars = sum(unknown.axis is None for unknown in specification.unknowns)
        if scalars:
            return TwoStage(squares, maximum(squares, guess.start)[0], scalars), guess
        return squares, guess

    def sampling(self, specification: Specification, options: Mapping[str, Any]) -> Sampling:
        """What a Bayesian method is to draw, from the user's options."""
        for theirs, ours in ("seed", "random_seed"), ("progress_bar", "progressbar"):
            if theirs in options:
                raise TypeError(f"fit has no option {theirs}=. Use {ours}=.")
        if options.get("sampler", "nuts") != "nuts":
            raise ValueError(f"fit runs nutpie's NUTS, not sampler={options['sampler']!r}.")
        if taken := [name for name in _OUR_SETTINGS if name in options]:
            raise TypeError(f"fit collects the chains itself, so it has no option {taken[0]}=.")
        rest = dict(options)
        if _has_region(specification):
            rest.setdefault("target_accept", _TARGET_ACCEPT_IN_A_REGION)
        if "tune" in rest:
            read_count(rest["tune"], "tune", 10)
        takes_curve = self.name == "laplace"
        shape = read_chains(rest.pop("chains", 4), rest.pop("draws", 1000), 2 if takes_curve else 4)
        return Sampling.read(*shape, takes_curve, **rest)

    def uncertainty(self, adjust: bool, scores: Scores) -> tuple[bool, str]:
        """Whether the sandwich is called for, and the words for the result."""
        source = scores.source
        posterior = {"nuts": "NUTS posterior", "laplace": "Laplace posterior"}.get(self.name)
        if self.likelihood in _MEASURES:  # The normal limit allows for the ranks already.
            measure = "Spearman's rho" if self.likelihood == SPEARMAN else "Kendall's tau"
            if posterior:
                is_clustered = adjust and scores.clusters is not None
                return (
                    is_clustered,
                    f"{posterior}, from the asymptotic normal likelihood of {measure}",
                )
            return True, f"WLS on {measure}, {self.weights} weights, rank-based sandwich"
        if self.likelihood == PAIRWISE:
            margins = f" and {source}" if adjust and source else ""
            if posterior:
                adjusted = f"adjusted for Godambe's curvature{margins}" if adjust else "unadjusted"
                return adjust, f"{posterior}, pairwise likelihood, {adjusted}"
            return True, f"Pairwise likelihood, sandwich for Godambe's information{margins}"
        if not (adjust and source):
            return False, f"{posterior}, unadjusted" if posterior else "MPL, inverse information"
        if posterior:
            return True, f"{posterior}, adjusted for {source}"
        return True, f"MPL, {_SANDWICHES.get(source, f'sandwich for {source}')}"


def _has_region(specification: Specification) -> bool:
    return any(unknown.region for unknown in specification.unknowns)


def _likelihoods_of(structure: Structure) -> list[str]:
    """The kinds that it has, the most informative first."""
    kinds = []
    if not structure.traits.why_no_density:
        kinds.append(FULL)
    if has_pairs(structure):
        kinds.append(PAIRWISE)
    if isinstance(structure, CorrelationStructure):
        kinds.append(structure.statistic)
    return kinds


def _first_that_takes(cells: int, structure: Structure, kinds: list[str]) -> str:
    """The first of some kinds of likelihood that takes rows with so many cells."""
    if not cells:
        return kinds[0]
    able = [FULL] if not structure.traits.why_no_density and can_take(structure, cells) else []
    if has_pairs(structure) and PairwiseLikelihood(structure).traits.takes_cells:
        able.append(PAIRWISE)
    if chosen := [kind for kind in kinds if kind in able]:
        return chosen[0]
    if FULL in able:
        raise ValueError(
            "Rank correlations do not allow for the ties of ordinal, mixed or censored margins. "
            'Use method="mpl", or a Bayesian one.'
        )
    mend = 'Or use method="pairwise".' if able else 'Or use the margin "ranks".'
    raise ValueError(f"{why_no_cells(structure, cells)} {mend}")


def plain_objective(
    likelihood: str, specification: Specification, scores: Scores, start: UnknownValues
) -> Objective:
    """The objective of a kind of likelihood. Correlations are matched with plain weights."""
    if likelihood in _MEASURES:
        method = Method("wls", likelihood, PLAIN)
        return method.prepare(specification, scores, Guess(dict(start), {}, []))[0]
    return Likelihood(specification, scores, likelihood == PAIRWISE)


def _quoted(names: Any) -> str:
    return listing(map(repr, names))
