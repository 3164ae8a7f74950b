"""The families' textbook formulas in mpmath, which share no code with the library."""

import math

import mpmath as mp
from scipy.special import stirling2

import bayescop as bc

DIGITS = 150


def archimedean_cdf(copula, u, v):
    theta = mp.mpf(float(copula.theta))
    match copula:
        case bc.Clayton():
            return (u**-theta + v**-theta - 1) ** (-1 / theta)
        case bc.Gumbel():
            return mp.exp(-(((-mp.log(u)) ** theta + (-mp.log(v)) ** theta) ** (1 / theta)))
        case bc.Frank():
            return -mp.log1p(mp.expm1(-theta * u) * mp.expm1(-theta * v) / mp.expm1(-theta)) / theta
        case bc.Joe():
            a, b = (1 - u) ** theta, (1 - v) ** theta
            return 1 - (a + b - a * b) ** (1 / theta)
        case bc.AMH():
            return u * v / (1 - theta * (1 - u) * (1 - v))
        case bc.FGM():
            return u * v * (1 + theta * (1 - u) * (1 - v))
        case bc.Plackett():
            total = 1 + (theta - 1) * (u + v)
            return (total - mp.sqrt(total**2 - 4 * theta * (theta - 1) * u * v)) / (2 * theta - 2)
        case bc.BB1():
            delta = mp.mpf(float(copula.delta))
            total = (u**-theta - 1) ** delta + (v**-theta - 1) ** delta
            return (1 + total ** (1 / delta)) ** (-1 / theta)
        case bc.BB7():
            delta = mp.mpf(float(copula.delta))
            total = (1 - (1 - u) ** theta) ** -delta + (1 - (1 - v) ** theta) ** -delta - 1
            return 1 - (1 - total ** (-1 / delta)) ** (1 / theta)
        case bc.BB8():
            delta = mp.mpf(float(copula.delta))
            a, b, eta = (1 - (1 - delta * x) ** theta for x in (u, v, 1))
            return (1 - (1 - a * b / eta) ** (1 / theta)) / delta
        case bc.Galambos():
            return u * v * mp.exp(((-mp.log(u)) ** -theta + (-mp.log(v)) ** -theta) ** (-1 / theta))
    raise TypeError(copula)


def rotated_cdf(copula, u, v):
    match copula.rotation:
        case 90:
            return v - archimedean_cdf(copula, 1 - u, v)
        case 180:
            return u + v - 1 + archimedean_cdf(copula, 1 - u, 1 - v)
        case 270:
            return u - archimedean_cdf(copula, u, 1 - v)
    return archimedean_cdf(copula, u, v)


def log_derivative(copula, u, v, orders):
    """The logarithm of a partial derivative of the cdf: (0, 1) is h, and (1, 1) the density."""
    with mp.workdps(DIGITS):
        point = mp.mpf(u), mp.mpf(v)
        return float(mp.log(mp.diff(lambda a, b: rotated_cdf(copula, a, b), point, orders)))


def generators(family, theta):
    """An Archimedean family's phi and psi."""
    t = mp.mpf(theta)
    return {
        bc.Clayton: (lambda u: u**-t - 1, lambda s: (1 + s) ** (-1 / t)),
        bc.Gumbel: (lambda u: (-mp.log(u)) ** t, lambda s: mp.exp(-(s ** (1 / t)))),
        bc.Frank: (
            lambda u: -mp.log(mp.expm1(-t * u) / mp.expm1(-t)),
            lambda s: -mp.log1p(mp.exp(-s) * mp.expm1(-t)) / t,
        ),
        bc.Joe: (lambda u: -mp.log1p(-((1 - u) ** t)), lambda s: 1 - (-mp.expm1(-s)) ** (1 / t)),
        bc.AMH: (lambda u: mp.log((1 - t * (1 - u)) / u), lambda s: (1 - t) / (mp.exp(s) - t)),
    }[family]


def mixed_derivative(cdf, u):
    """The log-density, by differentiating a cdf once in each variable."""
    with mp.workdps(40):
        return float(mp.log(mp.diff(cdf, [mp.mpf(x) for x in u], [1] * len(u))))


def psi_derivative(family, theta, s, n):
    """|psi^(n)(s)| from the textbook sums of Stirling numbers (Hofert et al., 2012)."""
    a, orders = 1 / theta, range(1, n + 1)
    match family:
        case bc.Clayton:
            return mp.rf(a, n) * (1 + s) ** (-a - n)
        case bc.Frank:
            y = 1 / (mp.exp(s) / -mp.expm1(-theta) - 1)
            return a * sum(mp.factorial(k - 1) * _stirling(n, k) * y**k for k in orders)
        case bc.Joe:
            terms = (mp.rf(1 - a, k - 1) * _stirling(n, k) / mp.expm1(s) ** k for k in orders)
            return a * (-mp.expm1(-s)) ** a * sum(terms)
    falling = [mp.ff(a * j, n) for j in range(n + 1)]
    terms = (
        s ** (a * k)
        / mp.factorial(k)
        * sum((-1) ** (n - j) * math.comb(k, j) * falling[j] for j in range(k + 1))
        for k in orders
    )
    return mp.exp(-(s**a)) * sum(terms) / s**n


def _stirling(n, k):
    return stirling2(n, k, exact=True)
