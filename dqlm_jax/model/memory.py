"""Short memory: regressors made from the series' own past.

A latent autoregression lets the quantile chase each observation, which spoils its coverage. Regressing on
what the past predicts, as quantile autoregression does (Koenker and Xiao, 2006), keeps it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data.smoothing import SD_PER_MISS, Waves, baseline_design
from dqlm_jax.model.columns import stack_columns
from dqlm_jax.model.component import Columns, Component
from dqlm_jax.model.recall import Recall, estimate
from dqlm_jax.model.sums import Model

MEAN, SPREAD, VALUE, ERROR, STALE = (f"memory:{name}" for name in ("mean", "spread", "value", "error", "stale"))
_RESPONSES = 1024
"""A value this many steps back is as good as forgotten."""
_MEAN_SD, _VOLATILITY_SD = 0.5, 2
"""The predicted anomaly's coefficient is near 1, and a quantile lies within a few usual errors of the centre."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Memory(Component):
    """Lets the quantile depend on the recent past, through two regressors that the fit builds.

    Args:
        mean: Use the anomaly that an autoregression predicts for this time.
        volatility: Use a moving average of that prediction's recent absolute errors. It scales the errors too.

    Examples:
        >>> dq.Trend(1) + dq.Memory(mean=False)  # for returns, whose size lasts but not their sign
        Trend(1) + Memory(mean=False)
    """

    mean: bool = True
    volatility: bool = True
    recall: Recall | None = field(default=None, repr=False)
    """The recursion's constants, in standardised units. A fit estimates them."""

    looks_back: ClassVar[bool] = True
    conditional: ClassVar[bool] = True
    least_observations: ClassVar[int] = 12
    """Fewer say nothing of how one value follows another."""

    def __post_init__(self) -> None:
        if not (self.mean or self.volatility):
            raise InputError("Memory needs mean or volatility.")
        super().__post_init__()

    @property
    def states(self) -> list[str]:
        return ["mean"] * self.mean + ["volatility"] * self.volatility

    @property
    def inputs(self) -> tuple[str, ...]:
        return (MEAN,) * self.mean + (SPREAD,) * self.volatility

    @property
    def needs(self) -> tuple[str, ...]:
        return ()

    def check_among(self, model: Model) -> None:
        if sum(part.looks_back for part in model) > 1 or model.nonlinear or not any(p.carries_level for p in model):
            raise InputError("A model takes one Memory, beside a Trend and linear components.")

    def estimated(self, model: Model, y: Values, columns: Columns) -> Memory:
        return replace(self, volatility=bool(self.volatility), recall=estimate(model, y, columns, self.mean)[0])

    def if_useful(self, model: Model, y: Values, columns: Columns) -> Memory | None:
        """As `estimated`, without a volatility that does not help."""
        recall, helps = estimate(model, y, columns, self.mean)
        return replace(self, volatility=helps, recall=recall) if self.mean or helps else None

    @property
    def _constants(self) -> Recall:
        if self.recall is None:
            raise InputError(
                "Memory builds its regressors inside dq.fit. Elsewhere, use a Regression on lagged values."
            )
        return self.recall

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        return stack_columns(columns, self.inputs), np.eye(self.size)

    def typical(self, columns: Columns) -> np.ndarray:
        return np.array(
            [1 / max(self._constants["anomaly"], self._constants["error"])] * self.mean + [1.0] * self.volatility
        )

    def default_prior(self, columns: Columns, magnitude: float) -> tuple[np.ndarray, np.ndarray]:
        sds = [_MEAN_SD] * self.mean + [_VOLATILITY_SD * self._constants["error"]] * self.volatility
        return np.array([1.0] * self.mean + [0.0] * self.volatility), np.diag(np.square(sds))

    def _responses(self, count: int) -> np.ndarray:
        """The effect of one error on the anomaly 0, 1, 2, ... steps later."""
        phi = np.asarray(self._constants["lags"])[::-1]
        psi = np.zeros(len(phi) + count)
        psi[len(phi)] = 1
        for k in range(1, count):
            psi[len(phi) + k] = phi @ psi[k : len(phi) + k]
        return psi[len(phi) :]

    def _unseen(self, columns: Columns) -> np.ndarray:
        """The variance that missing values leave in the predicted anomaly, over that of one error."""
        stale = np.abs(columns[STALE]).astype(int)
        psi = self._responses(min(int(stale.max()), _RESPONSES) + 1)
        return np.asarray((np.cumsum(psi**2) - 1)[np.minimum(stale, _RESPONSES)])

    def sizes(self, columns: Columns) -> np.ndarray:
        return np.asarray((1 + columns[SPREAD] * self.volatility) * np.sqrt(1 + self._unseen(columns)))

    def known_part(self, columns: Columns) -> Values | float:
        return np.asarray(columns[MEAN]) if self.mean else 0.0

    def unseen_variance(self, columns: Columns) -> Values | float:
        return self._unseen(columns) * (SD_PER_MISS * self._constants["error"]) ** 2 if self.mean else 0.0

    def echoed(self, errors: Values) -> Values:
        if not self.mean:
            return errors
        steps = errors.shape[1]
        gain = np.fft.rfft(self._responses(steps), 2 * steps)
        return np.fft.irfft(np.fft.rfft(errors, 2 * steps) * gain)[:, :steps]

    def derive(
        self, past: Columns | None, y: Values, first: int, columns: Columns | None = None
    ) -> dict[str, np.ndarray]:
        """Each row of the regressors uses earlier rows alone, and only the end of `past` is read.

        A missing value, or a lone wild one, is replaced by its prediction.
        """
        c = self._constants
        phi, typical, decay, share, limit = np.asarray(c["lags"])[::-1], c["error"], c["decay"], c["share"], c["limit"]
        waves = Waves(np.asarray(c["frequencies"]), c.get("slips", ()))
        anomaly = y - baseline_design(np.arange(len(y)), waves, columns or {}, first) @ np.asarray(c["baseline"])
        order = len(phi)
        values = np.zeros(order + len(y))
        error, stale = typical, _RESPONSES
        if past is not None:
            tail = past[VALUE][-order:]
            values[order - len(tail) : order] = tail
            error, stale = float(past[ERROR][-1]), int(past[STALE + ":next"][-1])
        rows = []
        for t, x in enumerate(anomaly.tolist()):
            mean, spread = c["constant"] + float(phi @ values[t : t + order]), typical + share * (error - typical)
            miss, before = abs(x - mean), stale
            if miss != miss or (miss > limit * (1 + abs(stale)) ** 0.5 and 0 <= stale < _RESPONSES):
                # A negative count marks a rejected value: if the next is as far off, the level has moved.
                x, stale, miss = mean, (abs(stale) + 1) * (1 if miss != miss else -1), spread
            else:
                stale, miss = 0, min(miss, limit) if stale == 0 else spread
            values[t + order], error = x, decay * error + (1 - decay) * miss
            rows.append((mean, spread / typical - 1, x, error, before, stale))
        return dict(zip((MEAN, SPREAD, VALUE, ERROR, STALE, STALE + ":next"), np.array(rows).T, strict=True))

    def loadings_back(self, columns: Columns, horizon: int) -> Iterator[Array]:
        c = self._constants
        errors, psi = columns[VALUE] - columns[MEAN], self._responses(horizon)
        mean, persistence = columns[MEAN], c["decay"] + (1 - c["decay"]) * c["share"]
        for lag in range(horizon):
            if lag:
                mean = mean - psi[lag] * np.roll(errors, lag)
            yield stack_columns({MEAN: mean, SPREAD: persistence**lag * np.roll(columns[SPREAD], lag)}, self.inputs)
