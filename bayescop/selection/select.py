"""Choose every link's family and rotation, in turns with fits of the whole copula."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayescop.arrays import Array
from bayescop.base.axes import VARIABLE
from bayescop.base.conditional import (
    KnownValues,
    complete,
)
from bayescop.base.copula import BaseCopula, Seed, specify, with_evidence
from bayescop.base.points import ends_of
from bayescop.copulas.bi_factor import BiFactorCopula
from bayescop.copulas.building_blocks.groups import Groups, group_numbers
from bayescop.copulas.building_blocks.layer import read_families
from bayescop.copulas.factor.copula import FactorCopula
from bayescop.copulas.nested_factor.copula import NestedFactorCopula
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import choose_rotation, maximum
from bayescop.families.gaussian import Gaussian
from bayescop.families.links.block import FamilyBlock
from bayescop.families.links.candidates import candidate_families, is_customary, rotations_of
from bayescop.families.links.family import Family, link_of
from bayescop.margins.reading import Margins, to_scores
from bayescop.margins.scores import Scores, summarise_data
from bayescop.margins.words import doubts_about
from bayescop.notices import FitWarning, warn
from bayescop.options import read_choice
from bayescop.selection.likelihood_ratio import Step, log_conditional, try_family
from bayescop.tables.columns import per_column
from bayescop.threads import chunks
from bayescop.workers import Workers

#: Among the default candidates, one that is not customary must win by so much of the criterion.
_HANDICAP = 6
#: The names of each structure's layers.
_LAYERS = {
    "one-factor": ("layer1",),
    "two-factor": ("layer1", "layer2"),
    "bi-factor": ("common", "specific"),
    "nested": ("between", "within"),
}
_ROUNDS = 4
_DRAWS = 12
_CHUNK = 2000

Choice = list[list[Family]]


def select(
    data: Any,
    structure: str = "one-factor",
    groups: Any = None,
    *,
    families: Sequence[Family | type[Family]] | None = None,
    margins: Margins = "auto",
    criterion: str = "bic",
    random_seed: Seed = 0,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> BaseCopula:
    """Choose the family and rotation of each link, and return a copula for `bayescop.fit`.

    The result's `evidence` has a row per link: the chosen `family`, its `tau`, and for every
    candidate how much worse the whole model's criterion would be with it. A gap below about 2 is
    no real preference. The last column is the `probability` of the choice, among the candidates.

    Parameters
    ----------
    data
        A table with one row per observation.
    structure
        ``"one-factor"``, ``"two-factor"``, ``"bi-factor"`` or ``"nested"``.
    groups
        For the last two, a label per column, as a list or as a dict by column name.
    families
        The candidates. A class, such as ``bc.Joe``, stands for its rotations of the right sign; an
        instance, such as ``bc.StudentT(nu=4)``, for itself. By default they are all built-in
        families that have a density and can be strongly dependent. Some of those are near twins,
        so Gaussian, t, Frank, Gumbel, Clayton and BB1 are kept unless another gains more than 6.
    margins
        As in `bayescop.fit`.
    criterion
        ``"bic"`` or ``"aic"``.
    random_seed
        For the draws of the factors that the comparisons rest on.
    n_jobs, progressbar
        How many of joblib's workers share the work, and whether to show it if it is slow.

    Returns
    -------
    copula
        The chosen links, with their parameters left out.

    Examples
    --------
    >>> import bayescop as bc
    >>> truth = bc.FactorCopula([bc.Gumbel(2), bc.Clayton(2), bc.Frank(6)] * 2)
    >>> copula = bc.select(truth.rvs(1000, 1), families=[bc.Gumbel, bc.Clayton, bc.Frank])
    >>> copula.evidence["family"].tolist()[:3]
    ['Gumbel', 'Clayton', 'Frank']
    """
    read_choice(structure, "structure", tuple(_LAYERS))
    read_choice(criterion, "criterion", ("bic", "aic"))
    if (groups is None) == (structure in ("bi-factor", "nested")):
        need = "needs groups, a label per column" if groups is None else "takes no groups"
        raise ValueError(f"structure={structure!r} {need}.")
    candidates = _read_candidates(families)
    scores = to_scores(data, margins)
    for message in doubts_about(scores, data):
        warn(message, FitWarning)
    groups = scores.coding.per_variable(groups, "groups")
    grouped = None if groups is None else Groups.read(groups).for_columns(scores.u.columns)
    if grouped:
        per_column(grouped.of_column, scores.u.columns, "groups")
    penalty = np.log(len(scores.u)) if criterion == "bic" else 2
    rng = np.random.default_rng(random_seed)
    workers = Workers(n_jobs, progressbar)
    search = _Search(scores, structure, grouped, candidates, penalty, rng, workers)
    rounds = list(islice(search.rounds(), _ROUNDS))
    # A search that has not settled ends with the changes that its best model asks for.
    best = min(rounds[1:] or rounds, key=lambda own: own.criterion)
    return search.selected(best)


def successive_selections(
    scores: Scores,
    structure: str,
    groups: Groups | None,
    families: Sequence[type[Family]],
    rng: np.random.Generator,
) -> Iterator[BaseCopula]:
    """`select` by BIC for fitted margins: the choice after each round, until it settles."""
    penalty = np.log(len(scores.u))
    search = _Search(scores, structure, groups, _read_candidates(families), penalty, rng, Workers())
    return map(search.selected, search.rounds())


class _Candidate(NamedTuple):
    """A family to try. One of a class's rotations is tried only where its sign is right."""

    family: Family
    is_one_rotation: bool
    handicap: float

    def suits(self, tau: float) -> bool:
        link = link_of(self.family)
        return not self.is_one_rotation or link.signed or link.direction * tau >= 0


