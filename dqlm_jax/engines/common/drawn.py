"""A posterior kept as draws, with the moments of its states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.trees import pytree
from dqlm_jax.engines.common.engine import Engine, Moments
from dqlm_jax.engines.common.posterior import Draws, Posterior, Sample, Smooth
from dqlm_jax.engines.common.stored import INLINE
from dqlm_jax.model.keys import PATH, SCALE, SCALE_PATH, Key

if TYPE_CHECKING:
    from jaxtyping import Float


@pytree
class StateSmooth(Smooth):
    states: Float[Array, "T p"]
    states_cov: Float[Array, "T p p"]
    tracked: dict[Key, Array] = field(default_factory=dict, metadata=INLINE)
    """The means of other quantities that have a value a time."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawEngine(Engine):
    """One whose posteriors hold `Draws` and a `StateSmooth`."""

    keeps_covariances: ClassVar[bool] = True

    def states(self, posteriors: Sequence[Posterior]) -> list[Moments]:
        each = (narrowed(posterior.smooth, StateSmooth) for posterior in posteriors)
        return [(np.asarray(smooth.states), np.asarray(smooth.states_cov)) for smooth in each]

    def sample(self, posteriors: Sequence[Posterior], draws: int, seed: int) -> list[Sample]:
        samples = []
        for posterior in posteriors:
            own, size = narrowed(posterior.draws, Draws), posterior.problem.sizes()
            scalars = {key: x[:, :: int(own.stride)] for key, x in own.scalars.items()}
            if SCALE_PATH in own.paths:
                size = size * own.paths[SCALE_PATH] / scalars[SCALE][..., None]
            samples.append(Sample(own.paths[PATH], scalars, size))
        return samples
