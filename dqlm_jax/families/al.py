"""The asymmetric Laplace, whose likelihood is the check loss (Gonçalves et al.)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import discount_factor, option
from dqlm_jax.families.common.quantile import QuantileFamily


@dataclass(frozen=True, eq=False, kw_only=True)
class AlFamily(QuantileFamily):
    scale_discount: float | None = option(discount_factor, special=True, simulated=False)

    name: ClassVar[str] = "al"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_estimated("scale_discount", self.scale_discount)
        if self.scale_discount is not None and self.scale_prior is not None:
            raise InputError("A scale that moves over time has its own prior: leave out scale_prior.")
