"""Learning fixed parameters by kernel shrinkage (Liu and West, 2001; Migon et al., Algorithm 7)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matvec, psd_root
from dqlm_jax.particle.loop import Cloud, Foresight, Proposal


def cloud_moments(weights: Array, x: Array) -> tuple[Array, Array]:
    """Mean and covariance of vectors."""
    if x.shape[1] == 1:
        # XLA sums an array with trailing axes of length 1 twenty times more slowly, so they are kept out.
        column = lax.optimization_barrier(x[:, 0])
        centre = (weights * column).sum()
        centre, spread = lax.optimization_barrier((centre, (weights * (column - centre) ** 2).sum()))
        return centre.reshape(1), spread.reshape(1, 1)
    mean = jnp.matmul(weights, x, precision="highest")
    gap = x - mean[None]
    return mean, jnp.matmul((gap * weights[:, None]).T, gap, precision="highest")


def with_learning(proposal: Proposal, discount: Array) -> Proposal:
    """Renew `particles["parameters"]`, an unconstrained (n, d) array, at each step, keeping its mean and variance."""
    shrink = (3 * discount - 1) / (2 * discount)

    def foresee(key: Array, cloud: Cloud, row: Any) -> Foresight:
        mean, cov = cloud_moments(cloud.weights, cloud.particles["parameters"])
        centres = shrink * cloud.particles["parameters"] + (1 - shrink) * mean[None]
        ahead = proposal.foresee(key, cloud._replace(particles=cloud.particles | {"parameters": centres}), row)
        return ahead._replace(shared=(ahead.shared, psd_root((1 - shrink**2) * cov)))

    def move(key: Array, particles: Any, shared: Any, row: Any) -> tuple[Any, Array]:
        key, own = jax.random.split(key)
        centres = particles["parameters"]
        renewed = centres + matvec(shared[1][None], jax.random.normal(own, centres.shape, centres.dtype))
        return proposal.move(key, particles | {"parameters": jnp.asarray(renewed)}, shared[0], row)

    return Proposal(foresee, move)
