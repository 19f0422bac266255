"""Our long tables in the wide form of statsforecast."""

from __future__ import annotations

from typing import Any

import pandas as pd

from dqlm_jax.base.errors import InputError
from dqlm_jax.data.bands import OURS, tail_of

_ID, _TIME = "unique_id", "ds"
_VALUES = ("mean", "sd", "lower", "upper", "forecast")
_CARRIED = ("horizon", "y")


def _label(model: str, quantile: float) -> str:
    if quantile == 0.5:
        return model
    return f"{model}-{'lo' if quantile < 0.5 else 'hi'}-{round(abs(200 * quantile - 100), 9):.12g}"


def _long(table: Any) -> pd.DataFrame:
    if hasattr(table, "data_vars") and "mean" in table.data_vars:
        time = next(name for name in table["mean"].dims if name != "quantile")
        return table.to_dataframe().filter(_VALUES).rename_axis(index={time: "time"}).reset_index()
    if not isinstance(table, pd.DataFrame) or "time" not in table or not {"mean", "forecast"} & set(table):
        raise InputError(
            "to_statsforecast takes the table of forecast(), one_step() or smoothed(), or a backtest's forecasts; "
            f"got {f'the columns {list(table)}' if isinstance(table, pd.DataFrame) else f'a {type(table).__name__}'}."
        )
    return table.reset_index(drop=True)


def _names(table: pd.DataFrame, columns: list[str], unique_id: object) -> pd.Series:
    if len(columns) > 1:
        return table[columns[0]].astype(str).str.cat([table[each].astype(str) for each in columns[1:]], sep="/")
    return table[columns[0]] if columns else pd.Series([unique_id] * len(table))


def to_statsforecast(
    table: object, name: str = OURS, *, unique_id: object = "y", level: float | None = None
) -> pd.DataFrame:
    """Turn a long table of forecasts into statsforecast's wide form, which `utilsforecast` scores and plots.

    The median is the column `dqlm`, and the quantiles 0.1 and 0.9 are `dqlm-lo-80` and `dqlm-hi-80`. The bands of
    the quantiles have no place in that form, and are left out.

    Args:
        table: What `forecast`, `one_step` or `smoothed` gave, of a fit, a panel, a cube or a joint fit. Or a
            backtest's `forecasts`, whose baselines, `y` and any `horizon` are kept.
        name: Of the model, in the columns' names.
        unique_id: The name of a single series. Where several columns name a series, they are joined by a slash.
        level: Required for a table without quantiles: the one that it was made with, which is 0.95 unless you gave
            another. Its `mean`, `lower` and `upper` are then the three columns.

    Returns:
        One row a series and time, with the columns `unique_id` and `ds` first.

    Examples:
        >>> fit = dq.fit(dq.datasets.ukgas(), quantiles=[0.1, 0.5, 0.9])
        >>> list(dq.to_statsforecast(fit.forecast(4), unique_id="gas"))
        ['unique_id', 'ds', 'dqlm', 'dqlm-lo-80', 'dqlm-hi-80']
    """
    long = _long(table)
    is_backtest = "mean" not in long
    carried = [each for each in _CARRIED if is_backtest and each in long]
    own = {"time", "quantile", *_VALUES, *carried, *["model"] * is_backtest}
    keys = pd.DataFrame({_ID: _names(long, [each for each in long if each not in own], unique_id), _TIME: long["time"]})
    keys[carried] = long[carried]
    models = long["model"].replace(OURS, name) if is_backtest else name
    if "quantile" in long:
        cells = keys.assign(model=models, p=long["quantile"], value=long["forecast" if is_backtest else "mean"])
    elif level is None:
        raise InputError("This table has no quantiles, and does not say how wide its interval is: pass level.")
    else:
        tail = tail_of(level)
        ends = {"mean": 0.5, "lower": tail, "upper": 1 - tail}
        cells = pd.concat([keys.assign(model=models, p=p, value=long[end]) for end, p in ends.items()])
    cells["row"] = cells.groupby(list(keys), sort=False, dropna=False, observed=True).ngroup().to_numpy()
    if cells.duplicated(["row", "model", "p"]).any():
        raise InputError("The table has more than one row for a series, time and quantile.")
    wide = cells.drop_duplicates("row").set_index("row")[list(keys)]
    for model, rows in cells.groupby("model", sort=False):
        for p, each in sorted(rows.groupby("p"), key=lambda pair: (pair[0] != 0.5, pair[0])):
            wide[_label(model, p)] = each.set_index("row")["value"]
    order = wide.assign(series=pd.factorize(wide[_ID])[0]).sort_values(["series", _TIME], kind="stable").index
    return wide.loc[order].reset_index(drop=True)
