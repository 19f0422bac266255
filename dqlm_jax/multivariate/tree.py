"""Multi-scale models on a tree, by an upward and a downward sweep (Migon et al., section 4.2)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.linalg import matvec, outer
from dqlm_jax.data.arrays import data_array
from dqlm_jax.statespace.assimilate import fill_missing

if TYPE_CHECKING:
    from jaxtyping import Float


class TreePosterior(NamedTuple):
    mean: Float[Array, "nodes p"]
    covariance: Float[Array, "nodes p p"]
    log_evidence: Float[Array, ""]


def _levels(parents: np.ndarray) -> list[np.ndarray]:
    if (
        parents.ndim != 1
        or parents.dtype.kind not in "iu"
        or not len(parents)
        or (parents >= np.arange(len(parents))).any()
    ):
        raise InputError("parents gives each node's parent, which must come before it, or -1 for a root.")
    depth = np.zeros(len(parents), int)
    for node, parent in enumerate(parents):
        depth[node] = 0 if parent < 0 else depth[parent] + 1
    return [np.flatnonzero(depth == level) for level in range(depth.max() + 1)]


def smooth_tree(
    parents: ArrayLike,
    y: object,
    *,
    V: ArrayLike,
    W: ArrayLike,
    F: ArrayLike = 1.0,
    G: ArrayLike = 1.0,
    prior_mean: ArrayLike = 0.0,
    prior_cov: ArrayLike = 1e4,
) -> TreePosterior:
    """The posterior of `θ_i = G_i θ_parent + N(0, W_i)` given `y_i = F_i' θ_i + N(0, V_i)`, on a tree.

    All nodes of a level are handled at once, and the result is differentiable.

    Args:
        parents: Each node's parent, which must come before it, or -1 for a root.
        y: One value a node, with NaN for missing.
        V: The variance of an observation: a number, or one a node.
        W: A number, one number a node, or matrices of shape (p, p) or (node, p, p).
        F: Of shape (p,) or (node, p), or a number if p is 1.
        G: In the same forms as `W`.
        prior_mean: Of a root.
        prior_cov: Of a root.

    Returns:
        Each node's `mean` and `covariance`, and the `log_evidence`.

    Examples:
        >>> tree = dq.smooth_tree([-1, 0, 0], [np.nan, 1.0, 3.0], V=1.0, W=1.0)
        >>> np.asarray(tree.mean[:, 0]).round(1).tolist()
        [2.0, 1.5, 2.5]
    """
    parents = np.asarray(parents)
    levels, (values, seen) = _levels(parents), fill_missing(data_array(y))
    if values.shape != parents.shape:
        raise InputError(
            f"y needs one value, or NaN, for each of the {len(parents)} nodes; it has shape {values.shape}."
        )
    F = jnp.atleast_1d(jnp.asarray(F, values.dtype))
    count, eye = len(values), jnp.eye(F.shape[-1], dtype=values.dtype)

    def matrices(A: ArrayLike) -> Array:
        A = jnp.asarray(A, values.dtype)
        return jnp.broadcast_to(A if A.ndim > 1 else A.reshape(-1, 1, 1) * eye[None], (count, *eye.shape))

    root, F = (parents < 0)[:, None, None], jnp.broadcast_to(F, (count, len(eye)))
    G, W = jnp.where(root, eye[None], matrices(G)), jnp.where(root, matrices(prior_cov), matrices(W))
    # Upwards, each subtree's likelihood is exp(c + h'θ - θ'Jθ/2) in its top node. Row -1 gathers the roots'.
    precision = jnp.where(seen, 1 / jnp.asarray(V, values.dtype), 0)
    J = jnp.concatenate([precision[:, None, None] * outer(F, F), 0 * eye[None]])
    h = jnp.concatenate([(precision * values)[:, None] * F, 0 * eye[:1]])
    c = 0.5 * jnp.where(seen, jnp.log(jnp.where(seen, precision, 1) / (2 * jnp.pi)) - precision * values**2, 0).sum()
    shrinks = []
    for nodes in reversed(levels):
        spread = eye[None] + W[nodes] @ J[nodes]
        shrinks.append(shrink := jnp.linalg.inv(spread))
        back = jnp.swapaxes(shrink @ G[nodes], 1, 2)
        c += 0.5 * ((h[nodes] * matvec(shrink @ W[nodes], h[nodes])).sum() - jnp.linalg.slogdet(spread)[1].sum())
        J, h = J.at[parents[nodes]].add(back @ J[nodes] @ G[nodes]), h.at[parents[nodes]].add(matvec(back, h[nodes]))
    start = jnp.broadcast_to(jnp.asarray(prior_mean, values.dtype), len(eye))
    mean, cov = jnp.zeros_like(h).at[-1].set(start), jnp.zeros_like(J)
    for nodes, shrink in zip(levels, reversed(shrinks), strict=True):
        gain, own = shrink @ G[nodes], shrink @ W[nodes]
        mean = mean.at[nodes].set(matvec(gain, mean[parents[nodes]]) + matvec(own, h[nodes]))
        cov = cov.at[nodes].set(gain @ cov[parents[nodes]] @ jnp.swapaxes(gain, 1, 2) + own)
    return TreePosterior(mean[:-1], cov[:-1], c + start @ (h[-1] - J[-1] @ start / 2))
