"""The names of hyperparameters, and what is true of each kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Real

SD, VARIANCE, DISCOUNT, TAIL_DF = "sd", "variance", "discount", "tail_df"
DECAY, COEFFICIENTS, DAMPING = "decay", "coefficients", "damping"
LOCAL, GLOBAL, SLAB = "local", "global", "slab"
"""Of the horseshoe."""
LOG_WEIGHT = "log_weight"
"""The log of the factor on the variance at each time, under a Student-t evolution."""


@dataclass(frozen=True)
class Key:
    """Names one quantity of a component, or with no `owner` one of the observation law or of the whole model."""

    owner: str
    name: str

    @staticmethod
    def parse(text: str) -> Key:
        """From the form that users and files know: "trend.sd", or "scale"."""
        owner, _, name = text.rpartition(".")
        return Key(owner, name)

    def __str__(self) -> str:
        return f"{self.owner}.{self.name}" if self.owner else self.name

    def __lt__(self, other: Key) -> bool:
        """JAX sorts the keys of a dict, and tables keep that order."""
        return f"{self.owner}.{self.name}" < f"{other.owner}.{other.name}"

    @property
    def kind(self) -> Kind:
        return _KINDS.get(self.name, Kind())


Params = dict[Key, Array]
"""Hyperparameters in standardised units."""

SCALE, SKEWNESS, SHAPE, PATH, SCALE_PATH = (
    Key("", name) for name in ["scale", "skewness", "shape", "path", "scale_path"]
)


def has(keys: Iterable[Key], name: str) -> bool:
    """Whether any component has a hyperparameter of this kind."""
    return any(key.name == name for key in keys)


def stationary(partial: jax.Array) -> jax.Array:
    """Autoregressive coefficients from partial autocorrelations (the Durbin-Levinson recursion)."""
    coefficients = partial[:1]
    for k in range(1, len(partial)):
        coefficients = jnp.concatenate([coefficients - partial[k] * coefficients[::-1], partial[k : k + 1]])
    return coefficients


def partials(coefficients: Real) -> Array:
    """The inverse of `stationary`, on the host."""
    found = np.array(coefficients, float)
    for k in range(len(found) - 1, 0, -1):
        found[:k] = (found[:k] + found[k] * found[:k][::-1]) / (1 - found[k] ** 2)
    return found


class Kind(NamedTuple):
    """The default is a positive number."""

    free: Callable[[Real], Array] = np.log
    """Maps a first guess onto the real line, where tuning works."""
    constrained: Callable[[Array], Array] = jnp.exp
    calmer: float = 0.0
    """The step on that line towards a filter that is more surely stable."""
    first: float = 1.0
    """The first guess, unless the component makes its own."""
    diluted: Callable[[Array, float], Array] = lambda x, rate: x
    """The value that gives as much noise at every step as `x` gives at a share `rate` of them."""
    average: Callable[[np.ndarray], Array] = lambda draws: draws.mean((0, 1))
    """The value that stands for draws by chain."""
    entries: Callable[[Array], Array] | None = None
    """For a parameter of `G`, what it adds to the top left corner of its block."""


def _first_row(x: Array) -> Array:
    return x.reshape(1, -1)


def _logit(x: Real) -> Array:
    return np.asarray(np.log(x / (1 - x)))


_KINDS = {
    # The root mean square gives the noise its posterior mean variance.
    SD: Kind(calmer=-1.0, diluted=lambda x, rate: np.sqrt(rate) * x, average=lambda x: np.sqrt((x**2).mean((0, 1)))),
    VARIANCE: Kind(diluted=lambda x, rate: rate * x),
    # A memory of some thirty steps is in the middle of those that West and Harrison find useful.
    DISCOUNT: Kind(_logit, jax.nn.sigmoid, 1.0, 0.97, lambda x, rate: 1 / (1 + rate * (1 / x - 1))),
    # Halfway between no persistence and a unit root. Of autoregressive coefficients, it is the first's.
    DECAY: Kind(_logit, jax.nn.sigmoid, -0.5, 0.5, entries=_first_row),
    COEFFICIENTS: Kind(
        lambda x: np.arctanh(partials(x)), lambda x: stationary(jnp.tanh(x)), first=0.5, entries=_first_row
    ),
    # The middle of the range that Gardner and McKenzie found useful.
    DAMPING: Kind(_logit, jax.nn.sigmoid, -0.5, 0.9, entries=lambda x: x * np.array([[0, 1], [0, 1]], x.dtype)),
    # The horseshoe starts near the middle of its priors.
    GLOBAL: Kind(first=0.1),
    SLAB: Kind(first=4.0),
}
