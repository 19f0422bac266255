"""The exAL from its definition as a mixture (Yan and Kottas, 2017), sharing no code with the package.

With s half-normal, an error of unit scale is `c s` plus an AL error of quantile p.
"""

import mpmath as mp
import numpy as np
import oracles
from scipy import special, stats

DIGITS = 20


def _g(skewness):
    return mp.erfc(abs(skewness) / mp.sqrt(2)) * mp.exp(mp.mpf(skewness) ** 2 / 2)


@mp.workdps(DIGITS)
def bounds(quantile):
    """Where p reaches 0 and 1. Mills' ratio bounds g by 1 / γ, which brackets each root."""
    low, high = (mp.findroot(lambda x, g=g: _g(x) - g, (0, 1 / g), solver="anderson") for g in (1 - quantile, quantile))
    return -float(low), float(high)


@mp.workdps(DIGITS)
def mixture(quantile, skewness):
    """p and c."""
    negative = int(skewness < 0)
    p = negative + (quantile - negative) / _g(skewness)
    return p, abs(skewness) / (int(skewness > 0) - p)


@mp.workdps(DIGITS)
def by_quadrature(x, quantile, skewness):
    """The density, the distribution function and the survival function at `x`."""
    p, c = mixture(quantile, skewness)

    def mixed(below, above):
        def integrand(s):
            return 2 * mp.npdf(s) * (below if x < c * s else above)(x - c * s)

        # On each side of the kink the integrand is a sum of normal curves, whose peaks are these.
        points = sorted({0, *(s for s in (x / c if c else 0, c * p, c * (p - 1)) if s > 0)})
        # The error of `quad` is absolute, and a far tail is tiny.
        size = max(map(integrand, points))
        return float(size * mp.quad(lambda s: integrand(s) / size, [*points, mp.inf]))

    def left(u):
        return p * mp.exp((1 - p) * u)

    def right(u):
        return (1 - p) * mp.exp(-p * u)

    return (
        mixed(lambda u: (1 - p) * left(u), lambda u: p * right(u)),
        mixed(left, lambda u: 1 - right(u)),
        mixed(lambda u: 1 - left(u), right),
    )


def draws(rng, count, quantile, skewness):
    p, c = map(float, mixture(quantile, skewness))
    return c * np.abs(rng.normal(size=count)) + rng.exponential(size=count) / p - rng.exponential(size=count) / (1 - p)


def coordinate_ascent(y, prior, quantile, scale, log_prior, sweeps=400):
    """The mean-field fixed point of Barata et al. for a level, with a dense Gaussian and the skewness on a grid.

    An error is `scale c s + A v + sqrt(scale B v) z`. Returns the level's mean and variance, and the skewness' mean.
    """
    grid = np.linspace(*bounds(quantile), 1002)[1:-1]
    p, c = np.array([mixture(quantile, skewness) for skewness in grid], float).T
    A, B = (1 - 2 * p) / (p * (1 - p)), 2 / (p * (1 - p))
    terms = np.array([np.ones_like(c), c, c * c, A, A * c, A * A]) / B
    weights, error, variance, s, s2 = special.softmax(log_prior(grid)), y - y.mean(), y.var(), 0.8, 1.0
    for _ in range(sweeps):
        one, c1, c2, a1, ac, a2 = terms @ weights
        chi = ((error**2 + variance) * one - 2 * scale * error * s * c1 + scale**2 * s2 * c2) / scale
        psi = (a2 + 2) / scale
        inverse_v, v = np.sqrt(psi / chi), np.sqrt(chi / psi) + 1 / psi
        precision = 1 + inverse_v * scale * c2
        centre, sd = (inverse_v * error * c1 - ac) / precision, precision**-0.5
        s = centre + sd * np.exp(stats.norm.logpdf(centre / sd) - stats.norm.logcdf(centre / sd))
        s2 = sd**2 + centre * s
        shift = (scale * c1 * s + a1 / inverse_v) / one
        mean, cov, _ = oracles.condition(*prior, np.eye(len(y)), y - shift, scale / (inverse_v * one))
        error, variance = y - mean, np.diag(cov)
        squares = [
            inverse_v * (error**2 + variance),
            -2 * scale * inverse_v * error * s,
            scale**2 * inverse_v * s2,
            -2 * error,
            2 * scale * s,
            v,
        ]
        weights = special.softmax(log_prior(grid) - len(y) / 2 * np.log(B) - np.sum(squares, 1) @ terms / (2 * scale))
    return mean, variance, grid @ weights
