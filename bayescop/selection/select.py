"""Choose every link's family and rotation, in turns with fits of the whole copula."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescop.copulas.bi_factor import BiFactorCopula
from bayescop.copulas.columns import Groups, group_numbers
from bayescop.copulas.factor import FactorCopula
from bayescop.copulas.latent import Completer, Known, factor_columns
from bayescop.copulas.layer import read_families
from bayescop.copulas.nested_factor import NestedFactorCopula
from bayescop.core.axes import VARIABLE
from bayescop.core.by_column import per_column
from bayescop.core.copula import BaseCopula, Seed, specify
from bayescop.core.notices import FitWarning, warn
from bayescop.core.options import read_choice
from bayescop.core.parallel import Workers
from bayescop.core.points import ends_of
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import maximum
from bayescop.families.base import Family
from bayescop.families.bb1 import BB1
from bayescop.families.block import FamilyBlock
from bayescop.families.clayton import Clayton
from bayescop.families.frank import Frank
from bayescop.families.gaussian import Gaussian
from bayescop.families.gumbel import Gumbel
from bayescop.families.student_t import StudentT
from bayescop.fitting.record import evidence_of
from bayescop.kernels.formula import Array
from bayescop.kernels.threads import chunks
from bayescop.margins.scores import Margins, Scores, to_scores
from bayescop.selection.ratio import Step, log_conditional, try_family

_FAMILIES = Gaussian, StudentT, Frank, Gumbel, Clayton, BB1
#: The names of each structure's layers.
_LAYERS = {
    "one-factor": ("layer1",),
    "two-factor": ("layer1", "layer2"),
    "bi-factor": ("common", "specific"),
    "nested": ("between", "within"),
}
_ROUNDS, _DRAWS, _CHUNK = 4, 12, 2000

Choice = list[list[Family]]


def select(
    data: Any,
    structure: str = "one-factor",
    groups: Any = None,
    *,
    families: Sequence[Family | type[Family]] = _FAMILIES,
    margins: Margins = "ranks",
    criterion: str = "bic",
    random_seed: Seed = 0,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> BaseCopula:
    """Choose the family and rotation of each link, and return a copula for `bayescop.fit`.

    The result's `evidence` has a row per link: the chosen `family`, its `tau`, and for every
    candidate how much worse the whole model's criterion would be with it. A gap below about 2 is
    no real preference.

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
        instance, such as ``bc.StudentT(nu=4)``, for itself.
    margins
        As in `bayescop.fit`.
    criterion
        ``"bic"`` or ``"aic"``.
    random_seed
        For the draws of the factors that the comparisons rest on.
    n_jobs, progressbar
        How many of joblib's workers share the work, and whether to show it if it is slow.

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
    candidates, scores = _read_candidates(families), to_scores(data, margins)
    for message in scores.doubts():
        warn(message, FitWarning)
    grouped = None if groups is None else Groups.read(groups).for_columns(scores.u.columns)
    if grouped:
        per_column(grouped.of_column, scores.u.columns, "groups")
    penalty = np.log(len(scores.u)) if criterion == "bic" else 2
    rng = np.random.default_rng(random_seed)
    search = _Search(
        scores, structure, grouped, candidates, penalty, rng, Workers(n_jobs, progressbar)
    )
    rounds = [search.round([[Gaussian()] * len(labels) for labels in search.labels])]
    while len(rounds) < _ROUNDS and repr(rounds[-1].found) not in (repr(r.fitted) for r in rounds):
        rounds.append(search.round(rounds[-1].found))
    # A search that has not settled ends with the changes that its best model asks for.
    best = min(rounds[1:] or rounds, key=lambda own: own.criterion)
    copula = search.build(best.found)
    copula.__dict__.update(evidence=best.evidence, _selected_for=tuple(scores.u.columns))
    return copula


