"""Which columns of `X` the automatic model can use, and why it cannot use the others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dqlm_jax.data.convert import as_frame, as_series, by_dates
from dqlm_jax.data.factors import are_too_many, is_factor, levels_of
from dqlm_jax.data.series import ITSELF, ONE_LEVEL, TIMES

_IN_STEP, _MOSTLY = 0.9999, 0.5
"""A column is the series in another form if their ranks have this correlation, or that share of their values agree."""


def _paired(column: pd.Series, y: pd.Series) -> np.ndarray | None:
    """Their numbers, row by row or at the times that both have."""
    if not column.index.equals(y.index) and column.index.is_unique and y.index.isin(column.index).all():
        column = column.reindex(y.index)
    if len(column) != len(y) or not pd.api.types.is_numeric_dtype(column) or not pd.api.types.is_numeric_dtype(y):
        return None
    return np.array([each.to_numpy(float, na_value=np.nan) for each in (column, y)])


def _gives_away(pair: np.ndarray) -> bool:
    """As the column does that y was cleaned or transformed from. Arithmetic on any column leaves y its name too."""
    both = pair[:, ~np.isnan(pair).any(0)]
    if not both.size or np.mean(both[0] == both[1]) > _MOSTLY or not np.ptp(both, axis=1).all():
        return True
    return bool(abs(np.corrcoef(pd.DataFrame(both).rank(axis=1))[0, 1]) > _IN_STEP)


def _obstacle(name: str, column: pd.Series, y: pd.Series) -> str | None:
    if (pair := _paired(column, y)) is not None:
        if np.array_equal(pair[0], pair[1], equal_nan=True):
            return ITSELF
        if name == str(y.name) and _gives_away(pair):
            return "it has the name of the series, and gives its values away. Rename it if it is known ahead"
    if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
        same = column.dtype.kind == "M" and y.index.isin(column).all()
        return TIMES if same else f"it holds {column.dtype} values. Make it numbers or a factor to use it"
    if not is_factor(column):
        return None
    if len(levels := levels_of(column)) < 2:
        return ONE_LEVEL
    if are_too_many(len(levels), len(column)):
        return (
            f"it is text with {len(levels):,} levels in {len(column):,} rows, such as {levels[0]!r}. Make it numbers, "
            "or group its levels, to use it"
        )
    return None


def automatic_columns(y: object, X: object, spoken_for: object) -> tuple[list[str], dict[str, str]]:
    """Those that it uses, and for each of the others the reason. One may be `spoken_for`, as an exposure is."""
    if X is None:
        return [], {}
    values = as_series(y)
    frame = by_dates(as_frame(X), values.index)
    reasons = {name: _obstacle(name, column, values) for name, column in frame.items() if name != spoken_for}
    return [name for name in reasons if not reasons[name]], {name: why for name, why in reasons.items() if why}
