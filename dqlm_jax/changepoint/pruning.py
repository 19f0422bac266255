"""Filtering over partitions with a bounded number of candidates.

A candidate stands for the histories that leave much the same belief about the current block. At each time it goes on,
or a new block begins from it. Discarding the light ones would lose faint changes, whose evidence comes late and whose
probability is spread over thousands of times. So a candidate that is pruned leaves its probability to its *heir*, the
kept one that is most like it, and their beliefs are pooled. The moves between candidates make up a `Lattice`.

In shapes, `S` counts the places for candidates, and `R` the chances of a change. An axis of 2 is to stay or change.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import diagonal, outer

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_DEAD = 1e-200
"""A candidate of less weight is gone. What is left of the range of a float takes one observation's density."""
_TEMPER = 0.5
"""The power of its weight by which a candidate is valued. Later data may favour one that is light now."""
_ALIKE = 1e-12
"""Added to every distance, so that nothing is pruned while there is room."""
_LEAST_VARIANCE = 1e-100
"""Stands for that of a state which is known."""


class Normals(NamedTuple):
    """Each candidate's belief about a few quantities, by which they are compared."""

    mean: Float[Array, "d n"]
    variance: Float[Array, "d n"]


class Heirs(NamedTuple):
    place: Int[Array, " n"]
    share: Float[Array, " n"]
    """Each candidate's part in the weight of its heir."""
    dropped: Float[Array, ""]
    """The weight that the heirs' beliefs do not overlap: the mean distance in total variation."""

    @staticmethod
    def unchanged(places: int) -> Heirs:
        return Heirs(np.arange(places, dtype=np.int32), np.ones(places), np.zeros(()))


class Moves(NamedTuple):
    """What happens at each of a run of times."""

    place: Int[Array, "*L 2 S"]
    """Where each candidate goes."""
    factor: Float[Array, "*L 2 S"]
    """Times the chance of the move, this is its share in the weight of where it goes."""
    log_density: Float[Array, "*L"]
    """Of the observation, given those before it."""
    dropped: Float[Array, "*L"]
    ahead: Float[Array, "*L 2 S"]
    """The probability of each move, before the observation."""


class Mixed(NamedTuple):
    """The law of the signal before each of a run of observations, as a mixture of normal laws."""

    weight: Float[Array, "times parts"]
    mean: Float[Array, "times parts"]
    variance: Float[Array, "times parts"]
    own: Float[Array, "times parts"] | None = None
    """The scale or shape that goes with each, if blocks have their own."""


class Piece(NamedTuple):
    """What a filter gives for a run of times."""

    moves: Moves
    last: Float[Array, " S"]
    """The candidates' weights after it."""
    signal: Mixed | None


def first_weights(weight: Float[Array, " R"], places: int) -> Float[np.ndarray, "S R"]:
    """Before the first time there is one candidate, and it is sure to change."""
    return np.outer(np.arange(places) == 0, weight)


def _greatest(values: Float[Array, " n"]) -> Int[Array, ""]:
    """The index of the greatest of positive values, carried in their last bits. XLA does not vectorise an argmax."""
    bits, low = lax.bitcast_convert_type(values, jnp.int64), (1 << len(values).bit_length()) - 1
    return (((bits & ~low) | jnp.arange(len(values))).max() & low).astype(jnp.int32)


def heirs(weight: Float[Array, " n"], beliefs: Normals, keep: Int[Array, ""] | int) -> Heirs:
    """Keep in turn the candidate that the kept ones stand for worst (Gonzalez, 1985), allowing for its weight."""
    alive, index = weight > _DEAD, jnp.arange(len(weight), dtype=jnp.int32)
    mean = jnp.where(alive[None], beliefs.mean, 0)
    variance = jnp.where(alive[None], jnp.maximum(beliefs.variance, _LEAST_VARIANCE), 1)
    precision, worth = 1 / variance, jnp.where(alive, weight**_TEMPER, 0)

    def pick(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, heir = state
        chosen = _greatest(worth * jnp.minimum(nearest, 1))
        m, v, p = (lax.dynamic_index_in_dim(part, chosen, 1) for part in (mean, variance, precision))
        # Jeffreys' divergence, which needs no logarithm.
        apart = (((mean - m) ** 2 * (precision + p) + (variance - v) * (p - precision)) / 2).sum(0)
        apart = jnp.where(index == chosen, 0, apart + _ALIKE)
        return jnp.minimum(apart, nearest), jnp.where(apart < nearest, place, heir)

    start = jnp.full_like(weight, jnp.inf), jnp.zeros_like(index)
    nearest, heir = lax.fori_loop(jnp.int32(0), jnp.minimum(alive.sum(), keep).astype(jnp.int32), pick, start)
    weight = jnp.where(alive, weight, 0)
    share = weight / jnp.maximum(jax.ops.segment_sum(weight, heir, len(weight)), _DEAD)[heir]
    return Heirs(heir, share, (weight * lax.erf(jnp.sqrt(nearest / 8))).sum())


def pooled(
    found: Heirs, mean: Float[Array, "n p"], cov: Float[Array, "n p p"], places: int
) -> tuple[Float[Array, "places p"], Float[Array, "places p p"]]:
    """The mean and covariance of what each heir stands for."""

    def total(values: Array) -> Array:
        share = found.share.reshape(-1, *[1] * (values.ndim - 1))
        return jax.ops.segment_sum(jnp.where(share > 0, share * values, 0), found.place, places)

    centre = total(mean)
    gap = mean - centre[found.place]
    return centre, total(cov + outer(gap, gap))


def of_states(mean: Float[Array, "n p"], cov: Float[Array, "n p p"], F: Float[Array, " p"]) -> Normals:
    """Each state, and the signal, which the data may fix far better than any one of several states."""
    means, variances = mean.T, diagonal(cov).T
    if len(F) == 1:
        return Normals(means, variances)
    signal, spread = (mean * F[None]).sum(1), (cov * outer(F, F)[None]).sum((1, 2))
    return Normals(jnp.vstack([means, signal]), jnp.vstack([variances, spread]))


class Weighed(NamedTuple):
    """The moves of one time, once its observation is seen."""

    joint: Float[Array, "2 S R"]
    bare: Float[Array, "2 S"]
    """Their weights without the chance of the move."""
    log_density: Float[Array, ""]
    ahead: Float[Array, "2 S"]

    @staticmethod
    def of(weights: Float[Array, "S R"], chances: Float[Array, " R"], log_density: Float[Array, "2 S"]) -> Weighed:
        weight, joint = weights.sum(1), jnp.stack([1 - chances, chances])[:, None] * weights[None]
        ahead = joint.sum(2)
        log_density = jnp.where(ahead > _DEAD, log_density, -jnp.inf)
        total = jax.nn.logsumexp(jnp.log(ahead) + log_density)
        ratio = jnp.exp(log_density - total)
        return Weighed(joint * ratio[..., None], weight[None] * ratio, total, ahead)

    def moved(self, place: Int[Array, "2 S"], dropped: Float[Array, ""]) -> tuple[Float[Array, "S R"], Moves]:
        """The new weights, and the record."""
        _, places, count = self.joint.shape
        weights = jax.ops.segment_sum(self.joint.reshape(-1, count), place.ravel(), places)
        factor = self.bare / jnp.maximum(weights.sum(1), _DEAD)[place]
        return weights, Moves(place, factor, self.log_density, dropped, self.ahead)
