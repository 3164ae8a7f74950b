"""Which models a search tries: quick ones first, and then what those make promising."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from bayescop.arrays import Indices
from bayescop.base.copula import BaseCopula, specify
from bayescop.base.corners import column_directions
from bayescop.copulas.building_blocks.groups import Groups, group_numbers
from bayescop.copulas.building_blocks.loadings import Loadings
from bayescop.copulas.dynamic import Dynamic
from bayescop.copulas.elliptical import EllipticalFactorCopula
from bayescop.copulas.elliptical.common_shock import CommonShock
from bayescop.copulas.elliptical.copula import degrees_of_freedom
from bayescop.copulas.elliptical.partials import CANONICAL
from bayescop.copulas.elliptical.skewed import Skewed
from bayescop.copulas.factor import FactorCopula
from bayescop.copulas.mixture import MixtureCopula
from bayescop.families.bb1 import BB1
from bayescop.families.clayton import Clayton
from bayescop.families.frank import Frank
from bayescop.families.gaussian import Gaussian
from bayescop.families.gumbel import Gumbel
from bayescop.families.independence import Independence
from bayescop.families.links.block import FamilyBlock
from bayescop.families.links.family import Family, link_of
from bayescop.families.multivariate.elliptical import elliptical_tau
from bayescop.families.student_t import StudentT
from bayescop.progress import begin
from bayescop.selection.discovery.gaussian import (
    GroupSearch,
    criterion,
    free_loglik,
    gaussian_loglik,
    partition_choices,
    screening_correlation,
)
from bayescop.selection.discovery.mirrors import for_each_column, mirrored
from bayescop.selection.discovery.trials import Trial, Trials
from bayescop.selection.select import successive_selections
from bayescop.tables.times import read_dates

#: Beyond this many parameters, a posterior takes too long.
_MOST_PARAMETERS = 1000
_MOST_FACTORS = 12
#: From so many degrees of freedom, the Gaussian copula is tried too.
_NEARLY_NORMAL = 20
#: Each parameter of a mixture needs so many values of the table.
_VALUES_PER_PARAMETER = 100
#: The most that a mixture's curvature may be reckoned to take.
_MOST_SECONDS = 30
#: Up to so many values times factors, a model is also tried with moving loadings.
_MOST_MOVING = 2e6
#: Up to so many values, links are chosen for two levels, and an inner copula is tried.
_MOST_LINKED = 200_000
#: What links gain over a Gaussian copula may grow by this factor in a richer structure; and by
#: the second from one such structure to the next.
_OPTIMISM = 1.5
_LATER_OPTIMISM = 1.15
#: No family gains more than this share of what Gaussian links gain over independence. If that
#: cannot win, links of two parameters are spared cells and a tau beyond the second: both are slow.
_MOST_LINK_GAIN = 0.5
_STRONG_TAU = 0.9
_FAMILIES = Gaussian, StudentT, Frank, Gumbel, Clayton, BB1
#: Those that are tried for all columns at once.
_USUAL_LINKS: list[Family] = [
    StudentT(),
    Frank(),
    *(family(rotation=angle) for family in (Gumbel, Clayton, BB1) for angle in (0, 180)),
]


class Grouping(NamedTuple):
    """A label per column; and the words for them, and the cost of their search."""

    labels: tuple[Any, ...]
    words: str
    choices: float


class Search:
    """`run` fills the trials. `grouping` holds the best groups that it has found."""

    def __init__(
        self, trials: Trials, groups: Groups | None, rotation: str, rng: np.random.Generator
    ) -> None:
        self._rotation = rotation
        self._trials = trials
        self._groups = groups
        self._rng = rng
        self._rows = trials.summary.rows
        self._dim = len(trials.summary.names)
        self._has_cells = bool(trials.scores.cells.any())
        self._correlation = screening_correlation(trials.scores.logits)
        covariates = trials.scores.covariates
        #: Regimes and moving loadings would stand in for what the covariates are to explain.
        self._is_explained = bool(covariates and covariates.dependence)
        self._directions = column_directions(trials.summary.correlation)
        self.grouping: Grouping | None = None

    def run(self) -> None:
        """Try all that may win."""
        if self._dim == 2:
            self._try_pairs()
            self._try_independence()
            return
        # The two are one model. Cells take far less time in the first form.
        normal = EllipticalFactorCopula(factors=1) if self._has_cells else FactorCopula(Gaussian())
        gaussian = self._attempt("Gaussian, 1 factor", normal)
        independence = self._try_independence()
        groupings = self._find_groups()
        elliptical = self._try_elliptical(groupings)
        student = self._try_free(1)
        if not (gaussian and independence and elliptical and student):
            return
        link_gain = self._try_one_factor_links(gaussian, independence)
        self._try_mixtures(elliptical)
        self._try_links(groupings, link_gain, max(gaussian.criterion - student.criterion, 0))

    def _attempt(
        self,
        name: str,
        copula: BaseCopula,
        grouping: Grouping | None = None,
        after: Trial | None = None,
    ) -> Trial | None:
        source = grouping or after
        groups = grouping.labels if grouping else after and after.groups
        return self._trials.attempt(name, copula, source.choices if source else 0, groups, after)

    def _criterion(self, loglik: float, parameters: int, choices: float = 0) -> float:
        return criterion(loglik, parameters, choices, self._rows, self._dim)

    def _try_independence(self) -> Trial | None:
        """It is no rival if the dependence is to move, since that may cancel over the rows."""
        trial = self._attempt("independence", Independence())
        return self._trials.done.pop() if trial and self._is_explained else trial

    def _try_pairs(self) -> None:
        for link in Gaussian(), *_USUAL_LINKS:
            family = mirrored(link, *self._directions)
            self._attempt(repr(family), family)

    def _try_one_factor_links(self, gaussian: Trial, independence: Trial) -> float:
        """The most that they gain in the criterion over Gaussian ones."""
        dependence = independence.criterion - gaussian.criterion
        is_hopeless = (
            gaussian.criterion - _MOST_LINK_GAIN * dependence > self._trials.best.criterion
        )
        links = _USUAL_LINKS[: 1 if self._trials.scores.u.size > _MOST_LINKED else None]
        if is_hopeless and (self._has_cells or self._has_strong_link):
            links = [link for link in links if len(link_of(link).parameters) == 1]
        copulas = {
            repr(link): FactorCopula(for_each_column(link, self._directions)) for link in links
        }
        tried = [self._attempt(f"{link} links, 1 factor", x) for link, x in copulas.items()]
        return max(gaussian.criterion - (_best(tried) or gaussian).criterion, 0)

    @property
    def _has_strong_link(self) -> bool:
        """Whether one factor has such a Gaussian link. Integrals are then slow."""
        gaussian = self._trials.done[0]
        (loadings,) = gaussian.joint.plain.matrices(gaussian.point)
        return bool(elliptical_tau(abs(loadings).max()) > _STRONG_TAU)

    def _find_groups(self) -> dict[str, list[Grouping]]:
        """By structure: the user's groups, and any better ones."""
        begin("Groups")
        one_factor = self._criterion(free_loglik(self._correlation, 1, self._rows), self._dim)
        given = []
        if self._groups and len(self._groups.labels) > 1:
            given = [Grouping(self._groups.of_column, "your groups", 0)]
            self.grouping = given[0]
        found = {}
        least = one_factor
        for structure, has_common in ("nested", False), ("bi-factor", True):
            search = GroupSearch(self._correlation, self._rows, has_common)
            if self._groups and given:
                partition = search.refine(np.array(group_numbers(self._groups.members)))
            else:
                partition = search.best()
            found[structure] = list(given)
            if partition and partition.criterion < one_factor:
                own = self._grouping(partition.numbers, bool(given))
                if not given or own.labels != given[0].labels:
                    found[structure].append(own)
                if partition.criterion < least and not given:
                    least, self.grouping = partition.criterion, own
        return found

    def _grouping(self, numbers: Indices, is_from_given: bool) -> Grouping:
        count = len(set(numbers.tolist()))
        if self._groups and is_from_given:
            labels = tuple(self._groups.labels[number] for number in numbers)
            moved = sum(a != b for a, b in zip(labels, self._groups.of_column, strict=True))
            choices = min(moved * np.log(self._dim * count), partition_choices(numbers))
            return Grouping(labels, f"your groups with {moved} moved", choices)
        order = list(dict.fromkeys(numbers.tolist()))
        labels = tuple(1 + order.index(number) for number in numbers)
        return Grouping(labels, f"{count} groups", partition_choices(numbers))

    def _free_factors(self) -> dict[int, float]:
        """The Gaussian criterion by the number of factors, until it has twice failed to fall."""
        found = dict[int, float]()
        for factors in range(1, 1 + _MOST_FACTORS):
            parameters = self._parameters(factors)
            is_past = found and min(found, key=found.__getitem__) < factors - 2
            is_too_many = factors > 1 and parameters > _MOST_PARAMETERS
            if degrees_of_freedom(self._dim, factors) < 0 or is_past or is_too_many:
                break
            loglik = free_loglik(self._correlation, factors, self._rows)
            found[factors] = self._criterion(loglik, parameters)
        return found

    def _parameters(self, factors: int) -> int:
        return self._dim * factors - factors * (factors - 1) // 2

    def _free(self, factors: int, nu: float | None = None) -> tuple[BaseCopula, str]:
        """A copula with so many free factors, and its name."""
        words = "1 factor" if factors == 1 else f"{factors} factors"
        rotation = self._rotation if factors > 1 else CANONICAL
        copula = EllipticalFactorCopula(factors=factors, nu=nu, rotation=rotation)
        return copula, f"{'Gaussian' if nu else 't'}, {words}"

    def _try_free(
        self, factors: int, nu: float | None = None, after: Trial | None = None
    ) -> Trial | None:
        copula, name = self._free(factors, nu)
        return self._attempt(name, copula, after=after)

    def _try_grouped(self, structure: str, grouping: Grouping) -> Trial | None:
        copula = EllipticalFactorCopula(nu=None, groups=grouping.labels, structure=structure)
        return self._attempt(f"t, {structure}, {grouping.words}", copula, grouping)

    def _fewest_factors(self, screen: dict[int, float]) -> Trial | None:
        """The t copula with the fewest free factors that is within noise of the best of those.

        A factor that fits only noise gains about its penalty, and makes the posterior slow to draw.
        """
        tried = dict[int, Trial]()
        # With cells, a Gaussian copula is five times as quick, and so chooses the number.
        nu = np.inf if self._has_cells else None
        # The screen asks for too many factors, since heavy tails add noise to correlations.
        factors = min(screen, key=lambda count: screen[count] + self._parameters(count))
        while factors not in tried and factors in screen and (trial := self._try_free(factors, nu)):
            tried[factors] = trial
            fewest = self._simplest_near_best(tried.values())
            goes_down = fewest is tried[min(tried)] and min(tried) > 1
            factors = min(tried) - 1 if goes_down else max(tried) + (fewest is tried[max(tried)])
        if not tried:
            return None
        fewest = self._simplest_near_best(tried.values())
        factors = next(count for count, trial in tried.items() if trial is fewest)
        return self._try_free(factors, after=fewest)

    def _simplest_near_best(self, trials: Collection[Trial]) -> Trial:
        best = _best(trials)
        assert best
        near = []
        for trial in trials:
            gap = self._trials.gap(trial, best)
            # A Gaussian copula takes a heavy tail for further factors, so those cost it more.
            spared = self._has_cells * (len(best.x) - len(trial.x))
            near += [trial] * bool(gap._replace(size=gap.size - spared).is_within_noise)
        return min(near, key=lambda trial: len(trial.x))

    def _try_elliptical(self, groupings: dict[str, list[Grouping]]) -> Trial | None:
        """The best that does not move in time."""
        screen = self._free_factors()
        tried = [self._try_free(1)]
        for structure in "nested", "correlated", "bi-factor":
            for grouping in groupings.get(structure, groupings["nested"]):
                if structure != "nested" or len(set(grouping.labels)) > 2:
                    tried.append(self._try_grouped(structure, grouping))
        tried.append(self._fewest_factors(screen))
        factor_model = _best(tried)
        pairs = self._dim * (self._dim - 1) // 2
        whole = gaussian_loglik(self._correlation, self._correlation, self._rows)
        if (
            pairs <= _MOST_PARAMETERS
            # The data show no correlation between a nominal column's own variables.
            and not self._trials.scores.coding.questioned
            and self._criterion(whole, pairs) < min(screen.values()) + pairs / 4
        ):
            tried.append(self._attempt("t, free matrix", StudentT(corr="estimate")))
        best = _best(tried)
        if not (best and factor_model):
            return None
        static = [self._try_shapes(factor_model), self._try_shock(factor_model)]
        dates = read_dates(self._trials.scores.u.index)
        is_series = dates is not None and dates.is_monotonic_increasing and dates.is_unique
        if is_series and not self._is_explained:
            leader = _best(static)
            if leader is static[1] and not factor_model.groups:
                # The shock's own loadings do not move, so one more factor beneath it pays.
                leader = self._try_shock(factor_model, spared=0)
            self._try_moving(leader if leader and _has_loadings(leader) else static[0])
        return _best([*static, self._try_shapes(best)])

    def _try_moving(self, static: Trial | None) -> None:
        assert static
        if self._trials.scores.u.size * static.joint.plain.blocks[0].arity <= _MOST_MOVING:
            self._attempt(f"dynamic {static.name}", Dynamic(static.copula), after=static)

    def _try_shock(self, student: Trial, spared: int = 1) -> Trial | None:
        """With a common shock in place of so many of a t copula's factors. Cells are slow."""
        copula: Any = student.copula
        beneath: BaseCopula
        if copula.groups:
            structure = "nested" if copula.structure == "bi-factor" else copula.structure
            structure = "correlated" if len(set(copula.groups)) == 2 else structure
            beneath = EllipticalFactorCopula(nu=None, groups=copula.groups, structure=structure)
            words = student.name.replace(copula.structure, structure, 1)
        elif copula.factors > spared:
            beneath, words = self._free(copula.factors - spared)
        else:
            beneath, words = StudentT(0), "t"
        if self._has_cells or len(student.x) + self._dim * bool(copula.groups) > _MOST_PARAMETERS:
            return None
        name = f"shock and {words}"
        shocked = self._trials.attempt(name, CommonShock(beneath), student.choices, student.groups)
        return self._trials.judge_addition(shocked, student)

    def _try_shapes(self, student: Trial) -> Trial:
        """The best of a t copula, its skewed form, and its Gaussian limit."""
        copula: Any = student.copula
        tried = [student, self._attempt(f"skewed {student.name}", Skewed(copula), after=student)]
        name = student.name.replace("t,", "Gaussian,", 1)
        if student.joint.plain.rebuild(student.point).nu > _NEARLY_NORMAL:
            if isinstance(copula, StudentT):
                normal: BaseCopula = Gaussian(corr="estimate")
            elif copula.groups:
                normal = EllipticalFactorCopula(groups=copula.groups, structure=copula.structure)
            else:
                normal = EllipticalFactorCopula(factors=copula.factors, rotation=copula.rotation)
            if isinstance(copula, StudentT) or copula.factors > 1:  # One factor was tried first.
                tried.append(self._attempt(name, normal, after=student))
        return _best(tried) or student

    def _try_mixtures(self, single: Trial) -> None:
        """If the single regime leads, or else if the leader fails the tail check."""
        if self._is_explained:
            return
        for count in 2, 3:
            parameters = count * len(single.x)
            most = min(_MOST_PARAMETERS, self._trials.scores.u.size / _VALUES_PER_PARAMETER)
            if parameters > most or parameters * count * single.seconds > _MOST_SECONDS:
                return
            leads = count > 2 or self._trials.gap(single).is_within_noise
            if not leads and self._trials.passes(self._trials.best):
                return
            copula = MixtureCopula([single.copula] * count)
            last = self._attempt(f"{count} regimes of {single.name}", copula, after=single)
            if self._trials.judge_addition(last, self._trials.best) is not self._trials.best:
                return

    def _try_links(
        self, groupings: dict[str, list[Grouping]], link_gain: float, t_gain: float
    ) -> None:
        """Links are slow, so only where they could win with their gain in place of a t copula's.

        Both gains are those with one factor, over Gaussian links.
        """
        is_large = self._trials.scores.u.size > _MOST_LINKED
        keeps_to_one_level = is_large or (self._has_cells and self._has_strong_link)
        students: dict[tuple[str, Any], Trial | None] = {("one-factor", None): self._try_free(1)}
        if degrees_of_freedom(self._dim, 2) >= 0 and not keeps_to_one_level:
            students["two-factor", None] = self._try_free(2)
        for structure, own in groupings.items():
            for grouping in own if not keeps_to_one_level else ():
                if structure == "bi-factor" or len(set(grouping.labels)) > 2:
                    students[structure, grouping] = self._try_grouped(structure, grouping)
        hopes = {key: student.criterion + t_gain for key, student in students.items() if student}
        hopes = {key: hope for key, hope in hopes.items() if hope <= hopes["one-factor", None]}
        most_gain = _OPTIMISM * link_gain
        for (structure, grouping), hope in sorted(hopes.items(), key=lambda item: item[1]):
            # Mixing families may gain more. With cells and two levels, that is too dear to try.
            is_dear = self._has_cells and structure != "one-factor"
            margin = 0 if is_dear else self._dim / (2 if structure == "two-factor" else 1)
            if hope - most_gain - margin < self._trials.best.criterion:
                trial = self._select_links(structure, grouping)
                if trial and structure != "one-factor":
                    benefit = 1 if trial is self._trials.best else _LATER_OPTIMISM
                    most_gain = min(most_gain, benefit * (hope - trial.criterion))
        best = self._trials.best
        has_one_factor = isinstance(best.copula, FactorCopula) and len(best.copula.layers) == 1
        if has_one_factor and not (is_large or self._has_cells):
            links = best.copula.layers[0]  # type: ignore[attr-defined]
            for inner in StudentT(0), Clayton():
                name, copula = f"{best.name}, inner {inner!r}", FactorCopula(links, inner=inner)
                self._trials.judge_addition(self._attempt(name, copula, after=best), best)

    def _select_links(self, structure: str, grouping: Grouping | None) -> Trial | None:
        words = {"one-factor": "1 factor", "two-factor": "2 factors"}.get(structure)
        name = f"chosen links, {words or f'{structure}, {grouping and grouping.words}'}"
        begin(name)
        groups = Groups(grouping.labels) if grouping else None
        selections = successive_selections(
            self._trials.scores, structure, groups, _FAMILIES, self._rng
        )
        tried = list[Trial]()
        # The first choice rests on Gaussian factors. One that leads is chosen again on its own.
        for own_name, copula in zip(
            [name, name.replace("chosen", "twice chosen")], selections, strict=False
        ):
            choices = (grouping.choices if grouping else 0) + _link_choices(copula, self._dim)
            if not tried or repr(copula) != repr(tried[0].copula):
                trial = self._trials.attempt(
                    own_name, copula, choices, grouping.labels if grouping else None
                )
                tried += [trial] if trial else []
            if not tried or not self._trials.gap(tried[0]).is_within_noise:
                break
        return _best(tried)


def _has_loadings(trial: Trial) -> bool:
    return isinstance(trial.joint.plain.blocks[0], Loadings)


def _link_choices(copula: BaseCopula, dim: int) -> float:
    """About the logarithm of the number of ways to choose such links. Their signs are free."""
    blocks = [block for block in specify(copula, dim).blocks if isinstance(block, FamilyBlock)]
    kinds = Counter((link.family, link.signs[1]) for block in blocks for link in block.links)
    return float(sum(count * np.log(kinds.total() / count) for count in kinds.values()))


def _best(trials: Iterable[Trial | None]) -> Trial | None:
    return min(filter(None, trials), key=lambda trial: trial.criterion, default=None)
