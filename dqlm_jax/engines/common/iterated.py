"""What the engines that iterate to a fixed point have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.engines.common.sequential import MomentPosterior
from dqlm_jax.problem.options import Options

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_SINGLE_TOLERANCE = 0.005
"""In float32 the path jitters by about this many posterior sds, so no tighter tolerance could be met."""


def stopping(options: Options) -> tuple[float, np.int32]:
    """The tolerance and the most iterations."""
    return max(options.tolerance, _SINGLE_TOLERANCE * (options.dtype == "float32")), np.int32(options.max_iterations)


@dataclass(frozen=True, eq=False, kw_only=True)
class IteratedPosterior(MomentPosterior):
    iterations: Int[Array, ""]
    trace: Float[Array, "iterations columns"]

    def diagnostics(self) -> dict[str, float]:
        return {"iterations": int(self.iterations)}

    def history(self) -> Values:
        return np.asarray(self.trace)[: int(self.iterations)]
