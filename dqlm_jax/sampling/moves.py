"""Moves for a vector of hyperparameters: adaptive Metropolis, and NumPyro's NUTS."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matvec, outer
from dqlm_jax.base.trees import select

if TYPE_CHECKING:
    from jaxtyping import Float, Int, Shaped
    from numpyro.infer.hmc import HMCState

LogDensity = Callable[[Array], Array]

_AIM_ALONE, _AIM = 0.44, 0.3
"""Acceptance rates to adapt to. The first is optimal in one dimension; the optimum falls towards 0.234 in many."""
_GAIN, _GAIN_DECAY = 2, 0.6
"""The adaptation's gain for each dimension, and the power by which it falls: over 1/2, so that the root settles."""
_FIRST_STEP = 0.1
"""The step size from which NUTS adapts, short enough for a first move on a log scale."""
_NUTS_AIM = 0.85
"""Above NumPyro's acceptance rate of 0.8, because the density changes between transitions."""


def metropolis(
    key: Array,
    log_density: LogDensity,
    position: Float[Array, " d"],
    root: Float[Array, "d d"],
    index: Int[Array, ""],
    warmup: Int[Array, ""] | int,
    moves: int,
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, ""]]:
    """Random-walk steps of `root @ z`. Returns the position, the root and the mean acceptance probability.

    During warm-up the root adapts to the target's shape and size (Vihola, 2012).
    """
    size, dtype = position.size, position.dtype
    aim = _AIM_ALONE if size == 1 else _AIM
    gain = jnp.where(index < warmup, jnp.minimum(1, _GAIN * size * (index * moves + 1.0) ** -_GAIN_DECAY), 0).astype(
        dtype
    )
    z_key, u_key = jax.random.split(key)
    # The first, null move evaluates the starting point, so that the density is compiled once.
    z = jax.random.normal(z_key, (moves + 1, size), dtype).at[0].set(0)
    u = jax.random.uniform(u_key, (moves + 1,), dtype)

    def move(state: tuple[Array, Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        (position, value, root), (z, u) = state, row
        jump = matvec(root, z)
        new = log_density(position + jump)
        chance = jnp.where(jnp.isfinite(new), jnp.exp(jnp.minimum(new - value, 0)), 0)
        stretch = (jnp.sqrt(1 + gain * (chance - aim)) - 1) / jnp.maximum((z * z).sum(), 1e-30)
        return (*select(u < chance, (position + jump, new), (position, value)), root + stretch * outer(jump, z)), chance

    first: tuple[Array, Array, Array] = (position, jnp.asarray(-jnp.inf, dtype), root)
    (position, _, root), chance = lax.scan(move, first, (z, u))
    return position, root, chance[1:].mean()


def _without_keys(state: HMCState) -> HMCState:
    """The driver supplies a key at each sweep, and keeps states as plain arrays between chunks."""
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))


class Nuts(NamedTuple):
    """One NUTS transition on a density that may change between transitions."""

    warmup: int
    dense: bool

    def _kernel(
        self, key: Array, log_density: LogDensity, position: Float[Array, " d"]
    ) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
        from numpyro.infer.hmc import hmc

        init, sample = hmc(lambda x: -log_density(x), algo="NUTS")
        state = init(
            position,
            self.warmup,
            step_size=_FIRST_STEP,
            dense_mass=self.dense,
            target_accept_prob=_NUTS_AIM,
            rng_key=key,
        )
        return state, sample

    def init(self, key: Array, position: Float[Array, " d"]) -> HMCState:
        return _without_keys(self._kernel(key, lambda x: -(x**2).sum(), position)[0])

    def step(
        self, key: Array, log_density: LogDensity, position: Float[Array, " d"], state: HMCState
    ) -> tuple[Float[Array, " d"], HMCState, dict[str, Shaped[Array, ""]]]:
        fresh, sample = self._kernel(key, log_density, position)
        state = state._replace(z=position, z_grad=fresh.z_grad, potential_energy=fresh.potential_energy)
        state = sample(state._replace(rng_key=key, adapt_state=state.adapt_state._replace(rng_key=key)))
        statistics = {
            "diverging": state.diverging,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        return state.z, _without_keys(state), statistics
