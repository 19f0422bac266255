"""How large each tier of a penalised regression is, from a static fit under autocorrelated errors of a moving size.

A tier's prior sd is averaged over a grid by its evidence, given the other tiers, and each is visited in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.smoothing import QUIET, SD_PER_MISS, WINDOW, moving_average
from dqlm_jax.model.component import Columns, Component
from dqlm_jax.model.penalised import Estimate, Penalised
from dqlm_jax.model.recall import lag_weights
from dqlm_jax.model.sums import Model

_STRENGTHS = 0.3 * 2.0 ** np.arange(52)
"""A tier's prior variance, over the variance of its estimate."""
_WEAKER = 0.1
"""Their prior falls as this power, and faster once an effect is larger than the spread of the series."""
_LEAST_KEPT = 1e-3
"""No tier is switched off outright, so that an update can still learn an effect that begins later."""
_ROUNDS, _SWEEPS = 4, 2
"""The first round takes the errors as independent. Each later one whitens them as the one before found them, and
visits every tier that many times."""
_HUBER = 2.5
"""In sds. Beyond this an error counts linearly."""
_LOCAL_GAIN, _LOCAL_SHARE = 0.02, 0.7
"""The errors' size follows their average over some fifty steps, by this share."""
_SLOW_TERMS, _VALUES_A_SLOW_TERM = 30, 8
"""The level wanders along at most so many cosines."""
_TAIL_DOF, _TAIL_STEPS = 2, 4
"""A tier with outliers is a Student-t, whose terms get their own variances by so many steps of EM."""
_LEAP = 1e5
"""After a prior has changed by more than this factor, an update of the covariance would keep too few digits."""
_QUIETEST = 1e-3
"""The least noise, over the spread of the series. With less, the regression would run out of digits."""
_CACHED = 512
"""Rows of a design that the processor's cache holds."""
_FEWEST_TO_WHITEN = 12
_VAGUE = 100.0
"""The variance of a free term's effect, over that of the series."""
_DOUBT = 2.0
"""The sd of a tier that was asked for is itself unsure. Its variance is raised by 1 plus this over the root of its
terms, so that its band holds the truth."""


class Tier(NamedTuple):
    design: Values
    """One row a time that is used. Each term is scaled to its relative prior sd."""
    absent: float = 0.0
    """The prior chance that it has no effect."""
    has_outliers: bool = False
    share: float = 1.0
    """Of its component's effect, that it is expected to have."""
    before: Values | float = 0.0
    """Earlier estimates of its terms. An outlier that is poorly measured is a mode that EM keeps, but does not find."""


class Verdict(NamedTuple):
    variance: float
    chance: float
    """That it has an effect."""
    gain: float
    """In log evidence, at its best size."""


def wandering(count: int, terms: int) -> Values:
    """The slowest cosines of a random walk of `count` steps, each scaled to its share."""
    orders = np.arange(1, terms + 1)
    return np.asarray(np.cos(np.pi * np.outer((np.arange(count) + 0.5) / count, orders)) / orders)


def _verdict(information: Values, pull: Values, tier: Tier, spread: float) -> Verdict:
    """The variance is the one that shrinks its best-known direction as the whole grid does on average."""
    values, vectors = np.linalg.eigh(information)
    values, squares = np.maximum(values, 0), (vectors.T @ pull) ** 2
    # With no data on it, it is judged as if seen once, against the whole spread of the series.
    once = (np.abs(tier.design).max() / tier.share or 1.0) ** 2 / spread**2
    best = max(values.max(), once)
    variances = _STRENGTHS[:, None] / best
    evidence = (squares * variances / (1 + variances * values) - np.log1p(variances * values)).sum(1) / 2
    prior = _STRENGTHS**-_WEAKER / (1 + variances[:, 0] * once)
    prior = (1 - tier.absent) * prior / prior.sum()
    scores = np.append(np.log(tier.absent) if tier.absent else -np.inf, np.log(prior) + evidence)
    chances = np.exp(scores - scores.max())
    left = min(chances @ np.append(1, 1 / (1 + _STRENGTHS)) / chances.sum(), 1 - _LEAST_KEPT)
    return Verdict(float((1 / left - 1) / best), float(1 - chances[0] / chances.sum()), float(evidence.max()))


