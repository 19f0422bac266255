"""Sequential monitoring by cumulative Bayes factors, with automatic adaptation (West and Harrison, 1986)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from dqlm_jax.base.arrays import Array, Real

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from dqlm_jax.statespace.assimilate import Law

ALTERNATIVES = ("up", "down", "wider")


class Alarm(NamedTuple):
    """What a monitor records of one observation."""

    log_bayes_factor: Float[Array, "*batch"]
    alternative: Float[Array, "*batch"]
    """The index in `ALTERNATIVES` of the one with most evidence."""
    alarm: Float[Array, "*batch"]
    """0 for no signal, 1 for an outlier and 2 for a change."""


class Watch(NamedTuple):
    """A monitor's settings and state."""

    threshold: Real
    shift: Real
    discount: Real
    evidence: Float[Array, " 3"]
    """Against each alternative, the least log Bayes factor of any run of observations up to now, or 0."""
    alarmed: Bool[Array, ""]

    def check(
        self, law: Law, y: Float[Array, ""], f: Float[Array, ""], q: Float[Array, ""], size: Float[Array, ""]
    ) -> tuple[Watch, Float[Array, ""], Bool[Array, ""], Alarm]:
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
        record = Alarm(
            worst,
            jnp.where(evidence[0] == worst, 0, jnp.where(evidence[1] == worst, 1, 2)).astype(f.dtype),
            alarm.astype(f.dtype) + (alarm & ~outlier).astype(f.dtype),
        )
        return after, jnp.where(alarm, 1 / self.discount, 1), outlier, record
