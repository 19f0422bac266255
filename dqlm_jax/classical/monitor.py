"""Sequential monitoring by cumulative Bayes factors, with automatic adaptation (West and Harrison, 1986)."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from dqlm_jax.base.arrays import Array
from dqlm_jax.statespace.assimilate import Law

ALTERNATIVES = ("up", "down", "wider")


class Watch(NamedTuple):
    """A monitor's settings and state."""

    threshold: Array
    shift: Array
    discount: Array
    evidence: Array
    """Against each alternative, the least log Bayes factor of any run of observations up to now, or 0."""
    alarmed: Array

    def check(
        self, law: Law, y: Array, f: Array, q: Array, size: Array
    ) -> tuple[Watch, Array, Array, dict[str, Array]]:
        """A small Bayes factor is a signal. The filter then discounts harder, and the evidence starts afresh.

        If one observation alone gives the signal it may be an outlier, and is left out, unless the one
        before it gave a signal too.
        """
        single = law.surprise(y, f, q, size, self.shift)
        evidence = single + self.evidence
        worst, limit = evidence.min(), jnp.log(self.threshold)
        alarm = worst < limit
        outlier = alarm & (single.min() < limit) & (single.min() <= worst) & ~self.alarmed
        after = self._replace(evidence=jnp.where(alarm, 0, jnp.minimum(evidence, 0)), alarmed=alarm)
        record = {
            "log_bayes_factor": worst,
            "alternative": jnp.where(evidence[0] == worst, 0, jnp.where(evidence[1] == worst, 1, 2)).astype(f.dtype),
            "alarm": alarm.astype(f.dtype) + (alarm & ~outlier).astype(f.dtype),
        }
        return after, jnp.where(alarm, 1 / self.discount, 1), outlier, record
