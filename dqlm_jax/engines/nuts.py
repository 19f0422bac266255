"""NUTS: on the hyperparameters within the Gibbs sweep, or on a link scale on the disturbances too."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from dqlm_jax.engines.common.chains import ChainEngine
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.common.job import Job
from dqlm_jax.families.common.family import Family
from dqlm_jax.model.sums import Model
from dqlm_jax.sampling import moves

_MOST_DENSE = 6
"""A warm-up can estimate a dense mass matrix for about this many hyperparameters."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Nuts(ChainEngine):
    name: ClassVar[str] = "nuts"
    abilities: ClassVar[frozenset[Feature]] = frozenset({Feature.SD_PRIOR, Feature.PRIOR})

    @classmethod
    def features(cls, family: type[Family]) -> frozenset[Feature]:
        """Within Gibbs, a discount's noise depends on the latent variables. On a link scale it is fixed beforehand."""
        if family.located:
            return super().features(family) - {Feature.DISCOUNT} | {Feature.TAILS}
        return super().features(family) | {Feature.NONLINEAR}

    @classmethod
    def claims(cls, family: Family, model: Model) -> bool:
        return model.shrunk

    def mover(self, job: Job, count: int) -> moves.Nuts:
        return moves.Nuts(job.problem.options.warmup, dense=job.problem.family.located and count <= _MOST_DENSE)