def _read_candidates(families: Any) -> list[_Candidate]:
    by_default = families is None
    if by_default:
        families = candidate_families()
    found = []
    for family in families if isinstance(families, list | tuple) else [families]:
        if isinstance(family, type) and issubclass(family, Family):
            rotations = rotations_of(family)
            handicap = _HANDICAP if by_default and not is_customary(family) else 0
            found += [
                _Candidate(family(rotation=r), len(rotations) > 1, handicap) for r in rotations
            ]
        else:
            found.append(_Candidate(family, False, 0))
    if not found:
        raise ValueError("families is empty; give at least one, such as bc.Gumbel.")
    for candidate in found:
        read_families(candidate.family)
        if reason := link_of(candidate.family).why_no_density:
            raise ValueError(reason)
    return found


class _Round(NamedTuple):
    """A choice that was fitted, its criterion, and the choice that it leads to."""

    fitted: Choice
    criterion: float
    found: Choice
    evidence: pd.DataFrame


@dataclass(frozen=True)
class _Search:
    scores: Scores
    structure: str
    groups: Groups | None
    candidates: list[_Candidate]
    penalty: float
    rng: np.random.Generator
    workers: Workers

    @property
    def labels(self) -> list[list[Any]]:
        """What each layer links."""
        layers = [self.scores.u.columns.tolist()] * len(_LAYERS[self.structure])
        return (
            [self.groups.labels, layers[1]]
            if self.groups and self.structure == "nested"
            else layers
        )

    def build(self, choice: Choice) -> BaseCopula:
        """The copula, with its parameters left out."""
        if self.groups is None:
            return FactorCopula(*choice)
        kind = BiFactorCopula if self.structure == "bi-factor" else NestedFactorCopula
        return kind(choice[0], choice[1], self.groups)

    def rounds(self) -> Iterator[_Round]:
        """From Gaussian links on, until a choice comes back."""
        choice: Choice = [[Gaussian()] * len(labels) for labels in self.labels]
        fitted = set[str]()
        while repr(choice) not in fitted:
            fitted.add(repr(choice))
            yield (last := self.round(choice))
            choice = last.found

    def selected(self, own: _Round) -> BaseCopula:
        """What a round leads to, with its evidence."""
        return with_evidence(self.build(own.found), own.evidence, self.scores.u.columns)

    def round(self, choice: Choice) -> _Round:
        """Fit a choice, draw its factors, and find the best family for each link given those."""
        specification = specify(self.build(choice), self.scores.u.shape[1])
        likelihood = Likelihood(specification, self.scores).roughly()
        guess = choose_rotation(likelihood, specification.guess(summarise_data(self.scores)))
        x, _ = maximum(likelihood, guess.start, rough=True)
        point = likelihood.coordinates.values_at(x)
        points = self.scores.logits
        known = KnownValues.of(specification.structure, specification.matrices(point), points)
        parts = (
            known.rows(np.arange(len(points))[at]) for at in chunks(len(points), _CHUNK / _DRAWS)
        )
        factors = np.vstack([complete(self.rng, part, _DRAWS).factors for part in parts])
        factors = factors.T.reshape(-1, len(points), _DRAWS)

        found = [list(layer) for layer in choice]
        table = {}
        blocks = [block for block in specification.blocks if isinstance(block, FamilyBlock)]
        chains = self._chains(factors)
        tasks = []
        for ends, places in chains:
            rows = ~np.isnan(ends[0][:, 0])
            steps = [
                Step(blocks[layer].links[j], [a[j] for a in blocks[layer].values(point)], v[rows])
                for layer, j, v in places
            ]
            tasks.append(([end[rows] for end in ends], steps))
        choose = partial(_choose_links, self.candidates, self.penalty)
        for (_, places), chosen in zip(
            chains, self.workers.map(choose, tasks, "Links"), strict=True
        ):
            for (layer, j, _), (family, row) in zip(places, chosen, strict=True):
                found[layer][j] = family
                table[layer, j] = row
        keys = sorted(table)
        index = [(_LAYERS[self.structure][layer], self.labels[layer][j]) for layer, j in keys]
        evidence = pd.DataFrame(
            [table[key] for key in keys],
            pd.MultiIndex.from_tuples(index, names=["layer", VARIABLE]),
        )
        evidence["probability"] = evidence.pop("probability")
        criterion = self.penalty * len(x) - 2 * likelihood.value(x)
        return _Round(
            choice, criterion, found, evidence.droplevel(0) if len(choice) == 1 else evidence
        )

    def _chains(self, factors: Array) -> list[tuple[list[Array], list[tuple[int, int, Array]]]]:
        """Each linked variable's ends, with the layer, position and factor of each of its links."""
        ends = ends_of(self.scores.logits)
        has_cells = self.scores.has_cells
        numbers = group_numbers(self.groups.members) if self.groups else [0] * len(has_cells)
        chains = []
        for j, number in enumerate(numbers):
            places = [] if self.structure == "nested" else [(0, j, factors[0])]
            if self.structure != "one-factor":
                places.append((1, j, factors[1 + number]))
            chains.append(([end[:, [j]] for end in ends[: 1 + has_cells[j]]], places))
        if self.structure == "nested":
            chains += [([v], [(0, group, factors[0])]) for group, v in enumerate(factors[1:])]
        return chains


