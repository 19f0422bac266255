"""The one member that best explains the whole past. It gives the smoothed path, and the model that a fit shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dqlm_jax.bank.filtering import Mark
from dqlm_jax.bank.members import LAG, LAGS, LEVEL, SLOPE, System
from dqlm_jax.bank.plan import Plan, Record
from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.linalg import matvec
from dqlm_jax.base.padding import pad_rows, padded_length
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.xla import mostly_loops
from dqlm_jax.model.component import Columns
from dqlm_jax.model.keys import COEFFICIENTS, SD, Params
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.linear import Autoregressive, Trend
from dqlm_jax.model.sums import Model
from dqlm_jax.statespace.filter import filter_sites, forecast
from dqlm_jax.statespace.smoother import backward, smooth
from dqlm_jax.statespace.space import Sites, StateSpace, initial

_PRICE = 2.5
"""The log evidence that a slope, or a short memory, must add to be shown."""
_SLOPE_SDS, _LASTING = 2, 8
"""A slope that takes no noise counts if it is so many sds from 0, and lasts for one part in that many of the past."""


class Leader(NamedTuple):
    plan: Plan
    member: int
    sloped: bool

    @staticmethod
    def of(plan: Plan, end: Mark, scale: int, turning: bool = True) -> Leader:
        """By each member's evidence on one scale. It has the seasons that stood out.

        Unless `turning`, a slope counts only if it is still clear at the end.
        """
        members, state = plan.members, end.means
        clear = state.m[SLOPE, scale] ** 2 > _SLOPE_SDS**2 * end.C[SLOPE, SLOPE] * state.variance[scale]
        lasting = (1 - members["damping"]) * state.tally < _LASTING
        sloped = (members["sloped"] > 0) & (turning * (members["turn"] > 0) | (clear & lasting))
        score = np.asarray(state.evidence[scale], float) - _PRICE * (1.0 * sloped + (members["memory"] > 0))
        for role, shown in zip(plan.roles, plan.shown, strict=True):
            score = np.where(shown & (members[f"{role.name}_size"] == 0), -np.inf, score)
        index = int(np.nan_to_num(score, nan=-np.inf).argmax())
        return Leader(plan, index, bool(sloped[index]))

    @staticmethod
    def held(plan: Plan) -> Leader:
        return Leader(plan, *narrowed(plan.leader, tuple))

    def setting(self, name: str) -> float:
        return float(self.plan.members[name][self.member])

    @property
    def system(self) -> System:
        own = self.plan.system.member(self.member)
        shown = np.repeat(self.plan.shown, [part.size for part in self.plan.terms]) > 0
        kept = np.append((np.arange(len(own.F)) != SLOPE) | self.sloped, shown)
        return own._replace(W=own.W * kept, C0=own.C0 * kept)

    @property
    def lags(self) -> int:
        return (self.setting("memory") > 0) * (1 + (self.setting("second") != 0))

    def model(self, memory: bool = True) -> Model:
        damping = self.setting("damping")
        trend = Trend(2, damping=damping if damping < 1 else None) if self.sloped else Trend(1)
        shown = [part for part, shown in zip(self.plan.terms, self.plan.shown, strict=True) if shown]
        return Model((trend, *shown, *([Autoregressive(self.lags)] if self.lags and memory else [])))

    def mapping(self, columns: Columns) -> Values:
        """Takes its state at time 0 to that of its `model`."""
        plan, moving = self.plan, len(self.plan.system.F)
        unit, start, terms = np.eye(len(plan.system.W)), 0, []
        trend = unit[[LEVEL, SLOPE][: 1 + self.sloped]]
        for part, shown in zip(plan.terms, plan.shown, strict=True):
            at = slice(start, start := start + part.size)
            if shown:
                effects = unit[moving:][at] / plan.spreads[at, None]
                trend[0] -= plan.centres[at] @ effects
                terms.append(plan.terms_of(part, np.arange(0), columns).states @ effects)
        return np.concatenate([trend, *terms, unit[LAG : LAG + self.lags]])

    def params(self, layout: Layout, columns: Columns, sd: float) -> Params:
        """Of its model's `layout`, if its whole noise has this `sd`. A season's is the rms over its harmonics."""
        found, own = layout.hyperparameters, self.system
        variances, params = self.mapping(columns) ** 2 @ own.W * sd**2, dict(layout.hyperparameters.given)
        for block in layout.blocks:
            groups = np.array(block.groups)
            each = [variances[block.at][groups == group].mean() for group in range(groups.max() + 1)]
            params[block.key(SD)] = np.sqrt(each)
            if block.key(COEFFICIENTS) in found.open:
                params[block.key(COEFFICIENTS)] = np.asarray(own.G[LAG, LAG : LAG + self.lags])
        return dict(sorted(params.items()))


class Sighting(NamedTuple):
    """A series on one scale, as the members took it."""

    leader: Leader
    taken: Values
    jumps: Values
    seen: Mask
    columns: Columns

    def sites(self) -> Sites:
        precision = self.seen / self.leader.system.V
        return Sites(precision, precision * self.taken)

    def drift(self, states: int) -> Values:
        return np.outer(self.jumps, np.arange(states) == LEVEL)

    def call(self) -> tuple[StateSpace, Sites]:
        own, rows = self.leader.system, padded_length(len(self.seen))
        design = self.leader.plan.design(range(len(self.seen)), self.columns)
        F = pad_rows(np.column_stack([np.tile(own.F, (len(design), 1)), design]), rows)
        G, drift = np.eye(len(own.W)), pad_rows(self.drift(len(own.W)), rows, 0.0)
        G[: len(own.G), : len(own.G)] = own.G
        space = StateSpace(F, G, np.diag(own.W), 0 * own.W, np.diag(own.C0), drift=drift, bands=(-1, 0, 1))
        return space, Sites(*(pad_rows(part, rows, 0.0) for part in self.sites()))


class Path(NamedTuple):
    mean: Array
    variance: Array
    """Of the signal given all the data, in units of the member's own noise."""
    centre: Array
    """Where the value was headed: the lasting part before its own step's shock, given all the data, and what the
    short memory made of the values before."""


