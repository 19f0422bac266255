"""SciPy's special functions, with types. SciPy is slow to import, and a quantile fit needs none, so they load late."""

from collections.abc import Callable
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from dqlm_jax.base.arrays import Values


def _special(name: str) -> Callable[..., Values]:
    def call(*arguments: ArrayLike) -> Values:
        return np.asarray(getattr(import_module("scipy.special"), name)(*arguments))

    return call


betainc, digamma, expit, gammaln, softmax, zeta = map(
    _special, ("betainc", "digamma", "expit", "gammaln", "softmax", "zeta")
)
gammainc, gammaincc, gammaincinv = map(_special, ("gammainc", "gammaincc", "gammaincinv"))
ndtr, ndtri, stdtr, stdtrit = map(_special, ("ndtr", "ndtri", "stdtr", "stdtrit"))