def _choose_links(
    candidates: list[_Candidate], penalty: float, chain: tuple[list[Array], list[Step]]
) -> list[tuple[Family, dict[str, Any]]]:
    """For each of one variable's links in turn, the best candidate and its row of the evidence."""
    ends, steps = chain
    chosen = []
    base = log_conditional(ends, steps)
    for at, (link, values, _) in enumerate(steps):
        tau = float(np.ravel(link.tau(values))[0])
        suited = [candidate for candidate in candidates if candidate.suits(tau)]
        trials = [try_family(own.family, ends, steps, at, base, tau) for own in suited]
        criteria = np.array([penalty * own.parameters - 2 * own.gain for own in trials])
        chances = softmax(-(criteria + [own.handicap for own in suited]) / 2)
        best = int(chances.argmax())
        family = trials[best].family
        steps[at] = trials[best].step
        row = {"family": _name(family), "tau": np.ravel(steps[at].link.tau(steps[at].values))[0]}
        gaps = zip((_name(own.family) for own in trials), criteria - criteria[best], strict=True)
        chosen.append((family, row | dict(gaps) | {"probability": chances[best]}))
    return chosen


def _name(family: Family) -> str:
    link = link_of(family)
    left_out = all(getattr(family, parameter.name) is None for parameter in link.parameters)
    return str(link) if left_out else repr(family)
