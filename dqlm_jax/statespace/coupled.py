"""Many blocks of series that are independent given the path of a few shared states, at a cost linear in their number.

Each block runs the core's own steps as if that path were known. What is unknown of the path enters through a short
vector `z` of standard normals: the shared states are `mean + L z`, and a block's are its `m + reach z` plus an error
of covariance `C` that is independent of all else. A step of the shared states lengthens `z`, which is then cut back to
`rank`. The shared states keep all of theirs, and the blocks their leading directions. The result is exact if `rank` is
the number of all states. If not, what is cut is a share of a block's variance that falls with the number of series.

In shapes, `B` counts blocks, `n` the series in one, `p` its states, `s` the shared states and `r` the rank.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import diagonal, matvec, outer, psd_root
from dqlm_jax.base.trees import pytree, static
from dqlm_jax.statespace.assimilate import Law, fill_missing
from dqlm_jax.statespace.space import (
    Belief,
    Sites,
    StateSpace,
    Step,
    Transition,
    correct,
    initial,
    join_steps,
    matching_site,
    narrow,
    predict,
    project,
    site_update,
    split_steps,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

Row = TypeVar("Row")


@pytree
class Coupled:
    """The two systems' own `F` are not read. Without `top`, blocks are independent and the filter is the core's."""

    own: StateSpace
    """Of any one block."""
    F: Float[Array, "_ _ _ _"]
    """On a block's states. It broadcasts to (T, n, B, p), as `loadings` on the shared ones does to (T, n, B, s)."""
    top: Annotated[StateSpace | None, "own axes"] = None
    loadings: Float[Array, "_ _ _ _"] | None = None
    rank: int = static(0)

    @staticmethod
    def of_shared(top: Annotated[StateSpace, "own axes"], loadings: Array | None) -> Coupled:
        """Where the series have no states of their own."""
        zero = np.zeros((1, 1, 1, 1), top.m0.dtype)
        nothing = StateSpace(zero[0, 0, 0], zero[0, 0], zero[0, 0], zero[0, 0, 0], zero[0, 0])
        return Coupled(nothing, zero, top, loadings, top.size)


class Shared(NamedTuple):
    belief: Annotated[Belief, "own axes"]
    L: Array
    """Shape (s, r)."""
    reach: Array
    """Shape (B, p, r)."""


class Joint(NamedTuple):
    """What is known of all states after some step."""

    blocks: Belief
    shared: Shared | None


class Link(NamedTuple):
    """Given one time's sites, `z = mean + root e`. Of the last time's `e`, `turn z` is what this `z` accounts for."""

    mean: Array
    root: Array
    turn: Array
    noise: Array
    """What the shared states took at this step."""


class Pulls(NamedTuple):
    """The core's trace of each observation at `z = 0`, where its signal's mean is `f + H z`. Axes begin (T, n, B)."""

    f: Array
    q: Array
    k: Array
    g: Array
    h: Array
    H: Array | None
    sites: Sites
    log_density: Array


class Passed(NamedTuple):
    """Under `jit`, what is not used costs nothing."""

    pulls: Pulls
    links: Link | None
    priors: Joint
    mean: Float[Array, "T n B"]
    variance: Float[Array, "T n B"]
    """Of each signal, given all earlier times."""
    last: Joint


Guess: TypeAlias = tuple[Array, Array] | None
"""The mean and covariance of `z`, given the observations so far of this time."""
Rule: TypeAlias = Callable[[Guess, Array, Array, Array | None, Row], tuple[Guess, Sites, Array]]
"""`rule(guess, f, q, H, row)` gives the sites and log densities of one series in every block."""


def first(system: Coupled, blocks: int) -> Joint:
    own = jax.tree.map(lambda part: jnp.broadcast_to(part, (blocks, *part.shape)), initial(system.own))
    if (top := system.top) is None:
        return Joint(own, None)
    L = jnp.pad(psd_root(top.C0), ((0, 0), (0, system.rank - top.size)))
    return Joint(own, Shared(initial(top), L, jnp.zeros((*own.m.shape, system.rank), L.dtype)))


