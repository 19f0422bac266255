"""Special functions on the host. SciPy's are given types, and load late, since it is slow to import."""

from collections.abc import Callable
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from dqlm_jax.base.arrays import Values

_OFF_THE_EDGE = 0.001
"""A rank is jittered to no nearer than this to its ends, which keeps a probability off 0 and 1."""


def _special(name: str) -> Callable[..., Values]:
    def call(*arguments: ArrayLike) -> Values:
        return np.asarray(getattr(import_module("scipy.special"), name)(*arguments))

    return call


betainc, digamma, expit, gammaln, softmax, zeta = map(
    _special, ("betainc", "digamma", "expit", "gammaln", "softmax", "zeta")
)
gammainc, gammaincc, gammaincinv = map(_special, ("gammainc", "gammaincc", "gammaincinv"))
ndtr, ndtri, stdtr, stdtrit = map(_special, ("ndtr", "ndtri", "stdtr", "stdtrit"))


def uniform_ranks(draws: Values, rng: np.random.Generator) -> Values:
    """Probabilities with the dependence of `draws`, one row each: in every column, one in each of as many strata."""
    ranks = draws.argsort(0).argsort(0)
    return np.asarray((ranks + rng.uniform(_OFF_THE_EDGE, 1 - _OFF_THE_EDGE, ranks.shape)) / len(ranks))


def logit(u: ArrayLike) -> Values:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(u) - np.log1p(-np.asarray(u)))
