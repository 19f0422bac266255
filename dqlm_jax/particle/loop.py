"""The one particle loop: look ahead, resample if the weights are uneven, move, reweight."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.trees import select

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Shaped

Particles = TypeVar("Particles")
Shared = TypeVar("Shared")
Row = TypeVar("Row")
Summary = TypeVar("Summary")

THRESHOLD = 0.5
"""The customary share of the particles under which the ESS calls for resampling, which adds noise of its own."""


class Cloud(NamedTuple, Generic[Particles]):
    particles: Particles
    """A pytree whose leaves have one row a particle."""
    weights: Float[Array, "*batch n"]
    """They sum to 1."""


class Foresight(NamedTuple, Generic[Particles, Shared]):
    particles: Particles
    shared: Shared
    """Passed on to `move` without being resampled."""
    log_weight: Float[Array, " n"] | None = None
    """First-stage weights, which favour particles that will suit the observation. None for a plain filter."""
    own: tuple[Shaped[Array, "n ..."], ...] = ()
    """Passed on to `move`, resampled with the particles."""
    kernel_root: Float[Array, "d d"] | None = None
    """Of the covariance with which learned parameters are renewed."""


class Proposal(NamedTuple, Generic[Particles, Shared, Row]):
    foresee: Callable[[Array, Cloud[Particles], Row], Foresight[Particles, Shared]]
    """`(key, cloud, row)`."""
    move: Callable[[Array, Foresight[Particles, Shared], Row], tuple[Particles, Array]]
    """`(key, resampled foresight, row) -> (particles, log weight)`, before division by the first-stage weight."""


class Record(NamedTuple, Generic[Summary]):
    log_density: Float[Array, " T"]
    ess: Float[Array, " T"]
    summary: Summary


def systematic(u: Float[Real, ""], weights: Float[Array, " n"], count: int | None = None) -> Int[Array, " count"]:
    """Ancestors by systematic resampling. Offspring counts come from the cumulative weights, with no search."""
    count = count or len(weights)

    def mark(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Each particle writes itself at its first slot; one with no offspring is overwritten by the next.
        total, firsts = state
        slot = jnp.minimum((total * count + u).astype(jnp.int32), count)
        return total + weights[i], lax.dynamic_update_index_in_dim(firsts, i.astype(jnp.int32), slot, 0)

    firsts = lax.fori_loop(0, len(weights), mark, (jnp.zeros((), weights.dtype), jnp.zeros(count + 1, jnp.int32)))[1]
    return lax.scan(lambda last, i: (jnp.maximum(last, i),) * 2, jnp.int32(0), firsts[:count])[1]


def _reweigh(
    weights: Float[Array, " n"], log_factor: Float[Array, " #n"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """New weights and the log of their sum. If none is left, the old ones stay and that log is -inf."""
    log_factor = jnp.where((weights > 0) & ~jnp.isnan(log_factor), log_factor, -jnp.inf)
    top = log_factor.max()
    alive = jnp.isfinite(top)
    scaled = weights * jnp.exp(jnp.where(alive, log_factor - top, 0))
    total = scaled.sum()
    return scaled * (1 / total), top + jnp.log(total)


def weighted_moments(
    weights: Float[Array, " n"], x: Shaped[Array, "#n *each"]
) -> tuple[Float[Array, "*each"], Float[Array, "*each"]]:
    x = jnp.moveaxis(x, 0, -1)
    weights = weights.reshape((1,) * (x.ndim - 1) + (-1,))
    mean = (weights * x).sum(-1)
    return mean, (weights * (x - mean[..., None]) ** 2).sum(-1)


def run(
    key: Array,
    proposal: Proposal[Particles, Shared, Row],
    cloud: Cloud[Particles],
    rows: Row,
    times: Int[Array, " T"],
    threshold: Float[Real, ""],
    summarise: Callable[[Array, Foresight[Particles, Shared], Cloud[Particles], Cloud[Particles]], Summary],
    active: Bool[Array, " T"] | None = None,
) -> tuple[Cloud[Particles], Record[Summary]]:
    """Filter through `rows`, resampling when the ESS falls under `threshold` times the particles.

    `summarise(key, foresight, cloud before, cloud after)` gives all that is kept of a step. Each step's random
    numbers depend on its entry of `times` alone, so filtering in pieces equals filtering at once.
    """
    count = len(cloud.weights)

    def step(
        cloud: Cloud[Particles], inputs: tuple[Array, Row, Array | None]
    ) -> tuple[Cloud[Particles], Record[Summary]]:
        t, row, live = inputs
        keys = jax.random.split(jax.random.fold_in(key, t), 4)
        ahead = proposal.foresee(keys[0], cloud, row)
        weights, first = (cloud.weights, 0) if ahead.log_weight is None else _reweigh(cloud.weights, ahead.log_weight)

        def resample(carried: object) -> tuple[object, Array]:
            ancestors = systematic(jax.random.uniform(keys[1], (), weights.dtype), weights)
            return jax.tree.map(lambda x: x[ancestors], carried), jnp.full_like(weights, 1 / count)

        uneven = (weights**2).sum() * threshold * count > 1
        carried = (ahead.particles, ahead.own, ahead.log_weight)
        (particles, own, favour), weights = lax.cond(uneven, resample, lambda carried: (carried, weights), carried)
        particles, log_factor = proposal.move(
            keys[2], ahead._replace(particles=particles, own=own, log_weight=favour), row
        )
        weights, second = _reweigh(weights, log_factor if favour is None else log_factor - favour)
        new = Cloud(particles, weights)
        record = Record(first + second, 1 / (weights**2).sum(), summarise(keys[3], ahead, cloud, new))
        return (new if live is None else select(live, new, cloud)), record

    return lax.scan(step, cloud, (times, rows, active))
