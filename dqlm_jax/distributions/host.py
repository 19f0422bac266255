"""Special functions on the host. SciPy's are given types, and load late, since it is slow to import."""

from collections.abc import Callable
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from dqlm_jax.base.arrays import Values

_NEWTON_STEPS = 25
"""From 0 they never overshoot, and reach a probability of a millionth to the last digit."""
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


def erlang_tail(count: np.ndarray, x: Values) -> Values:
    """`gammaincc` for whole `count`. This and the next spare the automatic forecast SciPy's import."""
    k = np.arange(count.max())
    logs = k * np.log(np.maximum(x, 1e-300))[..., None] - np.cumsum(np.log(np.maximum(k, 1))) - x[..., None]
    return np.asarray((np.exp(logs) * (k < count[..., None])).sum(-1))


def student_quantiles(dof: int, probabilities: Values) -> Values:
    """`stdtrit` for whole `dof`. In the angle `arctan(t / √dof)` the density is a power of the cosine."""

    def area(angle: Values) -> Values:
        found = np.sin(angle) if dof % 2 == 0 else angle
        for power in range(3 - dof % 2, dof, 2):
            found = (np.cos(angle) ** (power - 1) * np.sin(angle) + (power - 1) * found) / power
        return found

    wanted, angle = (2 * probabilities - 1) * area(np.array(np.pi / 2)), np.zeros_like(probabilities)
    for _ in range(_NEWTON_STEPS):
        angle -= (area(angle) - wanted) / np.cos(angle) ** (dof - 1)
    return np.asarray(np.sqrt(dof) * np.tan(angle))


def uniform_ranks(draws: Values, rng: np.random.Generator) -> Values:
    """Probabilities with the dependence of `draws`, one row each: in every column, one in each of as many strata."""
    ranks = draws.argsort(0).argsort(0)
    return np.asarray((ranks + rng.uniform(_OFF_THE_EDGE, 1 - _OFF_THE_EDGE, ranks.shape)) / len(ranks))


def logit(u: ArrayLike) -> Values:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(u) - np.log1p(-np.asarray(u)))
