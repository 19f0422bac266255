"""The classical product partition model, by exact recursion (Barry and Hartigan, 1992)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import betaln, logsumexp

from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.changepoint.blocks import Blocks, PartitionPrior
from dqlm_jax.statespace.space import Belief, initial

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_RETUNINGS = 3
"""Times that a learned prior's cohesion moves to the posterior's, so that the likely counts are not lost as rare."""
_UNREACHED = 1e-60
"""Counts of blocks are followed until this much mass is left, so little that reweighting will not revive it."""
_MOST_LOG_WEIGHT = 600
"""Keeps the weight of a count that has no mass finite: `exp` overflows past 709."""


class Partitions(NamedTuple):
    probability: Float[Values, " T"]
    """That a block begins at each time."""
    blocks: Float[Values, " counts"]
    """That there are 0, 1, 2, ... blocks."""
    log_evidence: float
    draws: Bool[Mask, "draws T"]
    """Sampled partitions, one row each."""


def data_factors(blocks: Blocks) -> Float[Array, "T T"]:
    """Entry (j, i) is the log density of observations i to j as one block, or -inf where i > j."""
    starts = jnp.arange(len(blocks.y))

    def extend(state: tuple[Belief, Array], t: Array) -> tuple[tuple[Belief, Array], Array]:
        beliefs, log_density, _, _ = jax.vmap(blocks.step, (0, None, 0))(state[0], t, starts >= t)
        total = jnp.where(starts <= t, state[1] + log_density, 0)
        return (beliefs, total), jnp.where(starts <= t, total, -jnp.inf)

    first = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(starts), *x.shape)), initial(blocks.space))
    start: tuple[Belief, Array] = (first, jnp.zeros_like(blocks.y))
    return lax.scan(extend, start, starts)[1]


def _backward_chances(factors: Float[Values, "T T"], log_odds: float) -> tuple[Float[Values, "T+1 T+1"], float]:
    """Entry (j, i): the chance that a block ending before j begins at i, if each block has cohesion `exp(log_odds)`."""
    n = len(factors)
    total, chances = np.zeros(n + 1), np.zeros((n + 1, n + 1))
    for j in range(1, n + 1):
        terms = total[:j] + factors[j - 1, :j] + log_odds
        weights = np.exp(terms - terms.max())
        total[j], chances[j, :j] = terms.max() + np.log(weights.sum()), weights / weights.sum()
    return chances, total[n]


def _log_prior(prior: PartitionPrior, counts: np.ndarray, n: int) -> Values:
    """Of one partition with each number of blocks."""
    changes, rest = np.maximum(counts - 1, 0), n - counts
    log_prior: Values
    if prior.learns:
        log_prior = betaln(prior.a + changes, prior.b + rest) - betaln(prior.a, prior.b)
    else:
        log_prior = changes * np.log(prior.a) + rest * np.log(prior.b) - (n - 1) * np.log(prior.a + prior.b)
    return log_prior


def exact_partitions(
    factors: Float[Values, "T T"], prior: PartitionPrior, draws: int, rng: np.random.Generator
) -> Partitions:
    """The recursion runs at one fixed cohesion, and the prior then reweights each number of blocks."""
    n, changes = len(factors), 0.0
    for _ in range(1 + _RETUNINGS * bool(prior.learns)):
        log_odds = float(np.log(prior.a + changes) - np.log(prior.b + prior.learns * (n - 1 - changes)))
        chances, log_total = _backward_chances(factors, log_odds)
        reached = [np.eye(1, n + 1, n)[0]]  # row k: where k blocks counted from the end begin
        while reached[-1][1:].sum() > _UNREACHED:
            reached.append(reached[-1] @ chances)
        after, counts = np.array(reached), np.arange(len(reached))
        with np.errstate(divide="ignore"):
            log_weight = _log_prior(prior, counts, n) - counts * log_odds
            log_posterior = np.log(after[:, 0]) + log_weight
        evidence = logsumexp(log_posterior)
        posterior = np.exp(log_posterior - evidence)
        changes = posterior @ counts - 1
    before = [np.eye(1, n + 1)[0]]  # row k: the chance that what precedes a boundary is k blocks
    for _ in counts[1:]:
        before.append(chances @ before[-1])
    weight = np.append(np.exp(np.minimum(log_weight - evidence, _MOST_LOG_WEIGHT)), np.zeros(len(counts)))
    probability = (after * (weight[counts[:, None] + counts] @ np.array(before))).sum(0)[:n]
    sampled = np.zeros((draws, n), bool)
    for row, count in zip(sampled, rng.choice(counts, draws, p=posterior), strict=True):
        end = n
        for k in range(count - 1, -1, -1):
            total = np.cumsum(chances[end, :end] * before[k][:end])
            end = int(np.searchsorted(total, rng.random() * total[-1], side="right"))
            row[end] = True
    return Partitions(np.minimum(probability, 1), posterior, float(log_total + evidence), sampled)
