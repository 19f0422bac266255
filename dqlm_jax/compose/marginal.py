"""A whole series as a NumPyro distribution, with its states integrated out."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import InputError, choice
from dqlm_jax.compose.arguments import adopted_data, numbers_of
from dqlm_jax.compose.batches import common_batch
from dqlm_jax.compose.layouts import Layouts
from dqlm_jax.compose.numpyro_models import NO_PRIOR
from dqlm_jax.compose.propagated import Stopping, propagated
from dqlm_jax.compose.system import Observing, System, system_of
from dqlm_jax.engines.ep import Ep
from dqlm_jax.engines.filter import Filter
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.symmetric import GaussianLaw
from dqlm_jax.families.normal import Normal
from dqlm_jax.model.component import Component
from dqlm_jax.model.sums import Model
from dqlm_jax.statespace.assimilate import assimilate
from dqlm_jax.statespace.sampler import simulate
from dqlm_jax.statespace.space import StateSpace


def _log_evidence(space: StateSpace, law: ObservationLaw, y: Array, size: Array, method: str) -> Array:
    possible = law.constraint(constraints, size)(y)
    impossible, y = (~possible & ~jnp.isnan(y)).any(), jnp.where(possible, y, jnp.nan)
    if method == Ep.name and not isinstance(law, GaussianLaw):  # for which one pass is exact
        found = propagated(space, law.for_propagation(), y, size, Stopping.of())
        evidence = jnp.where(found.converged, found.log_evidence, jnp.nan)
    else:
        evidence = assimilate(space, law, y, size).outputs.log_density.sum()
    return jnp.where(impossible, -jnp.inf, evidence)


def _sample(space: StateSpace, law: ObservationLaw, key: Array, size: Array) -> Array:
    first, second, third = jax.random.split(key[0], 3)
    z = jax.random.normal(first, (len(size) + 1, space.size), size.dtype)
    if (learned := law.learned()) is not None:
        factor = jnp.sqrt(learned.ratio * learned.dof / jax.random.chisquare(third, learned.dof, dtype=size.dtype))
        z, size = factor * z, factor * size
    return law.sample(second, simulate(space, z).signal, size)


class StateSpaceMarginal(Distribution):
    """The law of a whole series, with the states integrated out. NaN in a value is missing.

    Time is the event's axis, and the arguments' batch axes broadcast to the `batch_shape`.

    Args:
        model: Every component needs its noise.
        steps: The length of the series.
        likelihood: Any that `dq.fit` takes. By default "normal"; "al" given a `quantile`; "exal" given a `skewness`.
        scale: As for `quantile_smoother`.
        quantile: As for `quantile_smoother`.
        skewness: As for `quantile_smoother`.
        X: As for `quantile_smoother`.
        offset: As for `quantile_smoother`.
        mask: As for `quantile_smoother`.
        like: The data that default priors are scaled to. Without it they are for values near 0 with a spread near 1.
        method: "filter" for the density of one pass that matches moments, or "ep" for the evidence of expectation
            propagation, which is nearer the truth, and NaN if that does not converge. Under "normal" both are exact.
        validate_args: Check the parameters and the values, as in NumPyro.
        **options: The likelihood's `df`, `shape`, `minimum`, `exposure` or `trials`. Under "normal", `variance_power`;
            and `variance_df`, with any `variance_discount`, for an unknown factor on every variance.

    Examples:
        >>> y, level = dq.datasets.nile().to_numpy(), dq.Trend(1, sd=30.0)
        >>> round(float(dq.StateSpaceMarginal(level, len(y), scale=120.0, like=y).log_prob(y)))
        -641
    """

    pytree_data_fields: ClassVar = ("system",)
    pytree_aux_fields: ClassVar = ("method",)
    system: System

    def __init__(
        self,
        model: Model | Component,
        steps: int,
        *,
        likelihood: str | None = None,
        scale: object = None,
        quantile: Real | None = None,
        skewness: Real | None = None,
        X: object = None,
        offset: object = None,
        mask: object = None,
        like: object = None,
        method: str = Filter.name,
        validate_args: bool | None = None,
        **options: object,
    ) -> None:
        observing = Observing.of(likelihood, {"scale": scale, "quantile": quantile, "skewness": skewness} | options)
        family, like = observing.family, adopted_data(like)
        layouts = Layouts.of(model, steps, X, like)
        if any(part.tail_df is not None for part in layouts.model):
            raise InputError("A Student-t evolution cannot be integrated out. Use dq.sample_path for it.")
        if choice("method", method, (Filter.name, Ep.name)) == Ep.name and not family.log_concave:
            raise InputError(f"EP need not converge under {family.name!r}, which is not log-concave: use the filter.")
        self.system, self.method = system_of(layouts, observing, like, offset, mask), method
        seen = () if self.system.mask is None else self.system.mask.shape[:-1]
        batch = np.broadcast_shapes(self.system.batch, seen)
        super().__init__(batch_shape=batch, event_shape=(layouts.steps,), validate_args=validate_args)

    @constraints.dependent_property(event_dim=1)
    def support(self) -> constraints.Constraint:
        each = self.system.law.constraint(constraints, self.system.size)
        return constraints.real_vector if each is constraints.real else constraints.independent(each, 1)

    def log_prob(self, value: object) -> Array:
        """It is `-inf` outside the support."""
        numbers = numbers_of(value, "The value")
        if numbers.shape[-1:] != self.event_shape:
            raise InputError(f"The value must have {self.event_shape[0]} times, on its last axis; got {numbers.shape}.")
        common_batch({"the value": numbers.shape[:-1], "the distribution": self.batch_shape})
        values = self.system.standardised(numbers)
        return self.system.run(_log_evidence, values, method=self.method) + self.system.log_jacobian(values).sum(-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        space, law = self.system.space, self.system.law
        if space.discount is not None or space.inflation is not None:
            raise InputError(NO_PRIOR)
        if isinstance(law, Normal) and law.forgetting is not None:
            raise InputError("variance_discount is no prior on a path, so the series cannot be sampled.")
        key = jax.random.wrap_key_data(jnp.asarray(key)) if key.dtype == np.uint32 else key
        keys = jax.random.split(key, (*self.shape(sample_shape)[:-1], 1))
        return self.system.in_data_units(self.system.run(_sample, keys))