def _read_candidates(families: Any) -> list[tuple[Family, bool]]:
    """Each with whether it is one of a class's rotations."""
    found = []
    for family in families if isinstance(families, list | tuple) else [families]:
        if isinstance(family, type) and issubclass(family, Family):
            plain: Any = family
            rotations = [0] if family._reflects or not family._parameters else [0, 180, 90, 270]
            found += [(plain(rotation=r) if r else plain(), len(rotations) > 1) for r in rotations]
        else:
            found.append((family, False))
    if not found:
        raise ValueError("families is empty; give at least one, such as bc.Gumbel.")
    for family, _ in found:
        read_families(family)
        if family._link.obstacle:
            raise ValueError(family._link.obstacle)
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
    candidates: list[tuple[Family, bool]]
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

    def round(self, choice: Choice) -> _Round:
        """Fit a choice, draw its factors, and find the best family for each link given those."""
        specification = specify(self.build(choice), self.scores.u.shape[1])
        likelihood = Likelihood(specification, self.scores)
        x = maximum(likelihood, specification.guess(evidence_of(self.scores)).start)[0]
        point, points = likelihood.coordinates.filling(x), self.scores.logits
        unknown = np.full((len(points), len(factor_columns(specification.structure))), np.nan)
        known = Known(specification.structure, specification.matrices(point), points, unknown)
        parts = (
            known.rows(np.arange(len(points))[at]) for at in chunks(len(points), _CHUNK / _DRAWS)
        )
        factors = np.vstack([Completer(self.rng).complete(part, _DRAWS)[1] for part in parts])
        factors = factors.T.reshape(-1, len(points), _DRAWS)

        found, table = [list(layer) for layer in choice], {}
        blocks = [block for block in specification.blocks if isinstance(block, FamilyBlock)]
        chains, tasks = self._chains(factors), []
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
                found[layer][j], table[layer, j] = family, row
        keys = sorted(table)
        index = [(_LAYERS[self.structure][layer], self.labels[layer][j]) for layer, j in keys]
        evidence = pd.DataFrame(
            [table[key] for key in keys],
            pd.MultiIndex.from_tuples(index, names=["layer", VARIABLE]),
        )
        criterion = self.penalty * len(x) - 2 * likelihood.total(x)[0]
        return _Round(
            choice, criterion, found, evidence.droplevel(0) if len(choice) == 1 else evidence
        )

    def _chains(self, factors: Array) -> list[tuple[list[Array], list[tuple[int, int, Array]]]]:
        """Each linked variable's ends, with the layer, position and factor of each of its links."""
        ends, ordinal = ends_of(self.scores.logits), self.scores.ordinal
        numbers = group_numbers(self.groups.members) if self.groups else [0] * len(ordinal)
        chains = []
        for j, number in enumerate(numbers):
            places = [(0, j, factors[0])] * (self.structure != "nested")
            if self.structure != "one-factor":
                places.append((1, j, factors[1 + number]))
            chains.append(([end[:, [j]] for end in ends[: 1 + ordinal[j]]], places))
        if self.structure == "nested":
            chains += [([v], [(0, group, factors[0])]) for group, v in enumerate(factors[1:])]
        return chains


def _choose_links(
    candidates: list[tuple[Family, bool]], penalty: float, chain: tuple[list[Array], list[Step]]
) -> list[tuple[Family, dict[str, Any]]]:
    """For each of one variable's links in turn, the best candidate and its row of the evidence."""
    (ends, steps), chosen = chain, []
    base = log_conditional(ends, steps)
    for at, (link, values, _) in enumerate(steps):
        tau = float(np.ravel(link.tau(values))[0])
        trials = [
            try_family(family, ends, steps, at, base, tau)
            for family, rotated in candidates
            if not rotated or family._link.signed or family._link.direction * tau >= 0
        ]
        criteria = np.array([penalty * own.parameters - 2 * own.gain for own in trials])
        family, steps[at], *_ = trials[int(np.argmin(criteria))]
        row = {"family": _name(family), "tau": np.ravel(steps[at].link.tau(steps[at].values))[0]}
        gaps = zip((_name(own.family) for own in trials), criteria - criteria.min(), strict=True)
        chosen.append((family, row | dict(gaps)))
    return chosen


def _name(family: Family) -> str:
    return str(family._link) if all(value is None for value in family._values) else repr(family)