def at(F: Array, t: Int[Array, ""], series: int) -> Array:
    """One time's rows, for each of so many series in a block."""
    return jnp.broadcast_to(F[0] if len(F) == 1 else F[t], (series, *F.shape[2:]))


def step_at(space: StateSpace, t: Int[Array, ""], transposed: bool = False) -> tuple[Transition, Step]:
    transition, constant, varying = split_steps(space, transposed)
    return transition, join_steps(constant, jax.tree.map(lambda part: part[t], varying))


def _kept(wide: Array, reach: Array, C: Array) -> Array:
    """Orthonormal directions of the lengthened `z`: all of the shared states', then the blocks' leading ones."""
    size, rank = len(wide), reach.shape[-1]
    Q = jnp.linalg.qr(wide.T, mode="complete" if rank > size else "reduced")[0]
    if rank == size:
        return Q
    variances = diagonal(C)[..., None]
    scaled = (reach * lax.rsqrt(jnp.where(variances > 0, variances, 1))).reshape(-1, rank)
    rest = Q[:rank, size:]
    leading = jnp.linalg.eigh(rest.T @ (scaled.T @ scaled) @ rest)[1][:, size:]
    return jnp.concatenate([Q[:, :size], Q[:, size:] @ leading], axis=1)


def _evolved(system: Coupled, t: Array, state: Joint, root: Array | None) -> tuple[Joint, tuple[Array, Array] | None]:
    transition, step = step_at(system.own, t)
    blocks = jax.vmap(lambda belief: predict(system.own, transition, step, belief)[0])(state.blocks)
    if system.top is None or state.shared is None:
        return Joint(blocks, None), None
    reach = jax.vmap(lambda each: transition.times(step.G, each))(state.shared.reach)
    transition, step = step_at(system.top, t)
    belief, W = predict(system.top, transition, step, state.shared.belief)
    root = psd_root(W) if root is None else root if root.ndim == 2 else root[t]
    wide = jnp.concatenate([transition.times(step.G, state.shared.L), root], axis=1)
    # Where nothing is cut the result does not depend on these directions, so a gradient may hold them still.
    Q = _kept(*lax.stop_gradient((wide, reach, blocks.C)))
    return Joint(blocks, Shared(belief, wide @ Q, reach @ Q[: system.rank])), (Q[: system.rank], W)


def _projected(state: Joint, F: Array, loadings: Array | None) -> tuple[Array, Array, Array, Array | None]:
    F = jnp.broadcast_to(F, state.blocks.m.shape)
    f, q, k = jax.vmap(lambda belief, F: project(belief, F, None))(state.blocks, F)
    if (shared := state.shared) is None or loadings is None:
        return f, q, k, None
    return f + loadings @ shared.belief.m, q, k, loadings @ shared.L + (F[:, :, None] * shared.reach).sum(1)


def _resolved(state: Joint, pulls: Pulls, step: tuple[Array, Array] | None, seen: Array) -> tuple[Joint, Link | None]:
    """With what this time's sites say of `z` put into the means and the roots."""
    blocks = state.blocks._replace(hold=~jnp.any(seen, axis=0))
    if (shared := state.shared) is None or pulls.H is None or step is None:
        return Joint(blocks, None), None
    H = pulls.H.reshape(-1, pulls.H.shape[-1])
    eye = jnp.eye(H.shape[1], dtype=H.dtype)
    root = solve_triangular(jnp.linalg.cholesky(eye + H.T @ (pulls.h.reshape(-1, 1) * H)), eye, lower=True).T
    mean, L = root @ (pulls.g.ravel() @ H @ root), shared.L @ root
    belief = shared.belief._replace(m=shared.belief.m + shared.L @ mean, C=L @ L.T, hold=~jnp.any(seen))
    blocks = blocks._replace(m=blocks.m + shared.reach @ mean)
    return Joint(blocks, Shared(belief, L, shared.reach @ root)), Link(mean, root, *step)


