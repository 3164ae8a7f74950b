"""Several fits to the same data, in one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayescop.arrays import Array, symmetric_power
from bayescop.base.copula import Seed
from bayescop.bayes.draws import Draws
from bayescop.checks.tails.check import tail_check
from bayescop.estimators.coordinates import inwards, to_scales
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import maximum
from bayescop.estimators.sandwich import MarginInfluence
from bayescop.fitting.result import Fit, name_fits
from bayescop.notices import FitWarning, warn
from bayescop.options import read_count
from bayescop.selection.loo import leave_one_out, stacking_weights


def compare(
    fits: Sequence[Fit] | Mapping[Any, Fit],
    *,
    draws: int = 1000,
    replicates: int = 200,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Rank fits to the same data, Bayesian or not, with the lowest AIC first.

    Parameters
    ----------
    fits
        A dict of fits by name, or a list of them.
    draws
        The most posterior draws to use for cross-validation.
    replicates
        Those of each fit's tail check.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        A row per fit, with these columns:

        - `method` and `parameters`; `loglik`, `aic` and `bic`, at the likelihood's maximum. For
          pairwise fits they are the composite criteria; copulas without a density have NaN.
        - `vuong_z` and `vuong_p`: Vuong's two-sided test against the first row.
        - `elpd_loo` and `elpd_se`; `elpd_diff`, which is at most 0, and `diff_se`; `p_loo`; the
          largest `pareto_k`; and the stacking `weight`. Only Bayesian fits have these.
        - `tail_misfit`, the mean absolute error of the pairs' tail-weighted measures, and `tail_p`,
          the tail check's p-value.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Gumbel(2, dim=5)).rvs(300, random_state=1)
    >>> links = {"Frank": bc.Frank(), "Gumbel": bc.Gumbel()}
    >>> fits = {name: bc.fit(bc.FactorCopula(x), u, "mpl") for name, x in links.items()}
    >>> bc.compare(fits, random_seed=1).index.tolist()
    ['Gumbel', 'Frank']
    """
    named = name_fits(fits, "compare")
    rng = np.random.default_rng(random_seed)
    draws = read_count(draws, "draws", 100)
    replicates = read_count(replicates, "replicates", 2)
    _require_comparable(named)
    names = pd.Index(list(named), name="model", tupleize_cols=False)
    each = list(named.values())
    criteria, effects = zip(*map(_at_maximum, each), strict=True)
    table = pd.DataFrame(criteria)
    tables = [
        table,
        _vuong(each, np.array(effects), table["aic"].to_numpy()),
        _cross_validation(named, draws),
        pd.DataFrame(_tails(fit, replicates, rng) for fit in each),
    ]
    return pd.concat(tables, axis=1).set_axis(names).sort_values("aic", kind="stable")


def _require_comparable(named: Mapping[Any, Fit]) -> None:
    (first, reference), *others = named.items()
    for name, fit in others:
        kinds = reference.likelihood, fit.likelihood
        if not np.array_equal(*(x.record.scores.clusters for x in (reference, fit))):  # type: ignore[arg-type]
            raise ValueError(f"{first!r} and {name!r} were fitted with different clusters.")
        if kinds[0] != kinds[1]:
            raise ValueError(
                f"{first!r} has a {kinds[0]} likelihood and {name!r} a {kinds[1]} one, which are "
                "not on one scale. Fit both by the same kind, or compare their tail checks."
            )
        a, b = (_fingerprint(x) for x in (reference, fit))
        if a.shape != b.shape or not np.allclose(a, b, rtol=0, atol=1e-4 / len(a)):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data, or with different margins "
                f"({a.shape[0]} x {a.shape[1]} and {b.shape[0]} x {b.shape[1]} scores), so their "
                "likelihoods cannot be compared."
            )


def _fingerprint(fit: Fit) -> Array:
    """The scores in an order of their own, with gaps and cells marked."""
    scores = (
        np.nan_to_num(fit.record.scores.with_gap_laws({}).u, nan=-1) + 2 * fit.record.scores.cells
    )
    return np.asarray(scores[:, np.lexsort(scores)])


