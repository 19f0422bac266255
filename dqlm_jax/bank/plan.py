"""What is settled before the bank runs, and held by an update: its members, their terms, and the scales it tries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from dqlm_jax.bank import members as candidates
from dqlm_jax.bank.learning import Rules
from dqlm_jax.bank.members import CYCLE, EFFECT, LEVEL, WEEK, YEAR, Role, System
from dqlm_jax.bank.seasons import is_nested, is_yearly
from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.base.records import fields_of, narrowed
from dqlm_jax.data.scaling import box_cox, location_and_spread, median_of
from dqlm_jax.model import description
from dqlm_jax.model.columns import or_size
from dqlm_jax.model.component import Columns, Component, Terms
from dqlm_jax.model.sums import Model

POWERS = (1.0, 0.5, 0.0)
"""The Box-Cox scales of a series that has a floor. Any other has only the first."""
SCALE_NAMES = ("as it is", "its root", "its logarithm")
_FIRST_VALUES, _FIRST_CHANGES = 3, 9
"""The medians of so many say where a series starts and how far it moves, whatever one outlier does."""
_FLAT, _FLAT_SIZES = 1e-3, 0.3
"""A series that has not yet moved is guessed to by this share of its level; the sizes between zeros, by that."""
_FARTHEST = 1e12
"""In first changes. Its square and more fit in single precision."""
SYSTEMS = 32
"""So many are remembered, which is more than the kinds of series in a panel."""
_ROUNDED = 2.0
"""A holiday's prior sd, over the noise, is a power of this."""
_LARGEST = {"float32": 2.0**8, "float64": 2.0**14}
"""The prior sd of an effect, over the noise, that each precision has room for."""
_IDLE = 3
"""Terms that show no effect cost time too, so at least one term in this many counts towards the number of members."""
_HEADROOM = 2
"""Past this many times the highest value so far, growth on the log scale goes on in a straight line."""


class Record(NamedTuple):
    """A series from its start: its values, with NaN for those that are missing or ignored, and its regressors."""

    y: Values
    columns: Columns


class Scales(NamedTuple):
    """On each, a value is `(box_cox((y - floor) / unit) - origin) / step`."""

    floored: bool
    floor: float
    """The least value. A series that has none is measured from its first values."""
    unit: float
    origins: Values
    steps: Values

    @staticmethod
    def of(y: Values, floor: float | None) -> Scales:
        y = y[~np.isnan(y)]
        start = median_of(y[:_FIRST_VALUES]) if floor is None else floor
        values = y if floor is None else y[y > floor]
        unit = median_of(np.abs(values[:_FIRST_VALUES] - (floor or 0))) if len(values) else 0.0
        relative, origins, steps = (values - start) / (unit or 1.0) if len(values) else np.ones(1), [], []
        for power in POWERS[:1] if floor is None else POWERS:
            x = box_cox(relative, power)
            changes = np.abs(np.diff(x))
            changes = changes[changes > 0][:_FIRST_CHANGES]
            origins.append(median_of(x[:_FIRST_VALUES]))
            steps.append(median_of(changes) if len(changes) else _FLAT_SIZES if len(values) < len(y) else _FLAT)
        return Scales(floor is not None, start, unit or 1.0, np.array(origins), np.array(steps))

    @property
    def powers(self) -> Sequence[float]:
        return POWERS[: len(self.steps)]

    @property
    def blind(self) -> bool:
        """Whether they were set before the sizes between zeros had moved, or had been seen at all."""
        return bool((self.steps == _FLAT_SIZES).all())

    def holds(self, y: Values) -> Mask:
        """Whether the floor has held up to each time, inclusive. Once it has not, only the first scale is left."""
        return np.asarray(self.floored & ~np.logical_or.accumulate(y < self.floor))

    def at_floor(self, y: Values) -> Mask:
        return np.asarray(self.holds(y) & (y == self.floor))

    def history(self, y: Values) -> list[tuple[bool, Mask]]:
        """Whether the floor has held, and whether a value has been at it: each at the start, and after each time."""
        return [(self.floored, self.holds(y)), (False, np.logical_or.accumulate(self.at_floor(y)))]

    def forth(self, y: Values) -> tuple[Values, Values]:
        """The values on each scale and the logs of their Jacobians, shape (time, scale). One at the floor is NaN."""
        relative = np.where(self.at_floor(y), np.nan, (y - self.floor) / self.unit)
        positive = np.where(relative <= 0, 1, relative)
        x = np.column_stack([relative, *(box_cox(positive, power) for power in self.powers[1:])])
        jacobian = (np.array(self.powers) - 1) * np.log(positive)[:, None] - np.log(self.steps)
        return np.clip((x - self.origins) / self.steps, -_FARTHEST, _FARTHEST), np.where(
            np.isnan(jacobian), 0, jacobian
        )

    def peaks(self, y: Values) -> Values:
        """The highest relative value before each time, and after the last."""
        return np.fmax.accumulate(np.append(1.0, (y - self.floor) / self.unit))

    def back(self, x: Values, peak: Values) -> Values:
        """From each scale, on the last axis, to the data's units. `peak` broadcasts against the other axes."""
        x = x * self.steps + self.origins
        if self.floored:
            top = np.log(_HEADROOM * peak)
            grown = np.exp(np.minimum(x[..., 2], top)) * (1 + np.maximum(x[..., 2] - top, 0))
            x = np.stack([x[..., 0], np.maximum(x[..., 1] / 2, 0) ** 2, grown], axis=-1)
        return np.asarray(self.floor + self.unit * x)