class Whitener(NamedTuple):
    lags: Values
    weights: Values
    """Of each whitened row, which make its error's variance 1."""
    trust: Values | None = None
    """Multiplies each row first, where the errors' relative sizes are known."""
    least: float = 0.0
    """The sd that they are then taken to have, however alike the values are."""

    def innovations(self, x: Values) -> Values:
        """The first rows, which lack a past, take what they have of it."""
        x = x if self.trust is None else (x.T * self.trust).T
        found = np.array(x, float)
        for first in range(0, len(x), _CACHED):
            for lag in (np.flatnonzero(self.lags) + 1).tolist():
                start, stop = max(first, lag), max(min(first + _CACHED, len(x)), lag)
                found[start:stop] -= self.lags[lag - 1] * x[start - lag : stop - lag]
        return found

    def __call__(self, x: Values) -> Values:
        return np.asarray((self.innovations(x).T * self.weights).T)

    def refitted(self, errors: Values, periods: Sequence[float], spare: float, robust: bool) -> Whitener:
        """`spare` is the share of the errors' variance that the fit has left in them."""
        count, plain = len(errors), self._replace(lags=np.zeros(1))
        if count >= _FEWEST_TO_WHITEN and np.ptp(errors) > QUIET:
            plain = plain._replace(lags=lag_weights(plain.innovations(errors), list(periods)))
        sizes = np.abs(plain.innovations(errors)) + QUIET
        if not robust:
            return plain._replace(weights=np.full(count, max(np.mean(sizes**2) / spare, self.least**2) ** -0.5))
        usual = np.minimum(sizes, _HUBER**2 * np.median(sizes)).mean()
        near = np.minimum(sizes, _HUBER**2 * usual)
        # Each side's average begins from the usual size.
        padded = (np.append(np.full(int(1 / _LOCAL_GAIN), usual), x) for x in (near, near[::-1]))
        before, after = (moving_average(x, np.array([_LOCAL_GAIN]))[0, -count:] for x in padded)
        sds = SD_PER_MISS * (usual + _LOCAL_SHARE * ((before + after[::-1]) / 2 - usual)) / np.sqrt(spare)
        sds = np.maximum(sds, self.least)
        first = np.where(np.arange(count) < 1, np.maximum(errors.std() / sds, 1), 1)
        return plain._replace(weights=np.sqrt(np.minimum(_HUBER * sds / sizes, 1)) / sds / first)


class Trusted(NamedTuple):
    """The rows to use, and what a law says of their errors, as a `Whitener` has it."""

    t: np.ndarray
    trust: Values
    least: float


