"""Generalised linear families of counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.base.options import option
from dqlm_jax.base.trees import log_of
from dqlm_jax.data.foreign import adopted
from dqlm_jax.distributions import host
from dqlm_jax.distributions.signal_law import SignalLaw, shape_of
from dqlm_jax.families.common.family import Rule
from dqlm_jax.families.common.link import Integrated, LinkFamily, LinkLaw, capped_exp
from dqlm_jax.families.common.outlook import Outlook

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
HALF_COUNT = 0.5
"""Added to a count before its logarithm is taken, as under Jeffreys' prior."""
HUGE = 1e12
"""Past this a count is as good as continuous, and its own functions are slow or inexact."""
_NEARLY_NORMAL = 1e4
"""Past this mean a Poisson law's skewness is under 0.01, and JAX's sampler loses its digits in float32."""
_LARGEST, _RESOLUTION = 1e290, 1e-9
"""A search gives up short of overflow, and stops where a count's CDF has no digits left to tell two apart."""
_FIRST_SDS, _FIRST_SHARE = 0.3, 0.01
"""Its first step is about the error of its guess: this many Poisson sds, and that share of the count."""
_LEAST_WIDTH = 1e-6
"""That of a huge count. Nodes any closer would differ only by rounding."""
_WIDEST_SPLIT, _HALVINGS = 16.0, 28
"""Bisection for a beta law covers odds of e³² between its sides' variances, to seven digits."""
_CHANCE_OF_DORMANCY = 1e-4
"""A run of zeros that is less likely than this, by the share of zeros elsewhere, is a dormant spell."""
_TRANSIT = 10
"""The steps that a filter is given to follow a series into such a spell, or out of it; or half of those left."""


def least_count(reaches: Callable[[Values, np.ndarray], Mask], guess: Values) -> Values:
    """For each time, the least count at which `reaches(count, times)` holds: by doubling steps, then bisection."""
    low, high = np.full(len(guess), -1.0), np.full(len(guess), np.inf)
    trial = np.floor(np.clip(guess, 0, _LARGEST))
    step, times = np.ceil(_FIRST_SDS * np.sqrt(trial + 1) + _FIRST_SHARE * trial), np.arange(len(guess))
    while len(times):
        holds = reaches(trial, times)
        high[times[holds]], low[times[~holds]] = trial[holds], trial[~holds]
        times = times[(high[times] - low[times] > np.maximum(1, _RESOLUTION * low[times])) & (low[times] < _LARGEST)]
        below, above = low[times], high[times]
        trial = np.where(
            np.isinf(above), below + step[times], np.maximum(above - step[times], np.floor((below + above) / 2))
        )
        step[times] *= 2
    return high


def beta_shapes(logit: Values, variance: Values) -> tuple[Values, Values]:
    """Of the beta law whose logit has these moments, by bisection on how the variance divides between its sides."""
    split, step = np.zeros_like(logit), _WIDEST_SPLIT
    for _ in range(_HALVINGS):
        r, s = shape_of(variance * host.expit(split)), shape_of(variance * host.expit(-split))
        split, step = split + np.where(host.digamma(r) - host.digamma(s) > logit, step, -step), step / 2
    return r, s


def poisson_draws(rng: np.random.Generator, mean: Values) -> Values:
    return np.where(mean < HUGE, rng.poisson(np.minimum(mean, HUGE)), np.rint(mean))


def poisson_sample(key: Array, mean: Array) -> Array:
    """As floats."""
    exact = jax.random.poisson(key, jnp.minimum(mean, _NEARLY_NORMAL)).astype(mean.dtype)
    rough = jnp.rint(mean + jnp.sqrt(mean) * jax.random.normal(key, mean.shape, mean.dtype))
    return jnp.where(mean < _NEARLY_NORMAL, exact, rough)


def is_count(y: Values) -> Mask:
    return np.asarray((y >= 0) & (y % 1 == 0))


