"""State paths, quantile observations and marginal likelihoods inside NumPyro models."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.trees import is_traced
from dqlm_jax.compose.plates import check_shared, has_time_last, is_per_member, note_path, plate_shape
from dqlm_jax.compose.system import compile_model
from dqlm_jax.data.arrays import data_array
from dqlm_jax.data.convert import as_numbers
from dqlm_jax.distributions.numpyro_laws import AsymmetricLaplace, ExtendedAsymmetricLaplace
from dqlm_jax.families.normal import Normal
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.keys import DISCOUNT, TAIL_DF, Key, Params, has
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import assemble
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.sampler import simulate

_NO_PRIOR = "A discount is no prior on a path, since its noise depends on the data. Give an sd, or a prior on it."


def sample_path(name: str, model: Model | Component, steps: int, *, X: object = None, like: object = None) -> Array:
    """Sample a path of `model` in non-centred form, and return its signal, of shape (steps,).

    Settings of the components may be numbers, your own random variables, or priors, which are sampled as
    "name.component.parameter". The standard normals are the site "name.noise", and "name" and
    "name.states" are deterministic sites. Default priors of the first state are scaled to the data `like`.
    Inside plates each member draws its own path and its own value of each prior, and time is the last axis.
    """
    plates = plate_shape()
    check_shared(as_model(model), plates)
    note_path()

    def draw(key: Key | str, prior: dist.Distribution, shape: tuple[int, ...]) -> Array:
        whole = prior if prior.event_shape else prior.expand(shape).to_event(len(shape))
        return jnp.asarray(numpyro.sample(f"{name}.{key}", whole))

    layout, template, params = compile_model(model, steps, X, like, draw)
    if has(params, DISCOUNT):
        raise InputError(_NO_PRIOR)
    weight = jnp.ones((*plates, steps, layout.model.size))
    for block in layout.blocks:
        if (df := params.get(block.key(TAIL_DF))) is not None:
            precision = draw(block.key("weight"), dist.Gamma(df / 2, df / 2), (steps,))
            weight = weight.at[..., block.at].set(precision[..., None] ** -0.5)
    z = draw("noise", dist.Normal(), (steps + 1, layout.model.size))

    def member(drawn: Params, weight: Array, z: Array) -> tuple[Array, Array]:
        path = simulate(assemble(template, params | drawn, weight), z)
        return path.states * layout.units[None] + layout.origin[None], layout.centre + layout.spread * path.signal

    each: Callable[[Params, Array, Array], tuple[Array, Array]] = member
    for _ in plates:
        each = jax.vmap(each)
    # NumPyro runs a model eagerly before it samples, and would compile each operation here on its own.
    states, signal = jax.jit(each)({key: params[key] for key in layout.hyperparameters.priors}, weight, z)
    numpyro.deterministic(f"{name}.states", states)
    return jnp.asarray(numpyro.deterministic(name, signal))


def _over_time(value: Real, plates: tuple[int, ...]) -> Real:
    return jnp.asarray(value)[..., None] if is_per_member(value, plates) else value


def observe(
    name: str, loc: Array, y: object = None, *, quantile: Real, scale: Real, skewness: Real | None = None
) -> Array:
    """Observe `y` with `loc` as its quantile, through the AL or, given a skewness, the exAL.

    NaN in `y` is missing and adds nothing. With `y=None`, as under `Predictive`, it is sampled. Inside plates, an
    axis after theirs is time, as `sample_path` gives it, and the other arguments may have one value a member.
    """
    y, plates = None if y is None else data_array(y), plate_shape()
    shape = max(jnp.shape(loc), () if y is None else y.shape, key=len)
    over_time = has_time_last(shape)
    if over_time:
        if y is not None and y.shape != shape:
            raise InputError(f"In these plates y must have shape {shape}, with time last; it has shape {y.shape}.")
        quantile, scale = _over_time(quantile, plates), _over_time(scale, plates)
        skewness = None if skewness is None else _over_time(skewness, plates)
    law = (
        AsymmetricLaplace(loc, scale, quantile)
        if skewness is None
        else ExtendedAsymmetricLaplace(loc, scale, skewness, quantile)
    )
    if y is not None:
        y, seen = fill_missing(y)
        law = law.mask(seen)
    value: Array = numpyro.sample(name, law.to_event(1) if over_time else law, obs=y)
    return value


class StateSpaceMarginal(dist.Distribution):
    """The law of a whole series, with the states integrated out by the filter. NaN in a value is missing.

    With no `quantile` the errors are normal with sd `scale`, and the density is exact. With one they are AL
    or exAL, and the density is that of the moment-matching filter. `scale` may have one value a time.
    Default priors of the first state are scaled to the data `like`.
    """

    support = dist.constraints.real_vector
    pytree_data_fields: ClassVar = ("space", "law", "size", "centre", "spread")

    def __init__(
        self,
        model: Model | Component,
        steps: int,
        *,
        scale: Real,
        quantile: Real | None = None,
        skewness: Real | None = None,
        X: object = None,
        like: object = None,
    ) -> None:
        system = compile_model(model, steps, X, like)
        if has(system.params, TAIL_DF):
            raise InputError("A Student-t evolution cannot be integrated out. Use dq.sample_path for it.")
        self.space, self.centre, self.spread = (
            assemble(system.template, system.params),
            system.layout.centre,
            system.layout.spread,
        )
        self.law = Normal(1 / self.spread) if quantile is None else system.law(quantile, skewness)
        self.size = jnp.broadcast_to(data_array(scale, "scale").astype(self.space.m0.dtype), (steps,))
        super().__init__(event_shape=(steps,), validate_args=False)

    def log_prob(self, value: object) -> Array:
        def one(y: Array) -> Array:
            log_density = assimilate(self.space, self.law, y, self.size).outputs.log_density
            return jnp.where(jnp.isnan(y), 0, log_density - jnp.log(self.spread)).sum()

        # Centring comes before the cast, which in float32 would cost the digits of data far from 0.
        numbers = jnp.asarray(value) if is_traced(value) else as_numbers(value, "The value")
        values = jnp.asarray((numbers - self.centre) / self.spread, self.size.dtype)
        return jnp.asarray(jnp.vectorize(one, signature="(t)->()")(values))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.space.discount is not None:
            raise InputError(_NO_PRIOR)
        (first, second), dtype = jax.random.split(key), self.size.dtype
        z = jax.random.normal(first, (*sample_shape, len(self.size) + 1, self.space.size), dtype)
        signal = jnp.vectorize(lambda z: simulate(self.space, z).signal, signature="(s,p)->(t)")(z)
        return self.centre + self.spread * self.law.sample(second, signal, jnp.broadcast_to(self.size, signal.shape))