@dataclass(frozen=True, eq=False)
class Weighing:
    verdicts: list[Verdict]
    means: list[Values]
    variances: list[Values]
    """These two are of each tier's terms: their estimates, and their priors."""
    fitted: Values
    errors: Values
    whitener: Whitener
    whitened: Values
    """The whole design."""
    covariance: Values
    """Of all the coefficients."""
    spread: float

    @staticmethod
    def of(
        y: Values,
        tiers: Sequence[Tier],
        free: Values,
        periods: Sequence[float],
        robust: bool,
        start: Whitener | None,
        known: Trusted | None,
    ) -> Weighing:
        """Beside the `free` terms, a constant, and a level that wanders. A `start` saves half the rounds."""
        trust, least = (None, 0.0) if known is None else known[1:]
        count, spread = len(y), max(float(y.std()), min(least, 1)) + QUIET
        line, terms = (np.arange(count) + 0.5) / count - 0.5, max(min(_SLOW_TERMS, count // _VALUES_A_SLOW_TERM), 1)
        every = [*tiers, Tier(line[:, None], 0.5), Tier(wandering(count, terms), 0.5)]
        centres = free.mean(0)
        scaled = (free - centres) / np.where(free.std(0) > 0, free.std(0), 1)
        X = np.column_stack([*(tier.design - tier.design.mean(0) for tier in every), np.ones(count), scaled])
        stops = np.cumsum([tier.design.shape[1] for tier in every]).tolist()
        places = [slice(stop - tier.design.shape[1], stop) for tier, stop in zip(every, stops, strict=True)]
        precision = np.full(X.shape[1], 1 / (_VAGUE * spread**2))
        heavy, before = np.zeros(X.shape[1], bool), np.zeros(X.shape[1])
        for at, tier in zip(places, every, strict=True):
            heavy[at], before[at] = tier.has_outliers, tier.before
            precision[at] = (np.abs(X[:, at]).max() or 1.0) ** 2 / spread**2
        given, y = y, y - y.mean()
        whitener = start or Whitener(np.zeros(1), np.full(count, 1 / spread), trust, max(least, _QUIETEST * spread))
        for turn in range(1 if start else 0, _ROUNDS - bool(start)):
            Z = whitener(X)
            gram, pull = Z.T @ Z, Z.T @ whitener(y)
            for _ in range(_SWEEPS if turn else 0):
                verdicts = _swept(
                    gram, pull, precision, {at.start: x for at, x in zip(places, every, strict=True)}, spread
                )
            covariance, shared = _inverse(gram + np.diag(precision)), precision.copy()
            for step in range(_TAIL_STEPS if turn and heavy.any() else 0):
                squares = (covariance @ pull) ** 2 + np.diag(covariance)
                squares = squares if step else np.maximum(squares, before**2)
                precision = np.where(heavy, (_TAIL_DOF + 1) / (_TAIL_DOF / shared + squares), shared)
                covariance = _inverse(gram + np.diag(precision))
            means, variances, precision = covariance @ pull, 1 / precision, shared
            errors = y - X @ means
            if turn + 1 < _ROUNDS - bool(start):
                used = len(precision) - precision @ np.diag(covariance)
                whitener = whitener.refitted(errors, periods, max(1 - used / count, 1 / count), robust)
        return Weighing(
            verdicts[: len(tiers)],
            [means[at] for at in places],
            [variances[at] for at in places],
            given - errors,
            errors,
            whitener,
            Z,
            covariance,
            spread,
        )

    @property
    def noise(self) -> float:
        """The usual sd of one step's new error."""
        return float(1 / np.median(self.whitener.weights))

    def verdict(self, tier: Tier) -> Verdict:
        """On a further tier, with these as they are."""
        Z = self.whitener(tier.design - tier.design.mean(0))
        cross = self.whitened.T @ Z
        information = Z.T @ Z - cross.T @ self.covariance @ cross
        return _verdict(information, Z.T @ self.whitener(self.errors), tier, self.spread)


def _inverse(precision: Values) -> Values:
    """Scaled first, since its terms may differ by many powers of ten."""
    units = np.diag(precision) ** -0.5
    scaled = precision * np.outer(units, units) + QUIET**2 * 100 * np.eye(len(units))
    return np.asarray(np.linalg.inv(scaled) * np.outer(units, units))


def _swept(gram: Values, pull: Values, precision: Values, tiers: dict[int, Tier], spread: float) -> list[Verdict]:
    """Each tier in turn, keyed by its first term, with the others integrated out. It updates `precision`."""
    covariance, verdicts = _inverse(gram + np.diag(precision)), []
    for first, tier in tiers.items():
        at, eye = slice(first, first + tier.design.shape[1]), np.eye(tier.design.shape[1])
        own = _inverse(covariance[at, at])
        verdicts.append(_verdict(own - precision[first] * eye, own @ covariance[at] @ pull, tier, spread))
        old, precision[at] = precision[first], 1 / verdicts[-1].variance
        if 1 / _LEAP < precision[first] / old < _LEAP:
            after, reach = _inverse(own + (precision[first] - old) * eye), covariance[:, at] @ own
            covariance = covariance + reach @ (after - covariance[at, at]) @ reach.T
        else:
            covariance = _inverse(gram + np.diag(precision))
    return verdicts


def tiers_of(
    part: Penalised, t: np.ndarray, columns: Columns, absent: float = 0.0, resumed: bool = False
) -> list[Tier]:
    shape, labels = part.shape(), part.tiers()
    design, before = part.terms(t, columns).design * shape, np.zeros(part.size)
    if resumed and part.estimate is not None:
        before = part.estimate["means"] / shape
    each = (labels == label for label in np.unique(labels))
    return [Tier(design[:, at], absent, part.has_outliers, shape[at].max(), before[at]) for at in each]


class Weighed(NamedTuple):
    model: Model
    t: np.ndarray
    weighing: Weighing
    doubts: Sequence[float]


def weighed(
    model: Model,
    y: Values,
    columns: Columns,
    doubts: Sequence[float] = (),
    robust: bool = True,
    like: Weighed | None = None,
    known: Trusted | None = None,
) -> Weighed:
    """The model with the `estimate` of each penalised component, for standardised `y`.

    `doubts` has the prior chance, for each component, that one of its tiers has no effect. It is 0 by default.
    Unless `robust`, every error has the same weight, as it must where they are skewed by design. `like` is a
    fit of the same values, to start from. With `known`, it goes on from the model's own estimates.
    """
    t = np.flatnonzero(~np.isnan(y) & ~model.wild(y, columns))[-WINDOW:] if known is None else known.t
    tiers, free, owners = list[Tier](), [np.zeros((len(t), 0))], list[int]()
    absent = doubts or [0.0] * len(model.components)
    for index, part in enumerate(model):
        if isinstance(part, Penalised):
            own = tiers_of(part, t, columns, absent[index], resumed=known is not None)
        elif (terms := part.terms(t, columns)) is not None and terms.orders.any():
            own = [Tier(terms.design / terms.orders)]
        else:
            own = []
            free += [] if terms is None else [terms.design]
        tiers, owners = tiers + own, owners + [index] * len(own)
    periods, start = [part.cycle for part in model if part.cycle], None if like is None else like.weighing.whitener
    found = Weighing.of(y[t], tiers, np.hstack(free), periods, robust, start, known)
    parts: list[Component] = list(model)
    for index, part in enumerate(model):
        if isinstance(part, Penalised):
            first, labels = owners.index(index), np.unique(part.tiers(), return_inverse=True)[1]
            means, verdicts = np.zeros(part.size), np.array(found.verdicts[first : first + labels.max() + 1])[labels]
            variances = np.zeros(part.size)
            for label in range(labels.max() + 1):
                means[labels == label], variances[labels == label] = (
                    found.means[first + label],
                    found.variances[first + label],
                )
            sds = np.sqrt(variances) * part.shape()
            if not absent[index]:
                sds = sds * np.sqrt(1 + _DOUBT / np.sqrt(np.bincount(labels)[labels]))
            estimate = Estimate(
                sds=sds.tolist(), means=(means * part.shape()).tolist(), chances=verdicts[:, 1].tolist()
            )
            parts[index] = replace(part, estimate=estimate)
    return Weighed(Model(tuple(parts)), t, found, absent)
