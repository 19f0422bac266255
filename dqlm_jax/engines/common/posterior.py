"""What every engine gives. An engine's own record is a subclass, and results read only what is declared here."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.trees import pytree
from dqlm_jax.engines.common.job import Job
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.model.keys import DISCOUNT, Key, Params, has
from dqlm_jax.problem.problem import Problem
from dqlm_jax.statespace.assimilate import Learned
from dqlm_jax.statespace.monitor import Alarm
from dqlm_jax.statespace.space import Belief

if TYPE_CHECKING:
    from jaxtyping import Float

_DIVERGED = 10
"""A signal whose variance without its own observation is usually this many times the data's has not been found."""


@pytree
class Online:
    """One-step forecasts of the signal. Every array has time first."""

    mean: Float[Array, " T"]
    variance: Float[Array, " T"]
    log_density: Float[Array, " T"]

    @property
    def steps(self) -> int:
        return len(self.mean)

    def rows(self, rows: slice) -> Self:
        if rows.indices(self.steps) == (0, self.steps, 1):
            return self
        part: Self = jax.tree.map(lambda x: x[rows], self)
        return part

    def followed_by(self, later: Self) -> Self:
        both: Self = jax.tree.map(lambda *parts: np.concatenate(parts), self, later)
        return both

    def learned(self) -> Learned | None:
        """Before each observation."""
        return None

    def chances(self) -> Float[Array, " T"] | None:
        """The predictive CDF at each observation, if it is not that of the family's law."""
        return None

    def alarms(self) -> Alarm | None:
        return None

    def regimes(self, revised: bool) -> dict[str, Float[Array, " T"]] | None:
        """The chance of each; if `revised`, in the light of the next observation."""
        return None


@pytree
class Smooth:
    """The signal given all the data."""

    mean: Float[Array, " T"]
    variance: Float[Array, " T"]

    def cavity(self) -> tuple[Float[Array, " T"], Float[Array, " T"]] | None:
        """The same moments given all but the time's own observation."""
        return None

    def scores(self) -> Float[Array, " T"] | None:
        """How each observation pulls on the signal."""
        return None


@dataclass(frozen=True, eq=False)
class Draws:
    """Every array begins with chain and draw. Paths are kept at every `stride`-th draw."""

    paths: dict[Key, np.ndarray]
    stride: int = 1
    scalars: dict[Key, np.ndarray] = field(default_factory=dict)
    statistics: dict[str, np.ndarray] | None = None
    probe: Float[np.ndarray, "chain draw probes"] | None = None
    """The signal at a few times, at every draw."""


class Sample(NamedTuple):
    """Joint draws, standardised. Each array begins with chain and draw."""

    path: Values
    scalars: dict[Key, np.ndarray]
    size: Values
    """Multiplies the scale at each time."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior:
    """Its fields, a subclass's too, are its saved form; `stored.py` says which types they may have."""

    job: Job
    """With the hyperparameters that forecasts and updates hold."""
    last: Belief
    """After the last observation."""
    carry: object = None
    """Whatever else the engine's filter needs to go on from there."""
    log_evidence: float | None = None
    """Of the standardised data."""
    online: Online | None = None
    """For the latest times. Earlier ones are filtered when first asked for."""
    smooth: Smooth | None = None
    draws: Draws | None = None
    """An update drops these two, which it makes stale."""

    @property
    def problem(self) -> Problem:
        return self.job.problem

    @property
    def law(self) -> ObservationLaw:
        return self.job.law

    @property
    def params(self) -> Params:
        return self.job.params

    @property
    def signal(self) -> Smooth:
        assert self.smooth is not None, "an updated posterior has to be smoothed again first"
        return self.smooth

    @property
    def converged(self) -> bool:
        return bool(self.job.converged and self.job.tuned)

    def diagnostics(self) -> dict[str, float]:
        """Its columns of the summary."""
        return {}

    def doubts(self) -> list[str]:
        """Reasons not to trust it."""
        untuned = "Tuning found no stable filter, so the open hyperparameters are first guesses. Give explicit sds."
        found = ([] if self.job.tuned else [untuned]) + self.own_doubts()
        cavity = has(self.params, DISCOUNT) and self.signal.cavity()
        if cavity and np.median(cavity[1]) > _DIVERGED * max(np.nanvar(self.problem.y) * bool(self.problem.ties), 1):
            found.append("The discounts diverge, as on nearly collinear blocks. Give an sd, or leave it to be tuned.")
        return found

    def own_doubts(self) -> list[str]:
        if self.job.converged:
            return []
        return ["The iteration did not converge. Raise max_iterations, or replace discounts by explicit sds."]

    def lagging(self) -> np.ndarray:
        """The times of jumps that it has followed too slowly."""
        return np.zeros(0, int)

    def history(self) -> Values | None:
        """If it iterated, a row for each round: the change, the scale and the skewness."""
        return None

    def last_learned(self) -> Learned | None:
        """If it learns a variance, that after the last observation."""
        return None

    def learned(self) -> Learned | None:
        """The same at each time, given all the data."""
        return None

    def signal_draws(self) -> Values | None:
        """One row a draw, if intervals should come from them."""
        return None

    def tracked(self) -> dict[Key, Float[Array, " T"]]:
        """The mean of each other quantity that has a value a time. `draws.paths` has its draws."""
        return {}

    def spread_of(self, key: Key, ends: list[float]) -> Values | None:
        """One hyperparameter's mean, sd and quantiles at `ends`, stacked on a first axis, if it has a posterior."""
        return None

    def sample(self, path: Values, rng: np.random.Generator) -> Sample:
        """Draws of the signal, with draws of those of the law's parameters that have a posterior."""
        return Sample(path, {}, self.problem.sizes())
