"""The families' textbook formulas in mpmath, which share no code with the library."""

import mpmath as mp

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
        case bc.BB1():
            delta = mp.mpf(float(copula.delta))
            total = (u**-theta - 1) ** delta + (v**-theta - 1) ** delta
            return (1 + total ** (1 / delta)) ** (-1 / theta)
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