def in_transit(still: Mask) -> Mask:
    """Which counts come just after the start or end of a dormant spell: a long run of those that are `still`.

    A launch or a closure is one change. An sd large enough to follow it at once would make every forecast absurd.
    """
    count, found = len(still), np.zeros(len(still), bool)
    edges = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2)
    length = edges[:, 1] - edges[:, 0]
    elsewhere = (still.sum() - length + 1) / (count - length + 2)
    for edge in edges[(length >= _TRANSIT) & (count * elsewhere**length < _CHANCE_OF_DORMANCY)].ravel():
        found[edge : edge + min(_TRANSIT, (count - edge + 1) // 2)] = True
    return found


def sizes(name: str, value: object) -> object:
    """A number, a column's name or an array. It is checked beside the data."""
    return adopted(value)


class CountLaw(LinkLaw):
    def _guess(self, u: Values | float, signal: SignalLaw, size: Values) -> Values:
        """Roughly, a quantile of the observation."""
        typical, z = size * self.response(signal.ppf(u)), host.ndtri(u)
        noise, spread = np.sqrt(typical), typical * signal.sd
        return np.asarray(typical + z * (np.hypot(noise, spread) - spread) + HALF_COUNT)

    def ppf(self, u: Values | float, x: Values, size: Values) -> Values:
        shape = np.broadcast(u, x, size).shape

        def flat(part: Values | float) -> Values:
            return np.broadcast_to(part, shape).ravel()

        chance, x, size = flat(u), flat(x), flat(size)

        def reaches(y: Values, at: np.ndarray) -> Mask:
            own: CountLaw = jax.tree.map(lambda part: flat(part)[at] if np.ndim(part) else part, self)
            return np.asarray(own.cdf(y, x[at], size[at]) >= chance[at])

        return least_count(reaches, self._guess(chance, SignalLaw(x, np.zeros_like(x)), size)).reshape(shape)

    def integrated_ppf(self, u: float, law: Integrated) -> Values:
        return least_count(lambda y, at: law.cdf(y, at) >= u, self._guess(u, law.signal, law.size))

    def mixed_ppf(self, u: float, x: Values, weight: Values, size: Values) -> Values:
        guess = size * self.response(weight @ x)
        return least_count(lambda y, at: self.cdf(y[:, None], x, size[at, None]) @ weight >= u, guess)

    def locate(self, y: Values, size: Values) -> tuple[Values, Values]:
        return np.log((y + HALF_COUNT) / size), np.maximum((y + 1) ** -0.5, _LEAST_WIDTH)

    def constraint(self, constraints: ModuleType, size: Array) -> Constraint:
        return constraints.nonnegative_integer

    def before(self, y: Values) -> Values:
        return y - 1

    def pit(self, outlook: Outlook, y: Values) -> Values:
        """The midpoint of the jump."""
        law = self.predictive(outlook)
        return (law.cdf(y) + law.cdf(y - 1)) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class CountFamily(LinkFamily):
    discrete: ClassVar[bool] = True

    def unscored(self, y: Values, size: Values) -> Mask:
        return in_transit(y == 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExposedFamily(CountFamily):
    """Counts whose mean is a rate times an exposure."""

    exposure: object = option(sizes)

    size_option: ClassVar[str] = "exposure"

    @property
    def size(self) -> object:
        return self.exposure

    def support(self, y: Values, size: Values, power: float | None) -> list[Rule]:
        return [
            Rule(size, size > 0, "exposure must be positive"),
            Rule(y, is_count(y), f"likelihood {self.name!r} takes counts 0, 1, 2, ..."),
        ]

    def on_signal_scale(self, y: Values, size: Values, power: float | None) -> Values:
        return log_of((y + HALF_COUNT) / size)

    def scoring_step(self, y: Values, size: Values, signal: Values) -> tuple[Values, Values]:
        variance = capped_exp(-signal) / size
        return y * variance - 1, variance
