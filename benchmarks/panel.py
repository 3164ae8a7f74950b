"""Every default on a panel of real tables and hard cases, by its median and its worst.

Run it as ``python -m benchmarks.panel``, with a study and the names of some cases or none for all:

- ``fits``: CPU seconds of NUTS, Laplace and MPL, over those of the yardstick in the same run.
- ``discover``: the same for `discover`, on each table of under 10,000 values.
- ``latent``: effective draws per CPU second, over those of a NumPyro model that draws the factors.
- ``rows``: `discover` on one-factor data, and on ten times the rows.

The yardstick is the default fit of one factor to the Dow Jones. All runs keep to one core. A call
is stopped after `PANEL_SECONDS`, by default 300, and then counts as that long.
"""

import os
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayescop as bc
from bayescop.progress import OutOfTimeError, watching
from bayescop.threads import CROWDED
from benchmarks.panel_cases import HARD, REAL, case

LIMIT = float(os.environ.get("PANEL_SECONDS", 300))
SMALL = 10_000
#: Those that the NumPyro models have, by their names there.
LATENT = {"gumbel": "one-factor"} | {x: x for x in ("bi-factor", "nested", "two-factor", "mapping")}


def timed(call):
    """The result, or None if it was stopped; and its CPU seconds."""
    began = time.process_time()
    try:
        with watching(False) as watch:
            watch.deadline = time.monotonic() + LIMIT
            return call(), time.process_time() - began
    except OutOfTimeError:
        return None, time.process_time() - began


def fitted(name, method="nuts", **options):
    copula, table, _ = case(name)
    options |= {"cores": 1} if method == "nuts" else {}
    return timed(partial(bc.fit, copula, table, method, random_seed=1, **options))


def yardstick():
    fitted("dow/gumbel")  # Compiling happens once on a machine.
    seconds = fitted("dow/gumbel")[1]
    print(f"The yardstick takes {seconds:.1f} s.", flush=True)
    return seconds


def report(label, ratios, worst=max):
    if ratios:
        name = worst(ratios, key=ratios.get)
        median = np.median(list(ratios.values()))
        print(
            f"{label}, {len(ratios)} cases: median {median:.2f}, worst {ratios[name]:.2f} ({name})"
        )


def outcome(fit):
    if fit is None:
        return "stopped"
    notes = dict.fromkeys(problem.note for problem in fit.record.problems)
    return ", ".join([*fit.route["step"].iloc[-1:], *notes])


def fits(*names):
    unit, rows = yardstick(), {}
    for name in names or REAL + HARD:
        found = {method: fitted(name, method) for method in ("mpl", "laplace", "nuts")}
        rows[name] = {method: seconds for method, (_, seconds) in found.items()}
        each = (
            f"{method} {seconds:.1f} s ({outcome(fit)})" for method, (fit, seconds) in found.items()
        )
        nuts = found["nuts"][0]
        size = nuts.summary()["ess_bulk"].min() if nuts else np.nan
        print(f"{name}: {'; '.join(each)}; ESS {size:.0f}", flush=True)
    table = pd.DataFrame(rows).T
    is_small = [case(name)[1].size < SMALL for name in table.index]
    report("NUTS over the yardstick", dict(table["nuts"][is_small] / unit))
    for method in "laplace", "mpl":
        report(f"{method} over NUTS", dict(table[method] / table["nuts"]))


def discover(*names):
    unit, ratios = yardstick(), {}
    tables = {name.split("/")[0]: case(name)[1] for name in names or REAL + HARD}
    for name, table in tables.items():
        if table.size < SMALL:
            began = time.process_time()
            found = bc.discover(table, random_seed=1, seconds=LIMIT, progressbar=False)
            ratios[name] = (time.process_time() - began) / unit
            ending = outcome(vars(found).get("best"))
            print(f"{name}: {ratios[name] * unit:.1f} s, {found.name} ({ending})", flush=True)
    report("discover over the yardstick", ratios)


def latent(*names):
    """Both sides take ranks, since the NumPyro models have no cells."""
    from benchmarks import sampling

    ratios = {}
    for name in names or REAL + HARD:
        if model := LATENT.get(name.split("/")[1]):
            _, table, groups = case(name)
            fitted(name, margins="ranks", chains=1, draws=4, tune=10)
            fit, seconds = fitted(name, margins="ranks")
            size = fit.summary()["ess_bulk"].min() if fit else 0
            u = np.asarray(bc.pseudo_obs(table))
            u = u if model == "mapping" else 1 - u  # Their Gumbel links are not reflected.
            has_groups = model in ("nested", "bi-factor")
            numbers = pd.factorize(groups)[0] if has_groups else np.zeros(u.shape[1], int)
            theirs, watch = sampling.in_numpyro(sampling.latent, model, u, numbers)
            ratios[name] = size / seconds / (theirs / watch.seconds)
            print(
                f"{name}: ESS {size:.0f} in {seconds:.1f} s, against {theirs:.1f} in "
                f"{watch.seconds:.0f} s; ratio {ratios[name]:.1f}",
                flush=True,
            )
    report("Over the latent model", ratios, min)
    report("Its bi-factor cases", {k: x for k, x in ratios.items() if "bi-factor" in k}, min)


def rows():
    truth = bc.FactorCopula(bc.Gumbel(tau=np.linspace(0.3, 0.6, 10)))
    for count in 500, 500, 5000:  # The first compiles.
        found, seconds = timed(partial(bc.discover, truth.rvs(count, 1), random_seed=1))
        print(f"{count} rows: {seconds:.1f} s, {found.name}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    CROWDED.set(True)
    globals()[sys.argv[1]](*sys.argv[2:])
