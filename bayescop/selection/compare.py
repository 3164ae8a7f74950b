"""Several fits to the same data, in one table."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayescop.arrays import Array
from bayescop.base.copula import Seed
from bayescop.checks.tails.result import TailCheck
from bayescop.fitting.result import Fit, name_fits
from bayescop.notices import FitWarning, warn
from bayescop.options import read_count
from bayescop.selection.loo import stacking_weights
from bayescop.selection.rivals import FitRival, ModelRival, Rival, as_rival


def compare(
    fits: Sequence[Any] | Mapping[Any, Any],
    *,
    draws: int = 1000,
    replicates: int = 200,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Rank fits to the same data, Bayesian or not, with the lowest AIC first.

    Parameters
    ----------
    fits
        A dict of fits by name, or a list of them. A PyMC model of your own goes in as
        ``(model, idata)``, or ``(model, idata, var_name)``. The order is then that of `elpd_loo`.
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
          Pooled slopes count in them as far as the data settle them.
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
    if isinstance(fits, Mapping):
        fits = {name: as_rival(entry) for name, entry in fits.items()}
    elif isinstance(fits, list | tuple):
        fits = [*map(as_rival, fits)]
    named: dict[Any, Rival] = {
        name: FitRival(x) if isinstance(x, Fit) else x
        for name, x in name_fits(fits, "compare", ModelRival).items()
    }
    rng = np.random.default_rng(random_seed)
    draws = read_count(draws, "draws", 100)
    replicates = read_count(replicates, "replicates", 2)
    _require_comparable(named)
    names = pd.Index(list(named), name="model", tupleize_cols=False)
    rivals = list(named.values())
    sizes, effects = zip(*(rival.at_maximum() for rival in rivals), strict=True)
    parameters, loglik, penalty = map(np.array, zip(*sizes, strict=True))
    aic = 2 * penalty - 2 * loglik
    criteria = {
        "method": [rival.method for rival in rivals],
        "parameters": parameters,
        "loglik": loglik,
        "aic": aic,
        "bic": np.log(len(rivals[0].data)) * penalty - 2 * loglik,
    }
    tables = [
        pd.DataFrame(criteria),
        _vuong(rivals, np.array(np.broadcast_arrays(*effects)), aic),
        _cross_validation(named, draws, rng),
        pd.DataFrame(_tails(rival.check(replicates, rng)) for rival in rivals),
    ]
    table = pd.concat(tables, axis=1).set_axis(names)
    if any(isinstance(rival, ModelRival) for rival in rivals):
        return table.sort_values("elpd_loo", ascending=False, kind="stable")
    return table.sort_values("aic", kind="stable")


def _require_comparable(named: Mapping[Any, Rival]) -> None:
    (first, reference), *others = named.items()
    clusters = {name: x.clusters for name, x in named.items() if isinstance(x, FitRival)}
    for (one, own), (other, theirs) in pairwise(clusters.items()):
        if not np.array_equal(own, theirs):  # type: ignore[arg-type]
            raise ValueError(f"{one!r} and {other!r} were fitted with different clusters.")
    for name, rival in others:
        kinds = reference.likelihood, rival.likelihood
        if kinds[0] != kinds[1]:
            raise ValueError(
                f"{first!r} has a {kinds[0]} likelihood and {name!r} a {kinds[1]} one, which are "
                "not on one scale. Fit both by the same kind, or compare their tail checks."
            )
        a, b = (x.data[:, np.lexsort(x.data)] for x in (reference, rival))
        if a.shape != b.shape or not np.allclose(a, b, rtol=0, atol=1e-4 / len(a)):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data, or with different margins "
                f"or covariates ({a.shape[0]} x {a.shape[1]} and {b.shape[0]} x {b.shape[1]} "
                "scores), so their likelihoods cannot be compared. A Joint is on the data's scale, "
                "and so compares only with another."
            )


def _vuong(rivals: list[Rival], effects: Array, aic: Array) -> pd.DataFrame:
    """Vuong's (1989) test with Akaike's correction, and Chen and Fan's (2005) for the margins."""
    best = int(np.nan_to_num(aic, nan=np.inf).argmin())
    errors = _error_of_sum(effects - effects[best])
    distinct = (errors > 0) & [rival.model != rivals[best].model for rival in rivals]
    z = (aic[best] - aic) / 2 / np.where(distinct, errors, np.nan)
    return pd.DataFrame({"vuong_z": z, "vuong_p": 2 * ndtr(-abs(z))})


def _cross_validation(
    named: Mapping[Any, Rival], draws: int, rng: np.random.Generator
) -> pd.DataFrame:
    found = {}
    for row, (name, rival) in enumerate(named.items()):
        if own := rival.left_out(draws, rng):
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


def _tails(check: TailCheck) -> dict[str, float]:
    misfit = check.differences().loc[["lower", "upper"], "mean_absolute"].mean()
    return {"tail_misfit": misfit, "tail_p": check.p_value}


def _error_of_sum(rows: Array) -> Array:
    return np.asarray(np.sqrt(rows.shape[1] * rows.var(axis=1)))
