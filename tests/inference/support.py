"""Log-posteriors that are plain functions."""

import numpy as np

from bayescop.inference.budget import Budget
from bayescop.inference.chains import Sampling
from bayescop.inference.log_density import Information, LogPosterior
from bayescop.inference.mode import EXACT_ACCURACY, Mode, Rule
from bayescop.inference.peaks import find_peaks
from bayescop.inference.run import draw_posterior
from bayescop.progress import watching


class Function(LogPosterior):
    """It may pose as dear, and have `rules`: by accuracy, the errors of its fixed nodes."""

    nodes = 0
    is_logit = alike = None

    def __init__(self, total, size, nodes=0, rules=(), is_logit=None):
        self._total, self.nodes, self._rules = total, nodes, rules
        self.is_logit = np.zeros(size, bool) if is_logit is None else np.array(is_logit)
        self.alike = [slice(size)]
        self.calls = 0

    def total(self, x):
        self.calls += 1
        return self._total(x)

    def row_values(self, x):
        return 10 * x

    def anchored(self, x, accuracy):
        if accuracy >= len(self._rules):
            return self

        def total(y):
            exact, error = self._total(y), self._rules[accuracy](y)
            return exact[0] + error[0], exact[1] + error[1]

        return Function(total, len(x), self.nodes)

    def precision(self, x):
        return abs(self.information(x, False).curvature.diagonal())

    def information(self, x, sandwich, directions=1):
        steps = 1e-4 * np.eye(len(x))
        changes = np.array([self._total(x - step)[1] - self._total(x + step)[1] for step in steps])
        return Information((changes + changes.T) / 4e-4, None)

    def prior_curvature(self, x):
        return np.zeros((len(x), len(x)))


def unbounded(size):
    return np.full(size, -np.inf), np.full(size, np.inf)


def mode_of(function, x, sds):
    rule = Rule(function, EXACT_ACCURACY)
    return Mode(
        x, unbounded(len(x)), True, Information(np.eye(len(x)), None), 0, np.diag(sds), rule
    )


def sampled(function, start, takes_curve=False, **budget):
    """The posterior, and the route to it from its peaks."""
    peaks = find_peaks(function, [np.array(start)], unbounded(len(start)), False, Budget(**budget))
    return sampled_around(function, peaks, takes_curve, **budget)


def sampled_around(function, peaks, takes_curve=False, **budget):
    sampling = Sampling.read(4, 1000, takes_curve, cores=1)
    rng = np.random.default_rng(1)
    with watching(False) as watch:
        posterior = draw_posterior(function, peaks, sampling, Budget(**budget), rng)
    return posterior, [": ".join(step) for step in watch.steps]


def skewed(x):
    """The first is the logarithm of a gamma variable, and the second depends on its square."""
    rest = x[1:] - np.r_[0.1 * x[0] ** 2, np.zeros(len(x) - 2)]
    value = 9 * (x[0] / 3 - np.exp(x[0] / 3)) - rest @ rest / 2
    return value, np.r_[3 * (1 - np.exp(x[0] / 3)) + 0.2 * x[0] * rest[0], -rest]