def _reach(X: Values) -> Values:
    """How far each term goes from its mean."""
    return or_size(np.abs(X - X.mean(0)).max(0), X)


def _late_size(terms: Terms) -> float:
    """Of its largest effect that is not learned among the first values, while the noise is still unknown."""
    late = np.ptp(terms.design[:_FIRST_CHANGES], axis=0) == 0
    return 0.0 if terms.sds is None else float((terms.sds * _reach(terms.design))[late].max(initial=0))


@lru_cache(maxsize=SYSTEMS)
def _system(members: tuple[tuple[str, bytes], ...], roles: tuple[tuple[str, float, tuple[int, ...]], ...]) -> System:
    own = [Role(name, cycle, np.array(orders)) for name, cycle, orders in roles]
    return candidates.system_of({name: np.frombuffer(each) for name, each in members}, own)


@dataclass(frozen=True, eq=False)
class Plan:
    terms: Model
    """Components that are regressions on what is known in advance: seasons, and columns of `X`."""
    shown: tuple[bool, ...]
    """Whether each stood out from the noise. The others are left to the members to weigh."""
    centres: Values
    spreads: Values
    """These two put the terms in units in which an effect's prior sd is one step's noise."""
    scales: Scales
    members: dict[str, Values]
    powers: Values
    """Of the members' scores, at each horizon."""
    leader: tuple[int, bool] | None = None
    """Once the bank has run, the member that the fit's model describes, and whether its slope counts."""
    floor_spreads: Values | None = None
    """In place of `spreads` for the chance of the floor, on which the same terms may act quite otherwise."""
    quietest: float = 0.0
    """The least variance that the members take, over that of the first changes. It leaves room for every effect."""

    def __getstate__(self) -> dict[str, object]:
        return fields_of(self)

    @staticmethod
    def of(
        parts: Sequence[Component],
        shown: tuple[bool, ...],
        record: Record,
        floor: float | None,
        kind: str,
        noise: float = 1.0,
        dtype: str = "float64",
    ) -> Plan:
        """`noise` is the sd of one step's, in the units of the effects' prior sds."""
        seen, centres, spreads = np.flatnonzero(~np.isnan(record.y)), [np.zeros(0)], [np.zeros(0)]
        count = sum(part.clear_terms for part in parts)
        each = [None if part.cycle else Plan.terms_of(part, seen, record.columns) for part in parts]
        least = max((_late_size(terms) for terms in each if terms is not None), default=0.0) / _LARGEST[dtype]
        for part, own in zip(parts, each, strict=True):
            centre, spread = np.zeros(part.size), np.ones(part.size)
            if own is not None:
                X, _, _, sds = own
                reach = _reach(X)
                sizes = np.ones(part.size) if sds is None else sds * reach / max(noise, least)
                if not part.needs:
                    # So that series with the same holidays mostly have the same terms, and share their gains.
                    sizes = _ROUNDED ** np.rint(np.log(sizes) / np.log(_ROUNDED))
                centre, spread = X.mean(0), reach / np.minimum(sizes, _LARGEST[dtype])
            centres.append(centre)
            spreads.append(spread)
        terms, scales = Model(tuple(parts)), Scales.of(record.y, floor)
        quietest = least and float(least * location_and_spread(record.y)[1] / (scales.unit * scales.steps[0])) ** 2
        members, powers = (
            candidates.drawn(candidates.count_for(max(count, terms.size // _IDLE), kind), kind),
            candidates.powers_for(kind),
        )
        return Plan(
            terms, shown, np.concatenate(centres), np.concatenate(spreads), scales, members, powers, quietest=quietest
        )

    @staticmethod
    def terms_of(part: Component, t: np.ndarray, columns: Columns) -> Terms:
        return narrowed(part.terms(t, columns), Terms)

    @property
    def rules(self) -> Rules:
        return Rules(quietest=max(self.quietest, float(Rules().quietest)), blind=self.scales.blind)

    @cached_property
    def of_floor(self) -> Plan:
        return self if self.floor_spreads is None else replace(self, spreads=self.floor_spreads)

    @cached_property
    def roles(self) -> list[Role]:
        found, shorter, columns = [], 0.0, dict.fromkeys(self.terms.inputs, np.zeros(0))
        for part in self.terms:
            if not (cycle := part.cycle):
                name, cycle = EFFECT, part.lapse
            else:
                name = WEEK if shorter and is_nested(cycle, shorter) else YEAR if is_yearly(cycle) else CYCLE
            found.append(Role(name, cycle, self.terms_of(part, np.arange(0), columns).orders))
            shorter = part.cycle
        return found

    @cached_property
    def system(self) -> System:
        """The same object for all plans of the same members and roles, by which they share their gains."""
        members = tuple((name, np.asarray(each, float).tobytes()) for name, each in self.members.items())
        return _system(members, tuple((role.name, role.cycle, tuple(role.orders.tolist())) for role in self.roles))

    def design(self, rows: range, columns: Columns) -> Values:
        """The standardised terms. Past the end of its columns, a regressor is at its centre."""
        t, parts, start = np.arange(rows.start, rows.stop), [np.zeros((len(rows), 0))], 0
        for part in self.terms:
            at, known = (
                slice(start, start := start + part.size),
                t[t < len(columns[part.inputs[0]])] if part.inputs else t,
            )
            X = (self.terms_of(part, known, columns).design - self.centres[at]) / self.spreads[at]
            parts.append(np.concatenate([X, np.zeros((len(t) - len(X), part.size))]))
        return np.concatenate(parts, axis=1)

    @cached_property
    def sharp(self) -> Role | None:
        """The first season, if it has all its harmonics, and so can raise one time of the cycle alone."""
        first = (role for role in self.roles[:1] if role.name != EFFECT)
        return next((role for role in first if len(role.orders) >= int(role.cycle) - 1), None)

    def echoes(self, x: Values, rows: slice) -> Values:
        """The size of each value's change over that cycle, or of one of the two before if that is larger.

        So a value repeats the last cycle's only if the series as a whole does. Before a whole cycle none does.
        """
        if self.sharp is None:
            return np.full(x[rows].shape, np.inf)
        lag = round(self.sharp.cycle)
        t = np.arange(rows.start, rows.stop) - np.arange(3)[:, None]
        changes = np.where((t >= lag)[..., None], x[np.maximum(t, 0)] - x[np.maximum(t - lag, 0)], np.nan)
        return np.where(np.isnan(changes[0]), np.inf, np.fmax.reduce(np.abs(changes)))

    def lifts(self, design: Values) -> Values:
        """For each row of terms, a change of the state that raises its time of that cycle by 1."""
        found, first = np.zeros((len(design), len(self.system.W))), len(self.system.F)
        if (role := self.sharp) is not None:
            weights = np.where(2 * role.orders == role.cycle, 1, 2)
            found[:, LEVEL], found[:, first : first + len(weights)] = 1, weights * design[:, : len(weights)]
            found /= 1 + len(weights)
        return found

    def plain(self) -> dict[str, object]:
        return fields_of(self) | {"terms": description.describe(self.terms), "scales": self.scales._asdict()}

    @staticmethod
    def built(tree: dict[str, Any]) -> Plan:
        """From its `plain` form."""
        own: dict[str, Any] = {
            "terms": description.build(tree["terms"]),
            "scales": Scales(**tree["scales"]),
            "shown": tuple(tree["shown"]),
            "leader": tuple(tree["leader"]),
        }
        return Plan(**(tree | own))