def forward(system: Coupled, rule: Rule[Row], inputs: Row, seen: Bool[Array, "T n B"], start: Joint | None) -> Passed:
    top, (steps, series, blocks), dtype = system.top, seen.shape, system.F.dtype
    root = None if top is None or top.discount is not None else psd_root(top.W)
    blank: Guess = None if top is None else (jnp.zeros(system.rank, dtype), jnp.eye(system.rank, dtype=dtype))

    def absorb(carry: tuple[Joint, Guess], row: tuple[Array, Array | None, Row]) -> tuple[tuple[Joint, Guess], Pulls]:
        (state, guess), (F, loadings, x) = carry, row
        f, q, k, H = _projected(state, F, loadings)
        guess, sites, log_density = rule(guess, f, q, H, x)
        g, h = site_update(sites, f, q)
        if (shared := state.shared) is not None and H is not None:
            shared = shared._replace(reach=shared.reach - outer(h[:, None] * k, H))
        state = Joint(jax.vmap(correct)(state.blocks, k, g, h), shared)
        return (state, guess), Pulls(f, q, k, g, h, H, sites, log_density)

    def advance(state: Joint, row: tuple[Array, Row, Array]) -> tuple[Joint, tuple[Pulls, Link | None, Joint, Array]]:
        t, x, seen = row
        prior, step = _evolved(system, t, state, root)
        F, loadings = at(system.F, t, series), None if system.loadings is None else at(system.loadings, t, series)
        f, q, _, H = jax.vmap(_projected, (None, 0, 0))(prior, F, loadings)
        rows: tuple[Array, Array | None, Row] = F, loadings, x
        (state, _), pulls = lax.scan(absorb, (prior, blank), rows, unroll=series == 1)
        state, link = _resolved(state, pulls, step, seen)
        return state, (pulls, link, prior, jnp.stack([f, q if H is None else q + (H**2).sum(-1)]))

    # A gradient works each time out again, since it would otherwise keep a covariance for every observation.
    last, (pulls, links, priors, foreseen) = lax.scan(
        jax.checkpoint(advance, prevent_cse=False),
        first(system, blocks) if start is None else start,
        (jnp.arange(steps), inputs, seen),
    )
    return Passed(pulls, links, priors, foreseen[:, 0], foreseen[:, 1], last)


def filter_sites(system: Coupled, sites: Sites, seen: Bool[Array, "T n B"], start: Joint | None = None) -> Passed:
    return forward(system, lambda guess, f, q, H, site: (guess, site, 0 * f), sites, seen, start)


def assimilate(
    system: Coupled, law: Law, y: Float[Array, "T n B"], size: Float[Array, "T n B"], start: Joint | None = None
) -> Passed:
    """Moment matching. One time's observations are taken in turn, each given those before it."""
    y, seen = fill_missing(y)

    def matched(f: Array, q: Array, y: Array, size: Array, seen: Array) -> tuple[Sites, Array, Array, Array]:
        log_density, g, h = (jnp.where(seen, part, 0) for part in law.tilt(y, f, q, size))
        return matching_site(f, q, g, h), log_density, g, h

    def in_turn(guess: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Sites, Array]]:
        (mean, C), (f, q, H, *rest) = guess, row
        k = matvec(C, H)
        site, log_density, g, h = matched(f + (H * mean).sum(), q + jnp.maximum((H * k).sum(), 0), *rest)
        return (mean + k * g, narrow(C, k, h)), (site, log_density)

    def rule(guess: Guess, f: Array, q: Array, H: Array | None, row: tuple[Array, ...]) -> tuple[Guess, Sites, Array]:
        if guess is None or H is None:
            return None, *matched(f, q, *row)[:2]
        guess, found = lax.scan(in_turn, guess, (f, q, H, *row))
        return guess, *found

    return forward(system, rule, (y, size, seen), seen, start)
