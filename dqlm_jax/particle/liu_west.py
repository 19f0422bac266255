"""Learning fixed parameters by kernel shrinkage (Liu and West, 2001; Migon et al., Algorithm 7)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypedDict, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.linalg import matvec, psd_root
from dqlm_jax.particle.loop import Cloud, Foresight, Proposal, Row, Shared

if TYPE_CHECKING:
    from jaxtyping import Float

DISCOUNT = 0.99
"""Near 1 the kernel is narrow, and so blurs the parameters' posterior little at each step."""


class Named(TypedDict, total=False):
    """The particles of a user's model, whose state is any pytree."""

    state: Any
    parameters: Array


Particles = TypeVar("Particles", Named, dict[str, Array])


def cloud_moments(
    weights: Float[Array, " n"], x: Float[Array, "n d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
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


def with_learning(proposal: Proposal[Particles, Shared, Row], discount: Real) -> Proposal[Particles, Shared, Row]:
    """Renew `particles["parameters"]`, an unconstrained (n, d) array, at each step, keeping its mean and variance."""
    shrink = (3 * discount - 1) / (2 * discount)

    def foresee(key: Array, cloud: Cloud[Particles], row: Row) -> Foresight[Particles, Shared]:
        mean, cov = cloud_moments(cloud.weights, cloud.particles["parameters"])
        centres = shrink * cloud.particles["parameters"] + (1 - shrink) * mean[None]
        ahead = proposal.foresee(key, cloud._replace(particles=cloud.particles | {"parameters": centres}), row)
        return ahead._replace(kernel_root=psd_root((1 - shrink**2) * cov))

    def move(key: Array, ahead: Foresight[Particles, Shared], row: Row) -> tuple[Particles, Array]:
        assert ahead.kernel_root is not None
        key, own = jax.random.split(key)
        centres = ahead.particles["parameters"]
        renewed = centres + matvec(ahead.kernel_root[None], jax.random.normal(own, centres.shape, centres.dtype))
        return proposal.move(key, ahead._replace(particles=ahead.particles | {"parameters": renewed}), row)

    return Proposal(foresee, move)
