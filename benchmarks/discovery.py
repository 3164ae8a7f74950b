"""What `discover` finds, how well it predicts, and how long it takes.

Run it as ``python -m benchmarks.discovery``, with a study and its arguments:

- ``held-out [tables]``: log scores beside pyvinecopulib's vine and a t copula with a free matrix.
- ``margins-and-shock``: what each of those gains on the stocks.
- ``groups``: the structures and groups that it finds in simulated data.
- ``advice``: what following the tail check's advice gains.
- ``wide``: the 452 stocks.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy.special import expit
from skfolio.datasets import load_sp500_dataset
from sklearn.metrics import adjusted_rand_score

import bayescop as bc
from benchmarks.cases import sp500
from tests.support import OUTSIDE

FILES = {
    "dow-jones": "dow-jones-2014-2016.csv",
    "rainstorms": "rainstorms.csv",
    "wind": "irish-wind.csv",
    "danube": "danube-floods.csv",
}


def split(name):
    """The rows to fit, those to score, and the margins. Tables without dates alternate."""
    if name in FILES:
        table = pd.read_csv(OUTSIDE / FILES[name]).drop(columns=["date", "year"], errors="ignore")
        return table[::2], table[1::2], "ranks"
    returns = load_sp500_dataset().pct_change()
    if name == "demo":
        return returns.loc["2020":"2021"], returns.loc["2022"], "garch"
    return returns.loc["2013":"2018"], returns.loc["2019":"2022"], "garch"


def held_out(*names):
    for name in names or [*FILES, "skfolio"]:
        fitted, new, margins = split(name)
        start = time.process_time()
        found = bc.discover(fitted, margins, random_seed=1, progressbar=False)
        seconds = time.process_time() - start
        ours = found.best.predictive_logpdf(new, random_seed=1).to_numpy()
        start = time.process_time()
        models = len(found.fits)
        for_rivals = time.process_time() - start
        average = found.predictive_logpdf(new, random_seed=1).to_numpy()
        u = np.asfortranarray(expit(found.best.record.scores.points(new.to_numpy())))
        start = time.process_time()
        vine = pv.Vinecop.from_data(np.asfortranarray(found.best.u))
        ratio = seconds / (time.process_time() - start)
        free = bc.StudentT(corr="estimate")
        student = bc.fit(free, found.best.u, "mpl", "ranks", adjust=False).copula
        print(f"{name}: {found.name}, {ours.mean():.3f}, tail check p {found.check.p_value:.3f}")
        others = {"vine": np.log(vine.pdf(u)), "free t": student.logpdf(u)}
        for label, theirs in {f"average of {models}": average, **others}.items():
            error = np.std(ours - theirs) / np.sqrt(len(u))
            print(f"    {label}: {theirs.mean():.3f}, standard error of the gap {error:.3f}")
        print(f"    {seconds:.0f} CPU seconds, {ratio:.2f} of the vine's")
        print(f"    {for_rivals:.0f} more for the rivals' posteriors", flush=True)


def margins_and_shock():
    """Log scores on the data's scale, at the estimates; and the errors of their gains."""
    fitted, new, _ = split("skfolio")
    student = bc.EllipticalFactorCopula(factors=6, nu=None)
    scores = {}
    for margins in bc.GARCH(), "garch":
        for kind in bc.Skewed, bc.CommonShock:
            fit = bc.fit(bc.Dynamic(kind(student)), fitted, "mpl", margins, adjust=False)
            points, own = fit.record.scores.log_densities(new.to_numpy())
            series = np.vstack([fit.u, expit(points)])
            scores[f"{kind.__name__}, {margins}"] = own + fit.copula.logpdf(series)[len(fitted) :]
    table = pd.DataFrame(scores)
    print(table.mean().round(3), table.sub(table.iloc[:, 0], axis=0).sem().round(3), sep="\n")


def groups(replicates=2):
    rng = np.random.default_rng(1)
    for _ in range(int(replicates)):
        labels = rng.permutation(np.repeat(range(5), [4, 5, 6, 7, 8]))
        first, second = rng.uniform(0.3, 0.55, (2, 30))
        truths = {
            "one factor": bc.FactorCopula(bc.Gumbel(tau=first)),
            "nested": bc.NestedFactorCopula(
                bc.Gumbel(tau=0.55), bc.Gumbel(tau=first + 0.1), labels
            ),
            "bi-factor": bc.BiFactorCopula(
                bc.Gumbel(tau=first), bc.Frank(tau=second - 0.1), labels
            ),
        }
        for name, truth in truths.items():
            start = time.process_time()
            found = bc.discover(truth.rvs(1000, rng), random_seed=1, progressbar=False)
            index = adjusted_rand_score(
                labels * (name != "one factor"), list(found.groups.values())
            )
            seconds = time.process_time() - start
            print(f"{name}: {found.name}; Rand index {index:.2f}; {seconds:.0f} s", flush=True)


def advice():
    models = {
        "Gaussian links": bc.FactorCopula(bc.Gaussian()),
        "Gaussian, 5 factors": bc.EllipticalFactorCopula(factors=5),
        "t, 3 factors": bc.EllipticalFactorCopula(factors=3, nu=None),
        "t, 5 factors": bc.EllipticalFactorCopula(factors=5, nu=None),
    }
    for table in "demo", "dow-jones":
        data, new, margins = split(table)
        after = {}
        for name, copula in models.items():
            fit = bc.fit(copula, data, "laplace", margins, random_seed=1)
            call = bc.tail_check(fit, random_seed=1).next_call
            if call and call not in after:
                result = eval(call, {"bc": bc, "data": data})
                after[call] = getattr(result, "best", result).predictive_logpdf(new).mean()
            before = fit.predictive_logpdf(new).mean()
            print(
                f"{table}, {name}: {before:.2f} to {after.get(call, before):.2f} by {call}",
                flush=True,
            )


def wide():
    returns, sectors = sp500()
    start = time.perf_counter()
    found = bc.discover(returns, random_seed=1)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    labels = list(found.groups.values())
    print(f"{found.name}: {seconds:.0f} s, {time.process_time():.0f} CPU s, {peak / 1e6:.2f} GB")
    print(f"Rand index against the sectors: {adjusted_rand_score(sectors, labels):.2f}")
    print(
        pd.crosstab(np.array(labels), np.array([own[:12] for own in sectors])).to_string(),
        flush=True,
    )
    print(found.best, found.summary().round(2).to_string(), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)
    globals()[sys.argv[1].replace("-", "_")](*sys.argv[2:])
