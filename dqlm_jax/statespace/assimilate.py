"""Moment-matching filtering under any observation law."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.trees import pytree, select
from dqlm_jax.distributions.convolution import Tilt
from dqlm_jax.statespace.filter import Filtered, Update, forward
from dqlm_jax.statespace.monitor import Alarm, Watch
from dqlm_jax.statespace.space import Belief, StateSpace

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Learned(NamedTuple):
    """An unknown factor on every variance in the model: its degrees of freedom, and its estimate."""

    dof: Real
    ratio: Real


@pytree
class Law(ABC):
    """An observation law given the signal. Subclasses are pytrees of their parameters.

    `size` is a known number for each observation: a multiplier of the scale, an exposure or a count of trials.
    """

    @abstractmethod
    def tilt(self, y: Array, f: Array, q: Array, size: Array) -> Tilt:
        """The predictive log density of `y` under the prior `N(f, q)`, and the posterior's two moments."""

    @abstractmethod
    def log_prob(self, y: Array, signal: Array, size: Array) -> Array:
        """The log density of `y` given the signal."""

    def noise_variance(self, f: Array, size: Array) -> Array:
        """Roughly, the variance of one observation on the signal's scale."""
        return jnp.ones_like(f)

    def learn(self, y: Array, f: Array, q: Array, size: Array) -> Self:
        """The law after seeing `y`, if it learns a variance on the way."""
        return self

    def learned(self) -> Learned | None:
        """What `learn` changes."""
        return None

    def resumed(self, learned: Learned) -> Self:
        """The law that has learned this."""
        return self

    def surprise(
        self, y: Float[Array, ""], f: Float[Array, ""], q: Float[Array, ""], size: Float[Array, ""], shift: Real
    ) -> Float[Array, " 3"]:
        """Log Bayes factors of the forecast against three alternatives: higher, lower and wider by `shift` sds."""
        total = q + self.noise_variance(f, size)
        move, widen = jnp.array([0, 1, -1, 0], f.dtype), jnp.array([0, 0, 0, 1], f.dtype)
        means, variances = f + move * shift * jnp.sqrt(total), q + widen * (shift**2 - 1) * total
        log_density = jax.vmap(lambda f, q: self.tilt(y, f, q, size).log_density)(means, variances)
        return log_density[0] - log_density[1:]


class Foreseen(NamedTuple):
    """What the filter believed just before each observation."""

    mean: Float[Array, "T *N"]
    variance: Float[Array, "T *N"]
    log_density: Float[Array, "T *N"]
    learned: Learned | None
    alarm: Alarm | None


Carry = tuple[Law, Watch | None]


def fill_missing(y: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Bool[Array, "*shape"]]:
    """`y` with NaN replaced by 1, which every law's formulas can take, and where it was observed."""
    seen = ~jnp.isnan(y)
    return jnp.where(seen, y, 1), seen


def assimilate(
    space: StateSpace,
    law: Law,
    y: Float[Array, "T *N"],
    size: Float[Array, "T *N"],
    start: Belief | None = None,
    watch: Watch | None = None,
) -> Filtered[Carry, Foreseen]:
    """One pass over `y`, under a monitor if there is one. The carry is the final law and monitor."""
    y, seen = fill_missing(y)

    def rule(carry: Carry, _: Belief, f: Array, q: Array, row: tuple[Array, ...]) -> tuple[Carry, Update[Foreseen]]:
        (law, watch), (y, size, seen) = carry, row
        tilt, learned, used = law.tilt(y, f, q, size), law.learned(), seen
        output, inflation = Foreseen(f, q, jnp.where(seen, tilt.log_density, 0), learned, None), None
        if watch is not None:
            checked, inflation, ignore, alarm = watch.check(law, y, f, q, size)
            watch, inflation, used = select(seen, checked, watch), jnp.where(seen, inflation, 1), seen & ~ignore
            output, q = output._replace(alarm=Alarm(*(jnp.where(seen, part, 0) for part in alarm))), q * inflation
            tilt = jax.tree.map(lambda part: jnp.where(used, part, 0), law.tilt(y, f, q, size))
        if learned is not None:
            law = select(used, law.learn(y, f, q, size), law)
        return (law, watch), Update(tilt.score, tilt.curvature, output, inflation)

    return forward(space, rule, (y, size, seen), seen, (law, watch), start)
