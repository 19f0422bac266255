"""Moment-matching filtering under any observation law."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import select
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.statespace.filter import Filtered, Update, forward
from dqlm_jax.statespace.space import Belief, StateSpace


class Law:
    """An observation law given the signal. Subclasses are pytrees of their parameters.

    `size` is a known number for each observation: a multiplier of the scale, an exposure or a count of trials.
    """

    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        """The predictive log density of `y` under the prior `N(f, q)`, and the posterior's two moments."""
        raise TypeError(f"{type(self).__name__} has no filter update")

    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        raise TypeError(f"{type(self).__name__} has no density given the signal")

    def noise_variance(self, f: Array, size: Array) -> Array:
        """Roughly, the variance of one observation on the signal's scale."""
        raise TypeError(f"{type(self).__name__} cannot be monitored")

    def learn(self, y: Array, f: Array, q: Array, size: Array) -> Self:
        """The law after seeing `y`, if it learns its own parameters on the way."""
        return self

    def learned(self) -> dict[str, Array]:
        """The parameters that `learn` changes."""
        return {}

    def surprise(self, y: Array, f: Array, q: Array, size: Array, shift: Array) -> Array:
        """Log Bayes factors of the forecast against three alternatives: higher, lower and wider by `shift` sds."""
        total = q + self.noise_variance(f, size)
        move, widen = jnp.array([0, 1, -1, 0], f.dtype), jnp.array([0, 0, 0, 1], f.dtype)
        means, variances = f + move * shift * jnp.sqrt(total), q + widen * (shift**2 - 1) * total
        log_density = jax.vmap(lambda f, q: self.tilt(y, f, q, size).log_density)(means, variances)
        return log_density[0] - log_density[1:]


class Online(NamedTuple):
    """What the filter believed just before each observation."""

    mean: Array
    variance: Array
    log_density: Array
    extra: dict[str, Array]


def fill_missing(y: Array) -> tuple[Array, Array]:
    """`y` with NaN replaced by 1, which every law's formulas can take, and where it was observed."""
    seen = ~jnp.isnan(y)
    return jnp.where(seen, y, 1), seen


def assimilate(
    space: StateSpace, law: Law, y: Array, size: Array, start: Belief | None = None, watch: Any = None
) -> Filtered:
    """One pass over `y`. The outputs are an `Online`; the carry is the final `(law, watch)`.

    `watch` is an optional monitor: `watch.check(law, y, f, q, size)` returns its next state, a factor on the
    prior covariance, whether to ignore the observation, and what to record.
    """
    y, seen = fill_missing(y)

    def rule(carry: tuple[Law, Any], _: Belief, f: Array, q: Array, row: tuple[Array, ...]) -> tuple[Any, Update]:
        (law, watch), (y, size, seen) = carry, row
        tilt, extra, inflation, used = law.tilt(y, f, q, size), law.learned(), None, seen
        log_density, prior_variance = jnp.where(seen, tilt.log_density, 0), q
        if watch is not None:
            checked, inflation, ignore, record = watch.check(law, y, f, q, size)
            watch, inflation, used = select(seen, checked, watch), jnp.where(seen, inflation, 1), seen & ~ignore
            extra = extra | {name: jnp.where(seen, value, 0) for name, value in record.items()}
            q = q * inflation
            tilt = jax.tree.map(lambda part: jnp.where(used, part, 0), law.tilt(y, f, q, size))
        if law.learned():
            law = select(used, law.learn(y, f, q, size), law)
        output = Online(f, prior_variance, log_density, extra)
        return (law, watch), Update(tilt.score, tilt.curvature, output, inflation)

    return forward(space, rule, (y, size, seen), seen, (law, watch), start)
