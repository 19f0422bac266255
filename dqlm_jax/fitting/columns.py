"""Which columns of `X` the automatic model can use, and why it cannot use the others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dqlm_jax.data.convert import as_frame, as_series, by_dates
from dqlm_jax.data.factors import are_too_many, is_factor, levels_of
from dqlm_jax.data.series import ITSELF, ONE_LEVEL, TIMES


def _is_copy(column: pd.Series, y: pd.Series) -> bool:
    """Row by row, or at the times that both have."""
    if len(column) != len(y) and column.index.is_unique and y.index.isin(column.index).all():
        column = column.reindex(y.index)
    if len(column) != len(y) or not pd.api.types.is_numeric_dtype(column) or not pd.api.types.is_numeric_dtype(y):
        return False
    own, values = (each.to_numpy(float, na_value=np.nan) for each in (column, y))
    return bool(np.array_equal(own, values, equal_nan=True))


def _obstacle(name: str, column: pd.Series, y: pd.Series) -> str | None:
    if _is_copy(column, y):
        return ITSELF
    if name == str(y.name):
        return "it has the name of the series, and may give its values away. Rename it to use it"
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