def _at_maximum(fit: Fit) -> tuple[dict[str, Any], Array]:
    """The criteria, and each row's effect on the log-likelihood, also through the margins."""
    objective = fit.record.objective()
    point = to_scales(fit.record.estimate.point)
    effects = np.full(len(fit.u), np.nan)
    count = len(objective.coordinates.join(point))
    loglik = np.nan
    penalty = float(count)
    if isinstance(objective, Likelihood):
        x = maximum(objective, point)[0] if count else np.zeros(0)
        times_counted = objective.structure.traits.times_counted
        rows = objective.rows(x, in_logits=True)
        rows = rows._replace(
            value=rows.value + objective.scores.log_stretch(objective.scores.logits)
        )
        loglik = times_counted * rows.value.sum()
        effects = times_counted * (rows.value + MarginInfluence(objective.scores)(rows.partials[1]))
        penalty = times_counted * _effective_parameters(fit, x) if times_counted > 1 else penalty
    criteria = {
        "method": fit.method,
        "parameters": count,
        "loglik": loglik,
        "aic": 2 * penalty - 2 * loglik,
        "bic": np.log(len(fit.u)) * penalty - 2 * loglik,
    }
    return criteria, fit.record.scores.by_cluster(effects - effects.mean())


def _effective_parameters(fit: Fit, x: Array) -> float:
    """The trace of J inv(H) (Varin and Vidoni, 2005), with the margins as given, like AIC."""
    exact = Likelihood(fit.record.specification, fit.record.scores.as_exact(), pairwise=True)
    curvature, effects = exact.information(x, True, inwards(exact.coordinates, x))
    return float(np.sum((np.asarray(effects) @ symmetric_power(curvature, -0.5, 1e-4)) ** 2))


def _vuong(fits: list[Fit], effects: Array, aic: Array) -> pd.DataFrame:
    """Vuong's (1989) test with Akaike's correction, and Chen and Fan's (2005) for the margins."""
    best = int(np.argmin(aic))
    models = [repr(fit.record.copula) for fit in fits]
    errors = _error_of_sum(effects - effects[best])
    distinct = (errors > 0) & (np.array(models) != models[best])
    z = (aic[best] - aic) / 2 / np.where(distinct, errors, np.nan)
    return pd.DataFrame({"vuong_z": z, "vuong_p": 2 * ndtr(-abs(z))})


def _cross_validation(named: Mapping[Any, Fit], draws: int) -> pd.DataFrame:
    found = {}
    for row, (name, fit) in enumerate(named.items()):
        if not isinstance(fit.record.estimate, Draws):
            continue
        objective = fit.record.objective()
        if isinstance(objective, Likelihood):
            own = leave_one_out(fit.record.estimate, objective, draws)
            found[row] = own
            if own.doubt:
                warn(f"The elpd_loo of {name!r} is not reliable: {own.doubt}", FitWarning)
    if not found:
        return pd.DataFrame()
    elpd = np.array([own.elpd for own in found.values()])
    gaps = elpd - elpd[elpd.sum(axis=1).argmax()]
    columns = {
        "elpd_loo": elpd.sum(axis=1),
        "elpd_se": _error_of_sum(elpd),
        "elpd_diff": gaps.sum(axis=1),
        "diff_se": _error_of_sum(gaps),
        "p_loo": [own.effective_parameters for own in found.values()],
        "pareto_k": [own.shapes.max() for own in found.values()],
        "weight": stacking_weights(elpd),
    }
    return pd.DataFrame(columns, list(found))


def _tails(fit: Fit, replicates: int, rng: np.random.Generator) -> dict[str, float]:
    check = tail_check(fit, replicates=replicates, random_seed=rng)
    misfit = check.differences().loc[["lower", "upper"], "mean_absolute"].mean()
    return {"tail_misfit": misfit, "tail_p": check.p_value}


def _error_of_sum(rows: Array) -> Array:
    return np.asarray(np.sqrt(rows.shape[1] * rows.var(axis=1)))
