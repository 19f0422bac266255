"""Blocked Gibbs, with Metropolis moves for priors that are not conjugate. `sampling/gibbs.py` has the sweep."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from dqlm_jax.engines.common.chains import ChainEngine
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.families.common.family import Family
from dqlm_jax.model.sums import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Gibbs(ChainEngine):
    name: ClassVar[str] = "gibbs"
    abilities: ClassVar[frozenset[Feature]] = frozenset({Feature.SD_PRIOR, Feature.PRIOR, Feature.TAILS})

    @classmethod
    def suits(cls, family: type[Family]) -> bool:
        return family.located

    @classmethod
    def claims(cls, family: Family, model: Model) -> bool:
        """A prior on the law asks for the exact posterior. A random walk is too slow for the horseshoe."""
        return (family.scale_prior is not None or family.skewness_prior is not None) and not model.shrunk
