"""Joint draws of the future. The members give the dependence between steps, and the laws give each step's values."""

from __future__ import annotations

import numpy as np

from dqlm_jax.bank.filtering import Mark
from dqlm_jax.bank.laws import Laws
from dqlm_jax.bank.plan import Plan, Record
from dqlm_jax.bank.run import Run
from dqlm_jax.bank.scoring import mixed
from dqlm_jax.base.arrays import Values
from dqlm_jax.distributions.host import uniform_ranks


def member_weights(plan: Plan, mark: Mark, scale: int, lead: int) -> Values:
    scores = np.concatenate([mark.means.scores, mark.pending.scores()], dtype=float)[:, scale]
    logs = mixed(np.array(lead)) @ plan.powers @ scores
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def _simulated(plan: Plan, record: Record, mark: Mark, scale: int, draws: int, rng: np.random.Generator) -> Values:
    """Observations on one scale, each path from one member. Shape (draw, step).

    They come from the members that explain the whole past. The broad average that suits a forecast's centre has many
    whose level wanders too much, and would tie the steps together too closely.
    """
    design = plan.design(range(mark.row, len(record.y)), record.columns)
    evidence = np.asarray(mark.means.evidence[scale], float)
    weights = np.exp(evidence - evidence.max()) / np.exp(evidence - evidence.max()).sum()
    chosen = rng.choice(len(weights), draws, p=weights)
    F, G, W, _, V, *_ = (np.asarray(part)[..., chosen] for part in plan.system)
    sd = np.sqrt(np.asarray(mark.means.variance, float)[scale, chosen])
    state, paths = np.asarray(mark.means.m, float)[:, scale, chosen], []
    for member in np.unique(chosen):
        values, vectors = np.linalg.eigh(np.asarray(mark.C[..., member], float))
        own = chosen == member
        state[:, own] += vectors * np.sqrt(np.maximum(values, 0)) @ rng.normal(size=state[:, own].shape) * sd[own]
    for terms in design:
        state[: len(G)] = (G * state[None, : len(G)]).sum(1)
        state += sd * np.sqrt(W) * rng.normal(size=state.shape)
        signal = (F * state[: len(G)]).sum(0) + terms @ state[len(G) :]
        paths.append(signal + sd * np.sqrt(V) * rng.normal(size=draws))
    return np.array(paths).T


def futures(plan: Plan, record: Record, run: Run, laws: Laws, draws: int, rng: np.random.Generator) -> Values:
    """Of the rows of `record` that follow `run`, and have these `laws`. Shape (draw, step)."""
    sizes = _simulated(plan, record, run.sizes.end, int(laws.weights.mean(0).argmax()), draws, rng)
    values = laws.above_floor(uniform_ranks(sizes, rng))
    if run.occurrence is None:
        return values
    ranks = uniform_ranks(_simulated(plan.of_floor, record, run.occurrence.end, 0, draws, rng), rng)
    return np.where(1 - ranks < laws.at_floor, plan.scales.floor, values)
