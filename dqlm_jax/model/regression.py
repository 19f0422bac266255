"""Linear effects of columns of `X`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.base.errors import InputError, choice
from dqlm_jax.base.options import is_prior
from dqlm_jax.base.records import given_fields
from dqlm_jax.data.factors import are_too_many
from dqlm_jax.data.pilot import Look
from dqlm_jax.data.series import Series
from dqlm_jax.model.columns import ColumnNames, column_names, column_spread, stack_columns
from dqlm_jax.model.component import VAGUE, Columns, Component, Contrasts, Terms
from dqlm_jax.model.factor import Factor
from dqlm_jax.model.keys import GLOBAL, LOCAL, SLAB
from dqlm_jax.model.penalised import LIKELY, Penalised

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_MOST_GLOBAL, _SLAB_PRIOR = 0.1, (2.0, 8.0)
"""The horseshoe expects one effect, and few in ten. Its slab is a Student-t of 4 degrees of freedom and scale 2."""


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Component):
    """Coefficients on columns of `X`. With `discount=1` they are static.

    Args:
        columns: One name or several. A text or categorical column is a `Factor`.
        shrinkage: "horseshoe" puts the regularised horseshoe of Piironen and Vehtari (2017) on the coefficients.

    Examples:
        >>> weather, model = dq.datasets.seattle(), dq.Trend(1) + dq.Regression("temp_min", discount=1)
        >>> dq.fit(weather["temp_max"], model, X=weather, quantiles=0.5).effects()[["effect", "mean"]].round(1)
             effect  mean
        0  temp_min   0.8
    """

    columns: ColumnNames
    shrinkage: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(columns=column_names("Regression", self.columns))
        if self.shrinkage is not None:
            choice("shrinkage", self.shrinkage, ["horseshoe"])
            if self.prior_cov is not None:
                raise InputError("The horseshoe is the prior of the coefficients: leave out prior_cov.")
        super().__post_init__()

    @property
    def states(self) -> list[str]:
        return list(self.inputs)

    @property
    def inputs(self) -> tuple[str, ...]:
        return column_names("Regression", self.columns)

    @property
    def factors(self) -> dict[str, bool]:
        return dict.fromkeys(self.inputs, False)

    def resolved(self, series: Series) -> tuple[Component, ...]:
        if not (kinds := [name for name in self.inputs if name in series.levels]):
            return (self,)
        shared: dict[str, Any] = {
            name: value for name, value in given_fields(self).items() if name in ("discount", "variance", "sd")
        }
        if self.prior_mean is not None or any(
            np.ndim(x) for x in (self.prior_cov, *shared.values()) if x is not None and not is_prior(x)
        ):
            raise InputError(
                f"Column {kinds[0]!r} is a factor, with a state for each level. Take it out of a Regression whose "
                f"settings go by column, and add Factor({kinds[0]!r})."
            )
        for name in kinds:
            if are_too_many(len(series.levels[name]), len(series)):
                raise InputError(
                    f"Column {name!r} of X is text with {len(series.levels[name]):,} levels, such as "
                    f"{series.levels[name][0]!r}. Make it numbers, group its levels, or ask for Factor({name!r})."
                )
        amounts = [name for name in self.inputs if name not in kinds]
        settings: dict[str, Any] = shared | {"tail_df": self.tail_df, "prior_cov": self.prior_cov}
        parts = [part for name in kinds for part in Factor(name, **settings).resolved(series)]
        return (replace(self, columns=amounts), *parts) if amounts else tuple(parts)

    def unknown_in(self, past: Series, seen: Mask, future: Series) -> list[str]:
        if self.prior_mean is not None:
            return []
        still = {name: x[0] for name in self.inputs if not np.ptp(x := past.columns[name][seen])}
        return [
            f"Column {name!r} of X has always been {value:g}, so the forecast knows nothing of its effect."
            for name, value in still.items()
            if (future.columns[name] != value).any()
        ]

    def pieces(self) -> list[tuple[str, slice]]:
        return [(name, slice(k, k + 1)) for k, name in enumerate(self.inputs)]

    def contrasts(self) -> Contrasts:
        return Contrasts(list(self.inputs), np.eye(self.size))

    def matrices(self, columns: Columns) -> tuple[Array, Array]:
        return stack_columns(columns, self.inputs), np.eye(self.size)

    def typical(self, columns: Columns) -> np.ndarray:
        typical: np.ndarray = 1 / column_spread(columns, self.inputs)
        return typical

    def design(self, columns: Columns) -> Array:
        return stack_columns(columns, self.inputs)

    def terms(self, t: np.ndarray, columns: Columns) -> Terms:
        return Terms(np.asarray(self.design(columns))[t], np.zeros(self.size, int), np.eye(self.size))

    @property
    def shrunk(self) -> bool:
        return self.shrinkage is not None

    def own_priors(self) -> list[tuple[str, Distribution, tuple[int, ...]]]:
        """Of the horseshoe, for coefficients in units of the data's spread per sd of a column."""
        if not self.shrunk:
            return []
        import numpyro.distributions as dist

        return [
            (LOCAL, dist.HalfCauchy(1.0), (self.size,)),
            (GLOBAL, dist.HalfCauchy(min(_MOST_GLOBAL, 1 / self.size)), ()),
            (SLAB, dist.InverseGamma(*_SLAB_PRIOR), ()),
        ]

    def informed(self, mean: Values, cov: Values, look: Look, first: int, columns: Columns) -> tuple[Values, Values]:
        if self.shrunk:
            return mean, cov
        used = np.array([np.ptp(columns[name]) > 0 for name in self.inputs])
        factor = np.where(used, np.minimum((look.pilot.noise + float(look.anomalies.std())) / VAGUE, 1), 1)
        return np.array([look.effects[name] for name in self.inputs]), cov * np.outer(factor, factor)


@dataclass(frozen=True, eq=False, repr=False)
class Screened(Penalised, Regression):
    """The automatic model's regression. Each column is shrunk as far as the data call for."""

    def __repr__(self) -> str:
        return super().__repr__().replace("Screened", "Regression", 1)

    @property
    def label(self) -> str:
        return "regression"

    def loadings(self, columns: Columns) -> Array:
        return stack_columns(columns, self.inputs)

    def tiers(self) -> np.ndarray:
        return np.arange(self.size)

    @property
    def clear(self) -> Mask:
        """Which columns show an effect."""
        return np.ones(self.size, bool) if self.estimate is None else np.array(self.estimate["chances"]) > LIKELY

    def groups(self) -> np.ndarray:
        """Where some columns show an effect, only theirs may drift."""
        moving = self.clear | ~self.clear.any()
        return np.where(moving, np.cumsum(moving) - 1, -1)

    def noise_shape(self) -> np.ndarray:
        return np.diag((self.groups() >= 0) * 1.0)

    def prior_shape(self) -> np.ndarray:
        return np.eye(self.size)