@mostly_loops
def _path(space: StateSpace, sites: Sites) -> Path:
    filtered = filter_sites(space, sites)
    smoothed, r = smooth(filtered, back := backward(space, filtered.trace)), back.r
    G, W, C0 = (jnp.asarray(part)[LAGS, LAGS] for part in (space.G, space.W, space.C0))
    short, shocks = StateSpace(space.F[:, LAGS], G, W, space.m0[LAGS], C0), jnp.diag(space.W) * r
    start = short.m0 + matvec(C0, matvec(G.T, r[0, LAGS]))
    memory = forecast(
        replace(short, drift=shocks[:, LAGS]), initial(short)._replace(m=start), sites.shift.shape
    ).trace.f
    lasting = smoothed.mean - memory
    echo = filter_sites(short, Sites(sites.precision, sites.shift - sites.precision * lasting)).trace.f
    return Path(*smoothed[:2], lasting - (space.F * shocks).sum(1) + (short.F * shocks[:, LAGS]).sum(1) + echo)


def paths_of(sightings: Sequence[Sighting], placement: Placement) -> list[Path]:
    found = placement.map(_path, [each.call() for each in sightings])
    return [
        Path(*(np.asarray(part, float)[: len(each.seen)] for part in path))
        for each, path in zip(sightings, found, strict=True)
    ]


def prepare_paths(plan: Plan, record: Record, placement: Placement) -> None:
    blank = np.zeros(len(record.y))
    placement.prepare(_path, [Sighting(Leader(plan, 0, False), blank, blank, blank > 0, record.columns).call()])
