"""The backward pass of coupled blocks.

Given `z`, each block has de Jong's recursion. Its `r` is linear in `z` at this and later times, so it has a posterior
variance, which is taken off `N`, and a covariance `X` with the present `z`. The recursion then keeps its form.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import diagonal, matmul, matvec, outer
from dqlm_jax.statespace.coupled import Coupled, Joint, Link, Passed, Pulls, at, filter_sites, step_at
from dqlm_jax.statespace.smoother import Smoothed, signal_moments, taken_back
from dqlm_jax.statespace.space import Sites


class States(NamedTuple):
    """Given all the data, with a first axis of times. The last three are absent if no state is shared."""

    mean: Array
    cov: Array
    """Of each block, shapes (B, p) and (B, p, p)."""
    top_mean: Array | None = None
    top_cov: Array | None = None
    cross: Array | None = None
    """Shape (B, p, s)."""


class _Later(NamedTuple):
    r: Array
    N: Array
    X: Array | None


class _Chain(NamedTuple):
    """The moments of `z` at the next time, and that time's `turn`."""

    mean: Array
    cov: Array
    turn: Array


def _states(prior: Joint, later: _Later, chain: _Chain | None) -> States:
    R = prior.blocks.C
    mean, cov = prior.blocks.m + matvec(R, later.r), R - matmul(matmul(R, later.N), R)
    if (shared := prior.shared) is None or chain is None or later.X is None:
        return States(mean, cov)
    reach, pulled = shared.reach, matmul(R, later.X)
    with_z = reach @ chain.cov + pulled
    return States(
        mean + reach @ chain.mean,
        cov + with_z @ reach.swapaxes(1, 2) + reach @ pulled.swapaxes(1, 2),
        shared.belief.m + shared.L @ chain.mean,
        shared.L @ chain.cov @ shared.L.T,
        with_z @ shared.L.T,
    )


def _backward(system: Coupled, passed: Passed) -> tuple[Smoothed, States]:
    steps, series, _ = passed.mean.shape

    def retreat(
        carry: tuple[_Later, _Chain | None], row: tuple[Array, Pulls, Link | None, Joint]
    ) -> tuple[tuple[_Later, _Chain | None], tuple[tuple[Array, ...], States]]:
        (later, chain), (t, pulls, link, prior) = carry, row
        if chain is not None and link is not None and later.X is not None:
            back, eye = link.root @ chain.turn, jnp.eye(system.rank, dtype=link.root.dtype)
            cov = link.root @ link.root.T + back @ (chain.cov - eye) @ back.T
            chain, later = _Chain(link.mean + back @ chain.mean, cov, link.turn), later._replace(X=later.X @ back.T)

        def absorb(later: _Later, row: tuple[Array, Pulls]) -> tuple[_Later, tuple[Array, ...]]:
            (r, N, X), (_, _, k, g, h, H, *_), F = later, row[1], jnp.broadcast_to(row[0], later.r.shape)
            kr, Nk, unsure = (k * r).sum(-1), matvec(N, k), 0 * g
            if chain is not None and H is not None and X is not None:
                with_z = (k[:, :, None] * X).sum(1) + H @ chain.cov
                kr, Nk, unsure = kr + H @ chain.mean, Nk - matvec(X, H), (H * with_z).sum(-1)
                X = X - outer(h[:, None] * F, with_z)
            kNk = (k * Nk).sum(-1) - unsure
            return _Later(*jax.vmap(taken_back)(r, N, F, g, h, kr, Nk, kNk), X), (kr, kNk)

        later, seen = lax.scan(absorb, later, (at(system.F, t, series), pulls), reverse=True, unroll=series == 1)
        transition, step = step_at(system.own, t, transposed=True)
        r, X = jax.tree.map(jax.vmap(lambda each: transition.times(step.G, each)), (later.r, later.X))
        N = jax.vmap(lambda each: transition.sandwich(step.G, each))(later.N)
        return (_Later(r, N, X), chain), (seen, _states(prior, later, chain))

    last, zeros = passed.last, jnp.zeros((system.rank, system.rank), passed.mean.dtype)
    reach, chain = (None, None) if last.shared is None else (last.shared.reach, _Chain(zeros[0], zeros, zeros))
    end = _Later(*jax.tree.map(jnp.zeros_like, (last.blocks.m, last.blocks.C, reach))), chain
    rows = jnp.arange(steps), passed.pulls, passed.links, passed.priors
    (kr, kNk), states = lax.scan(retreat, end, rows, reverse=True)[1]
    f, q, _, g, h, *_ = passed.pulls
    return signal_moments(f, q, g, h, kr, kNk, jnp.maximum(1 + h * kNk, jnp.finfo(q.dtype).eps)), states


def smooth(system: Coupled, passed: Passed, seen: Array, start: Joint | None = None) -> tuple[Smoothed, States]:
    """The signals, of shape (T, n, B), and the states. Under `jit` the states cost nothing unless they are used.

    What was cut from `z` is how the shared path at one time would be revised by what is later learned of single
    blocks. So that path is found again, given the blocks' means, which average over many times and hardly feel it.
    A pass from a later `start` is left as it is.
    """
    signals, states = _backward(system, passed)
    top, links = system.top, passed.links
    if top is None or links is None or start is not None or not top.size < system.rank < top.size + states.mean[0].size:
        return signals, states
    known, (precision, shift) = (system.F * states.mean[:, None]).sum(-1), passed.pulls.sites
    top = top if top.discount is None else replace(top, W=links.noise, discount=None)
    alone = Coupled.of_shared(top, system.loadings)
    path, again = _backward(alone, filter_sites(alone, Sites(precision, shift - precision * known), seen))
    mean = known + path.mean
    cavity_mean = mean - signals.cavity_variance * (shift - precision * mean)
    return signals._replace(mean=mean, cavity_mean=cavity_mean), states._replace(top_mean=again.top_mean)


def evidence_terms(passed: Passed) -> tuple[Array, Array]:
    """`f` and `rest`, where the sites' evidence is the product of their masses under `N(f, q)` and `exp(rest)`."""
    f, H, links = passed.pulls.f, passed.pulls.H, passed.links
    if H is None or links is None:
        return f, jnp.zeros((), f.dtype)
    return f + (H * links.mean[:, None, None]).sum(-1), jnp.log(diagonal(links.root)).sum() - (links.mean**2).sum() / 2
