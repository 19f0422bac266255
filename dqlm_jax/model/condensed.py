"""A model for tuning, in which each still penalised component is one state that is known.

A gradient costs the square of the states, and a country's holidays have more of them than all the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from dqlm_jax.base.arrays import Array
from dqlm_jax.model.component import Columns, Component
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.penalised import Penalised
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Prior


@dataclass(frozen=True, eq=False, repr=False)
class _Known(Component):
    part: Penalised

    @property
    def states(self) -> list[str]:
        return ["one"]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.part.inputs

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        return np.asarray(self.part.known_part(columns))[:, None], np.eye(1)


def condensed(layout: Layout, prior: Prior) -> tuple[Layout, Annotated[Prior, "own axes"]] | None:
    """None if there is nothing to gain. The hyperparameters are the same."""
    parts, spans, free = list[Component](), [], []
    for block, part in layout.pairs():
        still = isinstance(part.discount, int | float) and part.discount == 1 and part.prior_cov is None
        if isinstance(part, Penalised) and part.estimate is not None and still and part.size > 1:
            parts.append(_Known(part, discount=1, prior_cov=0.0, name=block.name))
            spans.append(part.static()[:, None])
            free.append([False])
        else:
            parts.append(replace(part, name=block.name))
            spans.append(np.eye(part.size))
            free.append([True] * part.size)
    if (kept := np.concatenate(free)).all() or layout.nonlinear:
        return None
    widths, heights = (np.cumsum([0, *(span.shape[axis] for span in spans)]) for axis in (1, 0))
    lift = np.zeros((heights[-1], widths[-1]))
    for index, span in enumerate(spans):
        lift[heights[index] : heights[index + 1], widths[index] : widths[index + 1]] = span
    pick = (lift * kept).T
    mean, ceiling, typical = (pick @ np.asarray(x) + ~kept for x in (prior.mean, prior.ceiling, prior.typical))
    centring = pick @ np.asarray(prior.centring) @ lift + np.diag(~kept)
    own = Prior(mean, pick @ np.asarray(prior.cov) @ pick.T, centring, ceiling, typical)
    return replace(layout, model=Model(tuple(parts))), own
